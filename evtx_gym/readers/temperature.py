"""Air temperature: its column, and its unit."""

import re

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint
from evtx_gym.readers.load.columns import measure_columns
from evtx_gym.readers.meters.levels import level_series
from evtx_gym.readers.meters.row_times import time_source
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.quantities import read_numbers, series_unit
from evtx_gym.readers.tables.table import Table

_AIR_RANGE_C = (-70, 60)
_NO_READING = (999, 999.9, 9999, 9999.9)
_SET_UNIT = f"Set {hint('unit')} to C, 0.1C (tenths of a degree), F or K."
# NOAA's Integrated Surface Database: tenths of a degree, then a quality code. Times are in UTC.
_ISD_CELL = re.compile(r"([-+]\d{4}),([\dA-Z])")
_ISD_ERRONEOUS = "37"
_LEAST_READINGS = 12  # To judge their changes.


def ambient_in(table: Table, hints: SeriesHints) -> pd.Series:
    """The air temperature in a table that is already open."""
    source = time_source(table)
    name = _column(table, hints, source)
    is_isd = _unpack_isd(table, name)
    stated = series_unit(table, hints.unit, name, headers.DEGREES) or ("0.1C" if is_isd else None)
    unit = stated or "C"
    values = read_numbers(table, name)
    values[np.isin(np.abs(values), _NO_READING)] = np.nan
    celsius = {"C": values, "0.1C": values / 10, "F": (values - 32) / 1.8, "K": values - 273.15}[
        unit
    ]
    possible = (celsius >= _AIR_RANGE_C[0]) & (celsius <= _AIR_RANGE_C[1])
    shown = "tenths of °C" if unit == "0.1C" else f"°{unit}"
    too_hot = (celsius > (_AIR_RANGE_C[1] if stated else 50)) & ~np.isin(values, [99, 99.9])
    if too_hot.sum() > max(1, len(values) / 100):
        problem = f"{name!r} reaches {np.nanmax(values):g}, which is no air temperature in {shown}."
        if not hints.unit:
            raise table.error(f"{problem} {_SET_UNIT}")
        table.notes.append(f"Warning: {problem} Such values are dropped.")
    assumed = "" if stated else " (assumed: the file names no unit)"
    table.notes.append(f"Temperature is {name!r}, in {shown}{assumed}.")
    series = level_series(table, hints, source, np.where(possible, celsius, np.nan), "ambient_c")
    if not stated and not (values % 1 > 0).any():
        _require_whole_degrees(table, name, series, values)
    return series


def temperature_columns(names: list[str]) -> list[str]:
    """The best names for the air temperature."""
    air = [name for name in names if not headers.says(name, headers.NOT_AIR)]
    in_degrees = [name for name in air if headers.unit_in(name, ("C", "F"))]
    return headers.best_named(air, headers.TEMPERATURE) or in_degrees


def _column(table: Table, hints: SeriesHints, source: list[str]) -> str:
    if given := hints.column or table.value_column:
        return table.named(given, "column")
    candidates = [name for name in measure_columns(table) if name not in source]
    unnamed = [n for n in candidates if not headers.says(n, headers.WEATHER, headers.LOAD, "wh?$")]
    return table.only(temperature_columns(candidates) or unnamed, "the temperature", "column")


def _unpack_isd(table: Table, name: str) -> bool:
    if not table.holds(name, lambda cell: bool(_ISD_CELL.fullmatch(cell))):
        return False
    cells = map(_ISD_CELL.fullmatch, table.cells(name))
    table.columns[name] = "\0".join(c[1] if c and c[2] not in _ISD_ERRONEOUS else "" for c in cells)
    table.preamble.append(["time zone", "UTC"])
    return True


def _require_whole_degrees(table: Table, name: str, series: pd.Series, values: np.ndarray) -> None:
    """Tenths in a cold month pass for degrees, but they change ten times as fast."""
    if len(series) < _LEAST_READINGS:
        return
    hours = series.attrs["step_hours"]
    hourly_change = series.diff(max(1, round(1 / hours))).abs().median() / max(1, hours)
    daily_range = series.groupby(series.index.date).agg(np.ptp).median()
    too_cold = ((values < _AIR_RANGE_C[0]) & ~np.isin(values, [-99, -99.9])).sum() > 1
    if hourly_change > 2.5 or daily_range > 28 or too_cold:
        raise table.error(
            f"{name!r} has whole numbers without a unit, which swing too much for degrees and "
            f"may be tenths. {_SET_UNIT}"
        )
    if hourly_change > 1:
        table.notes.append(f"Warning: {name!r} could be in tenths of a degree. {_SET_UNIT}")
