"""The limits that a count of EVs must keep, and the voltage band that agents steer by."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from evtx_gym import InputError, Phases
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.arrays import Array

# The measures, named as the columns of results.csv and curves.csv.
AGING, HOT_SPOT, OVERLOAD, DELIVERED = "aging_rate", "hot_spot_c", "overload_kw", "delivered"
LOW_VOLTAGE, HIGH_VOLTAGE = VOLTAGES = "min_voltage_pu", "max_voltage_pu"
ROUNDING = 1e-5  # Relative. Float32 actions cannot land closer to a bound.

# A hot spot that is held at a bound at the ends of the steps passes it a little inside them.
_TOLERANCES = {HOT_SPOT: 0.05, LOW_VOLTAGE: 1e-6, HIGH_VOLTAGE: 1e-6}
_RANGES = {DELIVERED: (0, 1), LOW_VOLTAGE: (0.6, 1.2), HIGH_VOLTAGE: (0.8, 1.5)}
_BAND_FIELDS = {LOW_VOLTAGE: "min_pu", HIGH_VOLTAGE: "max_pu"}
_LEAST_MODEL_ERROR_PU = 0.001


@dataclass(frozen=True)
class Limit:
    """A bound on one measure.

    Attributes:
        measure: What is bounded.
        bound: Its worst allowed value. With None the limit is off, and the measure is only shown.
        by_median_day: Whether the median day is judged in place of the worst.
    """

    measure: str
    bound: float | None
    by_median_day: bool = False

    @property
    def by_worst_day(self) -> bool:
        """Whether one day can break it. The other limits are judged on all days together."""
        return self.measure not in (AGING, DELIVERED)

    def excess(self, values: Array | float) -> Array:
        """Return how far values of the measure pass the bound. Above 0, they break the limit.

        The scale grows about linearly with the count of EVs, so that the search can interpolate.
        NaN, the heat of a site without a transformer, stays NaN and breaks nothing.
        """
        values = np.asarray(values)
        if self.bound is None:
            return np.full(values.shape, -1.0)
        if self.measure == DELIVERED:
            return np.sqrt(np.maximum(1 - values, 0)) - math.sqrt(1 - self.bound + ROUNDING)
        if self.measure == AGING:
            return np.log(values + 1e-300) - math.log(self.bound + 1e-300)
        return worse_sign(self.measure) * (values - self.bound) - _TOLERANCES.get(self.measure, 0)


def worse_sign(measure: str) -> int:
    """Return 1 if a larger value of the measure is worse, and -1 if a smaller one is."""
    return -1 if measure in (DELIVERED, LOW_VOLTAGE) else 1


def worst_of(measure: str, values: Array, axis: int = 0) -> Array:
    """Return a measure's worst values along an axis, leaving out NaN."""
    return (np.fmax if worse_sign(measure) > 0 else np.fmin).reduce(values, axis=axis)


def limits_of(scenario: DescribedScenario, options: Mapping[str, str | None]) -> list[Limit]:
    """Make the limits from the text of the command's options, by measure.

    An option that is None was not given. The voltages then keep the scenario's own band.
    """
    bounds: dict[str, float | None] = {}
    for measure, text in options.items():
        if measure in VOLTAGES and text is not None and not has_voltage(scenario):
            raise InputError(
                f"{scenario.name} has no voltages to limit. Give it a grid file as its network, or "
                "give its nodes an impedance."
            )
        if text is not None:
            bounds[measure] = _parse_bound(measure, text)
        elif measure in VOLTAGES and has_voltage(scenario):
            bounds[measure] = getattr(scenario.phases, _BAND_FIELDS[measure])
    if all(bound is None for bound in bounds.values()):
        raise InputError("All limits are off, so any number of EVs passes. Keep one on.")
    return [Limit(measure, bound) for measure, bound in bounds.items()]


def _parse_bound(measure: str, text: str) -> float | None:
    if text.strip().lower() in ("off", "none"):
        return None
    least, most = _RANGES.get(measure, (0, math.inf))
    try:
        bound = float(text)
    except ValueError:
        bound = math.nan
    if not (least <= bound <= most and math.isfinite(bound)):
        prefix = "" if measure in VOLTAGES else "min_" if measure == DELIVERED else "max_"
        option = (prefix + measure).replace("_", "-")
        wanted = "a number, 0 or more" if most == math.inf else f"a share from {least} to {most}"
        raise InputError(f"--{option} cannot be {text!r}. Give {wanted}, or 'off'.")
    return bound


def has_voltage(scenario: DescribedScenario) -> bool:
    """Tell whether a scenario's voltages move with its load."""
    return any(node.impedance for node in scenario.nodes)


def steering_band(phases: Phases, limits: Sequence[Limit]) -> dict[str, float]:
    """Narrow the limits on voltage by the error of the linear model, which agents steer by.

    It returns fields of `Phases`. A limit that is off gets the widest value that those take.
    """
    bounds, band = {limit.measure: limit.bound for limit in limits}, {"min_pu": 0.6, "max_pu": 1.5}
    for measure, name in _BAND_FIELDS.items():
        if (bound := bounds[measure]) is not None:
            margin_pu = model_error_pu(phases, bound, bounds[LOW_VOLTAGE] or band["min_pu"])
            band[name] = round(bound - worse_sign(measure) * margin_pu, 6)
    return band


def model_error_pu(phases: Phases, voltage_pu: float, lowest_pu: float) -> float:
    """Estimate the largest error of the linear model at this voltage, as seen on public grids.

    A loaded phase lifts the other two, so the error of a rise grows with the deepest drop.
    """
    swing_pu = abs(phases.source_pu - voltage_pu)
    return max(swing_pu * max(swing_pu, phases.source_pu - lowest_pu), _LEAST_MODEL_ERROR_PU)
