"""The rows of a meter or weather file as one value per instant, in order."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_blank
from evtx_gym.readers.tables import zones
from evtx_gym.readers.tables.stamps import DAY, read_stamps
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.readers.tables.time_columns import date_columns, find_source, for_role, no_time_error

FIRST_YEAR = 1950


@dataclass(frozen=True)
class Readings:
    """Values, NaN where missing, at rising seconds: UTC if `zone` is known, else local."""

    seconds: np.ndarray
    values: np.ndarray
    zone: dt.tzinfo | None
    stamp_is_end: bool


def time_source(table: Table) -> list[str]:
    """The column, or the date and time columns, that stamp each row."""
    source = find_source(table, headers.ARRIVAL, "time", any_date=True)
    if not source and for_role(date_columns(table), headers.DEPARTURE):
        source = find_source(table, headers.DEPARTURE, "time")
    if not source:
        raise no_time_error(table, "time")
    return source


def read_readings(
    table: Table, hints: SeriesHints, source: list[str], values: np.ndarray
) -> Readings:
    """Put a column's values in time order, without undated rows and duplicates."""
    _require_one_meter(table)
    (stamps,) = read_stamps(table, [source], FIRST_YEAR)
    late_midnights = _late_midnights(stamps.wall)
    wall = stamps.wall + DAY * late_midnights
    name = " ".join(source)
    is_end, reason = _stamp_is_end(
        hints, name, wall, stamps.has_24_00 or bool(late_midnights.any())
    )
    table.notes.append(
        f"Time is {' + '.join(map(repr, source))}, and marks the {'end' if is_end else 'start'} "
        f"of each interval{reason}."
    )
    offsets = zones.stated_offsets(table, name, stamps.offset, headers.ARRIVAL)
    site, written = zones.zones_of(table, wall)
    site = site or zones.zone_with_offsets(table, wall, offsets)
    seconds = wall if site is None else wall - offsets
    if site is None:
        zones.note_unknown_zone(table, offsets)
    elif written is not None and np.isnan(offsets).any():
        local = np.where(np.isnan(offsets), wall, np.nan)
        seconds = np.where(np.isnan(offsets), _utc(table, local, values, written, is_end), seconds)
    faults = {"missing or impossible time": np.isnan(seconds) | _strays(seconds)}
    rows = np.flatnonzero(table.usable(faults))
    table.count_dropped("missing or impossible value", np.isnan(values[rows]).sum())
    merged = _merge_duplicates(table, rows, seconds[rows], values[rows], site)
    return Readings(merged.index.to_numpy(), merged.to_numpy(), site, is_end)


def _require_one_meter(table: Table) -> None:
    filtered = {table.named(name, "where") for name in table.hints.where or {}}
    for name in table.columns:
        if name not in filtered and headers.says(name, headers.METER_ID):
            counts = Counter(table.cells(name))
            meters = sorted(cell for cell in counts if counts[cell] > 1 and not is_blank(cell))
            if len(meters) > 1 and name != getattr(table.hints, "column", None):
                raise table.error(
                    f"it holds several series: {name!r} is {listed(meters, 5)}. "
                    f"Choose one with {hint('where')}."
                )


def _late_midnights(wall: np.ndarray) -> np.ndarray:
    """Rows where 00:00 follows 23:45 under the same date, and so means 24:00."""
    change = np.diff(wall, prepend=np.nan)
    late = (wall % DAY == 0) & (change > -DAY) & (change <= -DAY + 3600)
    return late & (np.count_nonzero(change > 0) > 4 * np.count_nonzero(change < 0))


def _stamp_is_end(
    hints: SeriesHints, name: str, wall: np.ndarray, has_24_00: bool
) -> tuple[bool, str]:
    if hints.stamp:
        return hints.stamp == "end", ""
    if headers.says(name, headers.ARRIVAL[1]):
        return False, ""
    if headers.says(name, headers.DEPARTURE[1]):
        return True, ""
    if has_24_00:
        return True, ", since days run to 24:00"
    times = np.unique(np.round(wall[~np.isnan(wall)] / 60) * 60)
    if len(times) > 2 and times[-1] % DAY == 0 and times[0] % DAY == times[1] - times[0]:
        return True, f", since they run from one step past midnight to midnight ({hint('stamp')})"
    return False, f" (assumed: {hint('stamp')} changes it)"


def _utc(
    table: Table, wall: np.ndarray, values: np.ndarray, zone: dt.tzinfo, is_end: bool
) -> np.ndarray:
    dated = wall[~np.isnan(wall)]
    newest_first = len(dated) and dated[0] > dated[-1]
    second_pass = pd.Index(wall).duplicated(keep="last" if newest_first else "first")
    utc = zones.to_utc(wall, zone, second_pass)
    if is_end:  # An interval may end at 02:00 on the night when the clock skips it.
        skipped = np.isnan(utc)
        utc[skipped] = zones.to_utc(wall[skipped] - 1, zone, False) + 1
    skipped = np.isnan(utc) & ~np.isnan(wall) & (np.nan_to_num(values) != 0)
    if skipped.any():
        raise table.error(
            f"there is a reading in the hour that the clock of {zone} skips, so the file keeps "
            f"another clock. Name that with {hint('file_timezone')}, such as UTC or UTC+1.",
            int(skipped.argmax()),
        )
    return utc


def _strays(seconds: np.ndarray) -> np.ndarray:
    """Times more than a year from every other, such as a logger's 1970."""
    times = np.unique(seconds[~np.isnan(seconds)])
    far = np.diff(times, prepend=-np.inf, append=np.inf) > 366 * DAY
    return np.isin(seconds, times[far[:-1] & far[1:]]) & (len(times) > 2)


def _merge_duplicates(
    table: Table, rows: np.ndarray, seconds: np.ndarray, values: np.ndarray, zone: dt.tzinfo | None
) -> pd.Series:
    series = pd.Series(values, index=seconds)
    if series.index.is_unique:
        return series.sort_index()
    each = series.groupby(level=0).agg(["min", "max", "count"])
    merged = (each["min"] + each["max"]) / 2
    differs = each["min"] < each["max"]
    if zone is None:
        times = zones.as_times(each.index.to_numpy())
        put_back = (
            (times.day_of_week == 6) & times.month.isin([3, 4, 9, 10, 11]) & (times.hour <= 3)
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
        clash = rows[seconds == differs.idxmax()]
        columns = ((name, table.cells(name)) for name in table.columns)
        telling = [name for name, cells in columns if len({cells[row] for row in clash}) > 1]
        raise table.error(
            f"{differs.sum():,} times come more than once with different values, as when a file "
            f"holds several meters. This row and row {table.row_numbers[clash[0]]} differ in "
            f"{listed(telling)}. Choose one series with {hint('where')}.",
            clash[1],
        )
    table.count_dropped("duplicate", (each["count"][~differs] - 1).clip(lower=0).sum())
    table.count_dropped("same time, different values", each["count"][differs].sum())
    return merged.mask(differs)
