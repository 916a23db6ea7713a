"""The grid policy's first lessons, before PPO: it follows the slopes of its own episodes' costs.

PPO sees one reward for a whole fleet, so its signal fades as fleets grow. A slope belongs to one EV
in one step. No teacher and no solver is involved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from baselines.ppo.grid.features import Features, extract
from baselines.ppo.grid.policy import as_tensors
from baselines.ppo.grid.rationing import ration
from evtx_bench.studies.training.slopes import Played, cost_slopes
from evtx_gym.core.state import POWER_KW
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import AnyScenario
from evtx_gym.support.arrays import Array

_UPDATES = 6  # Per batch of episodes.
_MOST_SLOPE = 4.0  # In units of v. Overheating makes rare, huge ones.
_USUAL_MEANS = (-2.5, 3.5)
_EDGE = 0.3  # The softness of the action box's edge.
# On means beyond the usual. It acts before rationing, which would hide a drift of them all.
_PULL = 0.003


def train_on(policy: Any, scenarios: Sequence[AnyScenario], seeds: Array) -> int:
    """Play an episode for each seed, and learn from them. Returns the number of decisions."""
    lessons, decisions = _play(policy.network, scenarios, seeds, policy.log_std.exp().item())
    _improve(policy, lessons)
    return max(decisions, len(seeds))  # Days without any EV must not keep a run from ending.


def _play(
    network: Any, scenarios: Sequence[AnyScenario], seeds: Array, noise: float
) -> tuple[list[tuple[Features, Array]], int]:
    """Play an episode for each seed. Returns each step's features and slopes, and the decisions."""
    simulator = Simulator(scenarios, len(seeds), grid=True)
    batch, rows = simulator.batch, np.arange(len(seeds))
    simulator.reset(rows, seeds)
    steps = batch.steps.shape[1] - 1
    by_ev, by_node = (steps, *batch.evs.shape), (steps, *batch.nodes.shape)
    played = Played(
        np.zeros(by_ev, np.float32),
        np.zeros(by_ev, np.float32),
        np.empty(by_node),
        np.zeros(by_node, np.bool_),
    )
    observations, taken, decisions = simulator.observe(rows), [], 0
    actions = np.empty(simulator.action_shape, np.float32)
    for step in range(steps):
        seen = extract(observations)
        evs = batch.slots[seen.rows, seen.slots]
        actions[:] = -1
        if len(evs):
            with torch.no_grad():
                means = network(as_tensors(seen))[0]
            asked = (means + noise * torch.randn_like(means)).numpy()
            shifts, played.is_full[step].flat[seen.origins] = ration(asked, seen)
            actions[seen.rows, seen.slots] = asked - shifts
            played.leeway[step, seen.rows, evs] = _inside(asked - shifts)
            taken.append((step, seen, evs))
            decisions += len(np.unique(seen.rows))
        played.headroom_kw[step] = batch.nodes["headroom_kw"]
        observations = simulator.step(actions)[0]
        played.power_kw[step, seen.rows, evs] = batch.chargers[seen.rows, POWER_KW, seen.slots]
    slopes, lessons = cost_slopes(batch, played), []
    for step, seen, evs in taken:
        in_money = slopes[step, seen.rows, evs] * batch.evs["max_kw"][seen.rows, evs]
        lessons.append((seen, np.clip(in_money / seen.values, -_MOST_SLOPE, _MOST_SLOPE)))
    return lessons, decisions


def _improve(policy: Any, lessons: Sequence[tuple[Features, Array]]) -> None:
    """Move each mean action against its slope, in a few updates."""
    for part in torch.randperm(len(lessons)).tensor_split(_UPDATES):
        if len(part) == 0:
            continue
        chosen = [lessons[index] for index in part.tolist()]
        seen = _joined([seen for seen, _ in chosen])
        means = policy.network(as_tensors(seen))[0]
        asked = means.detach().numpy()
        slopes = np.concatenate([slopes for _, slopes in chosen])
        slopes *= _inside(asked - ration(asked, seen)[0])
        slopes += _PULL * (asked - asked.clip(*_USUAL_MEANS))
        policy.optimizer.zero_grad()
        means.backward(torch.from_numpy(slopes / len(means)).float())
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        policy.optimizer.step()


def _inside(actions: Array) -> Array:
    """How much an action matters. The env clips; a soft edge lets one come back from beyond."""
    return expit((1 - np.abs(actions)) / _EDGE)


def _joined(parts: Sequence[Features]) -> Features:
    firsts = np.cumsum([0, *(len(part.nodes) for part in parts)])
    moved = [
        part._replace(
            parents=np.where(part.parents < 0, -1, part.parents + first),
            homes=part.homes + first,
            lower=part.lower + first,
            upper=part.upper + first,
        )
        for part, first in zip(parts, firsts, strict=False)
    ]
    return Features(*map(np.concatenate, zip(*moved, strict=True)))
