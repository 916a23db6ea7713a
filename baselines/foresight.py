"""Agents that know the whole episode, and replay a schedule made for it."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property

import numpy as np

from baselines.agent import Baseline, discharge_kw, to_action
from evtx_gym import InputError, Scenario, decode_observation
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.features import FEATURES
from evtx_gym.problem.observations.decoding import AnyObservation
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.support.arrays import Array

_OWED_SHARE = 1e-4  # Of an EV's energy. Less than this is rounding, and starts no charger.


class Foresight(Baseline):
    """Plays the [EV, step] schedule that `plan` makes for an episode.

    On a grid, `min_kw` and heat can keep an EV from its plan, so it asks for what is still owed.
    """

    features = FEATURES

    def __init__(self, scenario: Scenario, plan: Callable[[GridEpisode], Array]) -> None:
        super().__init__(scenario)
        self._plan = plan
        self._shown: Callable[[], Array] | None = None

    @contextmanager
    def foresee(self, episodes: Sequence[GridEpisode], node_slots: Sequence[int]) -> Iterator[None]:
        """Act on a batch of these episodes. `rollout` does this for every agent that holds one."""
        self._shown = cache(lambda: np.stack([self._table(one, node_slots) for one in episodes]))
        self._action_dtype = np.float64  # The plan is then played to its last digit.
        try:
            yield
        finally:
            self._shown, self._action_dtype = None, np.float32

    def act(self, observations: Array) -> Array:
        tables = self._only_table[None] if self._shown is None else self._shown()
        (episodes, steps), seen = tables.shape[:2], decode_observation(observations)
        step = np.minimum(np.rint(seen.progress * steps).astype(int), steps - 1)
        return self._ask(seen, *tables[np.arange(episodes), step].swapaxes(0, 1))

    @cached_property
    def _only_table(self) -> Array:
        if not isinstance(self.scenario, FixedScenario):
            raise InputError(
                "This agent needs the whole episode, which an observation does not show. Play it "
                "with evtx_gym.rollout(agent, scenario, seed), or make it for one Episode."
            )
        return self._table(self.scenario.episode(), self.scenario.node_slots)

    def _table(self, episode: GridEpisode, node_slots: Sequence[int]) -> Array:
        """As [step, kind, slot]: the planned action, the energy due so far, and all that is due."""
        table = np.zeros((episode.steps, 3, sum(node_slots)))
        table[:, 0] = -1.0
        power_kw = gain_kw = self._plan(episode)
        actions = to_action(power_kw, episode.max_kw[:, None])
        if batteries := episode.batteries:
            gain_kw = batteries.gain_kw(power_kw)
        due_kwh = gain_kw.cumsum(axis=1) * episode.step_hours
        for ev, slot in enumerate(assign_slots(episode, node_slots)):
            stay = slice(episode.arrival[ev], episode.departure[ev] + 1)
            table[stay, 0, slot], table[stay, 1, slot] = actions[ev, stay], due_kwh[ev, stay]
            table[stay, 2, slot] = due_kwh[ev, -1]
        return table

    def _ask(self, seen: AnyObservation, planned: Array, due_kwh: Array, total_kwh: Array) -> Array:
        if not self.scenario.grid_features:
            return planned
        owed_kwh = due_kwh - (seen.energy_kwh - seen.energy_left_kwh)
        # The env rounds a small request down to nothing, which would lose the last of a charge.
        is_last = (due_kwh >= (1 - _OWED_SHARE) * total_kwh) & (owed_kwh > _OWED_SHARE * total_kwh)
        is_last &= total_kwh > 0
        power_kw = np.maximum(owed_kwh / self.scenario.step_hours, is_last * seen.min_kw)
        if seen.batteries is not None:
            spare_kw = owed_kwh / self.scenario.step_hours * seen.batteries.efficiency**2
            power_kw = np.where(owed_kwh < 0, spare_kw, power_kw)
        return to_action(power_kw, seen.max_kw, discharge_kw(seen))


def assign_slots(episode: GridEpisode, node_slots: Sequence[int]) -> list[int]:
    """Each EV's slot: the lowest of its node's that is free when it arrives."""
    slots = [0] * len(episode.arrival)
    ends = np.cumsum(node_slots).tolist()
    free = [list(range(end - count, end)) for end, count in zip(ends, node_slots, strict=True)]
    taken: list[tuple[int, int]] = []
    for ev in np.argsort(episode.arrival, kind="stable").tolist():
        while taken and taken[0][0] < episode.arrival[ev]:
            gone = heapq.heappop(taken)[1]
            heapq.heappush(free[episode.node[gone]], slots[gone])
        slots[ev] = heapq.heappop(free[episode.node[ev]])
        heapq.heappush(taken, (episode.departure[ev], ev))
    return slots
