"""Which recorded day a seed picks. Days are numbered from 1970-01-01, on the site's own clock."""

import math
from calendar import month_name

import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.core import draws
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_BENCHMARK_EVERY = 4  # Shares no factor with 7, so every weekday takes its turn.


def day_of_year(days: ArrayLike) -> Array:
    """From 0 to 364, the same for a date in every year. 29 February counts as the 28th."""
    dates = np.asarray(days).astype("datetime64[D]")
    years = dates.astype("datetime64[Y]")
    number = (dates - years).astype(np.int64)
    is_leap = ((years + 1).astype("datetime64[D]") - years).astype(np.int64) == 366
    return number - (is_leap & (number >= 59))


def covered(days: ArrayLike) -> str:
    """Dates and their seasons in words, as "from 2024-11-01 to 2024-11-30, in November only"."""
    dates = np.asarray(days).astype("datetime64[D]")
    months = set((dates.astype("datetime64[M]").astype(np.int64) % 12).tolist())
    span = f"from {dates.min()} to {dates.max()}"
    if len(months) == 12:
        return f"{span}, in all seasons"
    runs = []
    for first in sorted(month for month in months if (month - 1) % 12 not in months):
        last = first
        while (last + 1) % 12 in months:
            last = (last + 1) % 12
        runs.append(month_name[first + 1] + f" to {month_name[last + 1]}" * (last != first))
    return f"{span}, in {' and '.join(runs)} only"


def episode_starts(first_day: int, last_day: int, horizon_hours: float) -> Array:
    """The days in a range on which an episode may start, so that no two overlap."""
    stride = _stride(horizon_hours)
    days = np.arange(first_day - stride + 1, last_day + 1)
    if stride == 1:
        return days
    number = day_of_year(days)
    repeats = number == day_of_year(days - 1)
    return days[(number % stride == 0) & (number + stride <= 365) & ~repeats]


class Calendar:
    """Recorded days, split between training and benchmark seeds.

    The split goes by calendar date alone. So it does not move when a file grows or is filtered,
    and a load series that is lined up with several years never lends a day to both sides.
    """

    def __init__(self, days: Array, horizon_hours: float) -> None:
        held_out = day_of_year(days) // _stride(horizon_hours) % _BENCHMARK_EVERY == 0
        if not held_out.any():
            held_out[-1] = True
        self.days = days
        self.training = np.flatnonzero(~held_out)
        # Shuffled, so that the first few seeds are spread over the seasons.
        benchmark = np.flatnonzero(held_out)
        self.benchmark = benchmark[np.argsort(draws.uniforms(0, draws.DAY, len(benchmark)))]

    def summary(self) -> str:
        """A sentence on the days and their split."""
        return (
            f"{len(self.days)} recorded days {covered(self.days)}: {len(self.training)} for "
            f"training and {len(self.benchmark)} held out for benchmarks."
        )

    def dates(self, seeds: Array) -> Array:
        """For each seed, the date on which its episode starts."""
        return self.days[self.positions(seeds)]

    def positions(self, seeds: Array) -> Array:
        """For each seed, the position of its day in `days`."""
        positions = self.benchmark[seeds % np.uint64(len(self.benchmark))]
        trains = seeds >= FIRST_TRAINING_SEED
        if trains.any():
            if len(self.training) == 0:
                raise InputError(
                    "All recorded days are held out for benchmarks, so there is none to train on. "
                    "Give more days, or reset with a seed below 2**32."
                )
            positions[trains] = self.training[seeds[trains] % np.uint64(len(self.training))]
        return positions


def _stride(horizon_hours: float) -> int:
    return math.ceil(horizon_hours / 24 - 1e-9)
