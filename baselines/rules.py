"""Rules of thumb, and the paper's urgency policy."""

import zlib
from abc import abstractmethod

import numpy as np

from baselines.agent import Baseline, steps_left, to_action, value_per_kwh
from baselines.serving import serve_in_order
from evtx_gym import Scenario, decode_observation
from evtx_gym.core.draws import uniforms
from evtx_gym.problem.decoding import GridObservation, Observation, slots_in
from evtx_gym.support.arrays import Array

_EPSILON_HOURS = 0.001


class Uncharged(Baseline):
    """Never charges."""

    def act(self, observations: Array) -> Array:
        return np.full((len(observations), slots_in(observations)), -1.0)


class Proportional(Baseline):
    """Asks for full power, which the env cuts evenly at the limit."""

    def act(self, observations: Array) -> Array:
        return np.ones((len(observations), slots_in(observations)))


class Uncontrolled(Proportional):
    """Full power, as chargers run today. `rollout` lifts the limit for it; the env never does."""

    ignores_limit = True


class Random(Baseline):
    """Uniform actions, seeded by the observation so that every run and batch gives the same."""

    def act(self, observations: Array) -> Array:
        slots = slots_in(observations)
        seeds = [zlib.crc32(row.tobytes()) for row in observations]
        return 2 * np.array([uniforms(seed, 0, slots) for seed in seeds]).reshape(-1, slots) - 1


class PriorityRule(Baseline):
    """Goes down the EVs by priority, and gives each all it can take of the headroom left."""

    @abstractmethod
    def priority(self, seen: Observation) -> Array:
        """Per slot; the highest goes first, and ties go to the lowest slot."""

    def act(self, observations: Array) -> Array:
        seen = decode_observation(observations)
        priority = np.where(seen.connected, self.priority(seen), -np.inf)
        return to_action(self.serve(seen, priority), seen.max_kw)

    def serve(self, seen: Observation, priority: Array) -> Array:
        """Each slot's power."""
        return serve_in_order(self.scenario, seen, priority)


class EarliestDeadline(PriorityRule):
    """The EV that leaves first goes first."""

    def priority(self, seen: Observation) -> Array:
        return -seen.hours_left


class LeastLaxity(PriorityRule):
    """The EV with the least time to spare at full power goes first."""

    def priority(self, seen: Observation) -> Array:
        return seen.energy_left_kwh / np.where(seen.connected, seen.max_kw, 1.0) - seen.hours_left


class Urgency(PriorityRule):
    """Algorithm 1 of the paper: serve by falling benefit, where it beats the marginal cost.

    That cost is the step's price, plus the slopes of this step's aging along the EV's path.

    Args:
        scenario: The scenario to play.
        update_marginal_cost: Compare each EV with the marginal cost after those before it, as the
            paper's text says. If False, compare all with the base load's, as its pseudocode does.
    """

    def __init__(self, scenario: Scenario, update_marginal_cost: bool = True) -> None:
        super().__init__(scenario)
        self._update_marginal_cost = update_marginal_cost

    def priority(self, seen: Observation) -> Array:
        step_hours = self.scenario.step_hours
        hours_after_this_step = np.maximum(steps_left(seen, step_hours) - 1, 0) * step_hours
        slope = value_per_kwh(seen)
        if isinstance(seen, GridObservation):
            fairness = seen.fairness[:, None]
            unmet = seen.energy_left_kwh / np.where(seen.connected, seen.energy_kwh, 1.0)
            slope = slope * (1 - fairness + 2 * fairness * unmet)
        return slope / (hours_after_this_step + _EPSILON_HOURS)

    def serve(self, seen: Observation, priority: Array) -> Array:
        return serve_in_order(self.scenario, seen, priority, priority, self._update_marginal_cost)


class Cheapest(Baseline):
    """A car's own timer: full power, unless cheaper steps of its stated stay cover its need."""

    def act(self, observations: Array) -> Array:
        seen, hours = decode_observation(observations), self.scenario.step_hours
        if not isinstance(seen, GridObservation):
            return np.ones_like(seen.max_kw)
        cheaper_so_far = (seen.prices_ahead < seen.prices_ahead[:, :1]).cumsum(axis=1)
        known = np.clip(np.rint(seen.hours_to_end / hours), 1, cheaper_so_far.shape[1]).astype(int)
        last = np.clip(steps_left(seen, hours), 1, known[:, None]) - 1
        later_kwh = np.take_along_axis(cheaper_so_far, last, axis=1) * seen.max_kw * hours
        return np.where(later_kwh >= seen.energy_left_kwh, -1.0, 1.0)
