"""Layouts of a series that have no single timestamp per row, turned into one that has."""

import numpy as np

from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_clock, is_stamp
from evtx_gym.readers.tables.table import MAX_ROWS, Table

VALUES = "load"  # The column that a row per day turns into.

_PARTS = (
    r"^(year|yr|yyyy|jahr|jaar)$",
    r"^(month|mo|monat|maand)$",
    r"^(day|dy|tag|dag)$",
    r"^(hour|hr|stunde|uur)( ending)?$",
    r"^(minute|min)$",
)


def unpivot_days(table: Table) -> None:
    """Turn a row per day, with a column per time of day, into a row per reading."""
    clocks = [name for name in table.columns if is_clock(name)]
    if len(clocks) < 23:
        return
    if len(clocks) * len(table) > MAX_ROWS:
        raise table.error(f"it has more than the limit of {MAX_ROWS:,} readings.")
    values = zip(*(table.columns.pop(name).split("\0") for name in clocks), strict=True)
    table.columns = {
        name: "\0".join(cell for cell in text.split("\0") for _ in clocks)
        for name, text in table.columns.items()
        if not headers.says(name, r"total|\bsum|\b(max|min)")
    }
    table.columns["time of day"] = "\0".join(clocks * len(table))
    table.columns[VALUES] = "\0".join(cell for day in values for cell in day)
    table.row_numbers = np.repeat(table.row_numbers, len(clocks))
    table.notes.append(f"A row per day, with {len(clocks)} times of day as columns.")


def join_date_parts(table: Table) -> None:
    """Replace columns for the year, month, day, hour and minute with one for the time."""
    parts = [next((n for n in table.columns if headers.says(n, part)), "") for part in _PARTS]
    if all(parts[3:]) and not all(parts[:3]):  # A date, an hour and a minute.
        clocks = zip(*map(table.cells, parts[3:]), strict=True)
        table.columns[parts[3]] = "\0".join(f"{hour}:{minute:0>2}" for hour, minute in clocks)
        del table.columns[parts[4]]
    if not all(parts[:4]) or any(table.holds(name, is_stamp) for name in table.columns):
        return
    names = [name for name in parts if name]
    cells = [table.cells(name) for name in names] + [["0"] * len(table)] * (5 - len(names))
    for name in names:
        del table.columns[name]
    stamps = (f"{y}-{m}-{d} {h}:{minute:0>2}" for y, m, d, h, minute in zip(*cells, strict=True))
    table.columns[" ".join(names)] = "\0".join(stamps)
