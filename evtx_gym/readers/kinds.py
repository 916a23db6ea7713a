"""Whether a table holds charging sessions, load, weather or prices."""

import re
from itertools import groupby, pairwise
from typing import Any

from evtx_gym.readers.charging.stays import duration_columns
from evtx_gym.readers.hints import FileHints, SeriesHints, SessionHints, validated
from evtx_gym.readers.load.columns import load_columns, measure_columns
from evtx_gym.readers.prices import price_columns
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.readers.temperature import temperature_columns
from evtx_gym.readers.times.calendars import add_missing_year
from evtx_gym.readers.times.time_columns import clock_columns, date_columns, for_role

KINDS = ("sessions", "load", "weather", "price")


def kind_of(table: Table, hints: dict[str, Any]) -> str:
    """One of `KINDS`, from the hints that were given or else from the columns."""
    add_missing_year(table)
    telling = set(hints) - set(FileHints.model_fields)
    if telling & set(SessionHints.model_fields) or (not telling and _has_stays(table)):
        return "sessions"
    unit = validated(SeriesHints, hints).unit
    if unit in headers.DEGREES or unit in headers.PRICE_PER_KWH:
        return "weather" if unit in headers.DEGREES else "price"
    chosen = [name] if (name := table.find(hints.get("column", ""))) else []
    if "column" in hints and not chosen:  # Only load can be a sum of columns.
        return "load"
    names = chosen or measure_columns(table)
    prices = price_columns(chosen or table.numeric_columns())
    measures = [name for name in names if name not in prices]
    if prices and not (load_columns(measures) or temperature_columns(measures)):
        return "price"
    if unit:
        return "load"
    if load_columns(names) or not temperature_columns(names):
        return "load"
    others = [name for name in names if name not in temperature_columns(names)]
    if all(headers.says(name, headers.WEATHER) for name in others):
        return "weather"
    raise table.error(
        f"several columns could be the series: {listed(names)}. "
        "Name one with --column, or give --kind weather."
    )


def _has_stays(table: Table) -> bool:
    """Whether rows have a start and an end that are not a meter's back-to-back intervals."""
    times = date_columns(table) + clock_columns(table)
    starts, ends = for_role(times, headers.ARRIVAL), for_role(times, headers.DEPARTURE)
    if any(headers.says(name, headers.ARRIVAL[0], headers.DEPARTURE[0]) for name in starts + ends):
        return True
    if not (starts and (ends or duration_columns(table))):
        stays = duration_columns(table)
        return bool(stays) and len(set(table.sample(stays[0]))) > 2
    start = table.sample(headers.preferring(starts, "date|datum|dato", wanted=False)[0])
    if not ends:
        return len(set(table.sample(duration_columns(table)[0]))) > 2 or len(start) < 4
    end = table.sample(headers.preferring(ends, "date|datum|dato", wanted=False)[0])
    # Several meters in one file repeat each interval.
    rows = [row for row, _ in groupby(zip(start, end, strict=False))]
    chained = sum(a[1] == b[0] or a[0] == b[1] for a, b in pairwise(rows))
    # Some meters close 00:00 to 00:15 at 00:14.
    closed = sum(bool(re.search(r":(14|29|44|59)\b", cell)) for _, cell in rows)
    return len(rows) < 3 or max(chained, closed) < 0.8 * (len(rows) - 1)
