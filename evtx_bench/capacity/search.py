"""The search for the largest number of EVs that keeps the limits, for one agent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from evtx_bench.capacity.days import resamples
from evtx_bench.capacity.limits import VOLTAGES, Limit
from evtx_bench.capacity.played import Played
from evtx_gym.support.arrays import Array

_FIRST_COUNT = 8
_COUNTS_UNDER = 4
_RESAMPLES = 1000
_CLOSE_RATIO = 1.35  # Between counts this close, a curve is read by interpolation.
_PROBE_RATIO = 1.1  # A little past the answer, few exports have no shortfall to measure.


@dataclass(frozen=True)
class Capacity:
    """The last count before the first that fails; -1 if even the base load alone fails."""

    evs: int
    low: int  # The 95% interval.
    high: int
    binding: tuple[Limit, ...]  # Those that the next count breaks; none if every count passed.

    @property
    def at_most(self) -> bool:
        """Whether a worst day binds. More days may hold a worse one, so there is no lower end."""
        return any(limit.by_worst_day for limit in self.binding)


class Sweep:
    """Doubles the count until it fails, and closes in on the answer and on its interval's ends.

    With `is_unbalanced`, one EV more can lift the lowest voltage, by loading another phase. So
    where voltage binds, the few counts under the answer are played too.
    """

    def __init__(
        self,
        limits: Sequence[Limit],
        max_evs: int,
        without_evs: Played,
        first_count: int = 0,
        is_unbalanced: bool = False,
    ) -> None:
        self._first_count, self._is_unbalanced = max(first_count, _FIRST_COUNT), is_unbalanced
        self._limits, self._max_evs = list(limits), max_evs
        self.played: dict[int, Played] = {}
        # By count, as [limit, sample]: the measure on the days as they are, then on resamples.
        self._values: dict[int, Array] = {}
        self._probe = 0
        self._exports: list[Played] = []
        self.add(0, without_evs)

    @property
    def days(self) -> int:
        """How many days the largest count was played on."""
        return len(self.played[max(self.played)].days)

    def add(self, count: int, played: Played) -> None:
        """Take in the episodes played with this count."""
        self.played[count], weights = played, _day_weights(len(played.days))
        self._values[count] = np.array([played.resampled(x, weights) for x in self._limits])

    def by_median_day(self) -> "Sweep":
        """The search in which the median day takes the worst day's place, from what is known."""
        limits = [replace(limit, by_median_day=True) for limit in self._limits]
        other = Sweep(limits, self._max_evs, self.played[0], self._first_count, self._is_unbalanced)
        for count, played in self.played.items():
            other.add(count, played)
        return other

    def add_exports(self, count: int, exports: Sequence[Played]) -> None:
        """Take in the episodes of resampled exports, each played with the `probe` count."""
        self._probe, self._exports = count, list(exports)

    def probe(self) -> int | None:
        """The count to play resampled exports with; None if the interval does not need them."""
        found = self.capacity()
        if not found.binding or found.at_most or found.evs < 0:
            return None
        return min(round(_PROBE_RATIO * (found.evs + 1)), self._max_evs)

    def next_counts(self) -> list[int]:
        """The counts to play next; none once the search is over."""
        counts, crossings = np.array(sorted(self.played)), self._crossings()
        answer, top = crossings[0], int(counts[-1])
        if answer < 0:
            return []
        if answer == top:
            return [min(max(2 * top, self._first_count), self._max_evs)] * (top < self._max_evs)
        low, high = _around(counts, answer)
        if high - low > 1:
            edge = max((high - low) // 8, 1)  # So that a poor guess still narrows the gap.
            # An overload is 0 until it begins, so its curve does not say where that is.
            guess = answer if answer > low else (low + high) / 2
            return [int(np.clip(guess, low + edge, high - edge))]
        wanted: set[int] = set()
        broken = {limit.measure for limit in self.played[high].broken(self._limits)}
        if self._is_unbalanced and broken.intersection(VOLTAGES):
            wanted.update(range(max(low - _COUNTS_UNDER, 0), low))
        for spot in (*_ends(crossings), *self._stand_ins().ravel()):
            if spot >= top:
                wanted.add(min(math.ceil(top * _CLOSE_RATIO), self._max_evs))
            elif spot >= 0:
                low, high = _around(counts, spot)
                wanted.add((low + high) // 2 if high > _CLOSE_RATIO * low else low)
        return sorted(wanted - set(self.played))

    def capacity(self) -> Capacity:
        """The answer."""
        crossings = self._crossings()
        evs, (low, high) = math.floor(crossings[0]), _ends(crossings)
        failing = self.played.get(evs + 1)
        found = Capacity(evs, evs, evs, tuple(failing.broken(self._limits)) if failing else ())
        if evs < 0:
            return found
        margin = self._export_margin()
        low, high = min(low, crossings[0] - margin), max(high, crossings[0] + margin)
        worst_day = [x.by_worst_day for x in self._limits]
        high = min(high, self._crossings_by_limit()[worst_day, 0].min(), self._max_evs)
        low = 0 if found.at_most else max(low, 0)
        return Capacity(evs, math.floor(low), math.floor(high), found.binding)

    def curves(self) -> pd.DataFrame:
        """Each measure at each count that was played, with its 95% interval over the days."""
        rows = []
        for count, values in sorted(self._values.items()):
            passes = not self.played[count].broken(self._limits)
            row: dict[str, float] = {"evs_per_day": count, "passes": passes}
            for name, own in zip((x.measure for x in self._limits), values, strict=True):
                low, high = _ends(own)
                row |= {name: own[0], f"{name}_low": low, f"{name}_high": high}
            rows.append(row)
        return pd.DataFrame(rows)

    def _strains(self) -> tuple[Array, Array]:
        """The counts, and the worst strain up to each as [limit, count, sample]."""
        counts = sorted(self._values)
        values = np.stack([self._values[count] for count in counts], axis=1)
        strains = [x.strain(own) for x, own in zip(self._limits, values, strict=True)]
        return np.array(counts), np.maximum.accumulate(np.nan_to_num(strains, nan=-1.0), axis=1)

    def _crossings_by_limit(self) -> Array:
        """Where each limit breaks, between the counts played, as [limit, sample].

        It is -1 if the base load alone breaks it, and infinite if no count does.
        """
        counts, strains = self._strains()
        kept = (strains <= 0).sum(axis=1)
        last, first = np.maximum(kept - 1, 0), np.minimum(kept, len(counts) - 1)
        before, after = (np.take_along_axis(strains, i[:, None], 1)[:, 0] for i in (last, first))
        share = np.minimum(-before / np.where(after > before, after - before, np.inf), 1 - 1e-9)
        between = counts[last] + share * (counts[first] - counts[last])
        return np.select([kept == 0, kept == len(counts)], [-1.0, np.inf], between)

    def _crossings(self) -> Array:
        return np.minimum(self._crossings_by_limit().min(axis=0), max(self.played))

    def _stand_ins(self) -> Array:
        """For each export, the count that strains the real days as much, as [limit, export].

        That is for each limit on all days together that is seen to break, and else NaN.
        """
        counts, strains = self._strains()
        stand_ins = np.full((len(self._limits), len(self._exports)), np.nan)
        for row, limit, curve in zip(stand_ins, self._limits, strains[..., 0], strict=True):
            if not limit.by_worst_day and curve[-1] > 0:
                values = np.array([export.value(limit.measure) for export in self._exports])
                row[:] = np.interp(limit.strain(values), curve, counts)
        return stand_ins

    def _export_margin(self) -> float:
        """Half the width of the interval that the resampled exports give."""
        days = self.days
        if not self._exports or days < 2:
            return 0.0
        # An export that acts like 5% more EVs has room for 5% fewer.
        answers = self._crossings_by_limit()[:, :1] * (2 - self._stand_ins() / self._probe)
        spread = np.fmin.reduce(answers).std(ddof=1) * math.sqrt(days / (days - 1))
        return float(stdtrit(min(len(self._exports), days) - 1, 0.975) * spread)


def _around(counts: Array, spot: float) -> tuple[int, int]:
    return int(counts[counts <= spot][-1]), int(counts[counts > spot][0])


def _ends(samples: Array) -> tuple[float, float]:
    low, high = np.quantile(samples[1:], [0.025, 0.975], method="nearest")
    return float(low), float(high)


@lru_cache(maxsize=2)
def _day_weights(days: int) -> Array:
    """Every day once, and then bootstrap resamples, which are the same for every count."""
    drawn = (np.bincount(picks, minlength=days) for picks in resamples(days, _RESAMPLES))
    return np.array([np.ones(days), *drawn])
