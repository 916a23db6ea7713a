"""The four limits that a number of EVs must keep."""

import math
from dataclasses import dataclass

import numpy as np

from evtx_gym import InputError
from evtx_gym.support.arrays import Array

ROUNDING = 1e-5  # Relative. Float32 actions cannot land closer to a bound.
_ROUNDING_K = 0.05  # A hot spot that is held at a bound passes it a little inside the steps.


@dataclass(frozen=True)
class Limit:
    """A bound on one measure. A bound of None is switched off, and the measure is only shown."""

    measure: str
    label: str
    bound: float | None
    is_minimum: bool = False

    @property
    def by_worst_day(self) -> bool:
        """Whether one day can break it. The others are judged on all days together."""
        return self.measure in ("hot_spot_c", "overload_kw")

    def strain(self, values: Array) -> Array:
        """The measure on a scale that grows about evenly with the count, and is 0 at the bound."""
        if self.bound is None:
            return np.full(np.shape(values), -1.0)
        if self.is_minimum:
            return np.sqrt(np.maximum(1 - values, 0)) - math.sqrt(1 - self.bound + ROUNDING)
        if self.measure == "aging_rate":
            return np.log(values + 1e-300) - math.log(self.bound + 1e-300)
        return values - self.bound - _ROUNDING_K * (self.measure == "hot_spot_c")

    def kept_by(self, values: Array) -> Array:
        """Whether each value of the measure keeps the limit. NaN does: there is no transformer."""
        return ~(self.strain(values) > 0)

    def __str__(self) -> str:
        """What keeping it means."""
        bound = self.bound or 0
        return {
            "aging_rate": f"the mean aging rate is at most {bound:g} hour(s) of life lost per hour",
            "hot_spot_c": f"the hot spot never passes {bound:g} °C",
            "overload_kw": "charging never lifts the load past its limit in kW"
            + f" by over {bound:g} kW" * (bound > 0),
            "delivered": f"drivers get {100 * bound:g}% of the energy that their chargers could "
            "deliver",
        }[self.measure]


def parse_limits(aging_rate: str, hot_spot_c: str, overload_kw: str, delivered: str) -> list[Limit]:
    """The limits, from the text of their options."""
    limits = [
        Limit("aging_rate", "mean aging rate (h/h)", _bound("max-aging-rate", aging_rate)),
        Limit("hot_spot_c", "hot spot (°C)", _bound("max-hot-spot-c", hot_spot_c)),
        Limit(
            "overload_kw", "charging above the limit (kW)", _bound("max-overload-kw", overload_kw)
        ),
        Limit(
            "delivered", "share of energy delivered", _bound("min-delivered", delivered, 1), True
        ),
    ]
    if all(limit.bound is None for limit in limits):
        raise InputError("All four limits are off, so any number of EVs passes. Keep one on.")
    return limits


def _bound(option: str, text: str, most: float = math.inf) -> float | None:
    if text.strip().lower() in ("off", "none"):
        return None
    try:
        bound = float(text)
    except ValueError:
        bound = math.nan
    if not (0 <= bound <= most and math.isfinite(bound)):
        wanted = "a number, 0 or more" if most == math.inf else f"a share from 0 to {most:g}"
        raise InputError(f"--{option} cannot be {text!r}. Give {wanted}, or 'off'.")
    return bound
