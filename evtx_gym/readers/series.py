"""Series: load, solar power, air temperature and prices, from meters, weather files and markets.

Each `read_*` opens a file. `series_in` does the rest, on a table that is already open.
"""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, validated
from evtx_gym.readers.meters import columns
from evtx_gym.readers.meters.power import total_kw, unit_of_load
from evtx_gym.readers.meters.readings import read_readings
from evtx_gym.readers.meters.row_times import find_time, read_times
from evtx_gym.readers.meters.steps import DARK_SHARE, MISSING, as_series, on_steps
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.opening import read_table
from evtx_gym.readers.tables.quantities import read_numbers, stated_unit, unit_of
from evtx_gym.readers.tables.table import Column, Table, listed
from evtx_gym.readers.tables.time_columns import date_columns
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import checked_number

_COLDEST_C, _HOTTEST_C = -70, 60
# For each unit, what it shows at 0 °C, and how much of it makes one kelvin.
_TEMPERATURE_SCALES = {"C": (0, 1), "0.1C": (0, 10), "F": (32, 1.8), "K": (273.15, 1)}
_NO_TEMPERATURE_CODES = (999, 999.9, 9999, 9999.9)
_SET_DEGREES = "Set `unit` to C, 0.1C (tenths of a degree), F or K."
# NOAA's Integrated Surface Database: tenths of a degree, then a quality code. Times are in UTC.
_ISD_CELL = re.compile(r"([-+]\d{4}),([\dA-Z])")
_ISD_ERRONEOUS = "37"
_MAX_ADDER = 1e6
_MOST_PER_KWH = 2  # A usual price above it is in cents, or in a currency with small units.
_NO_PRICE_CODES = (-9999, -99999, 99999, -999999, 999999)  # Markets really reach -999 and 9999.


def read_load(path: str | os.PathLike[str], **hints: Any) -> pd.Series:
    """Read a load series from CSV, a workbook, JSON, Parquet, NEM12 or Green Button XML.

    Hints settle what the file leaves open, and always win. docs/files.md has the details.

    Args:
        path: The file.
        **hints: The columns `time` and `column`, which may be a sum such as "day + night - export";
            the `unit` (W, kW, MW, or Wh, kWh, MWh per interval); whether a `stamp` marks the
            "start" or "end" of its interval; whether the energy is a `cumulative` total; whether
            `blanks` are a "gap", "zero" or rows to "skip"; a row filter such as
            `where={"meter": "A"}`; and `date_order`, `swapped`, `year`, `timezone`,
            `file_timezone`, `sheet`, `table`, `encoding` and `decimal`. With `partial_days=True`,
            a day with a long gap stays, and lacks only the gap's steps.

    Returns:
        Each interval's mean power in kW, by its start on the site's clock. Short gaps are filled,
        and days with a long gap are absent. `attrs` has `step_hours`, `notes`, `dropped` (rows by
        reason), `filled_steps`, `days_left_out`, and `zone` as in `Sessions`.

    Raises:
        InputError: The file is unreadable or ambiguous. The message names the hint to give.
    """
    return _read("load", path, **hints)


def read_solar(path: str | os.PathLike[str], **hints: Any) -> pd.Series:
    """Read what solar panels generate, in kW, as positive numbers.

    It takes the hints of `read_load` and returns the same form. Nights without readings are zero.
    """
    return _read("solar", path, **hints)


def read_ambient(path: str | os.PathLike[str], **hints: Any) -> pd.Series:
    """Read air temperature in °C from an EPW file or a table.

    It takes the hints of `read_load`, with a `unit` of C, 0.1C, F or K, and returns the same form.
    """
    return _read("weather", path, **hints)


def read_price(
    path: str | os.PathLike[str], *, adder_per_kwh: float = 0, **hints: Any
) -> pd.Series:
    """Read the price of electricity, in the file's currency per kWh. It may be negative.

    Args:
        path: The file.
        adder_per_kwh: Fees and taxes, added to every price. In currency per kWh, never in cents.
        **hints: Those of `read_load`. The `unit` is "per kWh", "per MWh" or "cents per kWh", or
            the same with a currency, such as "EUR/MWh". It is needed unless the file states it.

    Returns:
        Each interval's price, in the form and with the `attrs` that `read_load` returns.

    Raises:
        InputError: The file is unreadable or ambiguous. The message names the hint to give.
    """
    adder = checked_number("adder_per_kwh", adder_per_kwh, -_MAX_ADDER, _MAX_ADDER)
    price = _read("price", path, **hints)
    if adder:
        price += adder
        price.attrs["notes"].append(f"{adder:g} per kWh is added to every price.")
    return price


def _read(kind: str, path: Any, /, partial_days: bool = False, **hints: Any) -> pd.Series:
    table = read_table(path, validated(SeriesHints, hints))
    table.partial_days = partial_days
    return series_in(table, kind)


def series_in(table: Table[SeriesHints], kind: str) -> pd.Series:
    """Read an open table as "load", "solar", "weather" or "price"."""
    read = {"load": _load_kw, "solar": _solar_kw, "weather": _ambient_c, "price": _price}[kind]
    trials = {"load": [columns.load_terms, _try_unit], "solar": [columns.solar_terms, _try_unit]}
    with table.asking_for_all(_try_times, *trials.get(kind, [])):
        find_time(table)
        series = read(table)
    series.attrs |= {"notes": table.notes, "dropped": table.dropped, "zone": table.zone}
    return series


def _load_kw(table: Table[SeriesHints]) -> pd.Series:
    """Read the load in kW, positive where it is drawn."""
    load_kw = total_kw(table, terms := columns.load_terms(table), "load")
    is_signed = (table.hints.column or "").lstrip().startswith(("+", "-"))
    if len(terms) == 1 and not is_signed and _has_wrong_sign(table, terms[0].column, load_kw):
        return 0 - load_kw  # Unlike a plain minus, this leaves no -0.0.
    return load_kw


def _has_wrong_sign(table: Table, column: Column, kw: pd.Series) -> bool:
    """Whether a lone column is consumption with a minus, or sun without one. If unclear, ask."""
    is_generated, is_consumed = column.says(words.FED_IN), column.says(words.CONSUMED, words.TARIFF)
    at_night = kw[(kw.index.hour + 1) % 24 < 4]
    signs = f"Set `column` to {'+' + column.name!r} to keep its sign, or to {'-' + column.name!r}."
    night_kw = at_night.median() if len(at_night) else kw.median()
    if night_kw < -DARK_SHARE * kw.abs().max() and not column.says(words.FED_IN, words.REGISTER):
        if not (is_consumed and kw.max() <= 0):
            raise table.error(f"{column!r} is negative at night, when no sun feeds in. {signs}")
        table.note(f"{column!r} is consumption with a minus sign, which is left out.")
        return True
    is_dark = _night_share(kw) <= DARK_SHARE
    # Nearly all of the sun's energy comes within six hours of noon.
    by_day = kw[(kw.index.hour >= 7) & (kw.index.hour < 19)].sum() > 0.85 * kw.sum()
    if is_consumed or kw.sum() <= 0 or not (is_generated or (is_dark and by_day)):
        return False
    if is_generated and is_dark and not table.hints.column:
        table.note(f"{column!r} is generated or fed in, so it is read as negative load (assumed).")
        return True
    table.doubt(f"{column!r} may be solar power, and not consumption. {signs}", "column")
    return False


def _try_times(table: Table) -> None:
    """Read only the times, to find what hints they need."""
    if not table.time:
        find_time(table)
    read_times(table, np.full(len(table), np.nan))


def _try_unit(table: Table) -> None:
    """Read only a unit, to find whether it needs a hint. One column that has it is enough."""
    found = columns.loads(measures := columns.measures(table)) or measures
    if found and not found.where(lambda column: column.unit(words.LOAD_UNITS)):
        unit_of_load(table, found[0])


def _solar_kw(table: Table[SeriesHints]) -> pd.Series:
    """Read the solar power in kW, as positive numbers whatever its sign in the file."""
    solar_kw = total_kw(table, columns.solar_terms(table), "solar")
    solar_kw = solar_kw if solar_kw.sum() >= 0 else 0 - solar_kw
    if solar_kw.min() < -DARK_SHARE * solar_kw.max():
        problem = f"it falls to {solar_kw.min():,.4g} kW, as a net meter does"
        table.doubt(f"{problem}. If you name its `column`, that is read as 0.", "column")
    if _night_share(solar_kw) > 5 * DARK_SHARE and table.zone != "UTC":  # UTC has its own warning.
        table.doubt("there is power at midnight. Check `timezone`, or name the `column`.", "column")
    return solar_kw.clip(lower=0)  # An inverter draws a little while it waits.


def _night_share(power_kw: pd.Series) -> float:
    """The most power from 23:00 to 03:00, as a share of the peak. NaN if either is unknown."""
    sizes = power_kw.abs()
    return sizes[(sizes.index.hour + 1) % 24 < 4].max() / (sizes.max() or np.nan)


def _ambient_c(table: Table[SeriesHints]) -> pd.Series:
    """Read the air temperature in °C. Without a unit it is °C, if its values fit that."""
    measures = columns.measures(table)
    # Without a column that says temperature, take one that says neither weather nor energy.
    unnamed = measures.without(words.WEATHER, words.LOAD, "wh?$")
    column = table.choose(columns.temperatures(measures) or unnamed, "the temperature", "column")
    if is_isd := column.holds(_ISD_CELL.fullmatch):
        column = table.put(column.name, column.map(_isd_value, object), column)
        table.preamble.append(["time zone", "UTC"])
    stated = unit_of(table, column, words.DEGREES, table.hints.unit) or ("0.1C" if is_isd else None)
    unit, values = stated or "C", read_numbers(table, column)
    values[np.isin(np.abs(values), _NO_TEMPERATURE_CODES)] = np.nan
    at_freezing, per_kelvin = _TEMPERATURE_SCALES[unit]
    celsius = (values - at_freezing) / per_kelvin
    shown = "tenths of °C" if unit == "0.1C" else f"°{unit}"
    too_hot = (celsius > (_HOTTEST_C if stated else 50)) & ~np.isin(values, [99, 99.9])
    if too_hot.sum() > max(1, len(values) / 100):
        problem = f"{column!r} reaches {np.nanmax(values):g}, too hot for air in {shown}."
        if not table.hints.unit:
            raise table.error(f"{problem} {_SET_DEGREES}")
        table.warn(f"{problem} Such values are dropped.")
    assumed = "" if stated else " (assumed: the file names no unit)"
    table.note(f"Temperature is {column!r}, in {shown}{assumed}.")
    is_possible = (celsius >= _COLDEST_C) & (celsius <= _HOTTEST_C)
    series = _level_series(table, np.where(is_possible, celsius, np.nan), "ambient_c")
    if not stated and not (values % 1 > 0).any() and len(series) >= 12:
        _refuse_tenths(table, column, series, values)
    return series


def _isd_value(cell: str) -> str:
    match = _ISD_CELL.fullmatch(cell)
    return match[1] if match and match[2] not in _ISD_ERRONEOUS else ""


def _refuse_tenths(table: Table, column: Column, series: pd.Series, values: Array) -> None:
    """Refuse whole numbers that change too fast for degrees, as tenths in a cold month do."""
    hours = series.attrs["step_hours"]
    hourly_change = series.diff(max(1, round(1 / hours))).abs().median() / max(1, hours)
    daily_range = series.groupby(series.index.date).agg(np.ptp).median()
    too_cold = ((values < _COLDEST_C) & ~np.isin(values, [-99, -99.9])).sum() > 1
    if hourly_change > 1 or daily_range > 28 or too_cold:
        problem = "has whole numbers without a unit, which swing too much for degrees"
        raise table.error(f"{column!r} {problem} and may be tenths. {_SET_DEGREES}")


def _price(table: Table[SeriesHints]) -> pd.Series:
    """Read the price per kWh. Its unit is never guessed, since a guess could be off by 1,000."""
    numbers = columns.amounts(table.columns - table.time - date_columns(table))
    # Without a column that says price, take one that says nothing else, such as a market's name.
    unnamed = numbers.without(words.NOT_A_MEASURE, words.LOAD, "wh?$")
    column = table.choose(columns.prices(numbers) or unnamed, "the price", hint="column")
    values = read_numbers(table, Column(column.name, columns.MONEY_IN_CELL.sub("", column.text)))
    values[np.isin(values, _NO_PRICE_CODES)] = np.nan
    typical = pd.Series(values).abs().median()

    def unit_in(label: str) -> str | None:
        # Anywhere but in the name, a bare kWh is the unit of the consumption beside the price.
        unit = (words.price_unit_in if label == column.name else words.sure_price_unit)(label)
        has_currency = words.says(label, words.CURRENCY) or re.search("[€$£¥]", label)
        if unit == "per kWh" and typical > _MOST_PER_KWH and not has_currency:
            problem = f"{column!r} is about {typical:g} per kWh and names no currency, so it could"
            raise table.error(f"{problem} be in cents. Set `unit` to 'cents per kWh' or 'per kWh'.")
        return unit

    unit = table.hints.unit or stated_unit(table, column, unit_in)
    unit = f"per {unit}" if unit in ("kWh", "MWh") else unit
    if unit not in words.PRICE_PER_KWH:
        cause = f"{unit} is no unit of a price" if unit else f"{column!r} names no clear unit"
        raise table.error(f"{cause}. Set `unit` to one of {listed(words.PRICE_PER_KWH)}.")
    table.note(f"Price is {column!r}, {unit.replace('cents', 'in cents')}.")
    return _level_series(table, values * words.PRICE_PER_KWH[unit], "price_per_kwh")


def _level_series(table: Table[SeriesHints], values: Array, name: str) -> pd.Series:
    """Put each row's temperature or price on regular steps. Unlike energy, these do not add up."""
    for hint in ("cumulative", "blanks"):
        if getattr(table.hints, hint):
            raise table.error(f"`{hint}` is only for load and solar. Leave it out.")
    times = read_times(table, values)
    table.count_dropped(MISSING, (np.isnan(values) & ~np.isnan(times.seconds)).sum())
    readings = read_readings(table, times, values)
    steps = on_steps(table, readings, are_ends=times.are_ends, is_energy=False)
    return as_series(table, steps._replace(zone=times.zone), name)
