"""Load and ambient temperature from meter exports and weather files."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint, validated
from evtx_gym.readers.meters.intervals import as_series, on_grid
from evtx_gym.readers.meters.readings import read_readings, time_source
from evtx_gym.readers.meters.registers import is_register, register_on_grid
from evtx_gym.readers.meters.reshape import join_date_parts, unpivot_days
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.quantities import read_numbers, stated_unit
from evtx_gym.readers.tables.table import Table, read_table
from evtx_gym.readers.tables.time_columns import date_columns

_LOAD_UNITS = headers.POWER_KW | headers.ENERGY_KWH
_AIR_RANGE_C = (-70, 60)
# What loggers write for "no reading": a row of nines, or the largest integer they have.
_SENTINELS = [
    *(10.0**digits - part for digits in range(2, 11) for part in (1, 0.1, 0.01, 0.001)),
    *(2.0**bits - part for bits in (15, 16, 31, 32) for part in (0, 1)),
]


def read_load(path: str | os.PathLike[str], **hints: Any) -> pd.Series:
    """Read a load series from CSV, TSV, xlsx or JSON, also gzipped.

    Hints settle what the file leaves open, and always win. docs/files.md has the details.

    Args:
        path: The file.
        **hints: The columns `time` and `column`; the `unit` (W, kW, MW, or Wh, kWh, MWh per
            interval); whether a `stamp` marks the "start" or "end" of its interval; whether the
            energy is a `cumulative` total; a row filter such as `where={"meter": "A"}`; and
            `date_order`, `timezone`, `file_timezone`, `sheet`, `encoding` and `decimal`.

    Returns:
        Each interval's mean power in kW, by its start on the site's clock. Short gaps are filled,
        and days with a long gap are absent. `attrs` has `step_hours`, `notes`, `dropped` (rows by
        reason), `filled_steps` and `days_left_out`.

    Raises:
        InputError: The file is unreadable or ambiguous. The message names the hint to give.
    """
    checked = validated(SeriesHints, hints)
    return load_in(read_table(path, checked), checked)


def read_ambient(path: str | os.PathLike[str], **hints: Any) -> pd.Series:
    """Read air temperature in °C from an EPW file or a table.

    It takes the hints of `read_load`, with a `unit` of C, F or K, and returns the same form.
    """
    checked = validated(SeriesHints, hints)
    return ambient_in(read_table(path, checked), checked)


def load_in(table: Table, hints: SeriesHints) -> pd.Series:
    """The load in a table that is already open."""
    unpivot_days(table)
    join_date_parts(table)
    source = time_source(table)
    candidates = [n for n in measure_columns(table) if n not in source]
    name = _column(table, hints, load_columns(candidates) or candidates, "the load")
    unit = _unit(table, hints, name, _LOAD_UNITS)
    if unit is None:
        raise table.error(
            f"{name!r} names no unit. Set {hint('unit')} to W, kW or MW if it is power, "
            "or to Wh, kWh or MWh if it is energy."
        )
    is_energy = unit in headers.ENERGY_KWH
    if hints.cumulative and not is_energy:
        raise table.error(
            f"{hint('cumulative')} needs a unit of energy, but {name!r} is in {unit}."
        )
    values = _without_sentinels(read_numbers(table, name)) * _LOAD_UNITS[unit]
    readings = read_readings(table, hints, source, values)
    cumulative = hints.cumulative
    if cumulative is None:
        cumulative = is_energy and is_register(table, name, readings.values)
    meaning = ", a running total" if cumulative else " per interval" if is_energy else ""
    table.notes.append(f"Load is {name!r}, in {unit}{meaning}.")
    if (values < 0).any() and not (values > 0).any():
        table.notes.append("Warning: every value is negative, which is read as feeding in.")
    if cumulative:
        grid = register_on_grid(table, readings)
    else:
        grid = on_grid(table, readings, per_interval=is_energy)
    return as_series(table, grid, readings, "load_kw")


def ambient_in(table: Table, hints: SeriesHints) -> pd.Series:
    """The air temperature in a table that is already open."""
    if hints.cumulative:
        raise table.error(f"{hint('cumulative')} is for energy, not for temperature.")
    join_date_parts(table)
    source = time_source(table)
    candidates = [n for n in measure_columns(table) if n not in source]
    unnamed = [n for n in candidates if not headers.says(n, headers.WEATHER, headers.LOAD, "wh?$")]
    name = _column(table, hints, temperature_columns(candidates) or unnamed, "the temperature")
    stated = _unit(table, hints, name, headers.DEGREES)
    unit = stated or "C"
    values = read_numbers(table, name)
    values[np.isin(np.abs(values), [999, 999.9, 9999, 9999.9])] = np.nan
    celsius = {"C": values, "F": (values - 32) / 1.8, "K": values - 273.15}[unit]
    possible = (celsius >= _AIR_RANGE_C[0]) & (celsius <= _AIR_RANGE_C[1])
    too_hot = (celsius > (_AIR_RANGE_C[1] if stated else 50)) & ~np.isin(values, [99, 99.9])
    if not hints.unit and too_hot.sum() > max(1, len(values) / 100):
        raise table.error(
            f"{name!r} reaches {np.nanmax(values):g}, which is no air temperature in °{unit}. "
            f"Set {hint('unit')} to C, F or K."
        )
    assumed = "" if stated else " (assumed: the file names no unit)"
    table.notes.append(f"Temperature is {name!r}, in °{unit}{assumed}.")
    readings = read_readings(table, hints, source, np.where(possible, celsius, np.nan))
    return as_series(table, on_grid(table, readings, per_interval=False), readings, "ambient_c")


def measure_columns(table: Table) -> list[str]:
    """The columns of numbers that are neither times, labels nor prices."""
    dates = date_columns(table)
    return [
        name
        for name in table.numeric_columns()
        if name not in dates
        and (headers.unit_in(name, _LOAD_UNITS) or not headers.says(name, headers.NOT_A_MEASURE))
        and not headers.says(name, headers.MONEY)
    ]


def load_columns(names: list[str]) -> list[str]:
    """The names that say load, or a unit of it."""
    return [
        name
        for name in names
        if (headers.says(name, headers.LOAD) or headers.unit_in(name, _LOAD_UNITS))
        and not headers.says(name, r"reactive|blind|varh?\b|factor|apparent|co ?2")
    ]


def temperature_columns(names: list[str]) -> list[str]:
    """The best names for the air temperature."""
    air = [name for name in names if not headers.says(name, headers.NOT_AIR)]
    in_degrees = [name for name in air if headers.unit_in(name, ("C", "F"))]
    return headers.best_named(air, headers.TEMPERATURE) or in_degrees


def _column(table: Table, hints: SeriesHints, candidates: list[str], what: str) -> str:
    if hints.column:
        return table.named(hints.column, "column")
    return table.only(candidates, what, "column")


def _unit(table: Table, hints: SeriesHints, name: str, units: Iterable[str]) -> str | None:
    if hints.unit and hints.unit not in units:
        raise table.error(f"{hint('unit')} must be one of {', '.join(units)}, not {hints.unit}.")
    return hints.unit or stated_unit(table, name, units)


def _without_sentinels(values: np.ndarray) -> np.ndarray:
    """NaN for codes such as -9999 that lie far outside the other values, and for wild values."""
    size = np.abs(values)
    coded = np.isin(size.round(3), np.round(_SENTINELS, 3))
    others = values[~coded & ~np.isnan(values) & (values != 0)]
    if not len(others):
        return values
    high = np.quantile(np.abs(others), 0.999, method="lower")
    far = (size > 2 * high) | ((values < 0) & (others.min() > 0))
    return np.where((coded & far) | (size > 1000 * high), np.nan, values)
