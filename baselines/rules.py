"""Rules of thumb, and the paper's urgency policy."""

import zlib
from abc import abstractmethod

import numpy as np

from baselines.agent import Agent, steps_left, to_action, value_per_kwh
from evtx_gym import Scenario, decode_observation
from evtx_gym.core.draws import uniforms
from evtx_gym.problem.observation import Observation, slot_count
from evtx_gym.support.arrays import Array

_EPSILON_HOURS = 0.001


class Uncharged(Agent):
    """Never charges."""

    def act(self, observations: Array) -> Array:
        return np.full((len(observations), slot_count(observations.shape)), -1.0)


class Proportional(Agent):
    """Asks for full power, which the env cuts evenly at the limit."""

    def act(self, observations: Array) -> Array:
        return np.ones((len(observations), slot_count(observations.shape)))


class Uncontrolled(Proportional):
    """Full power, as chargers run today. `rollout` lifts the limit for it; the env never does."""

    ignores_limit = True


class Random(Agent):
    """Uniform actions, seeded by the observation so that every run and batch gives the same."""

    def act(self, observations: Array) -> Array:
        slots = slot_count(observations.shape)
        seeds = [zlib.crc32(row.tobytes()) for row in observations]
        return 2 * np.array([uniforms(seed, 0, slots) for seed in seeds]).reshape(-1, slots) - 1


class PriorityRule(Agent):
    """Goes down the EVs by priority, and gives each all it can take of the headroom left."""

    @abstractmethod
    def priority(self, seen: Observation) -> Array:
        """Per slot; the highest goes first, and ties go to the lowest slot."""

    def worth_serving(self, priority: Array, load_kw: Array) -> Array | bool:
        """For EVs in the order of service, given the load that those before them make."""
        return True

    def act(self, observations: Array) -> Array:
        seen = decode_observation(observations)
        priority = np.where(seen.connected, self.priority(seen), -np.inf)
        order = np.arange(len(priority))[:, None], np.argsort(-priority, axis=1, kind="stable")
        wanted_kw = np.minimum(seen.max_kw, seen.energy_left_kwh / self.scenario.step_hours)[order]
        before_kw = wanted_kw.cumsum(axis=1) - wanted_kw
        given_kw = np.clip(seen.headroom_kw[:, None] - before_kw, 0, wanted_kw)
        served = self.worth_serving(priority[order], seen.base_load_kw[:, None] + before_kw)
        power_kw = np.empty_like(given_kw)
        power_kw[order] = given_kw * served
        return to_action(power_kw, seen.max_kw)


class EarliestDeadline(PriorityRule):
    """The EV that leaves first goes first."""

    def priority(self, seen: Observation) -> Array:
        return -seen.hours_left


class LeastLaxity(PriorityRule):
    """The EV with the least time to spare at full power goes first."""

    def priority(self, seen: Observation) -> Array:
        return seen.energy_left_kwh / np.where(seen.connected, seen.max_kw, 1.0) - seen.hours_left


class Urgency(PriorityRule):
    """Algorithm 1 of the paper: serve by falling benefit, while it beats the marginal aging.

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
        return value_per_kwh(seen) / (hours_after_this_step + _EPSILON_HOURS)

    def worth_serving(self, priority: Array, load_kw: Array) -> Array:
        rated_kw, alpha = self.scenario.transformer.rated_kw, self.scenario.transformer.alpha
        load_pu = (load_kw if self._update_marginal_cost else load_kw[:, :1]) / rated_kw
        # Benefit falls and this rises along a row, so the first EV to fail also ends the row.
        return priority >= alpha * np.sign(load_pu) * np.abs(load_pu) ** (alpha - 1) / rated_kw
