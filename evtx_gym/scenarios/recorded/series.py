"""A recorded series, such as a load or a price, resampled to a scenario's steps."""

import numpy as np
import pandas as pd

from evtx_gym.core.state import Batch
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.seeds import DatesOf, day_of_year
from evtx_gym.scenarios.series import Key, series_in, step_edges
from evtx_gym.support.arrays import Array

_COVERED = 1 - 1e-6  # The share of a span that counts as all of it.


def clock_hours(times: pd.Series | pd.DatetimeIndex) -> Array:
    """Hours since 1970 on the wall clock."""
    naive = pd.DatetimeIndex(times).tz_localize(None)
    return np.asarray((naive - pd.Timestamp("1970-01-01")) / pd.Timedelta(hours=1))


class Recording:
    """A series held as its running integral, so that the mean over any step keeps the energy.

    Attributes:
        first_day: The date of its first value.
        last_day: The date of its last value.
        whole_days: The dates that it covers from midnight to midnight.
        peak: Its highest value.
    """

    def __init__(self, series: pd.Series) -> None:
        width_hours, self.peak = series.attrs["step_hours"], float(series.max())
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
        days = np.arange(self.first_day, self.last_day + 1)
        covered_hours = self._between(self._coverage, 24.0 * days, 24.0 * days + 24)
        self.whole_days = days[covered_hours >= 24 * _COVERED]
        self._partial_days = np.setdiff1d(days[covered_hours > 0], self.whole_days)

    def resample(self, fields: ScenarioFields, days: Array, other_years: bool) -> Array:
        """The means of these days' episodes as [day, step], with NaN where a step is not covered.

        With `other_years`, a step that the series lacks takes the same date of its nearest year.
        """
        means = self._means(fields, days, other_years=False)
        if other_years and np.isnan(means).any():
            np.copyto(means, self._means(fields, days, other_years=True), where=np.isnan(means))
        return means

    def _means(self, fields: ScenarioFields, days: Array, other_years: bool) -> Array:
        step_hours = fields.exact_step_hours
        edges = step_edges(fields)
        total, covered = np.zeros((2, len(days), fields.steps))
        for later in range(int(np.ceil(edges[-1] / 24))):  # Each date that an episode touches.
            clock = np.clip(edges - 24 * later, 0, 24)
            dates = self._in_nearest_year(days + later, clock) if other_years else days + later
            times = 24.0 * dates[:, None] + clock
            total += self._between(self._integral, times[:, :-1], times[:, 1:])
            covered += self._between(self._coverage, times[:, :-1], times[:, 1:])
        return np.where(covered >= step_hours * _COVERED, total / step_hours, np.nan)

    def _in_nearest_year(self, dates: Array, clock: Array) -> Array:
        """The dates, with each that lacks some of these clock hours moved to a year that has it."""
        hours = self._between(self._coverage, 24.0 * dates + clock[0], 24.0 * dates + clock[-1])
        lacking = hours < (clock[-1] - clock[0]) * _COVERED
        lacking |= (dates <= self.first_day) | (dates >= self.last_day)
        moved, wanted = dates.copy(), day_of_year(dates)
        for offered in (self._partial_days, self.whole_days):  # A whole day overrules a part.
            offered_dates = day_of_year(offered)
            for position in np.flatnonzero(lacking):
                if len(same := offered[offered_dates == wanted[position]]):
                    moved[position] = same[np.abs(same - dates[position]).argmin()]
        return moved

    def _between(self, running: Array, begin: Array, end: Array) -> Array:
        return np.interp(end, self._edges, running) - np.interp(begin, self._edges, running)


class ReplayedSeries:
    """A `SeriesSource` that writes the values of each seed's date.

    Args:
        key: Which series it is.
        days: The dates that it has, in order. Any other takes the next of them, or the last.
        values: Their values as [day, step].
        dates_of: Gives the date of each seed.
    """

    def __init__(self, key: Key, days: Array, values: Array, dates_of: DatesOf) -> None:
        self._key, self._days, self._values, self._dates_of = key, days, values, dates_of
        self.range = values.min(), values.max()

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's values into its row."""
        values = self._values[np.searchsorted(self._days[:-1], self._dates_of(seeds))]
        series_in(batch, self._key)[rows, : values.shape[1]] = values
