"""Model-free learning of a linear policy, by an evolution strategy.

Each day is played twice, with a random change to the weights added and then taken away. The weights
move towards the changes whose return was higher. All that this uses of the env is `reset` with a
seed, `step`, the observations and the rewards.
"""

from collections.abc import Sequence

import numpy as np

from baselines.learned.linear import LinearPolicy
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import AnyScenario
from evtx_gym.support.arrays import Array

_DAMPING = 0.1  # Mixes of features that vary less than this are changed less.


class Evolution:
    """Changes are whitened: each moves the actions about as far, whatever the features' scales."""

    def __init__(self, policy: LinearPolicy, reward: str, random: np.random.Generator) -> None:
        self._policy, self._reward, self._random = policy, reward, random
        self._moments: Array | None = None  # [output, feature, feature].

    def train_on(
        self, scenarios: Sequence[AnyScenario], seeds: Array, noise: float, rate: float
    ) -> int:
        """Play each of half the seeds twice, and learn. Returns the number of decisions."""
        pairs, weights = len(seeds) // 2, self._policy.weights.numpy()
        sites = [scenarios[pair % len(scenarios)] for pair in range(pairs)]
        simulator = Simulator(2 * sites, 2 * pairs, self._reward, grid=True)
        changes = self._changes(pairs)
        tried = weights + noise * np.concatenate([changes, -changes])
        returns, decisions = self._play(simulator, np.tile(seeds[:pairs], 2), tried)
        gains = returns[:pairs] - returns[pairs:]
        gains = np.tanh(gains / (3 * np.median(np.abs(gains)) + 1e-12))  # One day must not rule.
        weights += rate * np.tensordot(gains / (np.linalg.norm(gains) + 1e-12), changes, 1)
        return max(decisions, len(seeds))  # Days without any EV must not keep a run from ending.

    def _changes(self, count: int) -> Array:
        """As [count, output, feature]. They are 0 until the features have been seen."""
        draws = self._random.standard_normal((count, *self._policy.weights.shape))
        if self._moments is None:
            return 0 * draws
        spreads, mixes = np.linalg.eigh(self._moments)
        spreads = spreads.clip(min=0)
        sizes = np.sqrt(spreads) / (spreads + _DAMPING)
        sizes /= np.sqrt((sizes**2 * spreads).sum(axis=1, keepdims=True)) + 1e-12
        return np.einsum("ofm,com->cof", mixes, sizes * draws)

    def _play(self, simulator: Simulator, seeds: Array, weights: Array) -> tuple[Array, int]:
        """Each row's return under its own weights, and the number of decisions."""
        simulator.reset(rows := np.arange(len(seeds)), seeds)
        observations, ended = simulator.observe(rows), np.zeros(len(rows), bool)
        returns, decisions, samples = np.zeros(len(rows)), 0, []
        while not ended.all():
            actions, seen = self._policy.act(observations, weights)
            observations, outcomes, ended = simulator.step(actions)
            returns += outcomes[0]
            decisions += len(np.unique(seen.rows))
            some = self._random.integers(len(seen.rows) or 1, size=-(-len(seen.rows) // 8))
            samples.append((seen.features[some], seen.is_used[some]))
        features, is_used = map(np.concatenate, zip(*samples, strict=True))
        moments = np.array(
            [features[own].T @ features[own] / max(own.sum(), 1) for own in is_used.T]
        )
        self._moments = moments if self._moments is None else 0.5 * (moments + self._moments)
        return returns, decisions
