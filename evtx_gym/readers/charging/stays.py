"""When each EV arrived, and how long it stayed."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SessionHints, hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.quantities import is_duration, read_seconds
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.readers.times import zones
from evtx_gym.readers.times.calendars import add_missing_year
from evtx_gym.readers.times.clocks import zones_of
from evtx_gym.readers.times.stamps import DAY, Stamps, read_stamps
from evtx_gym.readers.times.time_columns import find_source, no_time_error

FIRST_YEAR = 1990
MAX_STAY_DAYS = 366


@dataclass(frozen=True)
class Arrivals:
    """Each row's arrival, from which its other times are counted."""

    times: pd.DatetimeIndex  # On the site's clock.
    wall: np.ndarray
    utc: np.ndarray
    written_zone: dt.tzinfo | None
    sources: list[list[str]]  # Its columns, then the departure's: they share a date order.

    def seconds_until(self, table: Table, source: list[str], stamps: Stamps) -> np.ndarray:
        """The time that really passed until a later stamp, where offsets or a zone tell it."""
        later = (table, source, stamps, headers.DEPARTURE, self.written_zone)
        seconds = _utc(*later) - self.utc
        if self.written_zone is not None and (seconds <= 0).any():
            seconds = np.where(seconds <= 0, _utc(*later, second_pass=True) - self.utc, seconds)
        return np.where(np.isnan(seconds), stamps.wall - self.wall, seconds)


def read_stays(table: Table, hints: SessionHints) -> tuple[Arrivals, np.ndarray]:
    """The arrivals, and the seconds that passed until each departure."""
    if hints.table not in (None, 1) and not table.stacked:
        raise table.error(f"{hint('table')} cannot be {hints.table}: it holds one table.")
    add_missing_year(table)
    start = find_source(table, headers.ARRIVAL, "arrival", any_date=True)
    if not start:
        raise no_time_error(table, "arrival")
    by_duration = hints.duration and not hints.departure
    end = [] if by_duration else find_source(table, headers.DEPARTURE, "departure")
    shares_date = len(end) == 2 and end[0] == start[0]
    if end == start:
        raise table.error(f"{start[0]!r} cannot be both times. Set {hint('departure')}.")
    table.notes.append(f"Arrival is {' + '.join(map(repr, start))}.")
    sources = [start, end] if end else [start]
    stamps = read_stamps(table, sources, FIRST_YEAR)
    wall = stamps[0].wall
    site, written = zones_of(table, " ".join(start), stamps[0])
    utc = _utc(table, start, stamps[0], headers.ARRIVAL, written)
    if site is None:
        zones.note_unknown_zone(table, wall - utc)
    times = zones.as_times(wall) if site is None else zones.in_zone(utc, site)
    arrivals = Arrivals(times, wall, utc, written, sources)
    if not end:
        return arrivals, _read_duration(table, hints)
    table.notes.append(f"Departure is {' + '.join(map(repr, end))}.")
    if shares_date:
        stamps[1].wall += DAY * _nights(table, hints, stamps[1].wall - wall)
    return arrivals, arrivals.seconds_until(table, end, stamps[1])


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


def _utc(
    table: Table,
    source: list[str],
    stamps: Stamps,
    role: tuple[str, ...],
    zone: dt.tzinfo | None,
    *,
    second_pass: bool = False,
) -> np.ndarray:
    """UTC, or NaN where neither an offset nor a zone tells it."""
    utc = stamps.wall - zones.stated_offsets(table, " ".join(source), stamps.offset, role)
    if zone is not None:
        # A time in the skipped hour comes from a clock that was not yet put forward.
        for shift in (0, 3600):
            unknown = np.isnan(utc)
            utc[unknown] = zones.to_utc(stamps.wall[unknown] + shift, zone, second_pass)
    return utc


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
