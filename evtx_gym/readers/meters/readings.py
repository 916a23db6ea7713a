"""The rows of a meter or weather file as one value per instant, in order."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evtx_gym.readers.meters.labels import clash_error, require_one_series
from evtx_gym.readers.meters.row_times import RowTimes
from evtx_gym.readers.tables.table import Table
from evtx_gym.readers.times import zones


@dataclass(frozen=True)
class Readings:
    """Values, NaN where missing, at rising seconds: UTC if `zone` is known, else local."""

    seconds: np.ndarray
    values: np.ndarray
    zone: dt.tzinfo | None
    stamp_is_end: bool


def read_readings(
    table: Table, times: RowTimes, values: np.ndarray, among: np.ndarray | bool = True
) -> Readings:
    """Put the values of some rows in time order, without undated rows and duplicates."""
    rows = np.flatnonzero(~np.isnan(times.seconds) & among)
    require_one_series(table, times, values, rows)
    merged = _merge_duplicates(table, rows, times, values[rows])
    return Readings(merged.index.to_numpy(), merged.to_numpy(), times.zone, times.stamp_is_end)


def count_missing(table: Table, missing: np.ndarray) -> None:
    table.count_dropped("missing or impossible value", missing.sum())


def _merge_duplicates(
    table: Table, rows: np.ndarray, times: RowTimes, values: np.ndarray
) -> pd.Series:
    seconds = times.seconds[rows]
    series = pd.Series(values, index=seconds)
    if series.index.is_unique:
        return series.sort_index()
    each = series.groupby(level=0).agg(["min", "max", "count"])
    merged = (each["min"] + each["max"]) / 2
    differs = each["min"] < each["max"]
    if times.zone is None:
        clock = zones.as_times(each.index.to_numpy())
        put_back = (
            (clock.day_of_week == 6) & clock.month.isin([3, 4, 9, 10, 11]) & (clock.hour <= 3)
        )
        # The night's other hours come once: if they do not, these are two meters.
        repeated = put_back & (each["count"] == 2)
        if repeated.any() and not repeated.all():
            table.notes.append(
                "The hour that a clock change repeats is the mean of its two passes."
            )
            differs &= ~repeated
            each.loc[repeated, "count"] = 1
    if differs.sum() > max(1, len(each) / 100):
        raise clash_error(table, times, rows[seconds == differs.idxmax()], int(differs.sum()))
    table.count_dropped("duplicate", (each["count"][~differs] - 1).clip(lower=0).sum())
    table.count_dropped("same time, different values", each["count"][differs].sum())
    return merged.mask(differs)
