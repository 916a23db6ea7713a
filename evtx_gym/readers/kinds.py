"""Whether a table holds charging sessions, load, solar power, weather or prices."""

import re
from itertools import groupby, pairwise, product
from typing import Any

import numpy as np

from evtx_gym.readers.hints import FileHints, SeriesHints, SessionHints, validated
from evtx_gym.readers.meters import columns
from evtx_gym.readers.stays import duration_columns
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_number
from evtx_gym.readers.tables.quantities import stated_unit, unit_of
from evtx_gym.readers.tables.table import Column, Columns, Table, listed
from evtx_gym.readers.tables.time_columns import (
    add_missing_year,
    for_role,
    has_time,
    is_later,
    time_columns,
    unnamed_times,
)
from evtx_gym.readers.tables.timestamps import rough_times


def kind_of(table: Table, hints: dict[str, Any]) -> str:
    """Tell "sessions", "load", "solar", "weather" or "price", from the hints or else the file."""
    add_missing_year(table)
    telling = set(hints) - set(FileHints.model_fields)
    if telling & set(SessionHints.model_fields) or (not telling and _has_stays(table)):
        return "sessions"
    unit, given = validated(SeriesHints, hints).unit, hints.get("column", "")
    if unit in words.DEGREES or unit in words.PRICE_PER_KWH:
        return "weather" if unit in words.DEGREES else "price"
    chosen = Columns(filter(None, [table.find(given)]))
    if given and (not chosen or given.lstrip().startswith("-")):  # A sum of columns.
        return "load"
    prices = columns.prices(chosen or columns.amounts(table.columns))
    others = (chosen or columns.measures(table)) - prices
    loads, temperatures = columns.loads(others), columns.temperatures(others)
    if prices and not (loads or temperatures):
        return "price"
    if others and not (unit or temperatures) and _is_priced_above(table.silent(), others[0], loads):
        return "price"
    flows = others.without(columns.NO_FLOW, columns.NOT_ACTIVE, words.PERIOD)
    if flows.saying(words.GENERATED) and not flows.without(words.GENERATED, r"\b[ad]c\b"):
        return "solar" if loads or not temperatures else "weather"
    if unit or loads or not temperatures:
        return "load"
    if not (others - temperatures).without(words.WEATHER):
        return "weather"
    advice = "Name one with --column, or give --kind weather."
    raise table.error(f"several columns could be the series: {listed(others)}. {advice}")


def _is_priced_above(table: Table, column: Column, loads: Columns) -> bool:
    """Whether a title or a unit says price, where the columns' names are only those of markets."""
    if loads.where(lambda c: c.says(words.CONSUMED) or c.unit(words.LOAD_UNITS)):
        return False
    titles = " ".join(" ".join(row) for row in table.preamble if not any(map(is_number, row)))
    is_titled = words.says(titles, words.PRICE) and not words.says(titles, words.CONSUMED)
    is_titled = is_titled and unit_of(table, column, words.LOAD_UNITS, None) in (None, "MWh")
    return is_titled or bool(stated_unit(table, column, words.sure_price_unit))


def _is_irregular(table: Table, column: Column) -> bool:
    minutes = np.diff(rough_times(table, column).wall) // 60
    return 2 * len(np.unique(minutes[:200])) > len(minutes[:200])


def _has_stays(table: Table) -> bool:
    """Whether rows have a start and an end that are not a meter's back-to-back intervals."""
    times, stays = time_columns(table), duration_columns(table)
    starts, ends = for_role(times, words.ARRIVAL), for_role(times, words.DEPARTURE)
    if Columns(starts + ends).saying(words.ARRIVAL[0], words.DEPARTURE[0]):
        return True
    if not (starts and ends):
        # Whatever their names, two times in order are a stay, if they keep no meter's rhythm.
        unnamed = unnamed_times(table)
        pairs = product(starts.where(has_time) or unnamed, ends.where(has_time) or unnamed)
        if any(is_later(table, end, start) and _is_irregular(table, start) for start, end in pairs):
            return True
        # Else durations must vary, if there are enough rows to tell.
        has_few_rows = bool(starts) and len(starts[0].sample) < 4
        return bool(stays) and (len(set(stays[0].sample)) > 2 or has_few_rows)
    start, end = (found.avoiding("date|datum|dato")[0].sample for found in (starts, ends))
    # Several meters in one file repeat each interval.
    rows = [row for row, _ in groupby(zip(start, end, strict=False))]
    chained = sum(a[1] == b[0] or a[0] == b[1] for a, b in pairwise(rows))
    # Some meters close 00:00 to 00:15 at 00:14.
    closed = sum(bool(re.search(r":(14|29|44|59)\b", cell)) for _, cell in rows)
    return len(rows) < 3 or max(chained, closed) < 0.8 * (len(rows) - 1)
