"""Charging sessions from an operator's export: their energy and power, and which are usable."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SessionHints, validated
from evtx_gym.readers.stays import MAX_ENERGY_KWH, MAX_STAY_SECONDS, read_statements, read_stays
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_number
from evtx_gym.readers.tables.opening import read_table
from evtx_gym.readers.tables.quantities import read_numbers, unit_of
from evtx_gym.readers.tables.table import Column, Table, listed

MAX_POWER_KW = 2000
# What the median session of a site can be. Beyond it, the unit is wrong.
_LEAST_KWH, _MOST_KWH = 0.1, 400
_LEAST_KW, _MOST_KW = 0.5, 500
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
    arrivals, stay_seconds = read_stays(table)
    energy_kwh, energy_unit = _read_energy(table, stay_seconds)
    max_kw = _read_power(table, energy_unit)
    faults = {
        "missing or impossible time": arrivals.times.isna() | np.isnan(stay_seconds),
        "stay of zero or less": stay_seconds <= 0,
        "stay of over a year": stay_seconds > MAX_STAY_SECONDS,
        "no energy": ~(energy_kwh > 0),
        f"energy over {MAX_ENERGY_KWH} kWh": energy_kwh > MAX_ENERGY_KWH,
    }
    keep = table.usable(faults)
    arrival = arrivals.times[keep]
    departure = arrival + stay_seconds[keep].astype("int64").astype("m8[s]")
    sessions = pd.DataFrame({"arrival": arrival, "departure": departure})
    sessions = sessions.assign(energy_kwh=energy_kwh[keep], max_kw=max_kw[keep])
    if repeats := sessions.duplicated().sum():
        table.warn(f"{repeats:,} sessions repeat another exactly. All were kept.")
    stated_seconds, stated_kwh = read_statements(table, arrivals, energy_unit)
    if (keep & ~(np.isnan(stated_seconds) & np.isnan(stated_kwh))).any():
        sessions["stated_departure"] = arrival + pd.to_timedelta(stated_seconds[keep], "s")
        sessions["stated_energy_kwh"] = stated_kwh[keep]
    if len(sessions) >= 24 and np.ptp(stay_seconds[keep]) == 0:
        table.warn("all stays are equally long, like the intervals of a meter.")
    sessions = sessions.sort_values("arrival", kind="stable", ignore_index=True)
    return Sessions(sessions, table.dropped, table.notes, table.zone)


def _energy_columns(table: Table[SessionHints]) -> list[Column]:
    """Find the column of energy, or those of the meter's readings at the end and at the start."""
    numbers = table.columns.holding(is_number).without(words.NOT_DELIVERED, words.MONEY, r"\bid\b")
    said = numbers.saying(words.ENERGY).without("time|duration|dauer")
    said = said.where(lambda column: not column.unit(words.POWER_KW))
    energies = numbers.where(lambda column: column.unit(words.ENERGY_KWH) or column in said)
    readings = numbers.where(lambda column: column in energies or column.says(words.METER))
    before = readings.saying(words.ARRIVAL[1], "arriv|initial|before")
    after = readings.saying(r"\b(end|stop)|(end|ende|stop)\b|eind|slut|\bfin|after")
    charged = (energies - before - after).without(words.REGISTER)
    if not (charged or table.hints.energy) and len(before) == len(after) == 1:
        return after + before
    return [table.choose(charged.avoiding(words.STATED), "the energy charged", hint="energy")]


def _read_energy(table: Table[SessionHints], stay_seconds: np.ndarray) -> tuple[np.ndarray, str]:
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


def _read_power(table: Table[SessionHints], energy_unit: str) -> np.ndarray:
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


def _positive_median(values: np.ndarray) -> float:
    """The median of the positive values, or NaN if there are none."""
    return pd.Series(values[values > 0]).median()
