"""Which columns hold a time.

A time's *source* is one column, or a date and a time of day. Times that a file gives in more parts,
or as a column for each time of day, are first rewritten into that form.
"""

import re

import numpy as np
import pandas as pd

from evtx_gym.readers.formats import check_limits
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import (
    clock_text,
    is_blank,
    is_clock,
    is_number,
    is_stamp,
    is_yearless,
    match_stamp,
    times_of_day,
    with_year,
)
from evtx_gym.readers.tables.table import Column, Columns, Table, listed
from evtx_gym.readers.tables.timestamps import LEAP_YEAR, Source, rough_times
from evtx_gym.readers.tables.zones import DAY
from evtx_gym.support.arrays import Array

# Names that keep a column of numbers from being dates, and those of a session's other times.
_NOT_A_TIME = r"wh\b|\b(id|soc|hourly)\b|odometer|mileage|code| time ?step|power|demand"
_NOT_THE_EVENT = "request|plan|expect|estimat|schedul|reserv"
_NOT_THE_EVENT += "|modif|revis|updat|invoice|bill|pay|export"
_UNIX_TIME = re.compile(r"1\d{9}(000)?")
_EXCEL_TIME = re.compile(r"4\d{4}[.,]\d{3,}")
_TIME_OF_DAY = rf"{words.HOUR}|(^|start|end|stop|slutt?|uhr) ?(time|tid|tijd|zeit)$"
# The names of a time's parts.
_YEAR = r"^(year|yr|yyyy|jahr|jaar|ann?o|annee)$"
_MONTH, _DAY = r"^(month|mo|monat|maand|mese?|mois)$", r"^(day|dy|[td]ag|dia|giorno|jour)$"
_HOUR, _MINUTE = r"^(hour|hr|stunde|uur)( ending)?$", r"^(minute|min)$"
_PART_OF_AN_HOUR = rf"{words.PERIOD}|minut|^(min|q|qtr)$|cuarto|quart|kvart|half|\bint\b"
_SPELLED_HOUR = re.compile(  # HE1 and H1Q2, or a range such as 00 - 01.
    r"(?i)(?:he?|hour) ?(?P<ending>\d\d?)(?: ?q(?P<quarter>[1-4]))?"
    r"|(?P<date>[-/.\d]{8,10} )?(?:kl\.? ?)?(?P<start>\d\d?)(?: ?h|[:.h]?00)? ?(?:[-–—]|to|bis|tot)"
    r" ?(?P<end>\d\d?)(?:[:.h]?00)? ?(?:h|uhr|uur)?"
)


def date_columns(table: Table) -> Columns:
    """Find the columns of dates, with or without a time. Bare numbers need a name that says so."""
    named = table.columns.saying(words.TIME, words.FROM_OR_TO)
    named = named.without(_NOT_A_TIME, words.METER, words.ENERGY)
    numeric = named.holding(_is_numeric_stamp).where(lambda c: not c.unit(words.LOAD_UNITS))
    return table.columns.where(lambda column: column in numeric or column.holds(is_stamp))


def time_columns(table: Table) -> Columns:
    """Find the columns of dates, then those of times of day or of durations that look like them."""
    return Columns(date_columns(table) + table.columns.holding(is_clock))


def for_role(columns: Columns, role: words.Role) -> Columns:
    """Keep the columns whose names best fit `words.ARRIVAL` or `words.DEPARTURE`."""
    columns = columns.without(_NOT_THE_EVENT)
    if role == words.ARRIVAL:
        columns = columns.without(words.DEPARTURE[0])
    # "Connection end" is no arrival, and "Start of departure" is not likely.
    opposite = words.DEPARTURE if role == words.ARRIVAL else words.ARRIVAL
    columns -= columns.saying(opposite[1]).without(role[1])
    return columns.best(role).avoiding(words.CHARGING, words.UTC)


def hinted_source(table: Table, given: str, hint: str) -> Source:
    """Find the columns that a hint names: 'Start', or 'Date + Time'."""
    is_name = given in map(str, table.columns)
    parts = [given] if is_name else re.split(r"\s*\+\s*(?!\d)", given, maxsplit=1)
    return [table.named(part, hint) for part in parts]


def find_source(table: Table, role: words.Role, hint: str, *, any_date: bool = False) -> Source:
    """Find the columns of one time, by its hint or by their names. There may be none.

    Args:
        table: The table.
        role: The words that name the time.
        hint: The name of the hint for it, such as "arrival".
        any_date: Whether a date without any role in its name will do.
    """
    dates, what = date_columns(table), f"the {hint}"
    clocks = _not_durations(table.columns.holding(is_clock))
    numbered = _not_durations(_numbered_clocks(table))
    if given := getattr(table.hints, hint, None):
        found = Columns(hinted_source(table, given, hint))
        if len(found) == 2:
            return found
        times = found.holding(is_clock)
    else:
        found, times = for_role(dates, role), Columns()
        if dates and not found:
            times = for_role(clocks, role)
            if not times and not dates.where(has_time):
                times = for_role(numbered, role)
    if times:  # Only a time of day has the role, so look for its date.
        dates = for_role(dates, role) or _without_role(dates) or dates
        date = table.only(dates, f"the date of {what} (write 'Date + Time')", hint)
        return [date, table.only(times, what, hint)]
    if not found and not (any_date and (found := _without_role(dates))):
        return []
    date = table.only(_without_twins(table, found.where(has_time) or found), what, hint)
    times = _clocks_for(date, clocks, role) or _clocks_for(date, numbered - [date], role)
    if has_time(date) or not times:
        return [date]
    return [date, table.only(times.avoiding(words.HOUR), f"the time of day of {date!r}", hint)]


def required_source(table: Table, hint: str, *roles: words.Role) -> Source:
    """Find the source for the first role that has one, or refuse."""
    for role in roles:
        if source := find_source(table, role, hint, any_date=True):
            return source
    dates = date_columns(table)
    likely = table.columns.saying(words.TIME, words.FROM_OR_TO).where(lambda c: c.sample)
    if likely and not dates:
        problem = f"no column holds dates: {likely[0]!r} has {likely[0].sample[0][:60]!r}"
        raise table.error(f"{problem}. Write them like 2024-01-31 18:30, or set `{hint}`.")
    names = listed(dates or table.columns)
    raise table.error(f"cannot tell which of {names} is the {hint}. Set `{hint}`.")


def unnamed_times(table: Table) -> Columns:
    """Find the columns with a date and time whose names say neither what nor which end they are."""
    counted = table.columns.holding(_UNIX_TIME.fullmatch, _EXCEL_TIME.fullmatch)
    times = Columns(dict.fromkeys(date_columns(table) + counted.without(_NOT_A_TIME, words.METER)))
    times = times.without(words.FROM_OR_TO, _NOT_THE_EVENT, words.CHARGING)
    return _without_twins(table, times.where(has_time))


def is_later(table: Table, column: Column, start: Column) -> bool:
    """Whether a column's times follow a start's as departures do, by minutes to days."""
    seconds = rough_times(table, column).wall - rough_times(table, start).wall
    stays = seconds[~np.isnan(seconds)]
    return bool(len(stays) and (stays > 0).mean() > 0.8 and 300 < np.median(stays) < 7 * DAY)


def _without_twins(table: Table, dates: Columns) -> Columns:
    """Keep one of any columns that give the same instants, such as in text and as a Unix time.

    Text shows the site's clock, so it is kept, unless the hint `timezone` says what that clock is.
    """
    stamps = {column: rough_times(table, column) for column in dates if len(dates) > 1}
    is_exact = {column: not np.isnan(times.offset).all() for column, times in stamps.items()}
    kept = Columns()

    def are_twins(first: Column, second: Column) -> bool:
        apart = np.abs(stamps[first].wall - stamps[second].wall)
        apart = apart[~np.isnan(apart)]
        # Clocks differ by whole quarters of an hour, and text may lack the seconds.
        most = 14 * 3600 + 60 if is_exact[first] or is_exact[second] else 60
        return len(apart) > 0 and bool(((apart < most) & ((apart + 60) % 900 < 120)).all())

    for column in sorted(dates, key=lambda c: is_exact.get(c) != bool(table.hints.timezone)):
        if not any(are_twins(column, other) for other in kept):
            kept.append(column)
    return dates.where(lambda column: column in kept)


def has_time(column: Column) -> bool:
    """Whether a column of dates has times other than midnight."""
    return any(map(is_past_midnight, column.sample))


def is_past_midnight(cell: str) -> bool:
    """Whether a date has a time of day other than midnight."""
    if _UNIX_TIME.fullmatch(cell):
        return int(cell[:10]) % DAY > 0
    if not (match := match_stamp(cell)):
        return _is_numeric_stamp(cell) and not re.fullmatch(r"\d{5}([.,]0+)?", cell)
    is_am = (match.groupdict().get("half") or "").lower().startswith("a")
    return bool(int(match["hour"] or 0) % (12 if is_am else 24) or int(match["minute"] or 0))


def _is_numeric_stamp(cell: str) -> bool:
    """Whether a number could be an Excel date, a Unix time, or a date such as 20240131."""
    return bool(re.fullmatch(r"([34]\d{4}|1\d{9}|1\d{12})([.,]\d+)?|(19|20)(\d\d){3,6}", cell))


def _numbered_clocks(table: Table) -> Columns:
    """Find the columns that give a time of day as a number, such as 18, 18.30 or 1830."""
    periods = table.columns.saying(words.PERIOD).where(lambda c: len(set(c.sample)) >= 23)
    named = table.columns.where(lambda column: column in periods or column.says(_TIME_OF_DAY))
    named = named.without(words.LOAD, words.PRICE, r"wh?\b|flag|repeat")
    return named.holding(is_number) - named.holding(_is_numeric_stamp)


def _without_role(columns: Columns) -> Columns:
    """Keep the columns that are named as neither a start nor an end."""
    return columns.without(words.FROM_OR_TO).avoiding(_NOT_THE_EVENT, words.UTC)


def _not_durations(clocks: Columns) -> Columns:
    """Drop the columns whose names show that their 1:30 is a length of time."""
    lengths = [words.STAY[1], r"stay|dwell|idle|park|standzeit|occup"]
    # Connected Time is a time of day only next to a Disconnected Time.
    if not clocks.saying(words.DEPARTURE[0]):
        lengths.append(r"connect|plugged time|session")
    return clocks - clocks.saying(*lengths).without(r"start|\bend")


def _clocks_for(date: Column, clocks: Columns, role: words.Role) -> Columns:
    """Find the times of day that go with a date, as Start Time goes with Start Date."""
    found = for_role(clocks, role) or _without_role(clocks)
    if not found and not date.says(words.FROM_OR_TO):
        found = clocks
    date_words = set(words.lowered(date.name).split())
    shared = {clock: len(date_words & set(words.lowered(clock.name).split())) for clock in found}
    return found.where(lambda clock: shared[clock] == max(shared.values()))


def add_missing_year(table: Table) -> None:
    """If no column has dates with a year, give a placeholder to those that have dates without."""
    yearless = table.columns.holding(is_yearless)
    if yearless and not (table.columns - yearless).holding(is_stamp):
        for column in yearless:
            cells = column.map(lambda cell: with_year(cell, LEAP_YEAR) or cell, object)
            table.put(column.name, cells, column)
        table.yearless = True


def unpivot_days(table: Table) -> None:
    """Turn a row per day, with a column per time of day, into a row per reading."""
    numeric = set(map(str, table.columns.holding(is_number)))
    runs = [run for run in times_of_day([*map(str, table.columns)]) if numeric & set(run)]
    if len(runs) != 1:
        return
    (clocks,) = runs
    readings = table.columns.where(lambda column: column.name in clocks)
    others, dates = table.columns - readings, date_columns(table) - readings
    hours = others.where(lambda c: (c.holds(is_clock) or c.says(_HOUR)) and len(set(c.sample)) > 1)
    # Beside a time for each row, columns that are merely numbered are 24 meters.
    if (hours or (dates and all(map(has_time, dates)))) and not all(map(is_clock, clocks)):
        return
    check_limits(table.source, rows=len(clocks) * len(table))
    table.columns = Columns()
    for column in others.without(r"total|\bsum|\b(max|min)"):
        table.put(column.name, (cell for cell in column.cells() for _ in clocks))
    table.put("time of day", [*clocks.values()] * len(table))
    unit = words.sure_price_unit(readings[0].name) or readings[0].unit(words.LOAD_UNITS)
    table.value_column = f"load ({unit})" if unit else "load"
    days = zip(*(column.cells() for column in readings), strict=True)
    values = table.put(table.value_column, (cell for day in days for cell in day))
    # The columns for autumn's extra hour are empty on all other days.
    is_extra = np.tile(pd.Index(clocks.values()).duplicated(), len(table))
    table.row_numbers = np.repeat(table.row_numbers, len(clocks))
    table.note(f"A row per day, with {len(clocks)} times of day as columns.")
    if is_extra.any():
        table.keep_rows(~is_extra | ~values.map(is_blank))


def join_parts(table: Table) -> None:
    """Join columns of an hour and its minute or quarter, and of a year, month and day with that.

    Year 2024, Month 1, Day 31, Hour 18 and Minute 30 become one column with 2024-1-31 18:30.
    """
    for column in table.columns.holding(_spelled_hour):
        # Under another name, H1 may be a house.
        if column.says(words.TIME, words.HOUR) or column.sample[0][0] not in "Hh":
            table.put(column.name, column.map(lambda c: _spelled_hour(c) or c, object), column)
    is_dated = bool(table.columns.holding(is_stamp))
    date = [column for part in (_YEAR, _MONTH, _DAY) for column in table.columns.saying(part)[:1]]
    hour = table.columns.saying(_HOUR)[:1]
    if not (is_dated and all(map(has_time, date_columns(table)))):
        hour = _join_hour_with_its_part(table) or hour
    if is_dated or not (len(date) >= 2 and date[-2].says(_MONTH) and date[-1].holds(str.isdigit)):
        return
    parts = [column.cells() for column in date]
    table.yearless = len(date) == 2
    if table.yearless:
        parts.insert(0, [str(LEAP_YEAR)] * len(table))
    cells = map("-".join, zip(*parts, strict=True))
    if hour:
        clocks = hour[0].map(lambda cell: cell if ":" in cell else f"{cell}:00", object)
        cells = map(" ".join, zip(cells, clocks, strict=True))
    table.put(" ".join(map(str, date + hour)), cells, *date, *hour)


def _spelled_hour(cell: str) -> str:
    """Rewrite HE1, H1Q2 or 00 - 01 as a time of day, or return "" for anything else."""
    match = _SPELLED_HOUR.fullmatch(cell)
    ending, quarter, date, start, end = match.groups("") if match else [""] * 5
    if ending:
        return clock_text(3600 * int(ending) - 900 * (4 - int(quarter or 4)))
    # A range's hours follow each other, unlike the numbers of the date 01-13.
    return f"{date}{start}:00 - {end}:00" if start and (int(end) - int(start)) % 24 == 1 else ""


def _join_hour_with_its_part(table: Table) -> list[Column]:
    """Replace the first hour and minute or quarter that fit together by one column, if any do."""
    whole_hours = table.columns.holding(is_clock).where(lambda c: all(":00" in x for x in c.sample))
    for hour in _numbered_clocks(table) + whole_hours:
        for part in table.columns.saying(_PART_OF_AN_HOUR) - [hour]:
            cells = _in_equal_parts(hour, part)
            if cells is None and hour.says(_HOUR) and part.says(_MINUTE):
                cells = np.char.add(hour.map("{}:".format), part.map("{:0>2}".format))
            if cells is not None:
                return [table.put(f"{hour} (+ {part})", cells.tolist(), hour, part)]
    return []


def _in_equal_parts(hour: Column, part: Column) -> Array | None:
    """Compute the times of day, if `part` divides each hour evenly, as 1 to 4 or 0 and 30 do.

    Hour 13 with quarter 2 gives 13:15, or 12:30 if hours run from 1 to 24 and so are ends. It
    returns None if `part` is something else.
    """
    hours, parts = hour.map(_whole_number), part.map(_whole_number)
    known = (hours >= 0) & (parts >= 0)
    numbers = np.unique(parts[known])
    per_hour = len(numbers)
    if per_hour not in (2, 3, 4, 6, 12) or hours.max() > 25:
        return None
    # Parts are counted or given in minutes, from zero or from one part.
    forms = [(np.arange(per_hour) + first) * by for first in (0, 1) for by in (1, 60 // per_hour)]
    steps = np.where(known, hours * per_hour + np.searchsorted(numbers, parts), -1)
    # A tariff's period is numbered too, but each hour has only some of those.
    is_full = len(pd.unique(steps[known])) >= 0.95 * per_hour * len(pd.unique(hours[known]))
    if not is_full or not any((numbers == form).all() for form in forms):
        return None
    if hours[known].min() >= 1 and (hours.max() >= 24 or hour.says(words.DEPARTURE[1])):
        steps[known] -= per_hour - 1  # Hours from 1 to 24 are ends, and so are their parts.
    return np.array([*(clock_text(i * 3600 // per_hour) for i in range(26 * per_hour)), ""])[steps]


def _whole_number(cell: str) -> int:
    """Read 3, Q3, 3.0, 3:00 or 3:00 - 4:00 as 3, and anything else as -1."""
    match = re.fullmatch(r"[qQ]?(\d\d?)(?:[.,:]0+){0,2}(?: - \d+:00)?", cell)
    return int(match[1]) if match else -1
