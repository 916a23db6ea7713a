"""Agents that know the whole episode, and replay a schedule made for it."""

import heapq
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from baselines.agent import Agent, to_action
from evtx_gym import Episode, InputError, Scenario
from evtx_gym.core.state import Array
from evtx_gym.rollouts import Policy


class Foresight(Agent):
    """Plays the [EV, step] schedule that `plan` makes for an episode."""

    def __init__(self, scenario: Scenario, plan: Callable[[Episode], Array]) -> None:
        super().__init__(scenario)
        self._plan = plan

    def foresee(self, episodes: Sequence[Episode]) -> Policy:
        """The policy for a batch of these episodes. `rollout` calls this before the first step."""
        actions = np.full((self.scenario.steps, len(episodes), self.scenario.slots), -1.0)
        for row, episode in enumerate(episodes):
            by_ev = to_action(self._plan(episode), episode.max_kw[:, None])
            for ev, slot in enumerate(assign_slots(episode)):
                stay = slice(episode.arrival[ev], episode.departure[ev] + 1)
                actions[stay, row, slot] = by_ev[ev, stay]
        steps = count()
        return lambda _observations: actions[next(steps)]

    def act(self, observations: Array) -> Array:
        raise InputError(
            "This agent needs the whole episode, which an observation does not show. "
            "Play it with evtx_gym.rollout(agent, scenario, seed)."
        )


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
