"""The ranges of episode seeds, which keep training apart from benchmarks, and the days they pick.

Recorded days are numbered from 1970-01-01, on the site's own clock.
"""

import datetime
import math
import warnings
from calendar import month_name
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.core import draws
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

FIRST_TRAINING_SEED = 2**32
# Drawn seeds have bit 32 set and these do not, so no reset ever plays them by chance.
FIRST_VALIDATION_SEED = 2**33
FIRST_FORECAST_SEED = 2**34

SPLITS = ("benchmark", "train", "validation")

DatesOf = Callable[[Array], Array]  # Gives the date of each seed.

_SCATTER = 7919
_BENCHMARK_EVERY = 4  # Shares no factor with 7, so every weekday is held out in its turn.
# Vector envs and Minari pass their own options on to a single env.
_RESET_OPTIONS = ("day", "reset_mask", "minari_autoseed")


def draw_seeds(generator: np.random.BitGenerator, count: int) -> NDArray[np.uint64]:
    """Training seeds, from the raw bits: NumPy keeps only those the same in every version."""
    return (generator.random_raw(count) >> np.uint64(1)) | np.uint64(FIRST_TRAINING_SEED)


def scattered_seeds(first: int, count: int) -> range:
    """Seeds a large prime apart, since consecutive ones pick consecutive recorded days."""
    return range(first, first + _SCATTER * count, _SCATTER)


def validation_seeds(numbers: NDArray[np.integer]) -> NDArray[np.uint64]:
    """The seeds of the validation episodes with these numbers. They repeat after 2**32."""
    scattered = np.uint64(_SCATTER) * np.asarray(numbers).astype(np.uint64) % np.uint64(2**32)
    return np.uint64(FIRST_VALIDATION_SEED) + scattered


def split_of(seed: int) -> str:
    """Whether a seed belongs to the "benchmark", to "validation" or to training ("train")."""
    return SPLITS[split_numbers(np.array([seed], np.uint64))[0]]


def split_numbers(seeds: Array) -> Array:
    """Each seed's split, as an index into `SPLITS`."""
    block = seeds >> np.uint64(32)
    return (block > 0).astype(np.int64) + (block == FIRST_VALIDATION_SEED >> 32)


def mixed_seeds(seed: object, count: int) -> list[int]:
    """A seed for each of many envs. Two seeds, however near, share none."""
    return np.random.SeedSequence(int(seed_array([seed])[0])).generate_state(count, "u8").tolist()


def day_asked(options: Mapping[str, Any] | None) -> Any:
    """The `day` in the options of a reset, or None. It warns of options that do nothing."""
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict like {{'day': '2024-03-01'}}, not {options!r}.")
    for name in options.keys() - _RESET_OPTIONS:
        problem = f"reset() ignores the option {name!r}. It takes 'day', and on a vector env"
        advice = "Choose an episode with reset(seed=...), and all else in gym.make."
        warnings.warn(f"{problem} 'reset_mask'. {advice}", stacklevel=3)
    return options.get("day")


def seed_array(seeds: Iterable[object]) -> NDArray[np.uint64]:
    """The seeds as an array. Anything but a whole number that fits 64 bits is refused."""
    listed = list(seeds)
    for seed in listed:
        if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64:
            raise InputError(f"A seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return np.array([int(seed) for seed in listed], np.uint64)  # type: ignore[call-overload]


class SeedStreams:
    """For each of many envs, the seeds that a single env would draw from its `np_random`."""

    _BLOCK = 32  # Drawn ahead, so that a reset rarely calls into each env's generator.

    def __init__(self, envs: int) -> None:
        self._generators: list[np.random.PCG64 | None] = [None] * envs
        self._ahead = np.zeros((envs, self._BLOCK), np.uint64)
        self._used = np.full(envs, self._BLOCK)

    def seed(self, rows: NDArray[np.int64], seeds: NDArray[np.uint64]) -> None:
        """Restart the rows' streams, as `Env.reset(seed=...)` restarts `np_random`."""
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            self._generators[row] = np.random.PCG64(seed)
        self._refill(rows)

    def draw(self, rows: NDArray[np.int64]) -> NDArray[np.uint64]:
        """The next seed of each row."""
        self._refill(rows[self._used[rows] == self._BLOCK])
        seeds = self._ahead[rows, self._used[rows]]
        self._used[rows] += 1
        return seeds

    def _refill(self, rows: NDArray[np.int64]) -> None:
        for row in rows.tolist():
            generator = self._generators[row] = self._generators[row] or np.random.PCG64()
            self._ahead[row] = draw_seeds(generator, self._BLOCK)
        self._used[rows] = 0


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
        last = next(month % 12 for month in count(first) if (month + 1) % 12 not in months)
        first_name, last_name = month_name[first + 1], month_name[last + 1]
        runs.append(first_name if first == last else f"{first_name} to {last_name}")
    return f"{span}, in {' and '.join(runs)} only"


def episode_starts(first_day: int, last_day: int, horizon_hours: float) -> Array:
    """The days in a range on which an episode may start, so that no two overlap."""
    stride = _stride(horizon_hours)
    days = np.arange(first_day - stride + 1, last_day + 1)
    if stride == 1:
        return days
    number = day_of_year(days)
    # Counted within each year, so that a date starts an episode in every year or in none.
    repeats = number == day_of_year(days - 1)
    return days[(number % stride == 0) & (number + stride <= 365) & ~repeats]


class Calendar:
    """Recorded days, split between benchmark, training and validation seeds.

    The split goes by calendar date alone. So it does not move when a file grows or is filtered,
    and a load series that is lined up with several years never lends a day to two sides.

    Attributes:
        days: The dates on which episodes start, in order.
        benchmark: The positions in `days` that the seeds under 2**32 take in turn: every fourth.
        validation: Those of the validation seeds: every eighth.
        training: Those of all other seeds.
    """

    def __init__(self, days: Array, horizon_hours: float) -> None:
        turn = day_of_year(days) // _stride(horizon_hours) % (2 * _BENCHMARK_EVERY)
        held_out, validates = turn % _BENCHMARK_EVERY == 0, turn == _BENCHMARK_EVERY // 2
        # A short file may have no such date. Its last days then serve, if training keeps one.
        if not held_out.any():
            held_out[-1:] = True
        validates &= ~held_out
        if not validates.any() or (validates | held_out).all():
            validates[:] = False
            validates[np.flatnonzero(~held_out)[1:][-1:]] = True
        self.days, self.validation = days, np.flatnonzero(validates)
        self.training = np.flatnonzero(~held_out & ~validates)
        # Shuffled, so that the first few seeds are spread over the seasons.
        benchmark = np.flatnonzero(held_out)
        self.benchmark = benchmark[np.argsort(draws.uniforms(0, draws.DAY, len(benchmark)))]
        self.by_split = self.benchmark, self.training, self.validation  # As in `SPLITS`.

    def summary(self) -> str:
        """A sentence on the days and their split."""
        uses = f"{len(self.training)} for training, {len(self.validation)} for validation"
        uses += f" and {len(self.benchmark)} held out for benchmarks"
        return f"{len(self.days)} recorded days {covered(self.days)}: {uses}."

    def day(self, seed: int) -> str:
        """The date on which a seed's episode starts, as in 2024-03-01."""
        return str(self.dates(seed_array([seed]))[0].astype("datetime64[D]"))

    def seed_of(self, day: str | datetime.date) -> int:
        """The lowest seed whose episode starts on a date."""
        try:  # Dates and timestamps of every kind print with the date first.
            wanted = np.datetime64(datetime.date.fromisoformat(str(day)[:10]))
        except ValueError:
            raise InputError(f"day must be a date, such as '2024-03-01', not {day!r}.") from None
        seeds = self.seeds()
        dates = self.dates(seeds).astype("datetime64[D]")
        nearest = abs(dates - wanted).argmin()
        if dates[nearest] != wanted:
            others = f"The nearest is {dates[nearest]}, and they run from {dates.min()}"
            raise InputError(f"No episode starts on {wanted}. {others} to {dates.max()}.")
        return int(seeds[nearest])

    def seeds(self) -> Array:
        """The lowest seed of each day, split by split."""
        firsts = zip((0, FIRST_TRAINING_SEED, FIRST_VALIDATION_SEED), self.by_split, strict=True)
        return np.concatenate([first + np.arange(len(days), dtype="u8") for first, days in firsts])

    def dates(self, seeds: Array) -> Array:
        """For each seed, the date on which its episode starts."""
        return self.days[self.positions(seeds)]

    def positions(self, seeds: Array) -> Array:
        """For each seed, the position of its day in `days`."""
        splits, positions = split_numbers(seeds), np.zeros(len(seeds), np.int64)
        for split in set(splits.tolist()):
            if len(days := self.by_split[split]) == 0:
                purpose = "train" if SPLITS[split] == "train" else "validate"
                problem = f"The files have so few days that there is none to {purpose} on"
                raise InputError(f"{problem}. Give more days, or reset with a seed below 2**32.")
            positions[splits == split] = days[seeds[splits == split] % np.uint64(len(days))]
        return positions


def _stride(horizon_hours: float) -> int:
    """The days from one episode's start to the next."""
    return math.ceil(horizon_hours / 24 - 1e-9)
