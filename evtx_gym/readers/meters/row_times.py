"""The instant that each row of a series stands for, also on the days when the clock changes."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd

from evtx_gym.readers.tables import time_columns, words, zones
from evtx_gym.readers.tables.cells import is_range
from evtx_gym.readers.tables.table import Column, Table
from evtx_gym.readers.tables.timestamps import Stamps, read_stamps
from evtx_gym.readers.tables.zones import DAY
from evtx_gym.support.arrays import Array

FIRST_YEAR = 1950
HOUR = 3600
# Clocks are put forward on a Sunday in one of these weeks, given by their first month and day.
_SPRING_WEEKS = ((3, 8), (3, 25), (9, 24), (10, 1))
_SPRING_DATES = {(month, first + day) for month, first in _SPRING_WEEKS for day in range(7)}


class RowTimes(NamedTuple):
    """When each row of a series was measured."""

    seconds: Array  # UTC if `zone` is known, else wall times. NaN without a usable time.
    zone: dt.tzinfo | None  # The site's.
    are_ends: bool  # Whether a time marks the end of its interval, and not the start.
    side_by_side: bool  # Whether the rows' groups share their times, as a meter's registers do.


def find_time(table: Table) -> None:
    """Give the table a row per reading, and set its `time` to the columns of the time."""
    time_columns.add_missing_year(table)
    time_columns.unpivot_days(table)
    time_columns.join_parts(table)
    source = time_columns.required_source(table, "time", words.ARRIVAL, words.DEPARTURE)
    if (number := table.hints.table) and not table.stacked:  # Tables without their own headers.
        (stamps,) = read_stamps(table.silent(), [source], FIRST_YEAR, series=True)
        runs = number_runs(stamps.wall + DAY * _late_midnights(stamps.wall))
        if number > runs[-1]:
            raise table.error(f"`table` cannot be {number}: it holds only {runs[-1]}.")
        table.keep_rows(runs == number)
    table.time = [table.named(column.name, "time") for column in source]


def number_runs(seconds: Array) -> Array:
    """Give each row the number of its run, from 1. A new run begins where the times start again."""
    changes = pd.Series(seconds).ffill().diff().to_numpy()
    direction = 1 if np.count_nonzero(changes > 0) >= np.count_nonzero(changes < 0) else -1
    return 1 + np.cumsum(direction * changes < -HOUR)


def read_times(table: Table, values: Array, groups: Array | None = None) -> RowTimes:
    """Read the times of a table whose `time` has been found.

    Args:
        table: The table.
        values: Each row's reading. They tell real rows from those that only pad a day.
        groups: Numbers the rows by the register that they may belong to.
    """
    (stamps,) = read_stamps(table, [table.time], FIRST_YEAR, series=True)
    site, written = zones.find_zones(table, table.time, stamps.wall, stamps.offset, values)
    stamps.offset = zones.stated_offsets(table, table.time, stamps.offset, words.ARRIVAL)
    stamps.wall += DAY * _late_midnights(stamps.wall)
    wall, offsets = _with_counted_days(table, stamps, values, written)
    # Counted from 0, autumn's day reaches 24:00 without making the others end there.
    is_counted = np.isnan(stamps.offset) & ~np.isnan(offsets)
    elapsed = wall - stamps.midnight
    has_24_00 = ((elapsed > DAY) | ((elapsed == DAY) & ~is_counted)).any()
    are_ends, reason = _are_ends(table, wall, has_24_00)
    name, edge = " + ".join(map(repr, table.time)), "end" if are_ends else "start"
    table.note(f"Time is {name}, and marks the {edge} of each interval{reason}.")
    side_by_side = groups is not None and pd.Series(groups).groupby(wall).nunique().median() > 1
    if site is None:
        by_zone = wall - zones.to_utc(wall, written) if written else np.nan
        like = zones.zone_of_offsets(table, wall, np.where(np.isnan(offsets), by_zone, offsets))
        site = None if np.isnan(offsets[~np.isnan(wall)]).any() else like
    seconds = wall if site is None else wall - offsets
    if site and written and np.isnan(offsets).any():
        local = np.where(np.isnan(offsets), wall, np.nan)
        keys = pd.MultiIndex.from_arrays([local, groups]) if side_by_side else pd.Index(local)
        utc = _local_to_utc(table, keys, values, written, are_ends)
        seconds = np.where(np.isnan(offsets), utc, seconds)
    usable = table.usable({"missing or impossible time": np.isnan(seconds) | _strays(seconds)})
    return RowTimes(np.where(usable, seconds, np.nan), site, are_ends, side_by_side)


def _late_midnights(wall: Array) -> Array:
    """Find the rows where 00:00 follows 23:45 under the same date, and so means 24:00."""
    change = np.diff(wall, prepend=np.nan)
    late = (wall % DAY == 0) & (change > -DAY) & (change <= -DAY + HOUR)
    # A second table below the first starts again at the file's first time, and goes on from it.
    late &= (wall != wall[0]) | ~(np.diff(wall, append=np.nan) < DAY)
    return late & (np.count_nonzero(change > 0) > 4 * np.count_nonzero(change < 0))


def _are_ends(table: Table, wall: Array, has_24_00: bool) -> tuple[bool, str]:
    """Decide whether the times end their intervals, and give the reason for the note."""
    name, given = " ".join(map(str, table.time)), table.hints.stamp
    if given or table.time[-1].holds(is_range):
        return given == "end", ""
    if words.says(name, words.ARRIVAL[1], words.DEPARTURE[1]):
        return not words.says(name, words.ARRIVAL[1]), ""
    if has_24_00:
        return True, ", since days run to 24:00"
    times = np.unique(np.round(wall[~np.isnan(wall)] / 60) * 60)
    if len(times) > 2 and times[-1] % DAY == 0 and times[0] % DAY == times[1] - times[0]:
        # So do the starts in a file that is cut at the midnights of UTC, an hour to the west.
        in_utc = (time_columns.date_columns(table) - table.time).saying(words.UTC)
        if any(map(_runs_from_midnight, in_utc)):
            return False, ", since the file is cut at the midnights of UTC (`stamp`)"
        is_market = table.columns.saying(words.PRICE) and not table.columns.saying(words.LOAD)
        is_market = is_market and not any(c.unit(words.LOAD_UNITS) for c in table.columns)
        if is_market and times[0] % DAY == HOUR:
            raise table.error("the times may be starts on days of UTC, or ends. Set `stamp`.")
        return True, ", since they run from after one midnight to another (`stamp`)"
    return False, " (assumed: `stamp` changes it)"


def _runs_from_midnight(column: Column) -> bool:
    """Whether a column's first time is midnight, or its last, as when the newest comes first."""
    first, *_, last = column.cells()
    both_later = time_columns.is_past_midnight(first) and time_columns.is_past_midnight(last)
    return time_columns.has_time(column) and not both_later


def _local_to_utc(
    table: Table, keys: pd.Index, values: Array, zone: dt.tzinfo, are_ends: bool
) -> Array:
    """Convert wall times to UTC. A time that comes twice lies in the hour that autumn repeats.

    The `keys` are the wall times, each with its register where registers share their times.
    """
    wall = keys.get_level_values(0).to_numpy()
    dated = wall[~np.isnan(wall)]
    newest_first = len(dated) and dated[0] > dated[-1]
    second_pass = keys.duplicated(keep="last" if newest_first else "first")
    for column in table.columns.saying(r"repeat|\bdst"):  # A flag on the second pass alone.
        flagged = column.map(lambda cell: cell.lower() in words.YES)
        if flagged.sum() == second_pass.sum() and keys.duplicated(keep=False)[flagged].all():
            second_pass = flagged
    utc = zones.to_utc(wall, zone, second_pass)
    if are_ends:
        # An interval may end at the 02:00 that the clock skips, unless another ends at 03:00.
        skipped = np.isnan(utc) & ~np.isnan(wall)
        ends = zones.to_utc(wall[skipped] - 1, zone) + 1
        utc[skipped] = np.where(np.isin(ends, utc[np.abs(values) > 0]), np.nan, ends)
        # The hour that the clock repeats may be named by its end both times.
        twice = keys.duplicated(keep=False)
        twice &= ~np.isin(wall - HOUR, wall[twice]) & ~np.isnan(wall)
        ends = zones.to_utc(wall[twice] - 1, zone, second_pass[twice]) + 1
        utc[twice] = np.where(pd.Index(utc[twice]).duplicated(keep=False), ends, utc[twice])
    if (skipped := np.isnan(utc) & ~np.isnan(wall) & (np.abs(values) > 0)).any():
        problem = f"there is a reading in the hour that the clock of {zone} skips"
        advice = "So the file keeps another clock: name it with `file_timezone`, such as UTC+1."
        raise table.error(f"{problem}. {advice}", int(skipped.argmax()))
    return utc


def _strays(seconds: Array) -> Array:
    """Find the times that are more than a year from every other, such as a logger's 1970."""
    times = np.unique(seconds[~np.isnan(seconds)])
    far = np.diff(times, prepend=-np.inf, append=np.inf) > 366 * DAY
    return np.isin(seconds, times[far[:-1] & far[1:]]) & (len(times) > 2)


def _with_counted_days(
    table: Table, stamps: Stamps, values: Array, zone: dt.tzinfo | None
) -> tuple[Array, Array]:
    """Handle days whose hours are counted and not read off the clock: 23 in spring, 25 in autumn.

    Returns:
        The wall times and the offsets. All rows of a counted day get the offset that its midnight
        had, since their time is what has elapsed since then.
    """
    wall, offsets = stamps.wall.copy(), stamps.offset.copy()
    elapsed = wall - stamps.midnight
    times = np.unique(elapsed[~np.isnan(elapsed)])
    step = np.diff(times).min(initial=DAY)
    # A whole timestamp shows the clock, unless it says 25:00.
    may_count = len(table.time) > 1 or table.time[0].says(words.HOUR) or times[-1:].sum() > DAY
    if not (may_count and 300 <= step <= HOUR and len(times) >= 23 and np.isnan(offsets).all()):
        wall[elapsed > DAY] = np.nan
        return wall, offsets
    # The last time of an ordinary day is 24:00 where days count from one, else a step before it.
    days_to_24 = len(np.unique(stamps.midnight[elapsed == DAY]))
    counts_from_one = times[0] > 0 or days_to_24 > max(1, len(pd.unique(stamps.midnight)) / 10)
    last = DAY if counts_from_one else DAY - step
    extra = elapsed > last
    for midnight, offset, length in _changing_days(table, stamps, np.abs(values) > 0, extra, zone):
        rows = np.flatnonzero((stamps.midnight == midnight) & ~np.isnan(wall))
        in_last_hour = elapsed[rows] > last - HOUR
        if length > DAY and extra[rows].any():
            wall[rows] = midnight + _in_turn(elapsed[rows], extra[rows])
        elif length < DAY and _stops_early(elapsed[rows], values[rows], in_last_hour, step):
            wall[rows[in_last_hour]] = np.nan
        else:
            continue
        if zone is None:
            problem = f"this day counts {length // HOUR:.0f} hours, as when the clock changes"
            raise table.error(f"{problem}. Set `timezone`, such as Europe/Madrid.", int(rows[-1]))
        offsets[rows], extra[rows] = offset, False
    # A column for the 25th hour stays empty on other days, and a lone 24:00 is the next midnight.
    wall[extra & ((elapsed > DAY) | ~(np.abs(values) > 0))] = np.nan
    return wall, offsets


def _changing_days(
    table: Table, stamps: Stamps, has_value: Array, extra: Array, zone: dt.tzinfo | None
) -> list[tuple[float, float, float]]:
    """List the midnight, offset and length of each day with a clock change.

    Without a zone, these are the days that could have one: spring's Sundays, and days with `extra`
    rows past the end of an ordinary day.
    """
    days = np.unique(stamps.midnight[~np.isnan(stamps.wall)])
    overlong = (stamps.wall - stamps.midnight > DAY) & has_value
    if zone is not None:
        lengths, offsets = zones.day_lengths(days, zone)
        if (odd := overlong & ~np.isin(stamps.midnight, days[lengths > DAY])).any():
            problem = f"this day has 25 hours, but the clock of {zone} is not put back on it"
            raise table.error(f"{problem}. Check `timezone`.", int(odd.argmax()))
    else:
        dates = zones.as_times(days)
        is_sunday = dates.day_of_week == 6
        in_spring = [(date.month, date.day) in _SPRING_DATES for date in dates]
        spring = is_sunday & np.array(in_spring, dtype=bool) & (days < days[-1])
        autumn = is_sunday & dates.month.isin([4, 10, 11])
        autumn &= np.isin(days, stamps.midnight[extra & has_value])
        autumn |= np.isin(days, stamps.midnight[overlong])
        lengths, offsets = np.select([autumn, spring], [DAY + HOUR, DAY - HOUR], DAY), 0 * days
    changing = np.abs(lengths - DAY) > 0
    return list(zip(days[changing], offsets[changing], lengths[changing], strict=True))


def _stops_early(elapsed: Array, values: Array, in_last_hour: Array, step: float) -> bool:
    """Whether a day lacks its last hour, and not the one that the clock skips."""
    earlier = np.unique(elapsed[~in_last_hour & ~np.isnan(values)])
    is_padded = ((values == 0) == in_last_hour).all() or np.isnan(values[in_last_hour]).all()
    return len(earlier) == (DAY - HOUR) // step and bool(is_padded)


def _in_turn(elapsed: Array, extra: Array) -> Array:
    """Renumber a day on which the repeated hour is called the 25th but is listed as 1, 2, 25, 3.

    Those hours become 1, 2, 3, 4. A day that lists its 25th hour last is returned as it is.
    """
    first = int(extra.argmax())
    if first == 0 or not 0 < (before := elapsed[first - 1]) <= 4 * HOUR:
        return elapsed
    moved = np.where(elapsed > before, elapsed + HOUR, elapsed)
    return np.where(extra, elapsed - elapsed[~extra].max() + before, moved)
