"""Reading a scenario's files, and finding the days that they share. This package loads pandas."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evtx_gym.readers.series import read_ambient, read_load, read_price, read_solar
from evtx_gym.readers.sessions import Sessions, read_sessions
from evtx_gym.scenarios.fields import (
    WARNING,
    RecordedEVs,
    RecordedPower,
    ScenarioFields,
    is_fitted_file,
)
from evtx_gym.scenarios.fields.values import RecordedPrice, RecordedSeries, counted, names_a_file
from evtx_gym.scenarios.places import Errors, Place
from evtx_gym.scenarios.recorded.fitted import FittedSessions
from evtx_gym.scenarios.recorded.series import Recording, ReplayedSeries
from evtx_gym.scenarios.recorded.sessions import (
    ReplayedEVs,
    ResampledEpisodes,
    SessionSource,
    Stays,
    measured_errors,
)
from evtx_gym.scenarios.seeds import Calendar, covered, day_of_year, episode_starts
from evtx_gym.scenarios.series import (
    AMBIENT,
    EXPORT_PRICE,
    LIMIT,
    PRICE,
    Key,
    Sun,
    given_series,
    site_sections,
)
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_LONGEST_HORIZON_HOURS = 91 * 24  # The calendar's split needs four episodes a year.
_MOST_LOWERED = 0.25  # The share of steps past which a lowered export price looks like a mistake.
# A longer run of days without any EV is taken as a hole in the export, not as no demand.
_LONGEST_QUIET_DAYS = 14
_LEAST_SHARE_KEPT = 0.75  # Of a file's dates of the year, before a warning.
_MOST_FILLED_DAYS = 3  # How far away the day may be whose values fill a gap.
_EDGE_DAYS = 3  # Episodes overhang a file's ends by up to this many.

Section = RecordedEVs | RecordedSeries

_READERS: dict[Any, Callable[..., Any]] = {
    int: read_load,
    Sun: read_solar,
    LIMIT: read_load,
    AMBIENT: read_ambient,
    PRICE: read_price,
    EXPORT_PRICE: read_price,
}


class SeriesFile(NamedTuple):
    """A series that a scenario takes from a file."""

    name: str
    section: RecordedSeries
    recording: Recording
    uses_other_years: bool  # For the dates that it lacks. True where another file sets the days.


class Recorded:
    """What a scenario's files hold, whatever its episodes' start and length.

    Attributes:
        stays: The sessions of each node that has a charging file.
        series: Each series that comes from a file.
        notes: What was dropped, assumed or changed in reading them.
    """

    def __init__(self, fields: ScenarioFields, places: Sequence[Place]) -> None:
        self.stays: dict[int, Stays] = {}
        self.series: dict[Key, SeriesFile] = {}
        self.notes: list[str] = []
        zone = site_zone(fields)
        for place in places:
            if isinstance(place.evs, RecordedEVs) and not is_fitted_file(place.evs.file):
                name = _name(fields, place.evs, place.index)
                sessions = _read_on_clock(read_sessions, place.evs, zone)
                stays = self.stays[place.index] = Stays(sessions.table, place, name)
                remarks = _remarks(sessions.dropped, sessions.notes)
                remarks += _misfits(stays)
                self.notes += [f"{name}: {remark}" for remark in remarks]
        sections: dict[Key, Any] = {place.index: place.base_load for place in places}
        sections |= {Sun(place.index): place.solar for place in places} | site_sections(fields)
        for key, section in sections.items():
            if isinstance(section, RecordedSeries):
                name = _name(fields, section, key)
                reader = _READERS[key if isinstance(key, str) else type(key)]
                values = _read_on_clock(reader, section, zone)
                remarks = _remarks(values.attrs["dropped"], values.attrs["notes"])
                if filled := values.attrs["filled_steps"]:
                    remarks.append(f"Short gaps are filled, {counted(filled, 'step')} in all.")
                self.notes += [f"{name}: {remark}" for remark in remarks]
                follows = bool(self.stays or self.series)
                self.series[key] = SeriesFile(name, section, Recording(values), follows)

    def tables(self, fields: ScenarioFields, days: Array) -> dict[Key, Array]:
        """Each series in these days' episodes, as [day, step], with NaN where it has no data.

        Powers are scaled to their `peak_kw`, and prices get their `adder_per_kwh`.
        """
        if len(days) * fields.steps > limits.MAX_EV_STEPS:
            raise InputError(
                f"{len(days):,} days of {fields.steps:,} steps are past the limit of "
                f"{limits.MAX_EV_STEPS:,} values. Use longer steps or a shorter file."
            )
        tables = {}
        for key, file in self.series.items():
            section, recording = file.section, file.recording
            values = recording.resample(fields, days, file.uses_other_years)
            if isinstance(section, RecordedPower) and section.peak_kw is not None:
                if recording.peak <= 0:
                    raise InputError(f"{file.name}: the load is never positive. Leave peak_kw out.")
                values *= section.peak_kw / recording.peak
            # Resampling must not make equal prices or limits differ, or a night's sun negative.
            if isinstance(section, RecordedPrice):
                values = np.round(values + section.adder_per_kwh, 8)
            elif key == LIMIT:
                values = np.round(values, 6)
            elif isinstance(key, Sun):
                values = np.maximum(values, 0.0)
            tables[key] = values
        return tables


class RecordedDays:
    """The days on which all the files have an episode of these fields' start and length.

    The charging files set the days, or else the first series does. `by_series` lets that series
    set them in any case. A gap takes the values of the same clock times on the day before.

    Attributes:
        candidates: The days before those that some series lacks are left out.
        days: The days that remain. There may be none.
        tables: Each series on those days, as [day, step].
        notes: What a user must know of the files and the days.
    """

    def __init__(self, fields: ScenarioFields, recorded: Recorded, by_series: bool = False) -> None:
        if fields.horizon_hours > _LONGEST_HORIZON_HOURS:
            raise InputError(f"With files, horizon_hours can be {_LONGEST_HORIZON_HOURS} at most.")
        self._fields, self._recorded = fields, recorded
        self.notes = list(recorded.notes)
        if recorded.stays and not (by_series and recorded.series):
            self.candidates = self._days_with_charging()
        else:
            self.candidates = self._days_of(next(iter(recorded.series.values())).recording)
        measured = recorded.tables(fields, self.candidates)
        tables = {key: filled(values, _MOST_FILLED_DAYS) for key, values in measured.items()}
        usable = self._usable(measured, tables)
        for key, file in recorded.series.items():
            gaps = np.isnan(measured[key]).any(axis=1)
            unaided = file.recording.resample(fields, self.candidates, other_years=False)
            counts = {
                "left out {} not covered.": gaps & ~usable,
                "gaps on {} are filled from the nearest days.": gaps & usable,
                "another year stands in for {}.": np.isnan(unaided).any(axis=1) & ~gaps,
            }
            for remark, days in counts.items():
                if days.any():
                    self._note(file.name, remark.format(counted(days.sum(), "day")))
        self.days = self.candidates[usable]
        self.tables = {key: values[usable] for key, values in tables.items()}
        if len(self.days):
            _check_powers(self.tables)
            self._lower_export_price()
            self.notes += self._lost_seasons()
            self.notes.append(Calendar(self.days, fields.horizon_hours).summary())

    def _usable(self, measured: dict[Key, Array], tables: dict[Key, Array]) -> Array:
        """Which days to keep: those whose gaps can be filled, if most of each load was measured.

        The day on which a load peaks is kept however little of it was measured.
        """
        fillable = np.ones(len(self.candidates), bool)
        mostly_measured, has_peak = fillable.copy(), ~fillable
        for key, values in measured.items():
            fillable &= ~np.isnan(tables[key]).any(axis=1)
            if isinstance(key, int) or not self._recorded.series[key].uses_other_years:
                known = ~np.isnan(values)
                mostly_measured &= known.mean(axis=1) > 0.5
                # What lies before a file's first value or after its last is no gap.
                mostly_measured &= np.maximum.accumulate(known.ravel())[:: known.shape[1]]
                mostly_measured &= np.maximum.accumulate(known.ravel()[::-1])[:: known.shape[1]][
                    ::-1
                ]
        for key in (key for key in measured if isinstance(key, int)):
            peak_kw = np.fmax.reduce(np.abs(measured[key]), axis=1)
            has_peak |= peak_kw > 1.001 * peak_kw[fillable & mostly_measured].max(initial=0)
        return fillable & (mostly_measured | has_peak)

    def _note(self, file_name: str, remark: str) -> None:
        self.notes.append(f"{file_name}: {remark}")

    def _days_of(self, recording: Recording) -> Array:
        return episode_starts(recording.first_day, recording.last_day, self._fields.horizon_hours)

    def _days_spanned(self, files: Sequence[Stays]) -> Array:
        """The days between the first and the last session of every one of these files."""
        start_hour = self._fields.start_hour - self._fields.exact_step_hours / 2
        first = max(int((stays.begin.min() - start_hour) // 24) for stays in files)
        last = min(int((stays.end.max() - start_hour) // 24) for stays in files)
        if first > last:
            raise InputError("The charging files share no day. Give exports of the same period.")
        return episode_starts(first, last, self._fields.horizon_hours)

    def _days_with_charging(self) -> Array:
        """The days that every charging file spans, less long runs in which none has an EV."""
        files = self._recorded.stays
        days = self._days_spanned(list(files.values()))
        busy_at = {node: stays.in_episodes(self._fields, days).day for node, stays in files.items()}
        busy = np.unique(np.concatenate(list(busy_at.values())))
        if len(busy) == 0:
            raise InputError("No session falls in an episode. Change start_time or horizon_hours.")
        quiet, runs = _in_long_gap(days, busy), f"in runs of over {_LONGEST_QUIET_DAYS} with no EV"
        if quiet.any():
            self.notes.append(f"{quiet.sum()} days {runs} are left out.")
        keep = ~quiet & (days >= days[busy[0]]) & (days <= days[busy[-1]])
        for node, stays in files.items():
            if (others := len(self._days_spanned([stays])) - len(days)) > _EDGE_DAYS:
                self._note(stays.name, f"left out {others:,} days outside another export.")
            if idle := (_in_long_gap(days, np.union1d(busy_at[node], busy[[0, -1]])) & keep).sum():
                self.notes.append(
                    f"{stays.name}: no demand is assumed on {counted(idle, 'day')} {runs}, since "
                    "other nodes have some. Check the export for holes."
                )
        return days[keep]

    def _lower_export_price(self) -> None:
        """Market prices do dip under a feed-in tariff, but the cost would then not be convex."""
        known = given_series(self._fields) | self.tables
        if EXPORT_PRICE not in known or not (above := known[EXPORT_PRICE] > known[PRICE]).any():
            return
        self.tables[EXPORT_PRICE] = np.minimum(known[EXPORT_PRICE], known[PRICE])
        note = (
            f"meter.export_price is above the price in {above.sum():,} of {above.size:,} steps, "
            "and is lowered to the price there."
        )
        self.notes.append(WARNING + note if above.mean() > _MOST_LOWERED else note)

    def _lost_seasons(self) -> Iterator[str]:
        """A warning, if the shared days leave out much of the year that a file of demand covers."""
        spans = {stays.name: self._days_spanned([stays]) for stays in self._recorded.stays.values()}
        demands = list(spans)  # Weather and prices that go unused are no loss.
        for key, file in self._recorded.series.items():
            recording = file.recording
            spans[file.name] = np.intersect1d(self._days_of(recording), recording.whole_days)
            if isinstance(key, int):
                demands.append(file.name)
        dates = {name: len(np.unique(day_of_year(days))) for name, days in spans.items()}
        longest = max(demands or list(spans)[:1], key=dates.__getitem__)
        enough, shortest = _LEAST_SHARE_KEPT * dates[longest], min(spans, key=dates.__getitem__)
        if len(spans) == 1 or len(np.unique(day_of_year(self.days))) + _EDGE_DAYS >= enough:
            return
        cause = "The files have gaps or overlap little, which cuts"
        if dates[shortest] < enough:
            cause = f"{shortest} is short, and cuts"
        yield (
            f"{WARNING}{cause} the site down to {counted(len(self.days), 'day')} "
            f"{covered(self.days)}, though {longest} covers {len(spans[longest]):,}. Results say "
            "nothing of other seasons. Give files that each cover a whole year."
        )


class RecordedEpisodes:
    """The sources that write a scenario's recorded episodes, with one recorded day for each seed.

    Attributes:
        calendar: Which day each seed plays.
        series: The source of each series that comes from a file.
        evs: The source of each node's recorded EVs.
        errors: Those of the recorded statements on training days; None if none are used.
        cut_share: The share of the energy whose stays cross an episode's start or end.
        notes: What a user must know of the files and the days.
    """

    def __init__(self, fields: ScenarioFields, places: Sequence[Place], recorded: Recorded) -> None:
        found = RecordedDays(fields, recorded)
        if len(days := found.days) == 0:
            raise InputError(
                f"The files share no calendar day with {fields.horizon_hours:g} h of data from "
                f"{fields.start_time}. Give longer files, or change start_time or horizon_hours."
            )
        self.calendar = calendar = Calendar(days, fields.horizon_hours)
        self.notes = found.notes
        self.series = {
            key: ReplayedSeries(key, days, values, calendar.dates)
            for key, values in found.tables.items()
        }
        self.errors = _stated_errors(fields, places, recorded, days[calendar.training])
        self.evs: dict[int, SessionSource] = {}
        crossing_kwh = total_kwh = 0.0
        for node, stays in recorded.stays.items():
            section = stays.section
            if section.count is None:
                stays = stays.scaled(fields.ev_scale)
            visits = stays.in_episodes(fields, days)
            parts, wanted = stays.parts_of(visits, fields)
            crosses = (visits.evs["arrival"] < 0) | (visits.evs["departure"] >= fields.steps)
            crossing_kwh += parts["energy_kwh"][crosses].sum()
            total_kwh += parts["energy_kwh"].sum()
            drivers = places[node].drivers(self.errors)
            if section.count is None:
                dates, slots = days[visits.day[wanted]], stays.most_connected(fields, days)
                self.evs[node] = ReplayedEVs(parts[wanted], dates, drivers, calendar.dates, slots)
            else:
                count = round(fields.drawn_count(section.count) * fields.horizon_hours / 24)
                by_split = [days[positions] for positions in calendar.by_split]
                self.evs[node] = ResampledEpisodes(
                    stays, fields, by_split, drivers, np.array([count])
                )
        self.cut_share = float(crossing_kwh / total_kwh) if total_kwh else 0.0


def _stated_errors(
    fields: ScenarioFields, places: Sequence[Place], recorded: Recorded, training_days: Array
) -> Errors | None:
    """The errors of the recorded statements of those who arrive in these days' episodes."""
    stating = [stays for stays in recorded.stays.values() if stays.place.states_as_recorded]
    if not stating:
        return None
    evs = np.concatenate([stays.in_episodes(fields, training_days).evs for stays in stating])
    errors = measured_errors(evs[evs["arrival"] >= 0])
    if all(place.evs.battery for place in places if place.evs):
        return errors._replace(energy_error=0.0)
    return errors


def _misfits(stays: Stays) -> Iterator[str]:
    """Say where sessions do not fit their chargers or batteries, or lack a statement."""
    section, sessions = stays.section, len(stays.begin)
    if len(stays.raised_kw):
        yield (
            f"{counted(len(stays.raised_kw), 'session')} of {sessions:,} took more than the "
            f"charger could give, so its power is raised, to {stays.raised_kw.max():.3g} kW at "
            "most. Check evs.max_kw and the file's units."
        )
    if stays.lengthened:
        yield (
            f"{counted(stays.lengthened, 'session')} ended far too soon for the energy. The end is "
            "taken to be wrong, and the car stays until its charger has delivered that energy."
        )
    if section.battery and (large := (stays.energy_kwh > section.battery.fitting_kwh).sum()):
        yield (
            f"{counted(large, 'session')} took more than the {section.battery.fitting_kwh:.3g} "
            "kWh that fit the smallest battery. A capacity that is too small is raised."
        )
    if section.stated != "recorded":
        return
    no_time = np.isnan(stays.stated_end)
    no_energy = no_time if section.battery else np.isnan(stays.stated_energy_kwh)
    if (no_time & no_energy).all():
        raise InputError(
            f"evs.stated is `recorded`, but {stays.name} holds no statements. Name their columns "
            "with `stated_departure` and `stated_energy` under `read`, or give it `stated: drawn`."
        )
    lacking = (no_time | no_energy).sum()
    yield f"{lacking:,} of {sessions:,} sessions lack a statement, and get a drawn one."


def filled(values: Array, most_days: int | None = None) -> Array:
    """A table [day, step] whose NaN take the same step of the day before, or else the day after."""
    return pd.DataFrame(values).ffill(limit=most_days).bfill(limit=most_days).to_numpy()


def _check_powers(tables: dict[Key, Array]) -> None:
    for key, values in tables.items():
        field = "meter.max_kw" if key == LIMIT else {int: "base_load", Sun: "solar"}.get(type(key))
        if field and np.abs(values).max() > limits.MAX_KW:
            raise InputError(f"{field} passes {limits.MAX_KW:g} kW. Check its unit.")
        if key == LIMIT and (lowest_kw := values.min()) < 0:
            raise InputError(f"{field} falls to {lowest_kw:g} kW in its file. Make it 0 or more.")


def _in_long_gap(days: Array, busy: Array) -> Array:
    """Whether each day lies in a long run between two of the `busy` positions."""
    quiet = np.zeros(len(days), bool)
    for gap in np.flatnonzero(np.diff(days[busy]) - 1 > _LONGEST_QUIET_DAYS):
        quiet[busy[gap] + 1 : busy[gap + 1]] = True
    return quiet


def _name(fields: ScenarioFields, section: Section, key: Key) -> str:
    """What notes call a file. Several nodes may read the same one."""
    if not isinstance(fields.network, tuple) or isinstance(key, str):
        return section.file.name
    node = key if isinstance(key, int) else key.node
    return f"{section.file.name} at {fields.network[node].name}"


def _remarks(dropped: dict[str, int], notes: list[str]) -> list[str]:
    """What a user must know about a reading, even without running `inspect`."""
    remarks = [note for note in notes if note.startswith("Warning") or "assumed" in note]
    if dropped:
        reasons = ", ".join(f"{rows:,} ({reason})" for reason, rows in dropped.items())
        remarks.append(f"Rows dropped: {reasons}.")
    return remarks


def sessions_of(section: RecordedEVs, zone: str | None) -> Any:
    """The table of a charging export on a zone's clock, or a sample of a fitted model."""
    if is_fitted_file(section.file):
        return FittedSessions.read(section.file).sample()
    return _read_on_clock(read_sessions, section, zone).table


def site_zone(fields: ScenarioFields) -> str | None:
    """The time zone of the site: a hint's, or else a file's. UTC says the least about a site."""
    owners = [fields, *(fields.network if isinstance(fields.network, tuple) else ())]
    by_field = {"evs": read_sessions, "base_load": read_load, "solar": read_solar}
    files = [(read, getattr(owner, name)) for name, read in by_field.items() for owner in owners]
    files += [(_READERS[key], section) for key, section in site_sections(fields).items()]
    files = [(read, section) for read, section in files if names_a_file(section)]
    files = [(read, section) for read, section in files if not is_fitted_file(section.file)]
    hinted = [section.read.timezone for _, section in files if section.read]
    stated = [_zone_of(_read(read, section)) for read, section in files]
    zones = sorted(filter(None, stated), key=lambda zone: ("/" not in zone, zone == "UTC"))
    return next(filter(None, [*hinted, *zones]), None)


def _zone_of(content: Any) -> Any:
    """The zone of a file that names exact instants, and None for one with plain clock times."""
    return content.zone if isinstance(content, Sessions) else content.attrs["zone"]


def _read_on_clock(reader: Callable[..., Any], section: Section, zone: str | None) -> Any:
    """Read a file. If it names exact instants, show them on this zone's clock."""
    content = _read(reader, section)
    if _zone_of(content) in (None, zone) or (section.read and section.read.timezone):
        return content
    return _read(reader, section, timezone=zone)


def _read(reader: Callable[..., Any], section: Section, **arguments: Any) -> Any:
    try:
        stat = section.file.stat()
    except OSError as error:
        advice = "A path is taken from the scenario file's folder."
        raise InputError(f"{section.file}: {error.strerror}. {advice}") from None
    if section.read:
        arguments |= section.read.model_dump(mode="json", exclude_none=True)
    if reader is not read_sessions:
        arguments["partial_days"] = True
    return _read_once(reader, section.file, json.dumps(arguments), (stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=256)
def _read_once(reader: Callable[..., Any], path: Path, arguments: str, version: object) -> Any:
    """Read a file again only if its `version` changes: sweeps build many scenarios from one."""
    return reader(path, **json.loads(arguments))
