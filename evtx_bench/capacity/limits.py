"""The limits that a number of EVs must keep."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evtx_gym import InputError
from evtx_gym.support.arrays import Array

AGING, HOT_SPOT, OVERLOAD, DELIVERED = "aging_rate", "hot_spot_c", "overload_kw", "delivered"
LOW_VOLTAGE, HIGH_VOLTAGE = VOLTAGES = "min_voltage_pu", "max_voltage_pu"
ROUNDING = 1e-5  # Relative. Float32 actions cannot land closer to a bound.
# A hot spot that is held at a bound passes it a little inside the steps.
_SLACK = {HOT_SPOT: 0.05, LOW_VOLTAGE: 1e-6, HIGH_VOLTAGE: 1e-6}


class _Kind(NamedTuple):
    option: str
    label: str
    kept: str  # What keeping it means.
    least: float = 0.0
    most: float = math.inf


_KINDS = {
    AGING: _Kind(
        "max-aging-rate",
        "mean aging rate (h/h)",
        "the mean aging rate is at most {:g} hour(s) of life lost per hour",
    ),
    HOT_SPOT: _Kind("max-hot-spot-c", "hot spot (°C)", "the hot spot never passes {:g} °C"),
    OVERLOAD: _Kind(
        "max-overload-kw",
        "charging above the limit (kW)",
        "charging never lifts the load past its limit in kW by over {:g} kW",
    ),
    DELIVERED: _Kind(
        "min-delivered",
        "share of energy delivered",
        "drivers get {:g}% of the energy that their chargers could deliver",
        most=1,
    ),
    LOW_VOLTAGE: _Kind(
        "min-voltage-pu", "lowest voltage (pu)", "no voltage falls under {:g} pu", 0.6, 1.2
    ),
    HIGH_VOLTAGE: _Kind(
        "max-voltage-pu", "highest voltage (pu)", "no voltage passes {:g} pu", 0.8, 1.5
    ),
}


@dataclass(frozen=True)
class Limit:
    """A bound on one measure. A bound of None is switched off, and the measure is only shown.

    With `by_median_day`, the median day takes the place of the worst.
    """

    measure: str
    bound: float | None
    by_median_day: bool = False

    @property
    def label(self) -> str:
        """What an axis calls its measure."""
        return _KINDS[self.measure].label

    @property
    def by_worst_day(self) -> bool:
        """Whether one day can break it. The others are judged on all days together."""
        return self.measure not in (AGING, DELIVERED)

    def strain(self, values: Array) -> Array:
        """The measure on a scale that grows about evenly with the count, and is 0 at the bound."""
        if self.bound is None:
            return np.full(np.shape(values), -1.0)
        if self.measure == DELIVERED:
            return np.sqrt(np.maximum(1 - values, 0)) - math.sqrt(1 - self.bound + ROUNDING)
        if self.measure == AGING:
            return np.log(values + 1e-300) - math.log(self.bound + 1e-300)
        return worse(self.measure) * (values - self.bound) - _SLACK.get(self.measure, 0.0)

    def kept_by(self, values: Array) -> Array:
        """Whether each value of the measure keeps the limit. NaN does: there is no transformer."""
        return ~(self.strain(values) > 0)

    def __str__(self) -> str:
        """What keeping it means."""
        bound = (self.bound or 0) * (100 if self.measure == DELIVERED else 1)
        return _KINDS[self.measure].kept.format(bound).removesuffix(" by over 0 kW")


def worse(measure: str) -> int:
    """The direction in which a measure gets worse."""
    return -1 if measure in (DELIVERED, LOW_VOLTAGE) else 1


def worst_of(measure: str, values: Array, axis: int = 0) -> Array:
    """A measure's worst value along an axis, leaving out NaN."""
    return (np.fmax if worse(measure) > 0 else np.fmin).reduce(values, axis=axis)


def parse_limits(*texts: str | None) -> list[Limit]:
    """The limits, from the text of their options in the order of the command's. None is unset."""
    given = zip(_KINDS, texts, strict=False)
    return [Limit(name, _bound(_KINDS[name], text)) for name, text in given if text is not None]


def _bound(kind: _Kind, text: str) -> float | None:
    if text.strip().lower() in ("off", "none"):
        return None
    try:
        bound = float(text)
    except ValueError:
        bound = math.nan
    if not (kind.least <= bound <= kind.most and math.isfinite(bound)):
        share = f"a share from {kind.least:g} to {kind.most:g}"
        wanted = "a number, 0 or more" if kind.most == math.inf else share
        raise InputError(f"--{kind.option} cannot be {text!r}. Give {wanted}, or 'off'.")
    return bound
