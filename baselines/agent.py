"""The base class of all baselines, and the helpers that turn an observation into an action.

A *slot* is a place in the action and the observation that holds one EV or none. Arrays are
[row, slot] unless they say otherwise, with one row for each env of a batch.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocator import serve_in_order
from evtx_gym import Scenario
from evtx_gym.problem.equipment import NO_FEATURES, TAPER_FALL
from evtx_gym.problem.observations.decoding import (
    AnyObservation,
    GridObservation,
    decode_lazily,
    shape_of,
    slots_in,
)
from evtx_gym.scenarios.loading import resolve
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError


class Baseline(ABC):
    """An agent that reads only the observation and the scenario. It keeps no state.

    Attributes:
        takes_batches: Whether `predict` takes many observations at once.
        needs_grid: Whether it reads only the observation of EVGrid-v0.
        features: Which of batteries, sun, a meter and phases it can play with.
        plans_voltage: Whether it means to keep the voltage band by a plan of its own. `predict`
            then cuts what would hold only if no car stopped early.
        ignores_limit: Whether studies lift the site's limits for it.
    """

    takes_batches = True
    needs_grid = False
    features = NO_FEATURES
    plans_voltage = False
    ignores_limit = False
    _action_dtype: type = np.float32

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = resolve(scenario)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The action for one observation or a batch, and no state, as in Stable-Baselines3."""
        values = np.asarray(observation, dtype=np.float32)
        slots = slots_in(values)
        batch = values.reshape(-1, values.shape[-1])
        actions = self.act(batch)
        if self.plans_voltage and _distrusts_lift(self.scenario):
            actions = _without_lift(self.scenario, decode_lazily(batch), actions)
        return actions.astype(self._action_dtype).reshape(*values.shape[:-1], slots), None

    @abstractmethod
    def act(self, observations: Array) -> Array:
        """Actions as [row, slot], for observations as [row, value]."""


def to_action(power_kw: Array, max_kw: Array, discharge_kw: Array | float = 0.0) -> Array:
    """The action that asks for this power.

    Actions map linearly from -1, which is full discharge, to 1, which is `max_kw`. An empty slot
    gets -1.
    """
    range_kw = max_kw + discharge_kw
    above_least_kw = power_kw + discharge_kw
    share = np.divide(above_least_kw, range_kw, out=np.zeros_like(power_kw), where=range_kw > 0)
    return np.clip(2 * share - 1, -1, 1)


def without_discharge(actions: Array, observations: Array) -> Array:
    """Convert actions in which -1 means 0 kW to the env's, in which -1 discharges a battery.

    Cars are asked for the same power as before, and storage is left idle.
    """
    if "batteries" not in shape_of(observations).features:
        return actions
    obs = decode_lazily(observations)
    power_kw = np.where(is_storage(obs), 0.0, (actions + 1) / 2 * obs.max_kw)
    return to_action(power_kw, obs.max_kw, discharge_kw(obs))


def discharge_kw(obs: AnyObservation) -> Array | float:
    """The most that each slot can discharge."""
    return obs.batteries.discharge_kw if obs.batteries else 0.0


def is_storage(obs: AnyObservation) -> Array:
    """Whether each slot holds a stationary battery."""
    return obs.batteries.stationary if obs.batteries else np.zeros_like(obs.connected)


def tapered_kw(obs: AnyObservation, at_target: bool = False) -> Array:
    """Each charger's power, less the taper by which a nearly full battery slows down.

    It is taken at the present state of charge or, with `at_target`, at the one where charging ends.
    """
    if (batteries := obs.batteries) is None:
        return obs.max_kw
    soc = batteries.target_soc if at_target else batteries.soc
    into_taper = np.maximum(soc - batteries.taper_soc, 0) / np.maximum(
        1 - batteries.taper_soc, 1e-6
    )
    return obs.max_kw * (1 - TAPER_FALL * into_taper)


def acceptable_kw(obs: AnyObservation, step_hours: float) -> Array:
    """The most that each slot can take in this step, if its driver stated its need truly."""
    return np.minimum(tapered_kw(obs), obs.energy_left_kwh / step_hours)


def marginal_penalty(obs: AnyObservation) -> Array:
    """The penalty that each EV's next kWh avoids. With fairness, it falls as the EV fills."""
    energy_kwh, fairness = np.where(obs.connected, obs.energy_kwh, 1.0), obs.fairness[:, None]
    unmet_share = obs.energy_left_kwh / energy_kwh
    return obs.penalty / energy_kwh * (1 - fairness + 2 * fairness * unmet_share)


def observed_nodes(scenario: WritableScenario, obs: AnyObservation) -> Array:
    """The scenario's node records as [row, node], with the observed load, headroom and heat."""
    count = len(scenario.nodes)
    nodes = np.repeat(scenario.node_records[None], len(obs.progress), axis=0)
    if not isinstance(obs, GridObservation):
        nodes["base_kw"] = obs.base_load_kw[:, None]
        nodes["headroom_kw"] = obs.headroom_kw[:, None]
        return nodes
    # Compiled code checks no bounds, so every slot's node must exist.
    if obs.nodes.parent.shape[1] < count or not ((obs.node >= 0) & (obs.node < count)).all():
        raise InputError(f"These observations are not from {scenario.name}, which it was made for.")
    nodes["base_kw"] = obs.nodes.base_load_kw[:, :count]
    nodes["headroom_kw"] = obs.nodes.headroom_kw[:, :count]
    nodes["top_oil_c"] = obs.nodes.top_oil_c[:, :count]
    nodes["winding_k"] = (obs.nodes.hot_spot_c - obs.nodes.top_oil_c)[:, :count]
    return nodes


def _distrusts_lift(scenario: WritableScenario) -> bool:
    """Whether the AC voltage must hold although any car may be full before its step is over.

    A single-phase car lifts the other phases' voltage, and stops early if its driver overstated.
    """
    return bool(scenario.phases and scenario.phases.ac_margin and scenario.errors.energy_error)


def _without_lift(scenario: WritableScenario, obs: AnyObservation, actions: Array) -> Array:
    """Cut the charging that actions ask for to what `Allocation` allows, by least laxity."""
    power_kw = (actions.clip(-1, 1) + 1) / 2 * (obs.max_kw + discharge_kw(obs)) - discharge_kw(obs)
    asked_kw = np.where(power_kw >= obs.min_kw / 2, power_kw, 0.0)  # As the charger rounds it.
    allocation = Allocation(scenario, obs)
    allocation.nodes["headroom_kw"] = np.inf  # The env keeps the limits on load itself.
    allocation.serve(obs.energy_left_kwh / obs.max_kw.clip(1e-9) - obs.hours_left, asked_kw)
    power_kw = np.where(power_kw > 0, allocation.requests_kw(), power_kw)
    return to_action(power_kw, obs.max_kw, discharge_kw(obs))


class Allocation:
    """Shares out one step's headroom among the slots, in one round of `serve` or several.

    No round passes a node's headroom, the voltage band or a phase's limit.

    Attributes:
        nodes: Node records as [row, node]. Lower their `headroom_kw` to hold later rounds back.
        power_kw: What each slot has been given so far.
    """

    def __init__(self, scenario: WritableScenario, obs: AnyObservation) -> None:
        self.nodes = observed_nodes(scenario, obs)
        self.power_kw = np.zeros_like(obs.max_kw)
        self._obs = obs
        self._step_hours = scenario.step_hours
        self._acceptable_kw = acceptable_kw(obs, scenario.step_hours)
        self._lines = self._unlifted = None
        self._phase = np.zeros_like(obs.node)
        if obs.phases is not None and scenario.line_records is not None:
            self._lines = np.repeat(scenario.line_records[None], len(self.nodes), axis=0)
            self._lines["base_kw"] = obs.phases.base_load_kw[:, : len(scenario.nodes)]
            self._phase = obs.phases.phase
            if _distrusts_lift(scenario):
                self._unlifted = self._lines.copy()

    def serve(
        self,
        priority: Array,
        wanted_kw: Array,
        benefit: Array | None = None,
        update_cost: bool = True,
    ) -> None:
        """Raise each slot towards `wanted_kw`. An EV that cannot get its `min_kw` is skipped.

        Args:
            priority: The highest is served first, and ties go to the lowest slot.
            wanted_kw: The power to reach, that of earlier rounds included.
            benefit: What one more kW is worth. If given, an EV is skipped where the price and the
                aging cost more than that.
            update_cost: Take the aging cost at the load served so far, and not at the base load.
        """
        floor_kw = np.minimum(self._acceptable_kw, self._obs.min_kw)
        wanted_kw = np.where(wanted_kw > 0, np.clip(wanted_kw, floor_kw, self._acceptable_kw), 0.0)
        if benefit is None:
            benefit = np.full_like(priority, np.inf)
        serve_in_order(
            self.nodes,
            self._lines,
            self._unlifted,
            np.argsort(-priority, axis=1, kind="stable"),
            self._obs.node,
            self._phase,
            wanted_kw,
            floor_kw,
            benefit - self._step_hours * self._obs.price_per_kwh[:, None],
            self._obs.ambient_c,
            self._step_hours,
            update_cost,
            self.power_kw,
        )

    def requests_kw(self) -> Array:
        """The power to ask the env for.

        A nearly full EV needs less than its `min_kw`, which the env would round down to 0. So it
        asks for `min_kw`, and the env cuts that to the need.
        """
        return np.where(self.power_kw > 0, np.maximum(self.power_kw, self._obs.min_kw), 0.0)
