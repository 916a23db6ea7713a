"""Model predictive control: at each step, plan the rest of the day and play the first step."""

from typing import Any

import numpy as np

from baselines.agent import Baseline, discharge_kw, is_storage, observed_nodes, to_action
from baselines.allocator import serve_in_order
from baselines.mpc.drivers import Drivers, LearnedDrivers, Needs, Statements, staying_probability
from baselines.mpc.forecast import ArrivalForecast, SiteForecast
from evtx_gym import InputError, Scenario
from evtx_gym.core.state import BATTERY_INPUTS, NO_AGING, drivers_of
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.equipment import FEATURES
from evtx_gym.problem.network import NO_PARENT
from evtx_gym.problem.observations.decoding import AnyObservation, GridObservation, decode_lazily
from evtx_gym.solvers.descent import Planner
from evtx_gym.solvers.descent.constraints import LIMITS, LOWER, NO_PHASE, UPPER
from evtx_gym.solvers.descent.inputs import Site
from evtx_gym.solvers.descent.schedules import cut_to_limits
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_SWEEPS = 25
# After so many steps, the plan merges short steps into quarter hours. Uncertain stays and batteries
# are slow to plan, so there it merges into hours, if nine stays in ten last _LONG_STAY_HOURS.
_NEAR_STEPS, _LONG_STAY_HOURS = 12, 4.0
_HISTORY_VALUES = 1_000_000
_COOLING_HOURS = 6.0  # The plan runs on past the last departure, since heat lingers.
# Per kelvin-hour and rated kW, in kWh of penalty. The env enforces the hot spot's limit whatever
# `overheat_price` is, so the plan must find overheating dearer than any shortfall.
_LEAST_OVERHEAT_KWH = 0.05

_Slots = tuple[int, Array]  # A row of a batch, and some of its slots.


class MPC(Baseline):
    """Plans for the least expected cost on any site, with drivers who may misreport.

    Its forecasts come from training episodes. A scenario that has none, such as a single episode,
    would give away its future; there it expects the present load and air, no arrivals, and drivers
    who keep their word.

    Args:
        scenario: The scenario to play.
        myopic: Plan as if no more EVs will come.
        trusting: Believe what drivers state. On the paper's problem they state the truth.
    """

    features = FEATURES
    plans_voltage = True

    def __init__(self, scenario: Scenario, myopic: bool = False, trusting: bool = False) -> None:
        super().__init__(scenario)
        scenario = self.scenario
        self.needs_grid = bool(scenario.grid_features)
        history = scenario.history(_HISTORY_VALUES) if scenario.has_training_days else None
        self._site = SiteForecast(scenario, history)
        self._drivers = Drivers()
        self._arrivals, self._far_step_hours = None, 0.25
        if history is None or not len(evs := history.evs[drivers_of(history)]):
            return
        stay_hours = (evs["departure"] - evs["arrival"] + 1) * scenario.step_hours
        is_slow = scenario.errors.stay_error > 0 or "batteries" in scenario.features
        if is_slow and np.quantile(stay_hours, 0.1) >= _LONG_STAY_HOURS:
            self._far_step_hours = 1.0
        if self.needs_grid and not trusting:
            self._drivers = LearnedDrivers(scenario, evs)
        if not myopic:
            self._arrivals = ArrivalForecast(scenario, history, self._drivers)

    def act(self, observations: Array) -> Array:
        view = decode_lazily(observations)
        if self.needs_grid and not isinstance(view, GridObservation):
            raise InputError(f"This MPC was made for {self.scenario.name}, which needs EVGrid-v0.")
        nodes, power_kw = observed_nodes(self.scenario, view), np.zeros_like(view.max_kw)
        gives = view.connected & (discharge_kw(view) > 0)
        active = gives | view.connected & (view.energy_left_kwh > limits.SMALLEST_AMOUNT)
        has_choice = active.any(axis=1) & (view.headroom_kw > 0) | gives.any(axis=1)
        for row in np.flatnonzero(has_choice).tolist():
            slots = np.flatnonzero(active[row])
            power_kw[row, slots] = self._request_kw(view, row, slots, nodes[row])
        return to_action(power_kw, view.max_kw, discharge_kw(view))

    def _request_kw(self, view: AnyObservation, row: int, slots: Array, nodes: Array) -> Array:
        """Plan one row of a batch, and return what the EVs in these slots should ask for now."""
        scenario, hours = self.scenario, self.scenario.step_hours
        step = min(round(view.progress[row] * scenario.steps), scenario.steps - 1)
        needs, stay_probability = self._beliefs(view, (row, slots), step)
        evs = needs.planned_evs(stay_probability, scenario.fairness, hours)
        staying = stay_probability[stay_probability > 0]  # The stays one after the other.
        if self._arrivals is not None:
            coming, theirs = self._arrivals.after(step, view.arrivals[row], evs["steps"].max())
            evs = np.concatenate([evs, coming], dtype=evs.dtype)
            staying = np.append(staying, theirs)
        end = step + (evs["arrival"] + evs["steps"]).max() + round(_COOLING_HOURS / hours)
        site = self._site.ahead(view, row, nodes, range(step, min(end, scenario.steps)))
        if (merged := round(self._far_step_hours / hours)) > 1:
            site, staying = _lengthen_far_steps(site, evs, staying, step, merged)
        planned_kw = self._first_step_kw(site, evs, staying)[: len(slots)]

        # The plan is in expected power. An EV that may be nearly full must be offered more.
        connected, min_kw = evs[: len(slots)], view.min_kw[row, slots]
        floor_kw = needs.taken_kwh(min_kw * hours) / hours
        power_kw = _round_to_floors(nodes, connected["node"], planned_kw, floor_kw)
        offer_kw = np.minimum(needs.offer_kwh(power_kw * hours) / hours, view.max_kw[row, slots])
        offer_kw = np.where(connected["discharge_kw"] > 0, power_kw, offer_kw)
        return np.where(power_kw > 0, np.maximum(offer_kw, min_kw), power_kw)

    def _beliefs(self, view: AnyObservation, at: _Slots, step: int) -> tuple[Needs, Array]:
        """What the EVs in these slots may need, and their `staying_probability`."""
        hours, fields = self.scenario.step_hours, _observed_fields(view, at)
        steps_so_far = np.rint(view.hours_connected[at] / hours)
        stated_steps = np.maximum(steps_so_far + np.rint(view.hours_left[at] / hours), 1)
        stated = Statements(fields["node"], step - steps_so_far, stated_steps, fields["energy_kwh"])
        stay_steps, energy_kwh = self._drivers.outcomes(stated)
        stay_steps = np.where(is_storage(view)[at][:, None], np.inf, stay_steps)
        stay_probability = staying_probability(stay_steps, steps_so_far, self.scenario.steps - step)
        return Needs(fields, energy_kwh, view.energy_left_kwh[at]), stay_probability

    def _first_step_kw(self, site: Site, evs: Array, staying: Array) -> Array:
        """Each EV's first net power after a fixed number of sweeps, from the present heat."""
        planner, nodes = Planner(site, evs, staying, rough=True), site.nodes
        planner.constraints.cells[UPPER, LIMITS : LIMITS + len(nodes), 0] = nodes["headroom_kw"]
        nodes["start_top_oil_c"], nodes["start_winding_k"] = nodes["top_oil_c"], nodes["winding_k"]
        least = _LEAST_OVERHEAT_KWH * planner.fleet.typical_price / site.step_hours[0]
        nodes["overheat_price"] = np.maximum(nodes["overheat_price"], least * nodes["rated_kw"])
        if len(site.lines):
            _distrust_relief(evs, (planner.constraints.by_phase(LOWER)[1] == 0).any(axis=(0, 1)))
        planner.sweep(2 * _SWEEPS if evs["discharge_kw"].any() else _SWEEPS)
        if len(site.lines):  # So few sweeps leave the voltages some way past their limits.
            cut_to_limits(planner.constraints, planner.fleet, 1)
        first_steps = planner.fleet.plans[evs["offset"]]
        return first_steps["taken_kw"] - first_steps["given_kw"]


def _distrust_relief(evs: Array, is_too_high: Array) -> None:
    """Leave out of the voltages the EVs still to come that would meet one that is too high.

    In such steps, which `is_too_high` marks, an EV on one phase can charge only while others hold
    the other phases down. The stand-ins are spread evenly over the phases, and so would promise
    a relief that the few real EVs seldom give.
    """
    so_far = np.append(0, is_too_high.cumsum())
    meets = so_far[evs["arrival"] + evs["steps"]] > so_far[evs["arrival"]]
    evs["phase"][meets & (evs["arrival"] > 0)] = NO_PHASE


def _lengthen_far_steps(
    site: Site, evs: Array, staying: Array, step: int, merged: int
) -> tuple[Site, Array]:
    """Merge every few of a plan's later steps, at whole multiples of `merged` in the episode.

    It changes the EVs' `arrival` and `steps`, and returns the new site and `staying`.
    No step is merged across the certain departure of an EV that is there now. An EV arrives as its
    merged step starts, and is there with the mean of its probabilities.
    """
    count = len(site.step_hours)
    numbers = np.arange(count)
    is_certain = (evs["arrival"] == 0) & (staying[evs["steps"].cumsum() - 1] == 1)
    is_start = (step + numbers) % merged == 0
    is_start |= (numbers < _NEAR_STEPS) | np.isin(numbers, evs["steps"][is_certain])
    starts = numbers[is_start]
    lengths = np.diff(starts, append=count)

    def means(values: Any) -> Any:
        return (np.add.reduceat(values, starts).T / lengths).T if np.ndim(values) else values

    evs["arrival"] = np.searchsorted(starts, evs["arrival"], side="right") - 1
    first = starts[evs["arrival"], None]
    by_step = np.zeros((count, len(evs)))
    by_step.T[(numbers >= first) & (numbers < first + evs["steps"][:, None])] = staying
    probability = means(by_step).T
    evs["steps"] = (probability > 0).sum(axis=1)
    series = {name: means(getattr(site, name)) for name in {*Site._fields} - {"nodes", "lines"}}
    site = site._replace(**series | {"step_hours": site.step_hours[0] * lengths})
    return site, probability[probability > 0]


def _observed_fields(view: AnyObservation, at: _Slots) -> dict[str, Array]:
    """What the observation shows of the EVs in these slots, named as in their records."""
    parts = (
        (view, ("node", "max_kw", "energy_kwh", "penalty_per_kwh")),
        (view.batteries, BATTERY_INPUTS),
        (view.phases, ("phase",)),
    )
    return {name: getattr(part, name)[at] for part, names in parts if part for name in names}


def _round_to_floors(nodes: Array, node: Array, power_kw: Array, floor_kw: Array) -> Array:
    """Lift powers that are under their floor to it, the nearest first, and drop the others.

    Nodes that age keep their planned load, as does the first, and the rest keep their headroom:
    each to within half a floor.

    Args:
        nodes: The node records, with the present headroom.
        node: Per EV, its node.
        power_kw: Per EV, its planned power.
        floor_kw: Per EV, the least power above zero at which its charger runs.
    """
    is_low = (power_kw > 0) & (power_kw < floor_kw)
    if not is_low.any():
        return power_kw
    parents = nodes["parent"].tolist()
    low_kw = at_or_below(parents, np.bincount(node, power_kw * is_low, len(nodes)))
    kept_kw = at_or_below(parents, np.bincount(node, power_kw * ~is_low, len(nodes)))
    follows_plan = (nodes["aging"] != NO_AGING) | (nodes["parent"] == NO_PARENT)
    spare_kw = np.where(follows_plan, low_kw, nodes["headroom_kw"] - kept_kw)
    nearness, wanted_kw = power_kw / np.where(is_low, floor_kw, 1.0), (floor_kw * is_low)[None]
    as_row = nodes[None], node[None], nearness[None]
    served_kw, _ = serve_by_priority(*as_row, spare_kw, wanted_kw, wanted_kw / 2)
    return np.where(is_low, floor_kw * (served_kw[0] > 0), power_kw)


def serve_by_priority(
    nodes: Array, node: Array, priority: Array, room_kw: Any, wanted_kw: Array, least_kw: Array
) -> tuple[Array, Array]:
    """Serve EVs in turn within each node's room, and skip those that cannot get `least_kw`.

    Returns:
        What each EV gets, as [row, slot], and the sums at or below each node, as [row, node].
    """
    nodes, served_kw = nodes.copy(), np.zeros_like(wanted_kw)
    nodes["headroom_kw"], order = room_kw, np.argsort(-priority, kind="stable")
    evs = order, node.copy(), 0 * order, wanted_kw, least_kw, np.full_like(wanted_kw, np.inf)
    serve_in_order(nodes, None, None, *evs, np.zeros(len(nodes)), 1.0, False, served_kw)
    return served_kw, nodes["above_kw"]
