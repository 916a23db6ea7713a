"""Agents that know the whole episode, and replay a schedule made for it."""

import heapq
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from baselines.agent import Agent, to_action
from evtx_gym import Episode, InputError, Scenario, decode_observation
from evtx_gym.envs.rollouts import Policy
from evtx_gym.scenarios.scenario import FixedScenario
from evtx_gym.support.arrays import Array


class Foresight(Agent):
    """Plays the [EV, step] schedule that `plan` makes for an episode."""

    def __init__(self, scenario: Scenario, plan: Callable[[Episode], Array]) -> None:
        super().__init__(scenario)
        self._plan = plan

    def foresee(self, episodes: Sequence[Episode], slots: int) -> Policy:
        """The policy for a batch of these episodes. `rollout` calls this before the first step."""
        actions = iter(np.stack([self._actions(episode, slots) for episode in episodes], axis=1))
        return lambda _observations: next(actions)

    def act(self, observations: Array) -> Array:
        steps = np.rint(decode_observation(observations).progress * self.scenario.steps)
        return self._only_actions[np.minimum(steps.astype(int), self.scenario.steps - 1)]

    @cached_property
    def _only_actions(self) -> Array:
        if not isinstance(self.scenario, FixedScenario):
            raise InputError(
                "This agent needs the whole episode, which an observation does not show. Play it "
                "with evtx_gym.rollout(agent, scenario, seed), or make it for one Episode."
            )
        return self._actions(self.scenario.episode(), self.scenario.slots)

    def _actions(self, episode: Episode, slots: int) -> Array:
        """As [step, slot]."""
        actions = np.full((episode.steps, slots), -1.0)
        by_ev = to_action(self._plan(episode), episode.max_kw[:, None])
        for ev, slot in enumerate(assign_slots(episode)):
            stay = slice(episode.arrival[ev], episode.departure[ev] + 1)
            actions[stay, slot] = by_ev[ev, stay]
        return actions


def assign_slots(episode: Episode) -> list[int]:
    """Each EV's slot: the lowest that is free when it arrives."""
    slots = [0] * len(episode.arrival)
    free = list(range(len(slots)))
    taken: list[tuple[int, int]] = []
    for ev in np.argsort(episode.arrival, kind="stable"):
        while taken and taken[0][0] < episode.arrival[ev]:
            heapq.heappush(free, heapq.heappop(taken)[1])
        slots[ev] = heapq.heappop(free)
        heapq.heappush(taken, (episode.departure[ev], slots[ev]))
    return slots
