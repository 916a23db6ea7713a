"""The rule-based baselines, among them the paper's urgency policy.

Arrays are [row, slot] unless they say otherwise. docs/agents.md compares the rules.
"""

import zlib
from abc import abstractmethod

import numpy as np

from baselines.agent import (
    Allocation,
    Baseline,
    is_storage,
    marginal_penalty,
    to_action,
    without_discharge,
)
from evtx_gym import Scenario
from evtx_gym.core.draws import uniforms
from evtx_gym.problem.equipment import FEATURES
from evtx_gym.problem.observations.decoding import (
    AnyObservation,
    GridObservation,
    decode_lazily,
    slots_in,
)
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import checked_number

_EPSILON_HOURS = 0.001  # The paper's ε, which keeps the urgency finite in an EV's last step.
_DROOP_GAIN = 0.3  # Chargers that all went the whole way at once would swing between on and off.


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

    An EV's benefit is the penalty that its next kWh avoids, divided by its stated hours after this
    step plus 0.001. The marginal cost is the step's price, plus the aging that one more kW causes
    in this step at the EV's node and above it.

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
        return marginal_penalty(obs) / (hours_after_this_step + _EPSILON_HOURS)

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


def _steps_left(obs: AnyObservation, step_hours: float) -> Array:
    """The number of steps until each EV leaves, this one included."""
    return np.rint(obs.hours_left / step_hours).astype(np.int64)
