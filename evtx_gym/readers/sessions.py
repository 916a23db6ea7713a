"""Charging sessions from an operator's export: their energy and power, and which are usable."""

import os
import re
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SessionHints, validated
from evtx_gym.readers.stays import (
    MAX_ENERGY_KWH,
    MAX_STAY_SECONDS,
    read_statements,
    read_stays,
    try_departure,
)
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_number
from evtx_gym.readers.tables.opening import read_table
from evtx_gym.readers.tables.quantities import numbers_or_nan, read_numbers, unit_of
from evtx_gym.readers.tables.table import Column, Columns, Table, listed
from evtx_gym.readers.tables.time_columns import date_columns
from evtx_gym.support.arrays import Array

MAX_POWER_KW = 2000
# What the median session of a site can be. Beyond it, the unit is wrong.
_LEAST_KWH, _MOST_KWH = 0.1, 400
_LEAST_KW, _MOST_KW = 0.5, 500
_OTHER_UNIT = re.compile(r"(?i)%|[(\[] ?(km|mi|miles|kg|g|l|a|v|h|min|s) ?[)\]]|[_ ]pct$")
_NO_ENERGY = r"\bid\b|range|reichweite|percent|share|anteil|odomet|kilomet|mile|\bkm\b"
_BEFORE = rf"{words.ARRIVAL[1]}|arriv|initial|before|first"
_AFTER = r"\b(end|stop)|(end|ende|stop)\b|eind|slut|\bfin|after|^last "
_IDENTIFIER = r"\b(id|uuid|pk|nr|evse|charger|connector|rfid)\b"
# Each reads one part of a file alone, to find what else a refused file needs.
_TRIALS = (
    try_departure,
    lambda table: _read_energy(table, np.full(len(table), np.nan)),
    lambda table: _read_power(table, "Wh"),
)
_ASSUMED = " (assumed: the file names no unit, and the sizes fit)"


@dataclass(frozen=True)
class Sessions:
    """The usable sessions of a file.

    Attributes:
        table: `arrival`, `departure`, `energy_kwh` and `max_kw` (NaN where the file gives none),
            sorted by arrival. Times show the site's clock, with its zone if that is known. If
            drivers made statements, also `stated_departure` and `stated_energy_kwh`, which are
            NaT and NaN where a driver stated none.
        dropped: The number of rows left out, by reason.
        notes: How the file was read. Those that start with "Warning" need a look.
        zone: The clock that the times show, such as "Europe/Oslo", "UTC+01:00" or "UTC". It is
            None if the file has plain clock times, and no hint gives their zone.
    """

    table: pd.DataFrame
    dropped: dict[str, int]
    notes: list[str]
    zone: str | None = None


def read_sessions(path: str | os.PathLike[str], **hints: Any) -> Sessions:
    """Read charging sessions from CSV, a workbook, JSON or Parquet.

    Hints settle what the file leaves open, and always win. docs/files.md has the details.

    Args:
        path: The file.
        **hints: The columns `arrival`, `departure`, `duration`, `energy` and `power`; for
            drivers' statements, `stated_departure`, `stated_energy` and `claimed`; the units
            `duration_unit`, `energy_unit` and `power_unit`; a row filter such as
            `where={"location": "North"}`; and `date_order`, `swapped`, `year`, `timezone`,
            `file_timezone`, `sheet`, `table`, `encoding` and `decimal`.

    Raises:
        InputError: The file is unreadable or ambiguous. The message names the hint to give.
    """
    return sessions_in(read_table(path, validated(SessionHints, hints)))


def sessions_in(table: Table[SessionHints]) -> Sessions:
    """Read the sessions in a table that is already open."""
    with table.asking_for_all(*_TRIALS):
        arrivals, stay_seconds = read_stays(table)
        energy_kwh, energy_unit = _read_energy(table, stay_seconds)
        max_kw = _read_power(table, energy_unit)
    faults = {
        "missing or impossible time": arrivals.times.isna() | np.isnan(stay_seconds),
        "stay of zero or less": stay_seconds <= 0,
        "stay of over a year": stay_seconds > MAX_STAY_SECONDS,
        "no energy": ~(energy_kwh > 0),
        "start reading lost": _lost_start_readings(table, arrivals.wall, energy_kwh),
        f"energy over {MAX_ENERGY_KWH} kWh": energy_kwh > MAX_ENERGY_KWH,
        "repeats another row": _repeated_rows(table, arrivals.wall, stay_seconds, energy_kwh),
    }
    keep = table.usable(faults)
    arrival = arrivals.times[keep]
    departure = arrival + stay_seconds[keep].astype("int64").astype("m8[s]")
    sessions = pd.DataFrame({"arrival": arrival, "departure": departure})
    sessions = sessions.assign(energy_kwh=energy_kwh[keep], max_kw=max_kw[keep])
    if repeats := sessions.duplicated().sum():
        table.note(f"{repeats:,} sessions are just like another, and are assumed to be other cars.")
    stated_seconds, stated_kwh = read_statements(table, arrivals, energy_unit)
    if (keep & ~(np.isnan(stated_seconds) & np.isnan(stated_kwh))).any():
        sessions["stated_departure"] = arrival + pd.to_timedelta(stated_seconds[keep], "s")
        sessions["stated_energy_kwh"] = stated_kwh[keep]
    sessions = sessions.sort_values("arrival", kind="stable", ignore_index=True)
    _refuse_meter_intervals(table, arrivals.wall, stay_seconds[keep])
    return Sessions(sessions, table.dropped, table.notes, table.zone)


def _refuse_meter_intervals(table: Table, arrivals: Array, stay_seconds: Array) -> None:
    """Refuse rows that are equally long and follow each other without a pause, as a meter's do."""
    spacings = np.diff(np.unique(arrivals))
    if len(spacings) >= 23 and (np.abs(stay_seconds - np.nanmedian(spacings)) <= 60).mean() > 0.95:
        problem = "its stays are equally long and back to back, like the intervals of a meter"
        table.doubt(f"{problem}. Read it as load, or name the `arrival`.", "arrival")


def _repeated_rows(table: Table, arrivals: Array, stay_seconds: Array, kwh: Array) -> Array:
    """Find the rows that repeat an earlier one in every cell, as where two exports overlap.

    Two cars can have the same rounded times and energy. So the row must also have an id, which is a
    label that is named so or differs in all other rows, or be plainly measured: its stay has
    seconds, or the file's stays and energies are mostly not round.
    """
    repeats = pd.Index(arrivals + 1j * stay_seconds).duplicated(keep=False)
    if repeats.any():  # Only rows with the same times need a closer look.
        cells = {c.name: np.array(c.cells(), dtype=object)[repeats] for c in table.columns}
        repeats[repeats.copy()] = pd.DataFrame(cells).duplicated()
    if not repeats.any():
        return repeats
    labels = table.columns - date_columns(table) - _energy_columns(table)
    ids = labels.where(lambda c: c.says(_IDENTIFIER) or len(c.distinct) == (~repeats).sum() > 10)
    is_measured = np.mean((stay_seconds % 300 > 0) & (kwh % 0.5 > 0)) > 0.5
    return repeats & (bool(ids) | is_measured | (stay_seconds % 60 > 0))


def _amounts(table: Table) -> Columns:
    """Find the columns of numbers whose names do not rule out energy, as "Range (km)" does."""
    numbers = (table.columns.holding(is_number) - date_columns(table)).without(_NO_ENERGY)
    numbers = numbers.without(words.NOT_DELIVERED, words.MONEY)
    numbers = numbers.where(lambda column: column.unit(words.LOAD_UNITS) not in words.POWER_KW)
    return numbers.where(lambda column: not _OTHER_UNIT.search(column.name))


def _energy_columns(table: Table[SessionHints]) -> list[Column]:
    """Find the column of energy, or those of the meter's readings at the end and at the start."""
    readings = _meter_readings(table)
    charged = _amounts(table).where(_is_energy) - readings
    charged = charged.without(_BEFORE, _AFTER, words.REGISTER).avoiding(words.STATED)
    if len(charged) > 1:  # A meter's running total is far more than a car takes.
        charged = charged.where(lambda c: _typical_kwh(table, c) <= _MOST_KWH) or charged
    if len(charged) > (1 if readings else 2):
        # The whole is what the meter counted, or else the sum of the others, such as sun and grid.
        values = {c: np.nan_to_num(numbers_or_nan(table, c)) for c in charged + readings}
        whole = values[readings[0]] - values[readings[1]] if readings else sum(values.values()) / 2
        fitting = charged.where(lambda c: np.isclose(values[c], whole, 0.01, 0.02).mean() > 0.8)
        charged = Columns(fitting[:1]) or charged
    if readings and not (charged or table.hints.energy):
        return readings
    return [table.choose(charged, "the energy charged", hint="energy")]


def _typical_kwh(table: Table, column: Column) -> float:
    """A column's median in kWh. One without a unit counts as Wh, which is the least it can be."""
    unit = column.unit(words.ENERGY_KWH) or "Wh"
    return _positive_median(numbers_or_nan(table, column)) * words.ENERGY_KWH[unit]


def _is_energy(column: Column) -> bool:
    is_named = column.says(words.ENERGY) and not column.says("time|duration|dauer")
    return bool(column.unit(words.ENERGY_KWH) or is_named)


def _meter_readings(table: Table) -> list[Column]:
    """Find the meter's readings at the end and at the start of each session, if there are any.

    Either their names say so, or they rise from one to the other, and one session's end is mostly
    another's start.
    """
    numbers = _amounts(table)
    metered = numbers.where(lambda c: _is_energy(c) or c.says(words.METER, "value|read"))
    if len(ends := metered.saying(_AFTER)) == len(starts := metered.saying(_BEFORE)) == 1:
        return ends + starts
    varied = numbers.where(lambda column: 2 * len({*column.sample}) > len(column.sample) > 4)
    for end, start in permutations(varied[:30], 2):
        if 2 * len({*start.sample} & {*end.sample}) > len(start.sample):
            rises = numbers_or_nan(table, end) - numbers_or_nan(table, start)
            if (rises > 0).mean() > 0.8 and len(np.unique(rises)) > 2:
                return [end, start]
    return []


def _lost_start_readings(table: Table, arrivals: Array, energy_kwh: Array) -> Array:
    """Find the sessions whose start reading is 0 after a restart, and so span the meter's life.

    A new meter starts at 0 too. But then its energy is like that of the others, and no earlier
    session ended on a lower reading that no other starts from.
    """
    lost = np.zeros(len(table), dtype=bool)
    if not (readings := _meter_readings(table)):
        return lost
    end, start = (numbers_or_nan(table, column) for column in readings)
    at_zero = start <= end / 1000
    if 0 < at_zero.sum() < len(table) / 2:  # Some chargers count every session from 0.
        loose_ends = ~np.isin(end, start)
        for row in np.flatnonzero(at_zero)[:1000]:
            lost[row] = (loose_ends & (arrivals < arrivals[row]) & (end < end[row])).any()
        # A column of energy that the charger measured by itself is still right.
        kwh_per_count = energy_kwh / np.where(end > start, end - start, np.nan)
        lost &= kwh_per_count > 0.9 * _positive_median(kwh_per_count)
        lost |= at_zero & (energy_kwh > 2 * np.nanmax(energy_kwh[~at_zero]))
    return lost


def _read_energy(table: Table[SessionHints], stay_seconds: Array) -> tuple[Array, str]:
    """Read each row's energy in kWh, and the unit that the file has it in."""
    column, *at_start = _energy_columns(table)
    values = read_numbers(table, column) - (read_numbers(table, at_start[0]) if at_start else 0)
    stated = unit_of(table, column, words.ENERGY_KWH, table.hints.energy_unit)
    unit = stated or "kWh"
    energy_kwh = values * words.ENERGY_KWH[unit]
    kwh = _positive_median(energy_kwh)
    kw = _positive_median(3600 * energy_kwh / np.where(stay_seconds > 0, stay_seconds, np.nan))
    if not table.hints.energy_unit and (kwh < _LEAST_KWH or kwh > _MOST_KWH or kw > _MOST_KW):
        claim = f"in {unit}" if stated else "names no unit. In kWh it"
        problem = f"{column!r} {claim} gives a typical session of {kwh:,.4g} kWh at {kw:,.0f} kW"
        raise table.error(f"{problem}, which is absurd. Set `energy_unit` to Wh, kWh or MWh.")
    formula = " - ".join(map(repr, [column, *at_start]))
    table.note(f"Energy is {formula}, in {unit}{'' if stated else _ASSUMED}.")
    return energy_kwh, unit


def _read_power(table: Table[SessionHints], energy_unit: str) -> Array:
    """Read each row's maximum power in kW. It is optional, so it may be NaN throughout."""
    found = table.columns.saying(words.MAX_POWER).holding(is_number)
    found = found.without(r"req|wh\b|av(g|erage)|mean|time", words.MONEY)
    if len(found) != 1 and not table.hints.power:
        cause = f"Several columns could be the maximum power ({listed(found)})" if found else ""
        table.note(f"{cause or 'No maximum power found'}: `power` names one.")
        return np.full(len(table), np.nan)
    column = table.choose(found, "the maximum power", hint="power")
    values = read_numbers(table, column)
    stated = unit_of(table, column, words.POWER_KW, table.hints.power_unit)
    unit = stated or ("W" if energy_unit == "Wh" and _positive_median(values) > _MOST_KW else "kW")
    max_kw = values * words.POWER_KW[unit]
    kw = _positive_median(max_kw)
    if not table.hints.power_unit and (kw < _LEAST_KW or kw > _MOST_KW):
        problem = f"{column!r}, read in {unit}, gives a typical power of {kw:,.4g} kW"
        raise table.error(f"{problem}, which is absurd. Set `power_unit` to W, kW or MW.")
    table.note(f"Maximum power is {column!r}, in {unit}{'' if stated else _ASSUMED}.")
    return np.where((max_kw > 0) & (max_kw <= MAX_POWER_KW), max_kw, np.nan)


def _positive_median(values: Array) -> float:
    """The median of the positive values, or NaN if there are none."""
    return pd.Series(values[values > 0]).median()
