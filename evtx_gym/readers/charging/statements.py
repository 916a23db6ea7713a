"""What each driver stated on arrival: when they would leave, and the energy they wanted."""

import re
from collections.abc import Callable
from dataclasses import replace
from email.utils import parsedate
from functools import partial

import numpy as np

from evtx_gym.readers.charging.stays import FIRST_YEAR, MAX_STAY_DAYS, Arrivals
from evtx_gym.readers.hints import SessionHints, hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_blank, is_clock
from evtx_gym.readers.tables.quantities import read_numbers, read_seconds, stated_unit
from evtx_gym.readers.tables.table import Table
from evtx_gym.readers.times.stamps import DAY, read_stamps
from evtx_gym.readers.times.time_columns import clock_columns, date_columns, hinted_source
from evtx_gym.support.errors import InputError

MAX_ENERGY_KWH = 2000  # More than a truck's battery.

_CLAIMED = r"^(is |was )?claimed$|^has (user ?inputs?|statement)$"
_YES = {"true", "t", "yes", "y", "1", "1.0", "wahr", "ja", "waar", "vrai", "oui"}
_NO = {"false", "f", "no", "n", "0", "0.0", "falsch", "nein", "nee", "nei", "onwaar", "faux", "non"}
_ENTRY = re.compile(r"\{[^{}]*\}")
_FIELD = re.compile(r"""["'](\w+)["']\s*:\s*(?:["']([^"']*)|([^,}]*))""")


def read_statements(
    table: Table, hints: SessionHints, arrivals: Arrivals, energy_unit: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's stated stay in seconds and stated energy in kWh, NaN where there is none."""
    _unpack_user_inputs(table)
    stay = _read(
        table, "stated_departure", _departure_columns, partial(_stay, table, hints, arrivals)
    )
    kwh = _read(table, "stated_energy", _energy_columns, partial(_kwh, table, energy_unit))
    if not hints.claimed and np.isnan(stay).all() and np.isnan(kwh).all():
        return stay, kwh
    claimed = _claimed(table, hints)
    for what, values, most in (
        ("departures before the arrival or over a year after it", stay, MAX_STAY_DAYS * DAY),
        (f"energies of zero or less or over {MAX_ENERGY_KWH} kWh", kwh, MAX_ENERGY_KWH),
    ):
        values[~claimed] = np.nan
        impossible = (values <= 0) | (values > most)
        if impossible.any():
            table.notes.append(f"Stated {what} count as not stated: {impossible.sum():,}.")
        values[impossible] = np.nan
    return stay, kwh


def _read(
    table: Table,
    hint_name: str,
    find: Callable[[Table], list[str]],
    read: Callable[[str], np.ndarray],
) -> np.ndarray:
    """A statement's values. Unless a hint asks for it, an unclear one leaves the file readable."""
    if given := getattr(table.hints, hint_name):
        return read(given)
    if names := find(table):
        try:
            return read(table.only(names, f"the {hint_name.replace('_', ' ')}", hint_name))
        except InputError as error:
            cause = str(error).removeprefix(table.source).lstrip(":, ")
            table.notes.append(f"Warning: no {hint_name.replace('_', ' ')} was read: {cause}")
    return np.full(len(table), np.nan)


def _unpack_user_inputs(table: Table) -> None:
    """Give the first of each ACN-Data driver's entries columns of its own.

    Later entries are corrections, which a controller did not have when the EV arrived.
    """
    name = next((name for name in table.columns if headers.says(name, "^user inputs$")), None)
    if name is None:
        return
    first = [min(_entries(cell), key=_entered_at, default={}) for cell in table.cells(name)]
    for key in ("requestedDeparture", "minutesAvailable", "kWhRequested"):
        table.columns[f"{name}.{key}"] = "\0".join(entry.get(key, "") for entry in first)
    if any(first):
        table.notes.append(f"Of each driver's {name!r}, the first is read, not later changes.")


def _entries(cell: str) -> list[dict[str, str]]:
    """A list of records, as JSON writes it or as pandas leaves it in a CSV."""
    return [
        {key: quoted or bare.strip() for key, quoted, bare in _FIELD.findall(entry)}
        for entry in _ENTRY.findall(cell)
    ]


def _entered_at(entry: dict[str, str]) -> tuple[bool, tuple[int, ...], str]:
    time = entry.get("modifiedAt", "")
    return is_blank(time), parsedate(time) or (), time


def _departure_columns(table: Table) -> list[str]:
    stated = [name for name in table.columns if headers.says(name, headers.STATED, "available")]
    if not stated:
        return []
    times = [name for name in date_columns(table) + clock_columns(table) if name in stated]
    stays = [
        name
        for name in stated
        if headers.says(name, r"stay|dwell|park|(minutes|hours) available") and table.sample(name)
    ]
    ends = [name for name in times if not headers.says(name, headers.CHARGING)]
    return headers.best_named(ends, headers.DEPARTURE) or stays


def _energy_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.numeric_columns()
        if headers.says(name, headers.STATED)
        and (headers.unit_in(name, headers.ENERGY_KWH) or headers.says(name, "energ"))
        and not headers.says(name, headers.MONEY, r"\bper\b|\bsoc\b|capacit|deliver|saving")
    ]


def _stay(table: Table, hints: SessionHints, arrivals: Arrivals, given: str) -> np.ndarray:
    source = hinted_source(table, given, "stated_departure")
    name, quiet = source[0], replace(table, notes=[])
    time_of_day = table.holds(name, is_clock) and not headers.says(name, r"stay|dwell|park|dur")
    if time_of_day:
        source = [arrivals.sources[0][0], name]
    if time_of_day or name in date_columns(table):
        stamps = read_stamps(quiet, [*arrivals.sources, source], FIRST_YEAR)[-1]
        stamps.wall += DAY * (time_of_day & (stamps.wall <= arrivals.wall))
        seconds = arrivals.seconds_until(table, source, stamps)
    else:
        unit = headers.unit_in(name, headers.DURATION_SECONDS) or hints.duration_unit
        seconds = read_seconds(quiet, name, unit)
    table.notes.append(f"The stated departure is from {given!r}.")
    return seconds


def _kwh(table: Table, energy_unit: str, given: str) -> np.ndarray:
    name = table.named(given, "stated_energy")
    unit = stated_unit(table, name, headers.ENERGY_KWH) or energy_unit
    values = read_numbers(table, name) * headers.ENERGY_KWH[unit]
    table.notes.append(f"The stated energy is {name!r}, in {unit}.")
    return values


def _claimed(table: Table, hints: SessionHints) -> np.ndarray:
    """The rows whose driver made a statement. Some exports fill the others with the truth."""
    found = (name for name in table.columns if headers.says(name, _CLAIMED))
    name = table.named(hints.claimed, "claimed") if hints.claimed else next(found, None)
    if name is None:
        return np.ones(len(table), dtype=bool)
    cells = [cell.lower() for cell in table.cells(name)]
    if odd := [cell for cell in set(cells) - _YES - _NO if not is_blank(cell)]:
        problem = f"{min(odd)[:60]!r} in {name!r} is neither true nor false"
        if hints.claimed:
            raise table.error(f"{problem}. Check {hint('claimed')}.", cells.index(min(odd)))
        table.notes.append(f"Warning: {problem}, and is taken as false.")
    table.notes.append(f"Only rows where {name!r} is true have a statement.")
    return np.array([cell in _YES for cell in cells])
