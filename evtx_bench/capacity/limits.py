"""The limits that a count of EVs must keep."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from evtx_bench.scoring.measures import FAILURE_C, hot_spot_limits_c
from evtx_gym import InputError
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.arrays import Array

# The measures, named as the columns of results.csv and curves.csv.
AGING, HOT_SPOT, OVERLOAD, DELIVERED = "aging_rate", "hot_spot_c", "overload_kw", "delivered"
LOW_VOLTAGE, HIGH_VOLTAGE = VOLTAGES = "min_voltage_pu", "max_voltage_pu"
ROUNDING = 1e-5  # Relative. Float32 actions cannot land closer to a bound.

# A hot spot that is held at a bound at the ends of the steps passes it a little inside them.
_TOLERANCES = {HOT_SPOT: 0.05, LOW_VOLTAGE: 1e-6, HIGH_VOLTAGE: 1e-6}
RANGES = {DELIVERED: (0, 1), LOW_VOLTAGE: (0.6, 1.2), HIGH_VOLTAGE: (0.8, 1.5)}
BAND_FIELDS = {LOW_VOLTAGE: "min_pu", HIGH_VOLTAGE: "max_pu"}


@dataclass(frozen=True)
class Limit:
    """A bound on one measure.

    Attributes:
        measure: What is bounded.
        bound: Its worst allowed value. With None the limit is off, and the measure is only shown.
        node_bounds: Each node's own bound, if they may differ. `bound` is then the strictest.
        by_median_day: Whether the median day is judged in place of the worst.
    """

    measure: str
    bound: float | None
    node_bounds: tuple[float, ...] = ()
    by_median_day: bool = False

    @property
    def by_worst_day(self) -> bool:
        """Whether one day can break it. The other limits are judged on all days together."""
        return self.measure not in (AGING, DELIVERED)

    def leveled(self, by_node: Array) -> Array:
        """Shift values as [..., node] so that `bound` is to each what its node's own bound was."""
        return by_node - np.array(self.node_bounds) + self.bound if self.node_bounds else by_node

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

    An option that is None was not given. Hot spot and voltage then keep the scenario's own limits.
    """
    limits = []
    for measure, text in options.items():
        if measure in VOLTAGES and text is not None and not has_voltage(scenario):
            raise InputError(
                f"{scenario.name} has no voltages to limit. Give it a grid file as its network, or "
                "give its nodes an impedance."
            )
        if text is not None:
            limits.append(Limit(measure, _parse_bound(measure, text)))
        elif measure == HOT_SPOT:
            by_node_c = hot_spot_limits_c(scenario.nodes, FAILURE_C)
            rated_c = [c for c, n in zip(by_node_c, scenario.nodes, strict=True) if n.rated_kw]
            limits.append(Limit(measure, min(rated_c, default=FAILURE_C), tuple(by_node_c)))
        elif has_voltage(scenario):
            limits.append(Limit(measure, getattr(scenario.phases, BAND_FIELDS[measure])))
    if all(limit.bound is None for limit in limits):
        raise InputError("All limits are off, so any number of EVs passes. Keep one on.")
    return limits


def _parse_bound(measure: str, text: str) -> float | None:
    if text.strip().lower() in ("off", "none"):
        return None
    least, most = RANGES.get(measure, (0, math.inf))
    with suppress(ValueError):
        if least <= (bound := float(text)) <= most and math.isfinite(bound):
            return bound
    prefix = "" if measure in VOLTAGES else "min_" if measure == DELIVERED else "max_"
    option = (prefix + measure).replace("_", "-")
    wanted = "a number, 0 or more" if most == math.inf else f"a share from {least} to {most}"
    raise InputError(f"--{option} cannot be {text!r}. Give {wanted}, or 'off'.")


def has_voltage(scenario: DescribedScenario) -> bool:
    """Tell whether a scenario's voltages move with its load."""
    return any(node.impedance for node in scenario.nodes)
