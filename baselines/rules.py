"""The rule-based baselines, among them the paper's urgency policy.

Arrays are [row, slot] unless they say otherwise. docs/agents.md compares the rules.
"""

import zlib
from abc import abstractmethod

import numpy as np

from baselines.agent import (
    Allocation,
    Baseline,
    acceptable_kw,
    discharge_kw,
    is_storage,
    tapered_kw,
    to_action,
    without_discharge,
)
from baselines.allocator import discharge_in_order
from evtx_gym import Scenario
from evtx_gym.core.draws import uniforms
from evtx_gym.core.state import drivers_of
from evtx_gym.problem.equipment import FEATURES
from evtx_gym.problem.observations.decoding import (
    AnyObservation,
    GridObservation,
    decode_lazily,
    slots_in,
)
from evtx_gym.problem.observations.grid_layout import OUTLOOK_HOURS
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, checked_number
from evtx_gym.support.limits import MAX_KW

_EPSILON_HOURS = 0.001  # The paper's ε, which keeps the urgency finite in an EV's last step.
_DROOP_GAIN = 0.3  # Chargers that all went the whole way at once would swing between on and off.
_LATER_SHARE = 0.5  # The share of its charger's power that a waiting car counts on getting later.
_HISTORY_VALUES = 100_000  # Bounds the size of the training days that the usual peak comes from.


class Rule(Baseline):
    """A rule that only charges cars. It never discharges, and leaves storage idle."""

    features = FEATURES

    def act(self, observations: Array) -> Array:
        return without_discharge(self.charge(observations), observations)

    @abstractmethod
    def charge(self, observations: Array) -> Array:
        """Actions as [row, slot], from -1 for 0 kW to 1 for full power."""


class Uncharged(Rule):
    """Never charges."""

    def charge(self, observations: Array) -> Array:
        return np.full((len(observations), slots_in(observations)), -1.0)


class Proportional(Rule):
    """Asks for full power, which the env cuts evenly at the limit."""

    def charge(self, observations: Array) -> Array:
        return np.ones((len(observations), slots_in(observations)))


class Uncontrolled(Proportional):
    """Full power, as chargers run today. `rollout` lifts the limit for it; the env never does."""

    ignores_limit = True


class Random(Rule):
    """Uniform actions, seeded by the observation so that every run and batch gives the same."""

    def charge(self, observations: Array) -> Array:
        slots = slots_in(observations)
        seeds = [zlib.crc32(row.tobytes()) for row in observations]
        return 2 * np.array([uniforms(seed, 0, slots) for seed in seeds]).reshape(-1, slots) - 1


class PriorityRule(Rule):
    """Goes down the EVs by priority, and gives each all it can take of the headroom left."""

    @abstractmethod
    def priority(self, obs: AnyObservation) -> Array:
        """Each slot's priority. The highest goes first, and ties go to the lowest slot."""

    def charge(self, observations: Array) -> Array:
        obs = decode_lazily(observations)
        priority = np.where(obs.connected, self.priority(obs), -np.inf)
        allocation = Allocation(self.scenario, obs)
        self.serve(allocation, priority, np.where(is_storage(obs), 0.0, obs.max_kw))
        return to_action(allocation.requests_kw(), obs.max_kw)

    def serve(self, allocation: Allocation, priority: Array, wanted_kw: Array) -> None:
        """Share out the headroom. A rule that may leave some unused overrides this."""
        allocation.serve(priority, wanted_kw)


class EarliestDeadline(PriorityRule):
    """Earliest deadline first: the EV that leaves first goes first."""

    def priority(self, obs: AnyObservation) -> Array:
        return -obs.hours_left


class LeastLaxity(PriorityRule):
    """Least laxity first: the EV with the least time to spare at full power goes first."""

    def priority(self, obs: AnyObservation) -> Array:
        charging_hours = obs.energy_left_kwh / np.where(obs.connected, obs.max_kw, 1.0)
        return charging_hours - obs.hours_left


class Urgency(PriorityRule):
    """Algorithm 1 of the paper: serve by falling benefit, where it beats the marginal cost.

    An EV's benefit is the penalty that its next kWh avoids, over the time that it stays after this
    step. The marginal cost is the step's price, plus the aging that one more kW causes in this step
    at the EV's node and above it.

    Args:
        scenario: The scenario to play.
        update_marginal_cost: Compare each EV with the marginal cost after those before it, as the
            paper's text says. If False, compare all with the base load's, as its pseudocode does.
    """

    def __init__(self, scenario: Scenario, update_marginal_cost: bool = True) -> None:
        super().__init__(scenario)
        self._update_marginal_cost = update_marginal_cost

    def priority(self, obs: AnyObservation) -> Array:
        step_hours = self.scenario.step_hours
        hours_after_this_step = np.maximum(_steps_left(obs, step_hours) - 1, 0) * step_hours
        energy_kwh = np.where(obs.connected, obs.energy_kwh, 1.0)
        unmet_share = obs.energy_left_kwh / energy_kwh
        fairness = obs.fairness[:, None]
        marginal_penalty = obs.penalty / energy_kwh * (1 - fairness + 2 * fairness * unmet_share)
        return marginal_penalty / (hours_after_this_step + _EPSILON_HOURS)

    def serve(self, allocation: Allocation, priority: Array, wanted_kw: Array) -> None:
        allocation.serve(priority, wanted_kw, priority, self._update_marginal_cost)


class Cheapest(Rule):
    """A car's own timer: full power, unless cheaper steps of its stated stay cover its need."""

    def charge(self, observations: Array) -> Array:
        obs = decode_lazily(observations)
        if not isinstance(obs, GridObservation):  # The paper's problem has no prices.
            return np.ones_like(obs.max_kw)
        step_hours = self.scenario.step_hours
        # As [row, step ahead], how many steps up to that one are cheaper than the present one.
        cheaper_until = (obs.prices_ahead < obs.prices_ahead[:, :1]).cumsum(axis=1)
        priced_steps = np.clip(np.rint(obs.hours_to_end / step_hours), 1, cheaper_until.shape[1])
        last_step = np.clip(_steps_left(obs, step_hours), 1, priced_steps[:, None].astype(int)) - 1
        cheaper_kwh = np.take_along_axis(cheaper_until, last_step, axis=1) * obs.max_kw * step_hours
        return np.where(cheaper_kwh >= obs.energy_left_kwh, -1.0, 1.0)


class CheapestUncontrolled(Cheapest):
    """The same timers with every limit lifted, which shows the rush when the price drops."""

    ignores_limit = True


class Droop(Rule):
    """Voltage droop: each charger slows as its last voltage nears the limit, with no communication.

    Args:
        scenario: The scenario to play. Without phases it has no voltage, and gets full power.
        band_pu: How far above `min_pu` the slowing starts. At `min_pu` charging stops.
    """

    def __init__(self, scenario: Scenario, band_pu: float = 0.05) -> None:
        super().__init__(scenario)
        self._band_pu = checked_number("band_pu", band_pu, 1e-3, 1)

    def charge(self, observations: Array) -> Array:
        obs = decode_lazily(observations)
        if (phases := obs.phases) is None:
            return np.ones_like(obs.max_kw)
        # As [row, slot, phase]. A charger on phase 0 uses all three, and minds the lowest.
        voltage_pu = np.take_along_axis(phases.voltage_pu, obs.node[..., None], axis=1)
        uses_phase = (phases.phase[..., None] == 0) | (phases.phase[..., None] == [1, 2, 3])
        margin_pu = np.where(uses_phase, voltage_pu, np.inf).min(axis=2) - phases.min_pu[:, None]
        target_kw = obs.max_kw * np.clip(margin_pu / self._band_pu, 0, 1)
        smoothed_kw = phases.last_kw + _DROOP_GAIN * (target_kw - phases.last_kw)

        # Around min_kw a charger is either on or off, and the env would undo a small move. There it
        # switches instead. A car that has just come starts at its target.
        was_connected = obs.hours_connected > 0
        moves_smoothly = was_connected & (np.minimum(target_kw, smoothed_kw) >= obs.min_kw)
        moves_smoothly |= phases.last_kw > 1.01 * obs.min_kw
        switched_kw = np.where(was_connected, np.minimum(target_kw, obs.min_kw), target_kw)
        return to_action(np.where(moves_smoothly, smoothed_kw, switched_kw), obs.max_kw)


class PeakShaving(Baseline):
    """The rule of today's home and site batteries: charge under a threshold, discharge above it.

    Args:
        scenario: The scenario to play.
        threshold_kw: The first node's threshold of load. By default it is its rating, as at other
            nodes, or less where the peak is billed.
    """

    needs_grid = True
    features = FEATURES

    def __init__(self, scenario: Scenario, threshold_kw: float | None = None) -> None:
        super().__init__(scenario)
        rated_kw = self.scenario.node_records["rated_kw"]
        meter = self.scenario.meter
        self._thresholds_kw = np.where(rated_kw > 0, rated_kw, np.inf)
        self._usual_peak_kw = np.inf
        if threshold_kw is not None:
            self._thresholds_kw[0] = checked_number("threshold_kw", threshold_kw, 0, MAX_KW)
        elif meter and meter.peak_price_per_kw and self.scenario.has_training_days:
            self._usual_peak_kw = _usual_peak_kw(self.scenario.usual)

    def act(self, observations: Array) -> Array:
        obs = decode_lazily(observations)
        if not isinstance(obs, GridObservation):
            raise InputError("peak-shaving reads EVGrid-v0's observation. Play it on that env.")
        step_hours = self.scenario.step_hours
        allocation = Allocation(self.scenario, obs)
        room_kw = self._room_under_thresholds_kw(obs, allocation.nodes)
        slack_kwh = np.where(is_storage(obs), np.inf, _slack_kwh(obs, step_hours))
        priority = -slack_kwh

        # Charging that cannot wait is served whatever the threshold. Batteries make room for it,
        # those with the most slack first.
        urgent_kw = np.clip(-slack_kwh / step_hours, 0, acceptable_kw(obs, step_hours))
        discharged_kw = discharge_in_order(
            allocation.nodes,
            room_kw,
            np.argsort(-slack_kwh, axis=1, kind="stable"),
            obs.node,
            urgent_kw,
            _dischargeable_kw(obs, slack_kwh, step_hours),
            obs.min_kw,
        )
        allocation.serve(priority, urgent_kw)

        # The rest stays under the thresholds. While the price is high, it takes only the surplus
        # that the site would export. Storage leaves room for the surplus that is still to come.
        may_charge = discharged_kw == 0
        headroom_kw = allocation.nodes["headroom_kw"]
        headroom_kw[:] = np.minimum(headroom_kw, room_kw)
        surplus_kw = np.minimum(headroom_kw[:, 0], -obs.base_load_kw)
        headroom_kw[:, 0] = np.where(_is_expensive(obs, step_hours), surplus_kw, headroom_kw[:, 0])
        reserved_kwh = np.where(is_storage(obs), _surplus_ahead_kwh(obs)[:, None], 0.0)
        wanted_kw = (obs.energy_left_kwh - reserved_kwh) / step_hours
        allocation.serve(priority, np.where(may_charge, wanted_kw, 0.0))

        # Any surplus that is left goes to whoever can take it.
        headroom_kw[:, 0] = surplus_kw
        allocation.serve(priority, np.where(may_charge, obs.max_kw, 0.0))
        return to_action(allocation.requests_kw() - discharged_kw, obs.max_kw, discharge_kw(obs))

    def _room_under_thresholds_kw(self, obs: GridObservation, nodes: Array) -> Array:
        """Each node's threshold less its base load, as [row, node]. It may be negative."""
        thresholds_kw = np.minimum(self._thresholds_kw, nodes["max_kw"])
        if obs.meter is not None:
            # Load up to the peak that will be billed anyway is free.
            billed_kw = np.maximum(self._usual_peak_kw, obs.meter.peak_kw)
            metered_kw = np.minimum(billed_kw, obs.meter.max_kw_ahead[:, 0])
            thresholds_kw[:, 0] = np.minimum(thresholds_kw[:, 0], metered_kw)
        return thresholds_kw - nodes["base_kw"]


def _steps_left(obs: AnyObservation, step_hours: float) -> Array:
    """The number of steps until each EV leaves, this one included."""
    return np.rint(obs.hours_left / step_hours).astype(np.int64)


def _usual_peak_kw(scenario: WritableScenario) -> float:
    """The peak of the mean training day, if every car charged evenly over its stay."""
    history = scenario.history(_HISTORY_VALUES)
    evs = history.evs[drivers_of(history)]
    even_kw = evs["energy_kwh"] / (evs["departure"] - evs["arrival"] + 1) / scenario.step_hours
    starting_kw = np.bincount(evs["arrival"], even_kw, scenario.steps + 1)
    ending_kw = np.bincount(evs["departure"] + 1, even_kw, scenario.steps + 1)
    load_kw = np.cumsum(starting_kw - ending_kw) + history.base_load_kw.sum(axis=(0, 2))
    return float(load_kw[:-1].max() / len(history.sites))


def _slack_kwh(obs: GridObservation, step_hours: float) -> Array:
    """The energy that each car can count on after this step, less its need.

    Where it is negative, the car must charge now. Where drivers misstate their stays, a stated stay
    is shortened by one standard deviation of that error.
    """
    trusted_share = np.exp(-np.maximum(obs.stay_bias + obs.stay_error, 0))[:, None]
    trusted_hours = (obs.hours_connected + obs.hours_left) * trusted_share - obs.hours_connected
    later_hours = np.minimum(trusted_hours, obs.hours_to_end[:, None]) - step_hours
    later_kw = np.minimum(_LATER_SHARE * obs.max_kw, tapered_kw(obs, at_target=True))
    return later_kw * np.maximum(later_hours, 0) - obs.energy_left_kwh


def _dischargeable_kw(obs: GridObservation, slack_kwh: Array, step_hours: float) -> Array:
    """The most that each battery can discharge, keeping its reserve and the time to recharge."""
    if (batteries := obs.batteries) is None:
        return np.zeros_like(slack_kwh)
    above_reserve_kwh = (batteries.soc - batteries.reserve_soc) * batteries.capacity_kwh
    usable_kwh = np.minimum(above_reserve_kwh, slack_kwh * batteries.efficiency)
    return np.clip(usable_kwh * batteries.efficiency / step_hours, 0, batteries.discharge_kw)


def _is_expensive(obs: GridObservation, step_hours: float) -> Array:
    """For each row, whether most of the steps that are left are cheaper than this one."""
    steps_left = np.rint(obs.hours_to_end / step_hours)[:, None]
    is_priced = np.arange(obs.prices_ahead.shape[1]) < steps_left
    is_cheaper = is_priced & (obs.prices_ahead < obs.price_per_kwh[:, None])
    return 2 * is_cheaper.sum(axis=1) > is_priced.sum(axis=1)


def _surplus_ahead_kwh(obs: GridObservation) -> Array:
    """For each row, what the site usually exports in the hours ahead, without its EVs."""
    return np.maximum(-obs.nodes.base_load_ahead_kw[:, 0], 0) @ np.diff(OUTLOOK_HOURS)
