"""The search for the largest number of EVs that keeps the limits, for one agent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evtx_bench.scoring.statistics import by_day
from evtx_bench.studies.capacity.limits import Limit, pooled
from evtx_gym.core.draws import uniforms
from evtx_gym.support.arrays import Array

_FIRST_COUNT = 8
_RESAMPLES = 1000
_MEANS = ("aging_rate", "delivered_kwh", "deliverable_kwh")
_WORST = ("hot_spot_c", "overload_kw")


@dataclass(frozen=True)
class Capacity:
    """The last count before the first that fails; -1 if even the base load alone fails."""

    agent: str
    evs: int
    low: int  # The 95% interval, from resampling the days.
    high: int
    binding: tuple[Limit, ...]  # Those that the next count breaks; none if every count passed.


class Sweep:
    """Doubles the count until it fails, then bisects for the answer and its interval's ends."""

    def __init__(self, agent: str, limits: Sequence[Limit], max_evs: int) -> None:
        self.agent, self._limits, self._max_evs = agent, limits, max_evs
        # By count, then by measure: the value on the days as they are, then on each resample.
        self._measures: dict[int, dict[str, Array]] = {}

    def add(self, count: int, rows: pd.DataFrame) -> None:
        """Take in the episodes played with this count."""
        means, worst = by_day(rows), by_day(rows, "max")
        days = {name: means[name].to_numpy() for name in _MEANS}
        days |= {name: worst[name].to_numpy() for name in _WORST}
        self._measures[count] = pooled(days, _day_weights(len(means)))

    def next_counts(self) -> list[int]:
        """The counts to play next; none once the search is over."""
        if not self._measures:
            return [0, min(_FIRST_COUNT, self._max_evs)]
        counts = sorted(self._measures)
        wanted = set()
        for passed in set(self._last_passes()) - {-1, self._max_evs}:
            if passed == counts[-1]:
                wanted.add(min(2 * passed, self._max_evs))
            else:
                wanted.add((passed + counts[counts.index(passed) + 1]) // 2)
        return sorted(wanted - set(counts))

    def capacity(self) -> Capacity:
        """The answer."""
        evs, low, high = self._last_passes()
        failing = self._measures.get(evs + 1)
        binding = [x for x in self._limits if failing and not x.kept_by(failing[x.measure][0])]
        return Capacity(self.agent, evs, min(low, evs), max(high, evs), tuple(binding))

    def curves(self) -> pd.DataFrame:
        """Each measure at each count that was played, with its 95% interval."""
        rows = []
        for count, measures in sorted(self._measures.items()):
            row = {"agent": self.agent, "evs_per_day": count, "passes": self._passes(count)[0]}
            for name, values in measures.items():
                low, high = np.quantile(values[1:], [0.025, 0.975], method="nearest")
                row |= {name: values[0], f"{name}_low": low, f"{name}_high": high}
            rows.append(row)
        return pd.DataFrame(rows)

    def _passes(self, count: int) -> Array:
        measures = self._measures[count]
        return np.all([limit.kept_by(measures[limit.measure]) for limit in self._limits], axis=0)

    def _last_passes(self) -> tuple[int, int, int]:
        counts = sorted(self._measures)
        unbroken = np.cumprod([self._passes(count) for count in counts], axis=0).sum(axis=0)
        last = np.array([-1, *counts])[unbroken]
        low, high = np.quantile(last[1:], [0.025, 0.975], method="nearest")
        return int(last[0]), int(low), int(high)


def _day_weights(days: int) -> Array:
    """Every day once, and then bootstrap resamples, which are the same for every count."""
    picks = (uniforms(0, 0, _RESAMPLES * days) * days).astype(int).reshape(_RESAMPLES, days)
    return np.array([np.ones(days), *(np.bincount(row, minlength=days) for row in picks)])
