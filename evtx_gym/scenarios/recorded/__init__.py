"""Reading a scenario's files, and finding the days that they share. This package loads pandas."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evtx_gym.readers.series import read_ambient, read_load, read_price, read_solar
from evtx_gym.readers.sessions import read_sessions
from evtx_gym.readers.tables.zones import LEFT_IN_UTC
from evtx_gym.scenarios.fields import (
    WARNING,
    NodeFields,
    RecordedPower,
    ScenarioFields,
    is_fitted_file,
)
from evtx_gym.scenarios.fields.values import (
    RecordedPrice,
    counted,
    names_a_file,
    read_once,
)
from evtx_gym.scenarios.places import Place
from evtx_gym.scenarios.recorded.series import Recording, ReplayedSeries
from evtx_gym.scenarios.recorded.sessions import (
    LONGEST_QUIET_DAYS,
    ReplayedEVs,
    ResampledEpisodes,
    SessionSource,
    Stays,
    in_long_gap,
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
_LEAST_SHARE_KEPT = 0.75  # Of a file's dates of the year, before a warning.
_MOST_FILLED_DAYS = 3  # How far away the day may be whose values fill a gap.
_EDGE_DAYS = 3  # Episodes overhang a file's ends by up to this many.
_READERS = {AMBIENT: read_ambient, PRICE: read_price, EXPORT_PRICE: read_price, LIMIT: read_load}


class File(NamedTuple):
    """A file that a scenario names, and what its reader made of it."""

    name: str  # What notes call it. Several nodes may read the same one.
    section: Any
    content: Any  # A table of sessions, or a series.
    zone: str | None  # None if it has plain clock times, and not exact instants.
    remarks: list[str]  # What a user must know about the reading, even without `inspect`.


def read_files(
    fields: ScenarioFields, nodes: Sequence[NodeFields]
) -> tuple[dict[int, File], dict[Key, File]]:
    """Read a scenario's charging exports by node, and its series by key, all on the site's clock.

    That clock is a `timezone` hint's, or else a file's. UTC says the least about a site.
    """
    named: list[Any] = [(read_sessions, index, node.evs) for index, node in enumerate(nodes)]
    named += [(read_load, index, node.base_load) for index, node in enumerate(nodes)]
    named += [(read_solar, Sun(index), node.solar) for index, node in enumerate(nodes)]
    named += [(_READERS[str(key)], key, part) for key, part in site_sections(fields).items()]
    named = [part for part in named if names_a_file(part[2]) and not is_fitted_file(part[2].file)]
    files = [_read(reader, section) for reader, _, section in named]
    hinted = [file.section.read.timezone for file in files if file.section.read]
    stated = sorted((f.zone for f in files if f.zone), key=lambda z: ("/" not in z, z == "UTC"))
    zone = next(filter(None, hinted + stated), None)
    exports: dict[int, File] = {}
    series: dict[Key, File] = {}
    for (reader, key, section), file in zip(named, files, strict=True):
        if file.zone and (file.zone != zone or zone in hinted):
            file = _read(reader, section, timezone=zone)
        if isinstance(fields.network, tuple) and not isinstance(key, str):
            node = fields.network[getattr(key, "node", key)]
            file = file._replace(name=f"{file.name} at {node.name}")
        (exports if reader is read_sessions else series)[key] = file
    return exports, series


def _read(reader: Callable[..., Any], section: Any, **hints: Any) -> File:
    """Read the file of a section. Its own hints win over these."""
    hints |= section.read.model_dump(mode="json", exclude_none=True) if section.read else {}
    if reader is read_sessions:
        about = vars(read_once(reader, section.file, **hints))
        content = about["table"]
    else:
        content = read_once(reader, section.file, partial_days=True, **hints)
        about = content.attrs
    remarks = [note for note in about["notes"] if note.startswith("Warning") or "assumed" in note]
    if dropped := [f"{rows:,} ({reason})" for reason, rows in about["dropped"].items()]:
        remarks.append(f"Rows dropped: {', '.join(dropped)}.")
    if steps := about.get("filled_steps"):
        remarks.append(f"Short gaps are filled, {counted(steps, 'step')} in all.")
    return File(section.file.name, section, content, about["zone"], remarks)


class Recorded:
    """What a scenario's files hold, whatever its episodes' start and length.

    Attributes:
        stays: The sessions of each node that has a charging file.
        series: The file of each series that has one.
        recordings: The values in those files.
        leading: The key of the series that sets the days, or None if charging files do. Where any
            other series lacks a date, it takes that of another year.
        notes: What was dropped, assumed or changed in reading them.
    """

    def __init__(self, fields: ScenarioFields, places: Sequence[Place]) -> None:
        exports, self.series = read_files(fields, places)
        self.stays = {node: Stays(f.content, places[node], f.name) for node, f in exports.items()}
        self.recordings = {key: Recording(file.content) for key, file in self.series.items()}
        self.leading = None if exports else next(iter(self.series))
        files: list[Any] = [*exports.values(), *self.stays.values(), *self.series.values()]
        self.notes = [f"{file.name}: {remark}" for file in files for remark in file.remarks]
        in_utc = [file.name for file in files if any(LEFT_IN_UTC in text for text in file.remarks)]
        zones = [file.zone for file in (*exports.values(), *self.series.values())]
        if in_utc and (None in zones or _goes_by_the_clock(fields, places, exports)):
            problem = f"{in_utc[0]} is in UTC, while other parts of the site go by its own clock"
            raise InputError(f"{problem}. Give that under `read`, as in `timezone: Europe/Oslo`.")

    def tables(self, fields: ScenarioFields, days: Array) -> dict[Key, Array]:
        """Each series in these days' episodes, as [day, step], with NaN where it has no data.

        Powers are scaled to their `peak_kw`, and prices get their `adder_per_kwh`.
        """
        if len(days) * fields.steps > limits.MAX_EV_STEPS:
            problem = f"{len(days):,} days of {fields.steps:,} steps are past the limit of"
            raise InputError(f"{problem} {limits.MAX_EV_STEPS:,}. Use longer steps or fewer days.")
        tables = {}
        for key, file in self.series.items():
            section, recording = file.section, self.recordings[key]
            values = recording.resample(fields, days, other_years=key != self.leading)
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
        calendar: Their split into benchmark, training and validation days.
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
            self.candidates = self._days_of(next(iter(recorded.recordings.values())))
        measured = recorded.tables(fields, self.candidates)
        tables = {key: filled(values, _MOST_FILLED_DAYS) for key, values in measured.items()}
        usable = self._usable(measured, tables)
        for key, file in recorded.series.items():
            gaps = np.isnan(measured[key]).any(axis=1)
            unaided = recorded.recordings[key].resample(fields, self.candidates, other_years=False)
            counts = {
                "left out {} not covered.": gaps & ~usable,
                "gaps on {} are filled from the nearest days.": gaps & usable,
                "another year stands in for {}.": np.isnan(unaided).any(axis=1) & ~gaps,
            }
            for remark, days in counts.items():
                if days.any():
                    self.notes.append(f"{file.name}: {remark.format(counted(days.sum(), 'day'))}")
        self.days = self.candidates[usable]
        self.calendar = Calendar(self.days, fields.horizon_hours)
        self.tables = {key: values[usable] for key, values in tables.items()}
        if len(self.days):
            _check_powers(self.tables)
            self._lower_export_price()
            self.notes += [*self._lost_seasons(), self.calendar.summary()]

    def _usable(self, measured: dict[Key, Array], tables: dict[Key, Array]) -> Array:
        """Which days to keep: those whose gaps can be filled, if most of each load was measured.

        The day on which a load peaks is kept however little of it was measured.
        """
        fillable = np.ones(len(self.candidates), bool)
        mostly_measured, has_peak = fillable.copy(), ~fillable
        for key, values in measured.items():
            fillable &= ~np.isnan(tables[key]).any(axis=1)
            if isinstance(key, int) or key == self._recorded.leading:
                known = ~np.isnan(values)
                mostly_measured &= known.mean(axis=1) > 0.5
                # What lies before a file's first value or after its last is no gap.
                within = pd.Series(values.ravel()).ffill(limit_area="inside").notna().to_numpy()
                mostly_measured &= within.reshape(values.shape).all(axis=1)
        for key in (key for key in measured if isinstance(key, int)):
            peak_kw = np.fmax.reduce(np.abs(measured[key]), axis=1)
            has_peak |= peak_kw > 1.001 * peak_kw[fillable & mostly_measured].max(initial=0)
        return fillable & (mostly_measured | has_peak)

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
        busy_at = {node: stays.in_episodes(self._fields, days)[1] for node, stays in files.items()}
        busy = np.unique(np.concatenate(list(busy_at.values())))
        if len(busy) == 0:
            raise InputError("No session falls in an episode. Change start_time or horizon_hours.")
        quiet, runs = in_long_gap(days, busy), f"in runs of over {LONGEST_QUIET_DAYS} with no EV"
        if quiet.any():
            self.notes.append(f"{quiet.sum()} days {runs} are left out.")
        keep = ~quiet & (days >= busy[0]) & (days <= busy[-1])
        for node, stays in files.items():
            if (others := len(self._days_spanned([stays])) - len(days)) > _EDGE_DAYS:
                self.notes.append(f"{stays.name}: left out {others:,} days outside another export.")
            if idle := (in_long_gap(days, np.union1d(busy_at[node], busy[[0, -1]])) & keep).sum():
                note = f"{stays.name}: no demand is assumed on {counted(idle, 'day')} {runs}"
                self.notes.append(f"{note}, since other nodes have some. Check it for holes.")
        return days[keep]

    def _lower_export_price(self) -> None:
        """Market prices do dip under a feed-in tariff, but the cost would then not be convex."""
        known = given_series(self._fields) | self.tables
        if EXPORT_PRICE not in known or not (above := known[EXPORT_PRICE] > known[PRICE]).any():
            return
        self.tables[EXPORT_PRICE] = np.minimum(known[EXPORT_PRICE], known[PRICE])
        steps = f"{above.sum():,} of {above.size:,} steps"
        note = f"meter.export_price is above the price in {steps}, and is lowered to it there."
        self.notes.append(WARNING + note if above.mean() > _MOST_LOWERED else note)

    def _lost_seasons(self) -> Iterator[str]:
        """A warning, if the shared days leave out much of the year that a file of demand covers."""
        spans = {stays.name: self._days_spanned([stays]) for stays in self._recorded.stays.values()}
        demands = list(spans)  # Weather and prices that go unused are no loss.
        for key, file in self._recorded.series.items():
            recording = self._recorded.recordings[key]
            spans[file.name] = np.intersect1d(self._days_of(recording), recording.whole_days)
            if isinstance(key, int):
                demands.append(file.name)
        dates = {name: len(np.unique(day_of_year(days))) for name, days in spans.items()}
        longest = max(demands or list(spans)[:1], key=dates.__getitem__)
        enough, shortest = _LEAST_SHARE_KEPT * dates[longest], min(spans, key=dates.__getitem__)
        if len(spans) == 1 or len(np.unique(day_of_year(self.days))) + _EDGE_DAYS >= enough:
            return
        is_short = dates[shortest] < enough
        cause = f"{shortest} is short, and cuts" if is_short else "Gaps or little overlap cut"
        days = f"{counted(len(self.days), 'day')} {covered(self.days)}"
        loss = f"{cause} the site down to {days}, though {longest} covers {len(spans[longest]):,}"
        yield f"{WARNING}{loss}. Results say nothing of other seasons. Give files of a whole year."


class RecordedEpisodes(RecordedDays):
    """The sources that write a scenario's recorded episodes, with one recorded day for each seed.

    Attributes:
        series: The source of each series that comes from a file.
        evs: The source of each node's recorded EVs.
        errors: Those of the recorded statements on training days; None if none are used.
        cut_share: The share of the energy whose stays cross an episode's start or end.
    """

    def __init__(self, fields: ScenarioFields, recorded: Recorded) -> None:
        super().__init__(fields, recorded)
        if len(days := self.days) == 0:
            episode = f"{fields.horizon_hours:g} h of data from {fields.start_time}"
            advice = "Give longer files, or change start_time or horizon_hours."
            raise InputError(f"The files share no calendar day with {episode}. {advice}")
        dates_of, by_split = self.calendar.dates, [days[part] for part in self.calendar.by_split]
        self.series = {k: ReplayedSeries(k, days, v, dates_of) for k, v in self.tables.items()}
        self.errors = None
        if stating := [s for s in recorded.stays.values() if s.place.states_as_recorded]:
            training_days = days[self.calendar.training]
            evs = np.concatenate([stays.in_episodes(fields, training_days)[0] for stays in stating])
            self.errors = measured_errors(evs[evs["arrival"] >= 0])
        self.evs: dict[int, SessionSource] = {}
        crossing_kwh = total_kwh = 0.0
        for node, stays in recorded.stays.items():
            is_replayed, drivers = stays.section.count is None, stays.place.drivers(self.errors)
            stays = stays.scaled(fields.ev_scale) if is_replayed else stays
            evs, dates = stays.in_episodes(fields, days)
            parts, wanted = stays.parts_of(evs, fields)
            crosses = (evs["arrival"] < 0) | (evs["departure"] >= fields.steps)
            crossing_kwh += parts["energy_kwh"][crosses].sum()
            total_kwh += parts["energy_kwh"].sum()
            if is_replayed:
                slots = stays.most_connected(fields, days)
                self.evs[node] = ReplayedEVs(parts[wanted], dates[wanted], drivers, dates_of, slots)
            else:
                self.evs[node] = ResampledEpisodes(stays, fields, by_split, drivers)
        self.cut_share = float(crossing_kwh / total_kwh) if total_kwh else 0.0


def _goes_by_the_clock(fields: ScenarioFields, places: Sequence[Place], exports: Any) -> bool:
    """Whether a tariff, or EVs, a base load or sun that are drawn, follow the site's clock."""
    has_tariff = any(isinstance(section, dict) for section in site_sections(fields).values())
    draws_evs = any(at.evs and at.index not in exports for at in places)
    shapes = (getattr(at.base_load, "scale", 0) or hasattr(at.solar, "latitude") for at in places)
    return has_tariff or draws_evs or any(shapes)


def filled(values: Array, most_days: int | None = None) -> Array:
    """A table [day, step] whose NaN take the same step of the day before, or else the day after."""
    return pd.DataFrame(values).ffill(limit=most_days).bfill(limit=most_days).to_numpy()


def _check_powers(tables: dict[Key, Array]) -> None:
    """Refuse loads, sun and limits that are past the size limit, and limits under zero."""
    for key, values in tables.items():
        field = "meter.max_kw" if key == LIMIT else {int: "base_load", Sun: "solar"}.get(type(key))
        if field and np.abs(values).max() > limits.MAX_KW:
            raise InputError(f"{field} passes {limits.MAX_KW:g} kW. Check its unit.")
        if key == LIMIT and (lowest_kw := values.min()) < 0:
            raise InputError(f"{field} falls to {lowest_kw:g} kW in its file. Make it 0 or more.")
