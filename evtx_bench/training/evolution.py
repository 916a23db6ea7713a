"""Model-free learning of a linear policy, by an evolution strategy with antithetic sampling.

Each day is played twice, with a random perturbation of the weights added and then subtracted. The
weights move towards the perturbations whose return was higher. All that this uses of the env is
`reset` with a seed, `step`, the observations and the rewards.
"""

from collections.abc import Sequence

import numpy as np

from baselines.learned.linear import LinearPolicy
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import WritableScenario
from evtx_gym.support.arrays import Array

_DAMPING = 0.1  # Directions in which the features vary less than this are perturbed less.
_SAMPLED_SHARE = 1 / 8  # Of the EVs in each step, for the features' second moments.


class Evolution:
    """Trains one policy.

    The perturbations are whitened by the features' second moments, so each moves the actions about
    as far, whatever the features' scales.
    """

    def __init__(self, policy: LinearPolicy, reward: str, random: np.random.Generator) -> None:
        self._policy, self._reward, self._random = policy, reward, random
        self._moments: Array | None = None  # As [output, feature, feature].

    def train_on(
        self, scenarios: Sequence[WritableScenario], seeds: Array, noise: float, rate: float
    ) -> int:
        """Play each of half the seeds twice, and update the weights. Returns the steps played."""
        pairs, weights = len(seeds) // 2, self._policy.weights.numpy()
        sites = [scenarios[pair % len(scenarios)] for pair in range(pairs)]
        simulator = Simulator(2 * sites, 2 * pairs, self._reward, grid=True)
        changes = self._perturbations(pairs)
        tried = weights + noise * np.concatenate([changes, -changes])
        returns, steps = self._play(simulator, np.tile(seeds[:pairs], 2), tried)
        gains = returns[:pairs] - returns[pairs:]
        gains = np.tanh(gains / (3 * np.median(np.abs(gains)) + 1e-12))  # One day must not rule.
        weights += rate * np.tensordot(gains / (np.linalg.norm(gains) + 1e-12), changes, 1)
        return steps

    def _perturbations(self, count: int) -> Array:
        """Draw whitened noise as [count, output, feature]. It is 0 until a day has been played."""
        draws = self._random.standard_normal((count, *self._policy.weights.shape))
        if self._moments is None:
            return np.zeros_like(draws)
        variances, directions = np.linalg.eigh(self._moments)
        variances = variances.clip(min=0)
        sizes = np.sqrt(variances) / (variances + _DAMPING)
        sizes /= np.sqrt((sizes**2 * variances).sum(axis=1, keepdims=True)) + 1e-12
        return np.einsum("ofd,cod->cof", directions, sizes * draws)

    def _play(self, simulator: Simulator, seeds: Array, weights: Array) -> tuple[Array, int]:
        """Play each row under its own weights, and update the features' moments.

        Returns each row's return, and the number of steps in which some EV had a choice.
        """
        simulator.reset(rows := np.arange(len(seeds)), seeds)
        observations, ended = simulator.observe(rows), np.zeros(len(rows), bool)
        returns, steps, samples = np.zeros(len(rows)), 0, []
        while not ended.all():
            actions, inputs = self._policy.act(observations, weights)
            observations, outcomes, ended = simulator.step(actions)
            returns += outcomes[0]
            steps += len(np.unique(inputs.rows))
            evs = len(inputs.rows)
            some = self._random.integers(max(evs, 1), size=int(np.ceil(evs * _SAMPLED_SHARE)))
            samples.append((inputs.features[some], inputs.is_used[some]))
        features, is_used = map(np.concatenate, zip(*samples, strict=True))
        by_output = [features[used] for used in is_used.T]
        moments = np.array([part.T @ part / max(len(part), 1) for part in by_output])
        self._moments = moments if self._moments is None else 0.5 * (moments + self._moments)
        return returns, steps
