"""Layouts of a series that have no single timestamp per row, turned into one that has."""

import re

import numpy as np
import pandas as pd

from evtx_gym.readers.formats.sheet import MAX_ROWS
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_blank, is_clock, is_number, is_stamp
from evtx_gym.readers.spelling.day_columns import times_of_day
from evtx_gym.readers.tables.table import Table
from evtx_gym.readers.times.calendars import LEAP_YEAR
from evtx_gym.readers.times.time_columns import date_columns, has_time

_SPELLED_HOUR = re.compile(r"(?:he?|hour) ?(\d\d?)|(\d\d?) ?[-–] ?(\d\d?)", re.IGNORECASE)
_PARTS = (
    r"^(year|yr|yyyy|jahr|jaar)$",
    r"^(month|mo|monat|maand)$",
    r"^(day|dy|tag|dag)$",
    r"^(hour|hr|stunde|uur)( ending)?$",
    r"^(minute|min)$",
)


def unpivot_days(table: Table) -> None:
    """Turn a row per day, with a column per time of day, into a row per reading."""
    runs = times_of_day(list(table.columns))
    runs = [run for run in runs if any(table.holds(name, is_number) for name in run)]
    if len(runs) != 1 or _has_a_time_per_row(table, runs[0]):
        return
    (clocks,) = runs
    if len(clocks) * len(table) > MAX_ROWS:
        raise table.error(f"it has more than the limit of {MAX_ROWS:,} readings.")
    values = zip(*(table.columns.pop(name).split("\0") for name in clocks), strict=True)
    table.columns = {
        name: "\0".join(cell for cell in text.split("\0") for _ in clocks)
        for name, text in table.columns.items()
        if not headers.says(name, r"total|\bsum|\b(max|min)")
    }
    table.columns["time of day"] = "\0".join([*clocks.values()] * len(table))
    unit = headers.unit_in(first := next(iter(clocks)), headers.POWER_KW | headers.ENERGY_KWH)
    unit = headers.price_unit_in(first) if headers.says(first, headers.PRICE) else unit
    table.value_column = name = f"load ({unit})" if unit else "load"
    table.columns[name] = "\0".join(cell for day in values for cell in day)
    table.row_numbers = np.repeat(table.row_numbers, len(clocks))
    table.notes.append(f"A row per day, with {len(clocks)} times of day as columns.")
    # The columns for autumn's extra hour are empty on all other days.
    extra = np.tile(pd.Index(clocks.values()).duplicated(), len(table) // len(clocks))
    if extra.any():
        table.keep_rows(~extra | [not is_blank(cell) for cell in table.cells(name)])


def _has_a_time_per_row(table: Table, clocks: dict[str, str]) -> bool:
    """Then columns that are merely numbered are 24 meters, and not 24 hours."""
    if all(map(is_clock, clocks)):
        return False
    others = [name for name in table.columns if name not in clocks]
    dates = [name for name in date_columns(table) if name in others]
    hours = (n for n in others if table.holds(n, is_clock) or headers.says(n, _PARTS[3]))
    return any(len(set(table.sample(name))) > 1 for name in hours) or (
        bool(dates) and all(has_time(table, name) for name in dates)
    )


def bare_hours(table: Table) -> None:
    """Reduce hours such as HE1 or 00 - 01 to their number."""
    for name in table.columns:
        if headers.says(name, headers.TIME) and table.holds(name, _is_spelled_hour):
            cells = map(_SPELLED_HOUR.fullmatch, table.cells(name))
            hours = (f"{match[1] or match[2]}:00" if match else "" for match in cells)
            table.columns[name] = "\0".join(hours)


def _is_spelled_hour(cell: str) -> bool:
    """The hours of a range follow each other, unlike the month and day of 01-13."""
    match = _SPELLED_HOUR.fullmatch(cell)
    return bool(match and (match[1] or (int(match[3]) - int(match[2])) % 24 == 1))


def join_date_parts(table: Table) -> None:
    """Replace columns for the year, month, day, hour and minute with a date and a time of day."""
    year, month, day, hour, minute = (
        next((name for name in table.columns if headers.says(name, part)), "") for part in _PARTS
    )
    is_dated = any(table.holds(name, is_stamp) for name in table.columns)
    if hour and minute and not (year and month and day and is_dated):
        clocks = zip(table.cells(hour), table.cells(minute), strict=True)
        table.columns[hour] = "\0".join(f"{h}:{m:0>2}" for h, m in clocks)
        del table.columns[minute]
    if is_dated or not (month and day) or not table.holds(day, str.isdigit):
        return
    table.yearless = not year
    years = table.cells(year) if year else [str(LEAP_YEAR)] * len(table)
    dates = map("-".join, zip(years, table.cells(month), table.cells(day), strict=True))
    names = [name for name in (year, month, day, hour) if name]
    if hour:
        clocks_of_day = (cell if ":" in cell else f"{cell}:00" for cell in table.cells(hour))
        dates = map(" ".join, zip(dates, clocks_of_day, strict=True))
    for name in names:
        del table.columns[name]
    joined = " ".join([*names, minute] if hour and minute else names)
    table.columns[joined] = "\0".join(dates)
