"""A recorded series, cut into days and resampled to a scenario's steps."""

import numpy as np
import pandas as pd

from evtx_gym.scenarios.days import day_of_year
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.support.arrays import Array

_COVERED = 1 - 1e-6


def clock_hours(times: pd.Series | pd.DatetimeIndex) -> Array:
    """Hours since 1970 on the wall clock."""
    naive = pd.DatetimeIndex(times).tz_localize(None)
    return np.asarray((naive - pd.Timestamp("1970-01-01")) / pd.Timedelta(hours=1))


class Recording:
    """A series as its running integral, so that any step's mean keeps the energy."""

    def __init__(self, series: pd.Series) -> None:
        width_hours = series.attrs["step_hours"]
        # The hour that a clock change repeats is averaged, and the one it skips is bridged.
        by_clock = pd.Series(series.to_numpy()).groupby(clock_hours(series.index)).mean()
        starts, values = by_clock.index.to_numpy(), by_clock.to_numpy()
        edges = np.append(starts, starts[-1] + width_hours)
        after_gap = np.flatnonzero(np.diff(edges) > width_hours + 1 + 1e-6) + 1
        self._edges = np.insert(edges, after_gap, starts[after_gap - 1] + width_hours)
        values = np.insert(values, after_gap, 0.0)
        covered = np.insert(np.ones(len(starts)), after_gap, 0.0)
        self._integral = np.append(0.0, np.cumsum(values * np.diff(self._edges)))
        self._coverage = np.append(0.0, np.cumsum(covered * np.diff(self._edges)))
        self.first_day, self.last_day = int(starts[0] // 24), int(starts[-1] // 24)

        own = np.arange(self.first_day, self.last_day + 1)
        whole = own[self._between(self._coverage, 24.0 * own, 24.0 * own + 24) >= 24 * _COVERED]
        self.whole_days = whole
        self._by_date: dict[int, list[int]] = {}
        for day, number in zip(whole.tolist(), day_of_year(whole).tolist(), strict=True):
            self._by_date.setdefault(number, []).append(day)

    def resample(self, fields: ScenarioFields, days: Array, borrow: bool) -> Array:
        """Means as [day, step], and NaN where the series does not cover the step.

        With `borrow`, a date outside the series or in a gap of it takes the same date of its
        nearest year.
        """
        edges = fields.start_hour + np.arange(fields.steps + 1) * fields.exact_step_hours
        total, covered = np.zeros((2, len(days), fields.steps))
        for offset in range(int(np.ceil(edges[-1] / 24))):
            clock = np.clip(edges - 24 * offset, 0, 24)
            dates = self._lined_up(days + offset, clock) if borrow else days + offset
            times = 24.0 * dates[:, None] + clock
            total += self._between(self._integral, times[:, :-1], times[:, 1:])
            covered += self._between(self._coverage, times[:, :-1], times[:, 1:])
        step_hours = fields.exact_step_hours
        return np.where(covered >= step_hours * _COVERED, total / step_hours, np.nan)

    def _lined_up(self, dates: Array, clock: Array) -> Array:
        own_hours = self._between(self._coverage, 24.0 * dates + clock[0], 24.0 * dates + clock[-1])
        in_gap = own_hours < (clock[-1] - clock[0]) * _COVERED
        lined_up = dates.copy()
        numbers = day_of_year(dates)
        for position in np.flatnonzero(
            in_gap | (dates <= self.first_day) | (dates >= self.last_day)
        ):
            date = dates[position]
            candidates = np.array(self._by_date.get(numbers[position], [date]))
            lined_up[position] = candidates[np.abs(candidates - date).argmin()]
        return lined_up

    def _between(self, running: Array, begin: Array, end: Array) -> Array:
        return np.interp(end, self._edges, running) - np.interp(begin, self._edges, running)
