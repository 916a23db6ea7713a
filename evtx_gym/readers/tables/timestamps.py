"""Columns of timestamps, however they are spelled, as seconds on the clock they were written in.

Cells are grouped by shape, each shape is matched once, and the fields are cut out of all its cells
at the same places. pandas.to_datetime is twenty times slower on a date such as 31/01/2024, takes
one format for a whole column, guesses the order of day and month, and knows no 24:00.
"""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evtx_gym.readers.formats.epw import TYPICAL_YEAR
from evtx_gym.readers.tables.cells import TO_SHAPE, clock_text, is_clock, match_stamp, month_number
from evtx_gym.readers.tables.table import Column, Table
from evtx_gym.readers.tables.zones import DAY, offset_seconds
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

LAST_YEAR = 2100
LEAP_YEAR = 2024  # It holds the place of a missing year, since it has every date.
_EXCEL_SHAPE = re.compile(r"0{5}([.,]0+)?")
_UNIX_SHAPE = re.compile(r"(0{10}|0{13})([.,]0+)?")
_NUMBERED_CLOCK = re.compile(r"\d{1,6}([.,]\d+)?")
_EXCEL_DAYS_TO_1970 = 25569
_JUMP_SECONDS = 20 * DAY  # With day and month swapped, the next day is a month away.
_CLOCK_FIELDS = ("hour", "minute", "second", "tenth", "offset")
# The last three are 0 or 1: a year of two digits, an order that is open as in 01/02/03, and dots.
_DATE_FIELDS = ("year", "month", "day", "short_year", "open_order", "dotted")

Source = list[Column]  # A column of times, or one of dates and one of times of day.
_Date = tuple[Array, Array, Array]  # Each row's year, month and day.
_Fields = dict[str, Array]  # Each field's value in each row, or NaN.


@dataclass
class Stamps:
    """Each row's time, in seconds. NaN stands for unknown."""

    wall: Array  # Since 1970 on the written clock, as if that were UTC.
    offset: Array  # That clock's UTC offset, where the stamp states it.
    midnight: Array  # The start of the written date. 24:00 and 25:00 lie a day or more later.


def read_stamps(
    table: Table, sources: list[Source], first_year: int, *, series: bool = False
) -> list[Stamps]:
    """Read several times of each row, which share one order of day and month.

    Args:
        table: The table.
        sources: The columns of each time.
        first_year: Earlier times are impossible.
        series: Whether the dates may be a typical year, and a day may count hours up to 25.
    """
    parsed = [_source_fields(table, source) for source in sources]
    order = _date_order(table, sources, parsed)
    result, dates = [], []
    for source, fields in zip(sources, parsed, strict=True):
        year, month, day = _calendar_date(table, fields, order, series)
        midnight = _midnights(year, month, day)
        wall = midnight + _seconds_of_day(fields, latest=DAY + 3600 if series else DAY)
        advice = "Dates such as 2024-01-31 18:30 are safest. Check `date_order`."
        table.require_readable(source[-1], wall, "part of a valid date and time", advice)
        absurd = ~np.isnan(wall) & ((year < first_year) | (year > LAST_YEAR))
        if 2 * absurd.sum() > np.count_nonzero(~np.isnan(wall)):
            row = int(absurd.argmax())
            problem = f"{source[0].cells()[row]!r} in {source[0]!r} is in the year {year[row]:.0f}"
            advice = "Correct the years, or set `date_order` to ymd if 0024 means 2024."
            raise table.error(f"{problem}. {advice}", row)
        wall[absurd] = np.nan
        result.append(Stamps(wall, _offsets(fields), midnight))
        dates.append((year, month, day))
    if table.hints.swapped is None and _are_swapped(table, result, dates):
        table.hints = table.hints.model_copy(update={"swapped": True})
        return read_stamps(table, sources, first_year, series=series)
    return result


def rough_times(table: Table, column: Column) -> Stamps:
    """Read a column's times only to compare them with another's. What cannot be read is NaN."""
    with suppress(InputError):
        return read_stamps(table.silent(), [[column]], first_year=0)[0]
    return Stamps(*np.full((3, len(table)), np.nan))


def _source_fields(table: Table, source: Source) -> _Fields:
    """Parse a column of stamps, or a column of dates with one of times of day."""
    fields = _parse(source[0].text)
    if len(source) > 1:
        clock = _parse("\0".join(f"2000-01-01 {cell}" for cell in _distinct_clocks(source[1])))
        fields |= {key: clock[key][source[1].coded[0]] for key in _CLOCK_FIELDS}
    elif not np.isnan(fields["hour"]).all():
        fields["hour"] = np.nan_to_num(fields["hour"])  # Spreadsheets leave 00:00 out.
    elif not np.isnan(fields["year"]).all():
        advice = f"If another column has it, name both in the hint, as in '{source[0]} + Time'."
        raise table.error(f"{source[0]!r} has dates without a time of day. {advice}")
    return fields


def _distinct_clocks(column: Column) -> list[str]:
    """Rewrite a column's distinct cells as times of day, if they are numbers.

    The highest number tells whether they are periods, fractions of a day, hours, or such as 1830.
    """
    cells = column.distinct.tolist()
    numbers = {c: float(c.replace(",", ".")) for c in cells if _NUMBERED_CLOCK.fullmatch(c)}
    # Nordic countries write 18.30.
    if column.holds(is_clock) or all(re.fullmatch(r"\d\d?\.[0-5]\d", cell) for cell in numbers):
        return cells
    highest = max(numbers.values())
    are_whole = all(map(float.is_integer, numbers.values()))
    per_day = next((n for n in (48, 96, 288) if abs(highest - n + 0.5) <= n / 24 + 0.5), 0)
    are_periods = are_whole and per_day and len(set(numbers.values())) >= 0.9 * per_day
    clocks = {}
    if are_periods or highest <= 25:
        per_day = per_day or (1 if highest <= 1 and not are_whole else 24)
        clocks = {cell: clock_text(round(n * DAY / per_day)) for cell, n in numbers.items()}
    elif are_whole and highest >= 100:
        padded = {c: f"{n:06.0f}" if highest > 2500 else f"{n:04.0f}00" for c, n in numbers.items()}
        clocks = {cell: f"{text[:2]}:{text[2:4]}:{text[4:6]}" for cell, text in padded.items()}
    return [clocks.get(cell, "") for cell in cells]


def _parse(text: str) -> _Fields:
    """Parse the cells of a column's text, one shape at a time."""
    codes, shapes = Column("shape", text.translate(TO_SHAPE)).coded
    fields = {key: np.full(len(codes), np.nan, np.float32) for key in _DATE_FIELDS + _CLOCK_FIELDS}
    characters = np.frombuffer(text.encode("ascii", "replace") + b"\0", dtype=np.uint8)
    starts = np.append(0, np.flatnonzero(characters == 0)[:-1] + 1)  # Of each cell in the text.
    rows_by_shape = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(shapes, rows_by_shape, strict=True):
        # Ten digits are a Unix time, unless they start like a year: 2024013118.
        is_compact = len(shape) == 10 and text.startswith(("19", "20"), starts[rows[0]])
        found = {}
        if _EXCEL_SHAPE.fullmatch(shape) or (_UNIX_SHAPE.fullmatch(shape) and not is_compact):
            cells = [text[start : start + len(shape)] for start in starts[rows].tolist()]
            found = _counted_fields(cells, shape)
        elif match := match_stamp(shape):
            found = _written_fields(match, characters, starts[rows])
        for key, values in found.items():
            fields[key][rows] = values
    return fields


def _written_fields(match: re.Match[str], characters: Array, starts: Array) -> _Fields:
    """Cut the fields out of the cells at `starts`, at the places where their shape has matched."""
    groups = {key: text for key, text in match.groupdict().items() if text}
    found = {key: np.zeros(len(starts)) for key, text in groups.items() if text.isdigit()}
    for key in found:
        for index in range(*match.span(key)):
            found[key] = 10 * found[key] + characters[starts + index] - ord("0")
    found["short_year"] = np.array(len(groups["year"]) == 2)
    found["open_order"] = np.array("mark" in groups)
    found["dotted"] = np.array(groups.get("mark") == ".")
    if "name" in groups:
        found["month"] = np.array(month_number(groups["name"]))
    if "half" in groups:
        noon = 12 if groups["half"][0] in "pP" else 0
        found["hour"] = np.where(found["hour"] > 12, found["hour"], found["hour"] % 12 + noon)
    if "sign" in groups:
        seconds = 3600 * found.pop("offset_hour") + 60 * found.pop("offset_minute", 0)
        found["offset"] = -seconds if groups["sign"] == "-" else seconds
    elif "zone" in groups:
        found["offset"] = np.array(offset_seconds(groups["zone"]))
    return found


def _counted_fields(cells: list[str], shape: str) -> _Fields:
    """Convert Excel's day numbers, or Unix times in seconds or milliseconds, which are in UTC."""
    pointed = [cell.replace(",", ".") for cell in cells] if "," in shape else cells
    numbers = np.fromiter(map(float, pointed), dtype=float)
    if _EXCEL_SHAPE.fullmatch(shape):
        seconds, found = (numbers - _EXCEL_DAYS_TO_1970) * DAY, {}
    else:
        seconds = numbers / 1000 if shape.startswith("0" * 13) else numbers
        found = {"offset": np.array(0)}
    times = pd.DatetimeIndex(np.round(seconds).astype("int64").astype("datetime64[s]"))
    keys = _DATE_FIELDS[:3] if shape == "00000" else _DATE_FIELDS[:3] + _CLOCK_FIELDS[:3]
    return found | {key: getattr(times, key).to_numpy() for key in keys}


def _offsets(fields: _Fields) -> Array:
    """The stamps' UTC offsets, unless they only look like such."""
    offset = fields["offset"].astype(float)
    # In 13:00-14:00 the second time ends an interval: no zone lies that far, or changes so often.
    if len(pd.unique(offset[offset < 0])) > 8 or (np.abs(offset) > 14 * 3600).any():
        offset[:] = np.nan
    return offset


def _seconds_of_day(fields: _Fields, latest: int) -> Array:
    minute, second, tenth = (np.nan_to_num(fields[key]) for key in ("minute", "second", "tenth"))
    seconds = 3600.0 * fields["hour"].astype(float) + 60 * minute + second + (tenth >= 5)
    return np.where((minute < 60) & (second <= 60) & (seconds <= latest), seconds, np.nan)


def _midnights(year: Array, month: Array, day: Array) -> Array:
    """Compute the seconds from 1970 to each date, with NaN for one such as 30 February."""
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype("int64").astype("datetime64[M]")
    first, following = ((months + i).astype("datetime64[D]").astype("int64") for i in (0, 1))
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(valid & ~np.isnan(year), (first + day.astype(float) - 1) * DAY, np.nan)


def _date_order(table: Table, sources: list[Source], parsed: list[_Fields]) -> str:
    """Find the order of dates such as 01/02/03: the hint's, or the only one that all rows allow.

    One 13/02/2024 makes a column "dmy". If there is only 01/02/2024 and the like, it is refused.
    """
    if not any((fields["open_order"] == 1).any() for fields in parsed):
        return "ymd"
    every = {key: np.concatenate([fields[key] for fields in parsed]) for key in _DATE_FIELDS}
    is_open = every["open_order"] == 1
    first, middle, last = (every[key][is_open] for key in ("day", "month", "year"))

    def refusal(examples: Array, problem: str) -> Exception:
        source, row = divmod(int(np.flatnonzero(is_open)[examples.argmax()]), len(table))
        column = sources[source][0]
        return table.error(f"{column.cells()[row]!r} in {column!r} {problem}", row)

    # A spreadsheet of another country converts the dates that it can, swapped, and leaves the rest.
    converted = ~is_open & (every["day"] > 0)
    if table.separator is None and table.hints.swapped is None:
        many_months = len(pd.unique(every["month"][converted])) > 2
        if many_months and every["day"][converted].max() <= 12 < np.maximum(first, middle).min():
            cause = "is text, while every date up to the 12th is a spreadsheet date, probably with"
            advice = "Set `swapped` to true to swap them back, or use the file as first exported."
            raise refusal(first > 0, f"{cause} its day and month swapped. {advice}")
    if (order := table.hints.date_order) is None:
        ask = "Set `date_order` to dmy, mdy or ymd."
        day_first, month_first = (first > 12) & (middle <= 12), (middle > 12) & (first <= 12)
        if day_first.any() and month_first.any():
            rarer = min(day_first, month_first, key=np.count_nonzero)
            raise refusal(rarer, f"has day and month in another order than other rows. {ask}")
        # No country writes the month first with dots.
        is_settled = day_first.any() or month_first.any() or every["dotted"][is_open].all()
        if not is_settled and (first != middle).any():
            raise refusal(first != middle, f"could have the day or the month first. {ask}")
        order = "mdy" if month_first.any() else "dmy"
        if order == "dmy" and (last <= 31).all() and np.ptp(first) < np.ptp(last):
            raise refusal(first > 0, f"could have the day or the year first. {ask}")
    table.note(f"The date order is {order}.")
    return order


def _calendar_date(table: Table, fields: _Fields, order: str, series: bool) -> _Date:
    """Put the written numbers in order, and return the year, month and day that they stand for."""
    year, month, day = fields["year"], fields["month"], fields["day"]
    is_open, is_short = fields["open_order"] == 1, fields["short_year"] == 1
    if order == "mdy":
        month, day = _exchanged(month, day, is_open)
    elif order == "ymd":
        year, day = _exchanged(year, day, is_open)
        year[is_open & ~is_short] = np.nan  # Four digits at the end are no day.
    # 0024 is a common slip for 2024, but only the user can say so.
    lacks_century = (year < 100) & (is_short | (table.hints.date_order == "ymd"))
    year = np.where(lacks_century, year + np.where(year < 70, 2000, 1900), year)
    if table.hints.swapped:
        month, day = _exchanged(month, day, day <= 12)
    if table.yearless:
        year = year - LEAP_YEAR + _assumed_years(table, month, day)
    elif series:
        year = _on_one_year(table, year, month, day)
    return year, month, day


def _exchanged(a: Array, b: Array, where: Array) -> tuple[Array, Array]:
    return np.where(where, b, a), np.where(where, a, b)


def _assumed_years(table: Table, month: Array, day: Array) -> Array:
    """Choose years for dates that have none, so that February has the days that the file has."""
    dated = (month >= 1) & (month <= 12)
    turns = np.diff(month[dated], prepend=month[dated][:1])
    years_later = np.zeros(len(month))
    if np.isin(np.abs(turns), (0, 1, 11)).all():  # The rows are in order, and may pass New Year.
        years_later[dated] = np.cumsum(1 * (turns == -11) - (turns == 11))
        years_later -= years_later.min()
    leap_days, februaries = years_later[(month == 2) & (day == 29)], years_later[month == 2]
    first = LEAP_YEAR - leap_days[0] if len(leap_days) else TYPICAL_YEAR - februaries[:1].sum()
    first = table.hints.year or first
    assumed = "" if table.hints.year else " (assumed, with its weekdays: `year` changes it)"
    table.note(f"The dates have no year, and start in {first:.0f}{assumed}.")
    return first + years_later


def _on_one_year(table: Table, year: Array, month: Array, day: Array) -> Array:
    """Put a typical year, whose months are from different years, on one. Other years stay.

    January 1995 followed at once by February 2003 becomes January and February of 2023.
    """
    dated = np.flatnonzero(~np.isnan(year + month + day))
    steps = np.diff(31 * month[dated] + day[dated])  # About days, whatever the year.
    changes = np.diff(year[dated]) != 0
    # The last interval may end on New Year's midnight.
    if wraps := len(steps) > 0 and steps[-1] < -300:
        steps, changes = steps[:-1], changes[:-1]
    runs_on = (steps >= 0).all() and changes.any() and (steps[changes] <= 5).all()
    # One that was sorted by date has each month once, from more than three years.
    months = pd.unique(12 * year[dated] + month[dated] - 1)
    has_each_month_once = len(pd.unique(months % 12)) == len(months) == 12
    if not (runs_on or (has_each_month_once and len(pd.unique(months // 12)) > 3)):
        return year
    chosen = table.hints.year or TYPICAL_YEAR
    table.note(f"A typical year, with months from several years, put on {chosen}.")
    result = np.where(np.isnan(year), np.nan, chosen)
    result[dated[-1]] += wraps and runs_on
    return result


def _are_swapped(table: Table, stamps: list[Stamps], dates: list[_Date]) -> bool:
    """Whether exchanging day and month takes most jumps of several weeks out of the times.

    1 October, 1 November, 1 December and then 13 January were the 10th to the 13th of January.
    Without such a later day, or stays of a month, the dates could be true, and the user is asked.
    """
    jumps, long_stays = _count_jumps([times.wall for times in stamps])
    if not (jumps or long_stays):
        return False
    mended = []
    for times, (year, month, day) in zip(stamps, dates, strict=True):
        midnight = _midnights(year, *_exchanged(month, day, day <= 12))
        mended.append(times.wall - times.midnight + midnight)
    jumps_left, long_stays_left = _count_jumps(mended)
    if long_stays >= 2 and long_stays > 3 * long_stays_left:
        sign = f"{long_stays:,} stays are about a month or more long, or end before they start"
    elif jumps >= 3 and jumps > 3 * jumps_left and long_stays >= long_stays_left:
        sign = f"the rows jump between months {jumps:,} times"
    else:
        return False
    finding = f"{sign}, as when day and month were swapped up to each month's 12th"
    if not (long_stays or any((day > 12).any() for _, _, day in dates)):
        advice = "Set `swapped` to true to swap them back, or to false if the dates are right."
        raise table.error(f"{finding}. {advice}")
    table.note(f"As written, {finding}. They are swapped back (assumed: `swapped` changes it).")
    return True


def _count_jumps(walls: list[Array]) -> tuple[int, int]:
    """Count how often weeks lie between a row and the next, and between a row's start and end."""
    starts, ends = walls[0], walls[-1]
    between_rows = np.abs(np.diff(starts[~np.isnan(starts)])) > _JUMP_SECONDS
    return int(between_rows.sum()), int((np.abs(ends - starts) > _JUMP_SECONDS).sum())
