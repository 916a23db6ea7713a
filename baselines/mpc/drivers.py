"""MPC's model of drivers: the true stays and energies that may lie behind what they state."""

from typing import NamedTuple

import numpy as np

from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.solvers.descent.inputs import planned_evs
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_OUTCOMES = 128  # Equally likely values that stand for a distribution.
_EVS_PER_GROUP = 400
_MOST_GROUPS = 32
_MOST_EVS = 40_000
_RIDGE = 1.0  # Pulls a fit on a handful of EVs towards one bias for all.
_NEWTON_STEPS = 4
_NEARLY_ALL = 0.999  # A plan for this much of a need means to fill the EV.


class Statements(NamedTuple):
    """What is known of some EVs as they arrive."""

    node: Array
    arrival: Array
    stay_steps: Array
    energy_kwh: Array

    @classmethod
    def of(cls, evs: Array) -> "Statements":
        """Read the statements from the env's EV records."""
        stay_steps = evs["stated_departure"] - evs["arrival"] + 1
        return cls(evs["node"], evs["arrival"], stay_steps, evs["stated_energy_kwh"])


class Drivers:
    """A model of drivers that believes what they state."""

    def outcomes(self, stated: Statements) -> tuple[Array, Array]:
        """Equally likely stays in steps, and energies, both as [EV, outcome]."""
        return stated.stay_steps[:, None], stated.energy_kwh[:, None]


class LearnedDrivers(Drivers):
    """A model of drivers that is fitted to EV records, which hold the statement and the truth."""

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
        self._stay = _Regression(features, stated.stay_steps, truths[0])
        self._energy = _Regression(features, stated.energy_kwh, truths[1])

    def outcomes(self, stated: Statements) -> tuple[Array, Array]:
        features = self._features(stated)
        stay_steps = np.rint(self._stay.outcomes(features, stated.stay_steps))
        energy_kwh = self._energy.outcomes(features, stated.energy_kwh)
        return stay_steps, np.minimum(energy_kwh, stated.energy_kwh[:, None])

    def _features(self, stated: Statements) -> Array:
        """A linear spline in each stated log, two harmonics of the clock, and the node's means."""
        logs = _logs(stated)
        hinges = np.maximum(logs[:, None], self._knots).reshape(len(logs), -1)
        clock = np.outer(stated.arrival * self._radians_per_step, [1, 2])
        return np.hstack([logs, hinges, np.sin(clock), np.cos(clock), self._usual[stated.node]])


class _Regression:
    """A ridge regression for log(true / stated), with the quantiles of its residuals.

    The residuals are kept apart for groups of EVs with a like estimate, since their spread varies.
    """

    def __init__(self, features: Array, stated: Array, log_truth: Array) -> None:
        log_ratio, centre = log_truth - np.log(stated), features.mean(axis=0)
        centred = features - centre
        spread = centred.T @ centred + _RIDGE * np.eye(len(centre))
        self._coefficients = np.linalg.solve(spread, centred.T @ log_ratio)
        self._bias = log_ratio.mean() - centre @ self._coefficients
        estimate = self._estimate(features, stated)
        count = min(max(len(stated) // _EVS_PER_GROUP, 1), _MOST_GROUPS)
        groups = np.array_split(np.argsort(estimate, kind="stable"), count)
        self._edges = np.array([estimate[group[0]] for group in groups[1:]])
        levels = (np.arange(_OUTCOMES) + 0.5) / _OUTCOMES
        errors = np.array([np.quantile((log_truth - estimate)[group], levels) for group in groups])
        self._factors = np.exp(errors if np.abs(errors).max() > 1e-9 else errors[:, :1])

    def outcomes(self, features: Array, stated: Array) -> Array:
        """Equally likely true values, as [EV, outcome]."""
        estimate = self._estimate(features, stated)
        return np.exp(estimate)[:, None] * self._factors[np.searchsorted(self._edges, estimate)]

    def _estimate(self, features: Array, stated: Array) -> Array:
        return np.log(stated) + features @ self._coefficients + self._bias


def _logs(stated: Statements) -> Array:
    return np.log(np.column_stack([stated.stay_steps, stated.energy_kwh]))


def staying_probability(stay_steps: Array, steps_so_far: Array, most_steps: int) -> Array:
    """The probability that each EV is still there, as [EV, step from now], given that it is now.

    Args:
        stay_steps: Equally likely whole stays, as [EV, outcome]. An EV that has outstayed all of
            them is taken to leave after this step.
        steps_so_far: How long each has stayed.
        most_steps: The steps that are left in the episode.
    """
    steps_left = np.clip(stay_steps - steps_so_far[:, None], 0, most_steps).astype(np.int64)
    count, width = len(steps_left), max(steps_left.max(initial=0), 1) + 1
    cells = (steps_left + width * np.arange(count)[:, None]).ravel()
    leaving = np.bincount(cells, minlength=count * width).reshape(count, width)
    staying = leaving[:, :0:-1].cumsum(axis=1)[:, ::-1]
    staying[:, 0] = np.maximum(staying[:, 0], 1)
    return staying / staying[:, :1]


class Needs:
    """The energies that EVs may still need, given that what they have taken has not filled them.

    Args:
        fields: The fields of the EVs' records, with the stated energy as `energy_kwh`.
        outcomes_kwh: Equally likely true energies, in rising order, as [EV, outcome].
        stated_left_kwh: What is left of the stated energy. It holds if all outcomes are ruled out.
    """

    def __init__(
        self, fields: dict[str, Array], outcomes_kwh: Array, stated_left_kwh: Array
    ) -> None:
        self._fields, stated_kwh = fields, fields["energy_kwh"][:, None]
        if "capacity_kwh" in fields:  # A battery reports its true need.
            outcomes_kwh = np.where(fields["capacity_kwh"][:, None] > 0, stated_kwh, outcomes_kwh)
        stated_left_kwh = np.maximum(stated_left_kwh, limits.SMALLEST_AMOUNT)
        taken_kwh = stated_kwh - stated_left_kwh[:, None]
        left_kwh = np.maximum(outcomes_kwh - taken_kwh, 0.0)
        left_kwh[:, -1] = np.where(left_kwh[:, -1] > 0, left_kwh[:, -1], stated_left_kwh)
        is_possible = left_kwh > 0
        self._left_kwh = left_kwh
        self._probability = is_possible / is_possible.sum(axis=1, keepdims=True)
        self.mean_kwh = self._mean(left_kwh)
        self._unmet_share = self._mean(left_kwh / (left_kwh + taken_kwh))

    def planned_evs(self, staying: Array, fairness: float, hours: float) -> Array:
        """The planner's records, in which each EV has its expected need and expected power."""
        evs = planned_evs(self._fields, fairness)
        evs["steps"], evs["need_kwh"] = (staying > 0).sum(axis=1), self.mean_kwh
        expected_kw = self.taken_kwh(evs["max_kw"] * hours) / hours
        evs["max_kw"] = np.where(evs["capacity_kwh"] > 0, evs["max_kw"], expected_kw)
        # The next kWh then has its expected value, which depends on the share that is unmet.
        evs["value_slope"] *= evs["energy_kwh"] * self._unmet_share / self.mean_kwh
        return evs

    def taken_kwh(self, offered_kwh: Array) -> Array:
        """What each EV is expected to take of an offer. It stops when it is full."""
        return self._mean(np.minimum(self._left_kwh, offered_kwh[:, None]))

    def offer_kwh(self, taken_kwh: Array) -> Array:
        """The inverse of `taken_kwh`, by Newton's method from below."""
        offered_kwh = taken_kwh
        for _ in range(_NEWTON_STEPS):
            not_full = np.maximum(self._mean(self._left_kwh > offered_kwh[:, None]), 1e-3)
            offered_kwh = offered_kwh + (taken_kwh - self.taken_kwh(offered_kwh)) / not_full
        return np.where(taken_kwh < _NEARLY_ALL * self.mean_kwh, offered_kwh, np.inf)

    def _mean(self, values: Array) -> Array:
        return np.einsum("ij,ij->i", self._probability, values)
