"""Charging sessions from an operator's export."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SessionHints, hint, validated
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables import zones
from evtx_gym.readers.tables.quantities import is_duration, read_numbers, read_seconds, stated_unit
from evtx_gym.readers.tables.stamps import DAY, read_stamps
from evtx_gym.readers.tables.table import Table, listed, read_table
from evtx_gym.readers.tables.time_columns import find_source, no_time_error

FIRST_YEAR = 1990
MAX_STAY_DAYS = 366
MAX_ENERGY_KWH = 2000  # More than a truck's battery.
MAX_POWER_KW = 2000

# What the median session of a site can be. Beyond it, the unit is wrong.
_TYPICAL_KWH = (0.1, 400)
_TYPICAL_KW = (0.5, 500)


@dataclass(frozen=True)
class Sessions:
    """The usable sessions of a file.

    Attributes:
        table: `arrival`, `departure`, `energy_kwh` and `max_kw` (NaN where the file gives none),
            sorted by arrival. Times show the site's clock, with its zone if that is known.
        dropped: The number of rows left out, by reason.
        notes: How the file was read. Those that start with "Warning" need a look.
    """

    table: pd.DataFrame
    dropped: dict[str, int]
    notes: list[str]


def read_sessions(path: str | os.PathLike[str], **hints: Any) -> Sessions:
    """Read charging sessions from CSV, TSV, xlsx or JSON, also gzipped.

    Hints settle what the file leaves open, and always win. docs/files.md has the details.

    Args:
        path: The file.
        **hints: The columns `arrival`, `departure`, `duration`, `energy` and `power`; the units
            `duration_unit`, `energy_unit` and `power_unit`; a row filter such as
            `where={"location": "North"}`; and `date_order`, `timezone`, `file_timezone`,
            `sheet`, `encoding` and `decimal`.

    Raises:
        InputError: The file is unreadable or ambiguous. The message names the hint to give.
    """
    checked = validated(SessionHints, hints)
    return sessions_in(read_table(path, checked), checked)


def sessions_in(table: Table, hints: SessionHints) -> Sessions:
    """The sessions in a table that is already open."""
    arrival, stay_seconds = _read_stays(table, hints)
    energy_kwh, energy_unit = _read_energy(table, hints, stay_seconds)
    max_kw = _read_power(table, hints, energy_unit)
    keep = table.usable(
        {
            "missing or impossible time": arrival.isna() | np.isnan(stay_seconds),
            "stay of zero or less": stay_seconds <= 0,
            "stay of over a year": stay_seconds > MAX_STAY_DAYS * DAY,
            "no energy": ~(energy_kwh > 0),
            f"energy over {MAX_ENERGY_KWH} kWh": energy_kwh > MAX_ENERGY_KWH,
        }
    )
    sessions = pd.DataFrame(
        {
            "arrival": arrival[keep],
            "departure": arrival[keep] + stay_seconds[keep].astype("int64").astype("m8[s]"),
            "energy_kwh": energy_kwh[keep],
            "max_kw": max_kw[keep],
        }
    ).sort_values("arrival", kind="stable", ignore_index=True)
    if repeats := sessions.duplicated().sum():
        table.notes.append(f"Warning: {repeats:,} sessions repeat another exactly. All were kept.")
    if len(sessions) >= 24 and np.ptp(stay_seconds[keep]) == 0:
        table.notes.append("Warning: all stays are equally long, like the intervals of a meter.")
    return Sessions(sessions, table.dropped, table.notes)


def duration_columns(table: Table) -> list[str]:
    """The best columns for the length of a stay."""
    names = [
        name
        for name in table.columns
        if headers.says(name, headers.LENGTH)
        and not headers.says(name, headers.NOT_STAY, headers.MONEY, r"wh\b")
        and table.holds(name, is_duration)
    ]
    if any(headers.says(name, headers.DEPARTURE[0]) for name in names):
        # Next to a Disconnected Time, a Connected Time is a time of day.
        names = [n for n in names if headers.says(n, r"dur|dauer|stay|dwell|length")]
    best = headers.best_named(names, headers.STAY)
    return headers.preferring(best, headers.CHARGING, wanted=False)


def _read_stays(table: Table, hints: SessionHints) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Arrivals on the site's clock, and the seconds that passed until each departure."""
    start = find_source(table, headers.ARRIVAL, "arrival", any_date=True)
    if not start:
        raise no_time_error(table, "arrival")
    by_duration = hints.duration and not hints.departure
    end = [] if by_duration else find_source(table, headers.DEPARTURE, "departure")
    shares_date = len(end) == 2 and end[0] == start[0]
    if end == start:
        raise table.error(f"{start[0]!r} cannot be both times. Set {hint('departure')}.")
    table.notes.append(f"Arrival is {' + '.join(map(repr, start))}.")
    stamps = read_stamps(table, [start, end] if end else [start], FIRST_YEAR)
    site, written = zones.zones_of(table, stamps[0].wall)

    def instants(which: int, *, second_pass: bool = False) -> np.ndarray:
        """UTC, or NaN where neither an offset nor a zone tells it."""
        source, role = ((start, headers.ARRIVAL), (end, headers.DEPARTURE))[which]
        wall, own = stamps[which].wall, stamps[which].offset
        utc = wall - zones.stated_offsets(table, " ".join(source), own, role)
        if written is not None:
            # A time in the skipped hour comes from a clock that was not yet put forward.
            for shift in (0, 3600):
                unknown = np.isnan(utc)
                utc[unknown] = zones.to_utc(wall[unknown] + shift, written, second_pass)
        return utc

    arrival_utc = instants(0)
    if site is None:
        zones.note_unknown_zone(table, stamps[0].wall - arrival_utc)
    arrival = zones.as_times(stamps[0].wall) if site is None else zones.in_zone(arrival_utc, site)
    if not end:
        return arrival, _read_duration(table, hints)
    table.notes.append(f"Departure is {' + '.join(map(repr, end))}.")
    if shares_date:
        stamps[1].wall += DAY * _nights(table, hints, stamps[1].wall - stamps[0].wall)
    stay = instants(1) - arrival_utc
    if written is not None and (stay <= 0).any():
        stay = np.where(stay <= 0, instants(1, second_pass=True) - arrival_utc, stay)
    return arrival, np.where(np.isnan(stay), stamps[1].wall - stamps[0].wall, stay)


def _nights(table: Table, hints: SessionHints, same_day_seconds: np.ndarray) -> np.ndarray:
    """The midnights within each stay, where the departure has a time of day but no date."""
    nights = (same_day_seconds < 0).astype(float)
    if hints.duration or duration_columns(table):
        counted = np.round((_read_duration(table, hints) - same_day_seconds) / DAY)
        return np.fmax(nights, counted)
    table.notes.append("Warning: departures have no date, so stays are taken as under 24 hours.")
    return nights


def _read_duration(table: Table, hints: SessionHints) -> np.ndarray:
    if hints.duration:
        return read_seconds(table, table.named(hints.duration, "duration"), hints.duration_unit)
    names = duration_columns(table)
    if not names:
        raise table.error(
            f"found no column for the departure or the stay among {listed(table.columns)}. "
            f"Name one with {hint('departure')} or {hint('duration')}."
        )
    name = table.only(names, "the length of the stay", "duration")
    if headers.says(name, headers.CHARGING):
        table.notes.append(f"Warning: {name!r} may leave out the time parked after charging.")
    return read_seconds(table, name, hints.duration_unit)


def _energy_columns(table: Table, hints: SessionHints) -> list[str]:
    """The column of energy, or those of the meter's readings at the end and at the start."""
    if hints.energy:
        return [table.named(hints.energy, "energy")]
    numeric = [
        name
        for name in table.numeric_columns()
        if not headers.says(name, headers.NOT_DELIVERED, headers.MONEY, r"\bid\b")
    ]
    with_unit = [name for name in numeric if headers.unit_in(name, headers.ENERGY_KWH)]
    named = [
        name
        for name in numeric
        if name in with_unit
        or (
            headers.says(name, headers.ENERGY)
            and not headers.says(name, r"time|duration|dauer")
            and not headers.unit_in(name, headers.POWER_KW)
        )
    ]
    readings = [name for name in numeric if name in named or headers.says(name, headers.METER)]
    before = headers.best_named(readings, [rf"{headers.ARRIVAL[1]}|arriv|initial|before"])
    after = headers.best_named(readings, [r"\b(end|stop)|(end|ende|stop)\b|eind|slut|\bfin|after"])
    totals = [n for n in named if n not in before + after and not headers.says(n, headers.REGISTER)]
    if not totals and len(before) == len(after) == 1:
        return after + before
    return [table.only(totals, "the energy charged", "energy")]


def _median(values: np.ndarray) -> float:
    """The median of the positive values, or NaN."""
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else np.nan


def _read_energy(table: Table, hints: SessionHints, stay: np.ndarray) -> tuple[np.ndarray, str]:
    name, *at_start = _energy_columns(table, hints)
    values = read_numbers(table, name) - (read_numbers(table, at_start[0]) if at_start else 0)
    stated = hints.energy_unit or stated_unit(table, name, headers.ENERGY_KWH)
    unit = stated or "kWh"
    energy_kwh = values * headers.ENERGY_KWH[unit]
    typical_kwh = _median(energy_kwh)
    typical_kw = _median(3600 * energy_kwh / np.where(stay > 0, stay, np.nan))
    absurd = typical_kwh < _TYPICAL_KWH[0] or typical_kwh > _TYPICAL_KWH[1]
    if not hints.energy_unit and (absurd or typical_kw > _TYPICAL_KW[1]):
        claim = f"in {unit}" if stated else "names no unit. In kWh"
        raise table.error(
            f"{name!r} {claim} it gives a typical session of {typical_kwh:,.4g} kWh at "
            f"{typical_kw:,.0f} kW, which is absurd. Set {hint('energy_unit')} to Wh, kWh or MWh."
        )
    assumed = "" if stated else " (assumed: the file names no unit, and the sizes fit)"
    table.notes.append(f"Energy is {' - '.join(map(repr, [name, *at_start]))}, in {unit}{assumed}.")
    return energy_kwh, unit


def _read_power(table: Table, hints: SessionHints, energy_unit: str) -> np.ndarray:
    if hints.power:
        names = [table.named(hints.power, "power")]
    else:
        names = [
            name
            for name in table.numeric_columns()
            if headers.says(name, headers.MAX_POWER)
            and not headers.says(name, r"req|wh\b|av(g|erage)|mean|time", headers.MONEY)
        ]
    if len(names) != 1:
        found = f"Several columns could be the maximum power ({listed(names)})" if names else ""
        table.notes.append(f"{found or 'No maximum power found'}: {hint('power')} names one.")
        return np.full(len(table), np.nan)
    values = read_numbers(table, names[0])
    stated = hints.power_unit or stated_unit(table, names[0], headers.POWER_KW)
    unit = stated or ("W" if energy_unit == "Wh" and _median(values) > _TYPICAL_KW[1] else "kW")
    max_kw = values * headers.POWER_KW[unit]
    typical_kw = _median(max_kw)
    if not hints.power_unit and (typical_kw < _TYPICAL_KW[0] or typical_kw > _TYPICAL_KW[1]):
        raise table.error(
            f"{names[0]!r}, read in {unit}, gives a typical power of {typical_kw:,.4g} kW, which "
            f"is absurd. Set {hint('power_unit')} to W, kW or MW."
        )
    assumed = "" if stated else " (assumed: the file names no unit, and the sizes fit)"
    table.notes.append(f"Maximum power is {names[0]!r}, in {unit}{assumed}.")
    return np.where((max_kw > 0) & (max_kw <= MAX_POWER_KW), max_kw, np.nan)
