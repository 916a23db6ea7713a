"""When each EV arrived, how long it stayed, and what its driver stated on arrival."""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SessionHints
from evtx_gym.readers.tables import time_columns, words, zones
from evtx_gym.readers.tables.cells import is_blank, is_clock, is_number
from evtx_gym.readers.tables.quantities import is_duration, read_numbers, read_seconds, unit_of
from evtx_gym.readers.tables.table import Columns, Table, listed
from evtx_gym.readers.tables.timestamps import Source, Stamps, read_stamps
from evtx_gym.readers.tables.zones import DAY
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

FIRST_YEAR = 1990
MAX_STAY_SECONDS = 366 * DAY
MAX_ENERGY_KWH = 2000  # More than a truck's battery.

_MAY_BE_CHARGING = f"{words.CHARGING}|session|total"
_CLAIMED = r"^(is |was )?claimed$|^has (user ?inputs?|statement)$"
_ANSWERS = words.YES | words.NO
_KEY_AND_VALUE = re.compile(r"""["'](\w+)["']\s*:\s*(?:["']([^"']*)|([^,}]*))""")


@dataclass(frozen=True)
class Arrivals:
    """Each row's arrival, from which its other times are counted."""

    times: pd.DatetimeIndex  # On the site's clock.
    wall: Array  # As written, in seconds.
    utc: Array  # NaN where neither an offset nor a zone tells it.
    written_zone: dt.tzinfo | None
    sources: list[Source]  # Its columns, then the departure's: they share a date order.

    def seconds_until(self, table: Table, source: Source, stamps: Stamps) -> Array:
        """Compute the time until a later stamp, across any clock change that the file shows."""
        offsets = zones.stated_offsets(table, source, stamps.offset, words.DEPARTURE)
        seconds = _utc(stamps.wall, offsets, self.written_zone) - self.utc
        early = seconds <= 0  # Those may lie in the second pass of the hour that autumn repeats.
        again = _utc(stamps.wall[early], offsets[early], self.written_zone, second_pass=True)
        seconds[early] = again - self.utc[early]
        return np.where(np.isnan(seconds), stamps.wall - self.wall, seconds)


def read_stays(table: Table[SessionHints]) -> tuple[Arrivals, Array]:
    """Read the arrivals, and the seconds until each departure, from a time or from a duration."""
    if table.hints.table not in (None, 1) and not table.stacked:
        raise table.error(f"`table` cannot be {table.hints.table}: it holds one table.")
    time_columns.add_missing_year(table)
    start = _find_arrival(table)
    end = _find_departure(table, start)
    if end == start:
        raise table.error(f"{start[0]!r} cannot be both times. Set `departure`.")
    table.note(f"Arrival is {' + '.join(map(repr, start))}.")
    sources = [start, end] if end else [start]
    arrival, *departure = read_stamps(table, sources, FIRST_YEAR)
    site, written = zones.find_zones(table, start, arrival.wall, arrival.offset)
    offsets = zones.stated_offsets(table, start, arrival.offset, words.ARRIVAL)
    utc = _utc(arrival.wall, offsets, written)
    if site is None:
        zones.zone_of_offsets(table, arrival.wall, arrival.wall - utc)
    times = zones.as_times(utc if site else arrival.wall, site)
    arrivals = Arrivals(times, arrival.wall, utc, written, sources)
    if not end:
        return arrivals, _read_duration(table)
    table.note(f"Departure is {' + '.join(map(repr, end))}.")
    if len(end) == 2 and end[0] == start[0]:  # One date serves both times.
        departure[0].wall += DAY * _count_midnights(table, departure[0].wall - arrival.wall)
    return arrivals, arrivals.seconds_until(table, end, departure[0])


def _find_arrival(table: Table[SessionHints]) -> Source:
    """Find the arrival's columns by their names, or else as the earlier of just two times."""
    if not time_columns.find_source(table, words.ARRIVAL, "arrival"):
        times = time_columns.unnamed_times(table)
        for first, second in permutations(times) if len(times) == 2 else ():
            if time_columns.is_later(table, second, first):
                return [first]
    return time_columns.required_source(table, "arrival", words.ARRIVAL)


def _find_departure(table: Table[SessionHints], start: Source) -> Source:
    """Find the departure's columns, or return none if a duration gives the stay.

    A plain "duration" is often only the time spent charging. So a time that follows the arrival
    comes before it, whatever its name, and only a duration of parking comes before that.
    """
    if table.hints.duration and not table.hints.departure:
        return []
    end = time_columns.find_source(table, words.DEPARTURE, "departure")
    durations = duration_columns(table)
    if end or durations.saying(words.STAY[0]).without(_MAY_BE_CHARGING):
        return end
    others = time_columns.unnamed_times(table) - start
    if len(start) == 1:
        if later := others.where(lambda column: time_columns.is_later(table, column, *start)):
            return [table.only(later, "the departure", hint="departure")]
        others = Columns()
    clocks = table.columns.holding(is_clock).without(words.FROM_OR_TO, words.STAY[1], "idle")
    # Another date or time of day that is left over may be the departure's.
    if others or clocks - start - durations or not durations.without(words.CHARGING):
        problem = f"found no column for the departure or the stay among {listed(table.columns)}"
        doubt = f" {listed(durations)} may be only the time spent charging." if durations else ""
        raise table.error(f"{problem}.{doubt} Name one with `departure` or `duration`.")
    return []


def try_departure(table: Table[SessionHints]) -> None:
    """Look for the departure alone, even if the arrival is unclear, to see if it needs a hint."""
    start = []
    with suppress(InputError):
        start = _find_arrival(table)
    _find_departure(table, start)


def duration_columns(table: Table) -> Columns:
    """Find the best columns for the length of a stay."""
    found = table.columns.saying(words.LENGTH).without(words.NOT_STAY, words.MONEY, r"wh\b")
    found = found.holding(is_duration)
    if found.saying(words.DEPARTURE[0]):
        # Next to a Disconnected Time, a Connected Time is a time of day.
        found = found.saying(r"dur|dauer|stay|dwell|length")
    return found.best(words.STAY).avoiding(words.CHARGING)


def _utc(wall: Array, offsets: Array, zone: dt.tzinfo | None, second_pass: bool = False) -> Array:
    """Convert wall times to UTC by their offsets or else by the zone. Without either, give NaN."""
    utc = wall - offsets
    # A time in the skipped hour comes from a clock that was not yet put forward.
    for shift in (0, 3600):
        if zone is not None and (unknown := np.isnan(utc)).any():
            utc[unknown] = zones.to_utc(wall[unknown] + shift, zone, second_pass)
    return utc


def _count_midnights(table: Table[SessionHints], same_day_seconds: Array) -> Array:
    """Count the midnights within each stay, where the departure has a time of day but no date."""
    at_least = (same_day_seconds < 0).astype(float)
    if table.hints.duration or duration_columns(table):
        return np.fmax(at_least, np.round((_read_duration(table) - same_day_seconds) / DAY))
    problem = "departures have no date, so stays are taken as under 24 hours"
    # Where stays thin out well before 24 hours, none is likely to have passed them.
    if np.count_nonzero(same_day_seconds % DAY > 20 * 3600) > max(1, len(table) / 50):
        advice = "Export their dates or durations. If none is longer, name the `departure`."
        table.doubt(f"{problem}, though many come close to that. {advice}", "departure")
    table.note(f"The {problem} (assumed).")
    return at_least


def _read_duration(table: Table[SessionHints]) -> Array:
    column = table.choose(duration_columns(table), "the length of the stay", hint="duration")
    return read_seconds(table, column, table.hints.duration_unit)


def read_statements(
    table: Table[SessionHints], arrivals: Arrivals, energy_unit: str
) -> tuple[Array, Array]:
    """Read each driver's stated stay in seconds and stated energy in kWh, NaN where there is none.

    A stated energy without a unit of its own has the `energy_unit` of the energy charged.
    """
    _unpack_user_inputs(table)
    stated = table.columns.saying(words.STATED, "available").where(lambda column: column.sample)
    times = time_columns.time_columns(table).where(lambda column: column in stated)
    lengths = stated.saying("stay|dwell|park|(minutes|hours) available")
    stays = times.without(words.CHARGING).best(words.DEPARTURE) or lengths
    energies = stated.saying(words.STATED).holding(is_number)
    energies = energies.without(words.MONEY, r"\bper\b|\bsoc\b|capacit|deliver|saving")
    energies = energies.where(lambda column: column.unit(words.ENERGY_KWH) or column.says("energ"))
    seconds = _optional(table, "stated_departure", stays, partial(_stated_stay, table, arrivals))
    kwh = _optional(table, "stated_energy", energies, partial(_stated_kwh, table, energy_unit))
    if not table.hints.claimed and np.isnan(seconds).all() and np.isnan(kwh).all():
        return seconds, kwh
    claimed = _claimed_rows(table)
    for values, most, impossible_ones in (
        (seconds, MAX_STAY_SECONDS, "departures before the arrival or over a year after it"),
        (kwh, MAX_ENERGY_KWH, f"energies of zero or less or over {MAX_ENERGY_KWH} kWh"),
    ):
        impossible = claimed & ((values <= 0) | (values > most))
        if impossible.any():
            table.note(f"Stated {impossible_ones} count as not stated: {impossible.sum():,}.")
        values[impossible | ~claimed] = np.nan
    return seconds, kwh


def _optional(table: Table, hint: str, found: Columns, read: Callable[[str], Array]) -> Array:
    """Read a statement by its column's name. Without a hint for it, failing is a warning."""
    if given := getattr(table.hints, hint):
        return read(given)
    what = hint.replace("_", " ")
    try:
        if found:
            return read(table.only(found, f"the {what}", hint).name)
    except InputError as error:
        table.warn(f"no {what} was read: {str(error).removeprefix(table.source).lstrip(':, ')}")
    return np.full(len(table), np.nan)


def _unpack_user_inputs(table: Table) -> None:
    """Give the first of each ACN-Data driver's entries columns of its own.

    Later entries are corrections, which a controller did not have when the EV arrived.
    """
    for column in table.columns.saying("^user inputs$")[:1]:
        entries = [_first_entry(cell) for cell in column.cells()]
        for key in ("requestedDeparture", "minutesAvailable", "kWhRequested"):
            table.put(f"{column}.{key}", (entry.get(key, "").strip() for entry in entries))
        if any(entries):
            table.note(f"Of each driver's {column!r}, the first is read, not a later one.")


def _first_entry(cell: str) -> dict[str, str]:
    """Find the oldest of a list of records, as JSON writes it or as pandas leaves it in a CSV."""

    def entered_at(entry: dict[str, str]) -> tuple[bool, tuple[int, ...], str]:
        time = entry.get("modifiedAt", "").strip()
        return is_blank(time), parsedate(time) or (), time

    records = map(_KEY_AND_VALUE.findall, re.findall(r"\{[^{}]*\}", cell))
    entries = [{key: quoted or bare for key, quoted, bare in record} for record in records]
    return min(entries, key=entered_at, default={})


def _stated_stay(table: Table[SessionHints], arrivals: Arrivals, name: str) -> Array:
    """Read the seconds until a stated departure: a date, a time of day, or a duration."""
    source = time_columns.hinted_source(table, name, "stated_departure")
    column = source[0]
    if is_time_of_day := column.holds(is_clock) and not column.says("stay|dwell|park|dur"):
        source = [arrivals.sources[0][0], column]
    if is_time_of_day or column in time_columns.date_columns(table):
        stamps = read_stamps(table.silent(), [*arrivals.sources, source], FIRST_YEAR)[-1]
        stamps.wall += DAY * (is_time_of_day & (stamps.wall <= arrivals.wall))  # The next morning.
        seconds = arrivals.seconds_until(table, source, stamps)
    else:
        unit = column.unit(words.DURATION_SECONDS) or table.hints.duration_unit
        seconds = read_seconds(table.silent(), column, unit)
    table.note(f"The stated departure is from {name!r}.")
    return seconds


def _stated_kwh(table: Table, energy_unit: str, name: str) -> Array:
    column = table.named(name, "stated_energy")
    unit = unit_of(table, column, words.ENERGY_KWH, None) or energy_unit
    values = read_numbers(table, column) * words.ENERGY_KWH[unit]
    table.note(f"The stated energy is {column!r}, in {unit}.")
    return values


def _claimed_rows(table: Table[SessionHints]) -> Array:
    """Find the rows whose driver made a statement. Some exports fill the others with the truth."""
    given, found = table.hints.claimed, table.columns.saying(_CLAIMED)
    if not (given or found):
        return np.ones(len(table), dtype=bool)
    column = table.named(given, "claimed") if given else found[0]
    if odd := [x for x in column.distinct if not (x.lower() in _ANSWERS or is_blank(x))]:
        problem = f"{odd[0][:60]!r} in {column!r} is neither true nor false"
        if given:
            raise table.error(f"{problem}. Check `claimed`.", column.cells().index(odd[0]))
        table.warn(f"{problem}, and is taken as false.")
    table.note(f"Only rows where {column!r} is true have a statement.")
    return column.map(lambda cell: cell.lower() in words.YES)
