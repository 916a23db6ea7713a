"""The grid policy's first lessons, before PPO: it follows the slopes of its own episodes' costs.

PPO sees one reward for a whole fleet, so its signal fades as fleets grow. A slope belongs to one EV
in one step. No teacher and no solver is involved.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit

from baselines.learned.grid.features import Features
from baselines.learned.grid.policy import as_tensors
from baselines.learned.site.features import site_features
from baselines.learned.site.reading import Step
from evtx_bench.training.methods.slopes import Move, cost_slopes
from evtx_gym.core.state import LEFT_KWH, POWER_KW
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import AnyScenario
from evtx_gym.support.arrays import Array

_UPDATES = 16  # Per batch of episodes.
_MOST_SLOPE = 4.0  # In units of v. Overheating makes rare, huge ones.
_MOST_WEIGHT = 4.0  # Of one charger against the site's mean one.
_USUAL_MEANS = {False: (-2.5, 3.5), True: (-5.0, 6.0)}  # With equipment, they must pass the meter.
_EDGE = 0.3  # The softness of the action box's edge.
_TAIL = 0.15
# On means beyond the usual. It acts before the shifts, which would hide a drift of them all.
_PULL = 0.003


class _Lesson(NamedTuple):
    """One step's EVs. The arrays are [EV, TAKE or GIVE]."""

    features: Features
    offsets: Array  # From the network's output to the action that was played.
    slopes: Array


def train_on(
    policy: Any, scenarios: Sequence[AnyScenario], seeds: Array, noise: float, rate: float
) -> int:
    """Play an episode for each seed, and learn from them. Returns the number of decisions."""
    simulator = Simulator(scenarios, len(seeds), grid=True)
    simulator.reset(np.arange(len(seeds)), seeds)
    moves, seen = play(simulator, policy, noise)
    batch, lessons = simulator.batch, []
    usual_kw = batch.evs["max_kw"].sum(axis=1) / np.maximum(batch.sites["ev_count"], 1)
    for move, (features, offsets), slopes in zip(
        moves, seen, cost_slopes(batch, moves), strict=True
    ):
        if len(rows := move.rows):
            weights = np.minimum(
                move.powers_kw[:, :2] / usual_kw[move.running[rows], None], _MOST_WEIGHT
            )
            in_v = np.clip(slopes / move.value[rows, None], -_MOST_SLOPE, _MOST_SLOPE)
            lessons.append(_Lesson(features, offsets, weights * in_v))
    policy.optimizer.param_groups[0]["lr"] = rate
    _improve(policy, lessons)
    decisions = sum(np.count_nonzero(np.diff(move.plugs.starts)) for move in moves)
    return max(int(decisions), len(seeds))  # Days without any EV must not keep a run from ending.


def play(
    simulator: Simulator, policy: Any, noise: float
) -> tuple[list[Move], list[tuple[Features, Array]]]:
    """Play to the end. Returns each step's move, and its features and offsets."""
    batch, moves, seen = simulator.batch, [], []
    running = np.arange(len(batch.sites))
    observations = simulator.observe(running)
    while len(running):
        step = Step(observations[running])
        features = site_features(step) if policy.equipment else step.grid_features
        with torch.no_grad():
            means = policy.network(as_tensors(features))[0]
        means = _by_lane(means).numpy()
        eagerness = means + noise * torch.randn(len(means), 2).numpy()
        cleared = step.clear(eagerness)
        played = eagerness + cleared.shifts[:, None] * [-1, 1]
        rows, slots = running[step.rows], step.slots
        evs, actions = batch.slots[rows, slots], np.full(simulator.action_shape, -1.0)
        actions[rows, slots] = step.actions(cleared.asked_kw)
        observations, _, ended = simulator.step(actions)
        has_stayed = batch.slots[rows, slots] == evs
        left_kwh = np.where(
            has_stayed, batch.chargers[rows, LEFT_KWH, slots], batch.evs["left_kwh"][rows, evs]
        )
        site = step.value, step.gauges, step.plugs, step.chargers, step.powers_kw
        drawn_kw = batch.chargers[rows, POWER_KW, slots]
        moves.append(Move(running, *site, cleared, evs, _inside(played), drawn_kw, left_kwh <= 0))
        seen.append((features, played - means))
        running = np.flatnonzero(~ended)
    return moves, seen


def _by_lane(means: torch.Tensor) -> torch.Tensor:
    """A network without equipment never gives."""
    return means if means.ndim == 2 else torch.stack([means, torch.zeros_like(means)], dim=1)


def _improve(policy: Any, lessons: Sequence[_Lesson]) -> None:
    """Move each mean action against its slope, in a few updates."""
    for part in torch.randperm(len(lessons)).tensor_split(_UPDATES):
        if len(part) == 0:
            continue
        features, offsets, slopes = zip(*(lessons[index] for index in part.tolist()), strict=True)
        means = _by_lane(policy.network(as_tensors(_joined(features)))[0])
        asked = means.detach().numpy()
        gradient = np.concatenate(slopes) * _heeded(asked + np.concatenate(offsets))
        gradient += _PULL * (asked - asked.clip(*_USUAL_MEANS[policy.equipment]))
        policy.optimizer.zero_grad()
        means.backward(torch.from_numpy(gradient / len(means)).float())
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        policy.optimizer.step()


def _inside(actions: Array) -> Array:
    """How much an action matters. The env clips; a soft edge lets one come back from beyond."""
    return expit((1 - np.abs(actions)) / _EDGE)


def _heeded(actions: Array) -> Array:
    """The same with long tails, so that a battery that has learnt not to give can unlearn it."""
    return np.maximum(_inside(actions), _TAIL / np.maximum(np.abs(actions), 1))


def _joined(parts: Sequence[Features]) -> Features:
    firsts = np.cumsum([0, *(len(part.nodes) for part in parts)])
    moved = [
        part._replace(homes=part.homes + first, lower=part.lower + first, upper=part.upper + first)
        for part, first in zip(parts, firsts, strict=False)
    ]
    return Features(*map(np.concatenate, zip(*moved, strict=True)))
