"""Prices of electricity from a market's or a supplier's export."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint, validated
from evtx_gym.readers.meters.levels import level_series
from evtx_gym.readers.meters.row_times import time_source
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.opening import read_table
from evtx_gym.readers.tables.preamble import unit_above
from evtx_gym.readers.tables.quantities import read_numbers
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.readers.times.time_columns import date_columns
from evtx_gym.support.errors import checked_number

_MAX_ADDER = 1e6
_MOST_PER_KWH = 2  # A usual price above it is in cents, or in a currency with small units.
_NO_PRICE_CODES = (-9999, -99999, 99999, -999999, 999999)  # Markets really reach -999 and 9999.
_CURRENCY = r"[€$£¥]|\b(eur|euros?|usd|gbp|chf|[nsd][oek]k|kr|pln|czk|huf|[ac][ua]d|nzd|jpy|inr)\b"
_SIGN_IN_CELL = re.compile(r"[€$£¥] ?| [€$£¥]")
_CHOICES = "'per kWh', 'per MWh' or 'cents per kWh'"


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
    checked = validated(SeriesHints, hints)
    price = price_in(read_table(path, checked), checked)
    if adder:
        price += adder
        price.attrs["notes"].append(f"{adder:g} per kWh is added to every price.")
    return price


def price_in(table: Table, hints: SeriesHints) -> pd.Series:
    """The price in a table that is already open."""
    source = time_source(table)
    table.columns = {name: _SIGN_IN_CELL.sub("", text) for name, text in table.columns.items()}
    if given := hints.column or table.value_column:
        name = table.named(given, "column")
    else:
        numeric = [n for n in table.numeric_columns() if n not in source + date_columns(table)]
        others = [n for n in numeric if not headers.says(n, headers.NOT_A_MEASURE)]
        unnamed = [n for n in others if not headers.says(n, headers.LOAD, "wh?$")]
        name = table.only(price_columns(numeric) or unnamed, "the price", "column")
    values = read_numbers(table, name)
    values[np.isin(values, _NO_PRICE_CODES)] = np.nan
    unit = _hinted_unit(table, hints.unit) if hints.unit else _stated_unit(table, name, values)
    table.notes.append(f"Price is {name!r}, {'in ' * unit.startswith('cents')}{unit}.")
    per_kwh = values * headers.PRICE_PER_KWH[unit]
    return level_series(table, hints, source, per_kwh, "price_per_kwh")


def price_columns(names: list[str]) -> list[str]:
    """The names that say price, or money per energy. A cost is a price times an amount."""
    return [
        name
        for name in names
        if (
            headers.says(name, headers.PRICE)
            or (headers.says(name, headers.MONEY) and headers.price_unit_in(name))
        )
        and (headers.price_unit_in(name) or not headers.says(name, "cost|kosten|amount|betrag"))
        and not headers.says(name, r"co ?2|carbon|\bgas\b")
    ]


def _if_price_unit(label: str) -> str | None:
    return label if headers.says(label, headers.PRICE) and headers.price_unit_in(label) else None


def _hinted_unit(table: Table, given: str) -> str:
    unit = f"per {given}" if given in ("kWh", "MWh") else given
    if unit not in headers.PRICE_PER_KWH:
        raise table.error(f"{hint('unit')} of a price must be {_CHOICES}, not {given}.")
    return unit


def _stated_unit(table: Table, name: str, values: np.ndarray) -> str:
    labels = {name}
    if not headers.price_unit_in(name):
        columns = [n for n in table.columns if headers.says(n, headers.UNIT, "^price unit$")]
        cells = {cell for column in columns for cell in table.cells(column)}
        # A bare kWh in such a column is the unit of the consumption beside the price.
        labels = {cell for cell in cells if headers.says(cell, headers.PRICE)}
    if not labels and (above := unit_above(table, name, _if_price_unit)):
        labels = {above}
    units = {unit for label in labels if (unit := headers.price_unit_in(label))}
    if len(units) > 1:
        raise table.error(
            f"{name!r} mixes the units {listed(sorted(units))}. "
            f"Convert them to one, or keep the rows of one with {hint('where')}."
        )
    if not units:
        raise table.error(f"{name!r} names no unit. Set {hint('unit')} to {_CHOICES}.")
    unit = units.pop()
    typical = pd.Series(values).abs().median()
    has_currency = re.search(_CURRENCY, " ".join(labels).replace("_", " "), re.IGNORECASE)
    if unit == "per kWh" and typical > _MOST_PER_KWH and not has_currency:
        raise table.error(
            f"{name!r} is about {typical:g} per kWh and names no currency, so it could be in "
            f"cents. Set {hint('unit')} to 'cents per kWh' or 'per kWh'."
        )
    return unit
