"""What training episodes say about the truth behind a driver's statement."""

from typing import NamedTuple

import numpy as np

from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array

_OUTCOMES = 128  # Equally likely values that stand for a distribution.
_EVS_PER_GROUP = 400
_MOST_GROUPS = 32
_MOST_EVS = 40_000
_RIDGE = 1.0  # Pulls a fit on a handful of EVs towards one bias for all.


class Statements(NamedTuple):
    """What is known of some EVs as they arrive."""

    node: Array
    arrival: Array
    stay_steps: Array
    energy_kwh: Array

    @classmethod
    def of(cls, evs: Array) -> "Statements":
        """From EV records."""
        stay_steps = evs["stated_departure"] - evs["arrival"] + 1
        return cls(evs["node"], evs["arrival"], stay_steps, evs["stated_energy_kwh"])


class Drivers:
    """The true stays and energies that may lie behind statements. This one believes them."""

    def outcomes(self, stated: Statements) -> tuple[Array, Array]:
        """Equally likely stays in steps, and energies, both as [EV, outcome]."""
        return stated.stay_steps[:, None], stated.energy_kwh[:, None]


class LearnedDrivers(Drivers):
    """Learns from the records of EVs, which hold both the statement and the truth."""

    def __init__(self, scenario: WritableScenario, evs: Array) -> None:
        evs = evs[:_MOST_EVS]
        stated = Statements.of(evs)
        truths = np.log([evs["departure"] - evs["arrival"] + 1, evs["energy_kwh"]])
        self._radians_per_step = 2 * np.pi * scenario.step_hours / 24
        self._knots = np.quantile(_logs(stated), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        # A node enters by its usual stay and energy, so that a large network adds no features.
        counts = np.bincount(stated.node, minlength=len(scenario.nodes))
        sums = [np.bincount(stated.node, truth - truth.mean(), len(counts)) for truth in truths]
        self._usual = np.transpose(sums / (counts + 1))
        features = self._features(stated)
        self._stay = _Truth(features, stated.stay_steps, truths[0])
        self._energy = _Truth(features, stated.energy_kwh, truths[1])

    def outcomes(self, stated: Statements) -> tuple[Array, Array]:
        features = self._features(stated)
        stay_steps = np.rint(self._stay.outcomes(features, stated.stay_steps))
        energy_kwh = self._energy.outcomes(features, stated.energy_kwh)
        return stay_steps, np.minimum(energy_kwh, stated.energy_kwh[:, None])

    def _features(self, stated: Statements) -> Array:
        logs = _logs(stated)
        bends = np.maximum(logs[:, None], self._knots).reshape(len(logs), -1)
        clock = np.outer(stated.arrival * self._radians_per_step, [1, 2])
        return np.hstack([logs, bends, np.sin(clock), np.cos(clock), self._usual[stated.node]])


class _Truth:
    """A regression for log(true / stated), and its errors among EVs with a like estimate."""

    def __init__(self, features: Array, stated: Array, log_truth: Array) -> None:
        log_ratio, centre = log_truth - np.log(stated), features.mean(axis=0)
        centred = features - centre
        spread = centred.T @ centred + _RIDGE * np.eye(len(centre))
        self._slopes = np.linalg.solve(spread, centred.T @ log_ratio)
        self._bias = log_ratio.mean() - centre @ self._slopes
        estimate = self._estimate(features, stated)
        count = min(max(len(stated) // _EVS_PER_GROUP, 1), _MOST_GROUPS)
        groups = np.array_split(np.argsort(estimate, kind="stable"), count)
        self._edges = np.array([estimate[group[0]] for group in groups[1:]])
        levels = (np.arange(_OUTCOMES) + 0.5) / _OUTCOMES
        errors = np.array([np.quantile((log_truth - estimate)[group], levels) for group in groups])
        self._factors = np.exp(errors if np.abs(errors).max() > 1e-9 else errors[:, :1])

    def outcomes(self, features: Array, stated: Array) -> Array:
        estimate = self._estimate(features, stated)
        return np.exp(estimate)[:, None] * self._factors[np.searchsorted(self._edges, estimate)]

    def _estimate(self, features: Array, stated: Array) -> Array:
        return np.log(stated) + features @ self._slopes + self._bias


def _logs(stated: Statements) -> Array:
    return np.log(np.column_stack([stated.stay_steps, stated.energy_kwh]))
