"""The search for the largest count of EVs that keeps the limits, and for its 95% interval.

It raises the count until one fails, and then closes in by regula falsi on `Limit.excess`. The
interval is a percentile bootstrap over the days. Recorded sessions are themselves a sample, so it
is widened by the uncertainty of their mean energy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from evtx_bench.capacity.limits import VOLTAGES, Limit
from evtx_bench.capacity.outcome import Outcome
from evtx_gym.core.draws import uniforms
from evtx_gym.support.arrays import Array

_COUNTS_CHECKED_BELOW = 4
_BOOTSTRAP_SAMPLES = 1000
_CLOSE_RATIO = 1.6  # Between counts this close, a curve is read by interpolation.
_NEXT_RATIO = 1.25  # How far from a point on the curve a count is played to read it.


@dataclass(frozen=True)
class Capacity:
    """The answer of a search.

    Attributes:
        evs: The last count before the first that fails, or -1 if the base load alone fails.
        low: The lower end of its 95% interval.
        high: The upper end.
        binding: The limits that the next count breaks. It is empty if every count passed.
    """

    evs: int
    low: int
    high: int
    binding: tuple[Limit, ...]

    @property
    def at_most(self) -> bool:
        """Whether a worst day binds. More days may hold a worse one, so there is no lower end."""
        return any(limit.by_worst_day for limit in self.binding)

    def __str__(self) -> str:
        """Write the count with what qualifies it, such as "at most 14"."""
        qualifier = "at most " if self.at_most else "" if self.binding else "at least "
        return f"{qualifier}{self.evs}" if self.evs > 0 else "0"


@dataclass
class Search:
    """One agent's search.

    Attributes:
        limits: What a count must keep.
        max_evs: The largest count to try.
        outcomes: What was played, by count. It starts with the count 0.
        first_count: Where to start.
        growth: The factor by which the count rises until one fails.
        is_unbalanced: Whether one EV more can lift the lowest voltage, by loading another phase.
            Where voltage then binds, the few counts under the answer are played too.
        energy_margin: Half the 95% interval of the recorded sessions' mean energy, as a share.
        are_dates: Whether the days follow each other, so that neighbours may be alike.
    """

    limits: list[Limit]
    max_evs: int
    outcomes: dict[int, Outcome]
    first_count: int = 8
    growth: float = 2.0
    is_unbalanced: bool = False
    energy_margin: float = 0.0
    are_dates: bool = False
    _samples_by_count: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def day_count(self) -> int:
        """The number of days that the largest count was played on."""
        return self.outcomes[max(self.outcomes)].day_count

    def by_median_day(self) -> "Search":
        """Start from what is known on the search in which the median day replaces the worst."""
        limits = [replace(limit, by_median_day=True) for limit in self.limits]
        return replace(self, limits=limits, outcomes=dict(self.outcomes))

    def run(self, play: Callable[[int], Outcome]) -> Capacity:
        """Play counts until the answer and its interval are known, and return them."""
        while counts := self._next_counts():
            self.outcomes[counts[0]] = play(counts[0])
        return self.capacity()

    def _next_counts(self) -> list[int]:
        """Return the counts to play next, which are none once the search is over."""
        crossings, largest = self._crossings(), max(self.outcomes)
        estimate = crossings[0]
        if estimate < 0 or estimate == self.max_evs:
            return []
        if estimate == largest:
            return [min(max(math.ceil(self.growth * largest), self.first_count), self.max_evs)]
        low, high = self._played_around(estimate)
        if high - low > 1:
            # An overload is 0 until it begins, so its curve does not say where. And on a curve that
            # bends, the estimates creep down from above. Bisect in both cases.
            *_, before_last, last = self.outcomes
            is_creeping = last == high < before_last and high - low > 4
            guess = (low + high) / 2 if estimate == low or is_creeping else estimate
            # After a count that passed, round up, so that the next is likely to close the bracket.
            guess = math.ceil(guess) if last == low else guess
            least_step = max((high - low) // 8, 1)  # So that a poor guess still narrows the gap.
            return [int(np.clip(guess, low + least_step, high - least_step))]

        wanted: set[int] = set()
        broken = {limit.measure for limit in self.outcomes[high].broken(self.limits)}
        if self.is_unbalanced and broken.intersection(VOLTAGES):
            wanted.update(range(max(low - _COUNTS_CHECKED_BELOW, 0), low))
        # The interval is read off the curve at these points, so each needs counts close by.
        for point in _interval(crossings):
            if point >= largest:
                wanted.add(min(math.ceil(largest * _NEXT_RATIO), self.max_evs))
            elif point >= 0:
                low, high = self._played_around(point)
                if high > max(_CLOSE_RATIO * low, low + 1):  # Replace the end that is further off.
                    count = point / _NEXT_RATIO if point**2 > low * high else point * _NEXT_RATIO
                    wanted.add(int(np.clip(count, low + 1, high - 1)))
        return sorted(wanted - set(self.outcomes))

    def capacity(self) -> Capacity:
        """Return the answer of a finished search."""
        crossings = self._crossings()
        evs = math.floor(crossings[0])
        failing = self.outcomes.get(evs + 1)
        found = Capacity(evs, evs, evs, tuple(failing.broken(self.limits)) if failing else ())
        if evs < 0:
            return found
        # Sessions that want 5% more energy leave room for 5% fewer. The two errors are independent.
        (low, high), margin = _interval(crossings), self.energy_margin * crossings[0]
        low = crossings[0] - math.hypot(crossings[0] - low, margin)
        high = crossings[0] + math.hypot(high - crossings[0], margin)
        # No sample can do better than the worst day that has been seen allows.
        by_worst_day = self._crossings_by_limit()[[limit.by_worst_day for limit in self.limits], 0]
        high = min(high, *by_worst_day, self.max_evs)
        return replace(found, low=0 if found.at_most else int(max(low, 0)), high=math.floor(high))

    def curves(self) -> pd.DataFrame:
        """Return each measure at each count that was played, with its interval over the days."""
        rows = []
        for count, outcome in sorted(self.outcomes.items()):
            row: dict[str, Any] = {"evs_per_day": count, "passes": not outcome.broken(self.limits)}
            for limit, samples in zip(self.limits, self._samples(count), strict=True):
                name, value = limit.measure, outcome.value(limit.measure)
                low, high = (value, value) if limit.by_worst_day else _interval(samples)
                row |= {name: value, f"{name}_low": low, f"{name}_high": high}
            rows.append(row)
        return pd.DataFrame(rows)

    def _samples(self, count: int) -> Array:
        """Return a count's measures as [limit, sample]. Sample 0 is the days as they are."""
        if count not in self._samples_by_count:
            outcome = self.outcomes[count]
            weights = _day_weights(outcome.day_count, self.are_dates)
            samples = [outcome.resampled(limit, weights) for limit in self.limits]
            self._samples_by_count[count] = np.array(samples)
        return self._samples_by_count[count]

    def _crossings_by_limit(self) -> Array:
        """Interpolate the count at which each limit breaks, as [limit, sample].

        It is -1 if the base load alone breaks the limit, and infinite if no count does.
        """
        counts = np.array(sorted(self.outcomes))
        samples = np.stack([self._samples(count) for count in counts], axis=1)
        by_limit = [limit.excess(row) for limit, row in zip(self.limits, samples, strict=True)]
        # The worst excess up to each count, as [limit, count, sample].
        excess = np.maximum.accumulate(np.nan_to_num(by_limit, nan=-1.0), axis=1)
        passing = (excess <= 0).sum(axis=1)
        last_good, first_bad = np.maximum(passing - 1, 0), np.minimum(passing, len(counts) - 1)
        before = np.take_along_axis(excess, last_good[:, None], axis=1)[:, 0]
        after = np.take_along_axis(excess, first_bad[:, None], axis=1)[:, 0]
        share = np.minimum(-before / np.where(after > before, after - before, np.inf), 1 - 1e-9)
        between = counts[last_good] + share * (counts[first_bad] - counts[last_good])
        return np.select([passing == 0, passing == len(counts)], [-1.0, np.inf], between)

    def _crossings(self) -> Array:
        """Return for each sample where its first limit breaks, or else the largest count played."""
        return np.minimum(self._crossings_by_limit().min(axis=0), max(self.outcomes))

    def _played_around(self, point: float) -> tuple[int, int]:
        below = max(count for count in self.outcomes if count <= point)
        return below, min(count for count in self.outcomes if count > point)


@lru_cache(maxsize=2)
def _day_weights(days: int, are_dates: bool) -> Array:
    """Count how often each bootstrap sample holds each day. Sample 0 holds every day once.

    Dates are drawn in runs, by the circular block bootstrap with the usual length of the cube root
    of their number, since a heat wave or a holiday spans several. Every run draws the same samples.
    """
    length = round(days ** (1 / 3)) if are_dates else 1
    starts = (uniforms(0, 0, _BOOTSTRAP_SAMPLES * math.ceil(days / length)) * days).astype(int)
    picks = (starts[:, None] + np.arange(length)).reshape(_BOOTSTRAP_SAMPLES, -1)[:, :days] % days
    return np.array([np.ones(days), *(np.bincount(row, minlength=days) for row in picks)])


def _interval(samples: Array) -> tuple[float, float]:
    low, high = np.quantile(samples[1:], [0.025, 0.975], method="nearest")
    return float(low), float(high)
