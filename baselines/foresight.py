"""Agents that know the whole episode, and replay a schedule made for it."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from baselines.agent import Baseline, acceptable_kw, discharge_kw, observed_nodes, to_action
from baselines.mpc import serve_by_priority
from evtx_gym import InputError, Scenario
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.equipment import FEATURES
from evtx_gym.problem.observations.decoding import AnyObservation, decode_lazily
from evtx_gym.problem.trace import LIMIT_TOLERANCE
from evtx_gym.scenarios.scenario import WritableScenario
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
        self._batch_tables: Callable[[], Array] | None = None

    @contextmanager
    def foresee(self, episodes: Sequence[GridEpisode], node_slots: Sequence[int]) -> Iterator[None]:
        """Act on a batch of these episodes. `rollout` does this for every agent that holds one."""
        # The episodes are solved only once the agent is asked to act.
        self._batch_tables = cache(lambda: np.stack([self._table(e, node_slots) for e in episodes]))
        self._action_dtype = np.float64  # The plan is then played to its last digit.
        try:
            yield
        finally:
            self._batch_tables, self._action_dtype = None, np.float32

    def act(self, observations: Array) -> Array:
        if self._batch_tables is None:
            raise InputError(
                "This agent needs the whole episode, which an observation does not show. Play it "
                "with evtx_gym.rollout(agent, scenario, seed)."
            )
        tables = self._batch_tables()
        view, steps = decode_lazily(observations), tables.shape[1]
        step = np.minimum(np.rint(view.progress * steps).astype(int), steps - 1)
        planned, due_kwh, total_kwh = tables[np.arange(len(tables)), step].swapaxes(0, 1)
        if not self.scenario.grid_features:
            return planned
        owed_kwh = due_kwh - (view.energy_kwh - view.energy_left_kwh)
        owed_kw = owed_kwh / self.scenario.step_hours
        # The env rounds a small request down to nothing, which would lose the last of a charge.
        is_last = (due_kwh >= (1 - _OWED_SHARE) * total_kwh) & (owed_kwh > _OWED_SHARE * total_kwh)
        power_kw = np.maximum(owed_kw, np.where(is_last & (total_kwh > 0), view.min_kw, 0.0))
        if view.batteries is not None:  # What it gives is less than what it loses.
            power_kw = np.where(owed_kw < 0, owed_kw * view.batteries.efficiency**2, power_kw)
        power_kw = _within_limits(self.scenario, view, power_kw)
        return to_action(power_kw, view.max_kw, discharge_kw(view))

    def _table(self, episode: GridEpisode, node_slots: Sequence[int]) -> Array:
        """An episode's plan as [step, 3, slot]: the action, the energy due so far, and in all."""
        table = np.zeros((episode.steps, 3, sum(node_slots)))
        planned, due_kwh, total_kwh = table.swapaxes(0, 1)
        planned[:] = -1.0
        power_kw = self._plan(episode)
        actions = to_action(power_kw, episode.max_kw[:, None])
        gain_kw = episode.batteries.gain_kw(power_kw) if episode.batteries else power_kw
        gained_kwh = gain_kw.cumsum(axis=1) * episode.step_hours
        for ev, slot in enumerate(assign_slots(episode, node_slots)):
            stay = slice(episode.arrival[ev], episode.departure[ev] + 1)
            planned[stay, slot] = actions[ev, stay]
            due_kwh[stay, slot], total_kwh[stay, slot] = gained_kwh[ev, stay], gained_kwh[ev, -1]
        return table


def _within_limits(scenario: WritableScenario, view: AnyObservation, power_kw: Array) -> Array:
    """Cut requests, as [row, slot], so that they keep every limit once the chargers round them.

    The env does not do so under `constraint="limits"`. As in its own rule, the lowest requests
    pause until the chargers' floors fit, and then what lies above the floors is cut.
    """
    nodes, min_kw, asked_kw = observed_nodes(scenario, view), view.min_kw, abs(power_kw)
    serve = partial(serve_by_priority, nodes, view.node, asked_kw)
    runs_kw = np.where(asked_kw < min_kw / 2, 0.0, np.maximum(asked_kw, min_kw))
    giving_kw = np.minimum(runs_kw * (power_kw < 0), discharge_kw(view))
    given_kw, _ = serve(nodes["max_kw"] + nodes["base_kw"], giving_kw, min_kw)
    # A battery that is rounded up may run empty, so only what it was asked for widens a headroom.
    _, relief_kw = serve(np.inf, np.minimum(given_kw, asked_kw), 0 * min_kw)
    slack_kw = LIMIT_TOLERANCE / 4 * np.maximum(abs(nodes["base_kw"] + nodes["headroom_kw"]), 1.0)
    room_kw = nodes["headroom_kw"] + relief_kw + slack_kw  # The observation is only float32.
    taking_kw = np.minimum(runs_kw * (power_kw > 0), acceptable_kw(view, scenario.step_hours))
    floor_kw = np.minimum(taking_kw, min_kw)
    started_kw, used_kw = serve(room_kw, floor_kw, floor_kw)
    above_kw = (taking_kw - floor_kw) * (started_kw == floor_kw)
    kept_kw = given_kw + started_kw + serve(room_kw - used_kw, above_kw, 0 * min_kw)[0]
    cut_kw = np.sign(power_kw) * np.maximum(kept_kw, min_kw) * (kept_kw > 0)
    return np.where(np.isclose(kept_kw, giving_kw + taking_kw, 1e-12, 0), power_kw, cut_kw)


def assign_slots(episode: GridEpisode, node_slots: Sequence[int]) -> list[int]:
    """Each EV's slot: the lowest of its node's that is free when it arrives."""
    slots = [0] * len(episode.arrival)
    ends = np.cumsum(node_slots).tolist()
    free = [list(range(end - count, end)) for end, count in zip(ends, node_slots, strict=True)]
    taken: list[tuple[int, int]] = []  # A heap of departures, each with its EV.
    for ev in np.argsort(episode.arrival, kind="stable").tolist():
        while taken and taken[0][0] < episode.arrival[ev]:
            gone = heapq.heappop(taken)[1]
            heapq.heappush(free[episode.node[gone]], slots[gone])
        slots[ev] = heapq.heappop(free[episode.node[ev]])
        heapq.heappush(taken, (episode.departure[ev], ev))
    return slots
