"""Which columns hold a time: one column, or a date and a time of day."""

import re
from collections.abc import Sequence

from evtx_gym.readers.hints import hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_clock, is_number, is_stamp, match_stamp
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.readers.times.stamps import is_numeric_stamp
from evtx_gym.support.errors import InputError

_NOT_A_TIME = rf"{headers.METER}|{headers.ENERGY}|wh\b|\bid\b|\bsoc\b|odometer|mileage|code"
_NOT_THE_EVENT = (
    r"request|plan|expect|estimat|schedul|modif|revis|updat|invoice|bill|pay|reserv|export"
)
_FROM_OR_TO = (*headers.ARRIVAL, *headers.DEPARTURE)


def date_columns(table: Table) -> list[str]:
    """The columns that hold dates, with or without a time."""
    return [
        name
        for name in table.columns
        if table.holds(name, is_stamp)
        or (
            headers.says(name, headers.TIME, *_FROM_OR_TO)
            and not headers.says(name, _NOT_A_TIME)
            and table.holds(name, is_numeric_stamp)
        )
    ]


def clock_columns(table: Table) -> list[str]:
    """The columns that hold times of day, or durations that look like them."""
    return [name for name in table.columns if table.holds(name, is_clock)]


def for_role(names: Sequence[str], role: Sequence[str]) -> list[str]:
    """The best of the names for an arrival or a departure."""
    other = headers.DEPARTURE if role == headers.ARRIVAL else headers.ARRIVAL
    names = [name for name in names if not headers.says(name, _NOT_THE_EVENT)]
    # "Connection end" is no arrival, and "Start of departure" is not likely.
    names = [n for n in names if headers.says(n, role[1]) or not headers.says(n, other[1])]
    names = [n for n in names if role == headers.DEPARTURE or not headers.says(n, other[0])]
    best = headers.preferring(headers.best_named(names, role), headers.CHARGING, wanted=False)
    return headers.preferring(best, headers.UTC, wanted=False)


def without_role(names: Sequence[str]) -> list[str]:
    """The best of the names that say neither start nor end."""
    neutral = [name for name in names if not headers.says(name, *_FROM_OR_TO)]
    neutral = headers.preferring(neutral, _NOT_THE_EVENT, wanted=False)
    return headers.preferring(neutral, headers.UTC, wanted=False)


def hinted_source(table: Table, given: str, hint_name: str) -> list[str]:
    """The columns that a hint names: 'Start', or 'Date + Time'."""
    parts = [given] if given in table.columns else re.split(r"\s*\+\s*(?!\d)", given, maxsplit=1)
    return [table.named(part, hint_name) for part in parts]


def find_source(
    table: Table, role: Sequence[str], hint_name: str, *, any_date: bool = False
) -> list[str]:
    """The column of a role's time, or its date and time-of-day columns. Empty if there is none.

    With `any_date`, a column that names no role will do.
    """
    dates, clocks = date_columns(table), clock_columns(table)
    what = f"the {hint_name}"
    if given := getattr(table.hints, hint_name, None):
        found = hinted_source(table, given, hint_name)
        if len(found) == 2:
            return found
        if found[0] in clocks:
            return [_date_for(table, dates, role, hint_name), found[0]]
    else:
        found = for_role(dates, role)
        times = for_role(_not_durations(clocks), role)
        if not (times or any(has_time(table, name) for name in dates)):
            times = for_role(_not_durations(_numbered_clocks(table)), role)
        if not found and dates and times:
            return [_date_for(table, dates, role, hint_name), table.only(times, what, hint_name)]
        found = found or (without_role(dates) if any_date else [])
    if not found:
        return []
    date = table.only([n for n in found if has_time(table, n)] or found, what, hint_name)
    if has_time(table, date):
        return [date]
    times = _times_for(table, date, clocks, role)
    return [date, table.only(times, f"the time of day of {date!r}", hint_name)] if times else [date]


def no_time_error(table: Table, hint_name: str) -> InputError:
    """Why no column was found: the likely one has an unknown format, or none is named so."""
    dates = date_columns(table)
    for name in table.columns:
        if not dates and headers.says(name, headers.TIME, *_FROM_OR_TO) and table.sample(name):
            return table.error(
                f"no column holds dates: {name!r} has {table.sample(name)[0][:60]!r}. Write them "
                f"like 2024-01-31 18:30, or name the column with {hint(hint_name)}."
            )
    names = listed(dates or table.columns)
    return table.error(f"cannot tell which of {names} is the {hint_name}. Set {hint(hint_name)}.")


def _numbered_clocks(table: Table) -> list[str]:
    """The columns that give a time of day as a number, such as 18, 18.30 or 1830."""
    return [
        name
        for name in table.columns
        if (
            headers.says(
                name, headers.HOUR, r"(^|start|end|stop|slutt?|uhr) ?(time|tid|tijd|zeit)$"
            )
            or (headers.says(name, headers.PERIOD) and len(set(table.sample(name))) >= 23)
        )
        and not headers.says(name, headers.LOAD, r"wh?\b")
        and table.holds(name, is_number)
        and not table.holds(name, is_numeric_stamp)
    ]


def _not_durations(clocks: Sequence[str]) -> list[str]:
    lengths = [headers.STAY[1], r"stay|dwell|idle|park|standzeit|occup"]
    # Connected Time is a time of day only next to a Disconnected Time.
    if not any(headers.says(name, headers.DEPARTURE[0]) for name in clocks):
        lengths.append(r"connect|plugged time|session")
    return [n for n in clocks if headers.says(n, r"start|\bend") or not headers.says(n, *lengths)]


def has_time(table: Table, name: str) -> bool:
    """Whether a column of dates has times other than midnight."""

    def past_midnight(cell: str) -> bool:
        if not (match := match_stamp(cell)):
            return is_numeric_stamp(cell) and not re.fullmatch(r"\d{5}([.,]0+)?", cell)
        is_am = (match.groupdict().get("half") or "").lower().startswith("a")
        hour = int(match["hour"] or 0) % (12 if is_am else 24)
        return bool(hour or int(match["minute"] or 0))

    return any(map(past_midnight, table.sample(name)))


def _date_for(table: Table, dates: Sequence[str], role: Sequence[str], hint_name: str) -> str:
    found = for_role(dates, role) or without_role(dates) or list(dates)
    return table.only(found, f"the date of the {hint_name} (write 'Date + Time')", hint_name)


def _times_for(table: Table, date: str, clocks: Sequence[str], role: Sequence[str]) -> list[str]:
    numbered = [name for name in _numbered_clocks(table) if name != date]
    for names in (_not_durations(clocks), _not_durations(numbered)):
        found = for_role(names, role) or without_role(names)
        if names and not found and not headers.says(date, *_FROM_OR_TO):
            found = list(names)
        if found:
            # Start Time goes with Start Date.
            date_words = set(headers.words(date).split())
            shared = {name: len(date_words & set(headers.words(name).split())) for name in found}
            return [name for name in found if shared[name] == max(shared.values())]
    return []
