"""Voltage in the study: the AC flow judges it, and controllers steer by the linear model."""

from collections.abc import Sequence

import numpy as np

from evtx_bench.capacity.limits import HIGH_VOLTAGE, LOW_VOLTAGE, VOLTAGES, Limit, worse
from evtx_gym import GridEpisode, InputError, Phases
from evtx_gym.problem.power_flow import ac_voltage_pu
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.arrays import Array

_LEAST_ERROR_PU = 0.001
_FIELDS = {LOW_VOLTAGE: "min_pu", HIGH_VOLTAGE: "max_pu"}
_UNHELD = {LOW_VOLTAGE: 0.6, HIGH_VOLTAGE: 1.5}  # The widest band that `Phases` takes.


def has_voltage(site: DescribedScenario) -> bool:
    """Whether its voltages move with the load."""
    return any(node.impedance for node in site.nodes)


def is_unbalanced(site: DescribedScenario) -> bool:
    """Whether any of its chargers load a single phase."""
    return any(place.evs and place.evs.phase not in (None, "three") for place in site.places)


def with_voltage_limits(site: DescribedScenario, limits: Sequence[Limit]) -> list[Limit]:
    """The limits, with the scenario's own band where no option replaces it."""
    by_measure = {limit.measure: limit for limit in limits}
    if has_voltage(site):
        for measure, field in _FIELDS.items():
            own = by_measure.pop(measure, Limit(measure, getattr(site.phases, field)))
            by_measure[measure] = own
    elif by_measure.keys() & VOLTAGES:
        raise InputError(
            f"{site.name} has no voltages to limit. Give it a grid file as its network, or give "
            "its nodes an impedance."
        )
    return list(by_measure.values())


def model_error_pu(phases: Phases, voltage_pu: float, lowest_pu: float) -> float:
    """About the most that the linear model was off by at this voltage, on the public grids tried.

    A loaded phase lifts the other two, so the error of a rise grows with the deepest drop.
    """
    swing_pu = abs(phases.source_pu - voltage_pu)
    return max(swing_pu * max(swing_pu, phases.source_pu - lowest_pu), _LEAST_ERROR_PU)


def judged_band(limits: Sequence[Limit]) -> dict[str, float]:
    """The limits on voltage, as fields of `phases`."""
    own = (limit for limit in limits if limit.measure in VOLTAGES)
    return {_FIELDS[one.measure]: one.bound or _UNHELD[one.measure] for one in own}


def held_band(phases: Phases, limits: Sequence[Limit]) -> dict[str, float]:
    """The narrower band that keeps controllers inside the limits by the AC flow too."""
    band = judged_band(limits)
    lowest_pu = band["min_pu"]
    for limit in limits:
        if limit.measure in VOLTAGES and limit.bound is not None:
            margin_pu = worse(limit.measure) * model_error_pu(phases, limit.bound, lowest_pu)
            band[_FIELDS[limit.measure]] = round(limit.bound - margin_pu, 6)
    return band


def ac_extremes(
    episode: GridEpisode, power_kw: Array, linear_pu: Array, parts: int
) -> dict[str, Array]:
    """The lowest and the highest AC voltage of each part of an episode, as [part, node].

    Only those steps are solved that may decide whether a part keeps the band, and its worst by
    the linear model. So only the worst node's value counts. It is 0 where there is no solution.
    """
    phases, wanted = episode.phases, np.zeros((parts, episode.steps // parts), bool)
    assert phases is not None
    for measure, field in _FIELDS.items():
        sign, held_pu = worse(measure), getattr(phases, field)
        by_step = (sign * linear_pu).max(axis=(0, 1)).reshape(wanted.shape)
        least = np.maximum(by_step.max(axis=1, keepdims=True), sign * held_pu)
        wanted |= by_step >= least - 2 * model_error_pu(phases, held_pu, phases.min_pu)
        wanted[np.arange(parts), by_step.argmax(axis=1)] = True
    steps = np.flatnonzero(wanted)
    ac_pu, firsts = ac_voltage_pu(episode, power_kw, steps), wanted.sum(axis=1).cumsum()
    firsts = np.append(0, firsts[:-1])
    lowest, highest = ac_pu.min(axis=1), ac_pu.max(axis=1)
    unsolved = np.flatnonzero(np.isnan(lowest[0]))
    lowest[linear_pu.min(axis=1)[:, steps[unsolved]].argmin(axis=0), unsolved] = 0.0
    return {
        LOW_VOLTAGE: np.fmin.reduceat(lowest, firsts, axis=1).T,
        HIGH_VOLTAGE: np.fmax.reduceat(highest, firsts, axis=1).T,
    }
