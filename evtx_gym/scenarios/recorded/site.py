"""Putting a scenario's files together: the days that they share, and each day's data."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from evtx_gym.core.state import Batch
from evtx_gym.readers.prices import read_price
from evtx_gym.readers.series import read_ambient, read_load, read_solar
from evtx_gym.readers.sessions import read_sessions
from evtx_gym.scenarios.days import Calendar, covered, episode_starts
from evtx_gym.scenarios.fields import WARNING, RecordedEVs, RecordedPower, ScenarioFields
from evtx_gym.scenarios.fields.values import RecordedPrice, RecordedSeries
from evtx_gym.scenarios.places import Errors, Place
from evtx_gym.scenarios.recorded.coverage import Span, cut_short, days_spanned, days_with_charging
from evtx_gym.scenarios.recorded.evs import ReplayedEVs, ResampledEVs, Stays, measured_errors
from evtx_gym.scenarios.recorded.series import Recording
from evtx_gym.scenarios.series import (
    AMBIENT,
    EXPORT_PRICE,
    LIMIT,
    PRICE,
    Key,
    Sun,
    given_series,
    series_in,
    site_sections,
)
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_LONGEST_HORIZON_HOURS = 91 * 24  # The calendar's split needs four episodes a year.
_MOST_LOWERED = 0.25  # The share of steps past which a lowered export price looks like a mistake.

Section = RecordedEVs | RecordedSeries

_READERS: dict[Any, Callable[..., Any]] = {
    int: read_load,
    Sun: read_solar,
    LIMIT: read_load,
    AMBIENT: read_ambient,
    PRICE: read_price,
    EXPORT_PRICE: read_price,
}


class ReplayedSeries:
    """Each day's values of one series, as they were recorded."""

    def __init__(self, calendar: Calendar, values: Array, key: Key) -> None:
        self._calendar, self.values, self._key = calendar, values, key
        self.range = values.min(), values.max()

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's day into its row."""
        days = self.values[self._calendar.positions(seeds)]
        series_in(batch, self._key)[rows, : days.shape[1]] = days


@dataclass
class Recorded:
    """The parts of a scenario that come from files."""

    calendar: Calendar
    notes: list[str]
    series: dict[Key, ReplayedSeries]
    stays: dict[int, Stays]  # By node.
    evs: dict[int, ReplayedEVs | ResampledEVs] = field(default_factory=dict)  # By node.
    errors: Errors | None = None  # Of the recorded statements, on training days.
    arrivals: dict[int, Array] = field(default_factory=dict)  # By node, for each day.
    cut_share: float = 0.0


def read_recorded(
    fields: ScenarioFields, places: Sequence[Place], benchmark: Array | None = None
) -> Recorded:
    """Read a scenario's files. The charging files set the days, or else the first series does.

    `benchmark` replaces the held-out days by these positions in the calendar, which may repeat.
    """
    if fields.horizon_hours > _LONGEST_HORIZON_HOURS:
        raise InputError(f"With files, horizon_hours can be {_LONGEST_HORIZON_HOURS} at most.")
    notes: list[str] = []
    spans: list[Span] = []
    stays: dict[int, Stays] = {}
    for place in places:
        if isinstance(place.evs, RecordedEVs):
            name = _name(fields, place.evs, place.index)
            stays[place.index] = _stays(fields, place.evs, name, notes)
            spans.append(Span(name, days_spanned(fields, [stays[place.index]])))
    days = days_with_charging(fields, list(stays.values()), spans, notes) if stays else None

    sections: dict[Key, Any] = {place.index: place.base_load for place in places}
    sections |= {Sun(place.index): place.solar for place in places} | site_sections(fields)
    series: dict[Key, Array] = {}
    for key, section in sections.items():
        if isinstance(section, RecordedSeries):
            name = _name(fields, section, key)
            days, series[key], own_days = _series(fields, key, section, name, days, notes)
            spans.append(Span(name, own_days, isinstance(key, int)))
    assert days is not None

    usable = np.ones(len(days), bool)
    for values in series.values():
        usable &= ~np.isnan(values).any(axis=1)
    if not usable.any():
        raise InputError(
            f"The files share no calendar day with {fields.horizon_hours:g} h of data from "
            f"{fields.start_time}. Give longer files, or change start_time or horizon_hours."
        )
    series = {key: values[usable] for key, values in series.items()}
    _check_powers(series)
    series |= _lowered_export_price(fields, series, notes)
    calendar = Calendar(days[usable], fields.horizon_hours)
    if benchmark is not None:
        calendar.benchmark = benchmark
    replayed = {key: ReplayedSeries(calendar, one, key) for key, one in series.items()}
    recorded = Recorded(calendar, notes, replayed, stays)
    _add_evs(recorded, fields, places, stays)
    notes += cut_short(spans, calendar.days)
    notes.append(
        f"{len(calendar.days)} recorded days {covered(calendar.days)}: {len(calendar.training)} "
        f"for training and {len(calendar.benchmark)} held out for benchmarks."
    )
    return recorded


def _name(fields: ScenarioFields, section: Section, key: Key) -> str:
    """What notes call a file. Several nodes may read the same one."""
    if not isinstance(fields.network, tuple) or isinstance(key, str):
        return section.file.name
    return (
        f"{section.file.name} at {fields.network[key if isinstance(key, int) else key.node].name}"
    )


def _stays(fields: ScenarioFields, section: RecordedEVs, name: str, notes: list[str]) -> Stays:
    found = _read(read_sessions, section)
    notes += _remarks(name, found.dropped, found.notes)
    stays = Stays(found.table, section.max_kw, section.stated == "recorded")
    if len(raised_kw := stays.raised_kw(fields)):
        notes.append(
            f"{name}: {len(raised_kw):,} of {len(stays.begin):,} session(s) took more than their "
            f"charger could give, so its power is raised, to {raised_kw.max():.3g} kW at most. "
            "Check evs.max_kw and the file's units."
        )
    if section.battery is not None:
        notes += _fit_batteries(stays, section.battery.fitting_kwh, name)
    if weak := int((stays.max_kw < (section.min_kw or 0)).sum()):
        notes.append(f"{name}: {weak:,} charger(s) are below min_kw, and run fully on or off.")
    if section.stated == "recorded":
        no_time, no_energy = np.isnan(stays.stated_end), np.isnan(stays.stated_energy_kwh)
        no_energy = no_time if section.battery else no_energy
        if (no_time & no_energy).all():
            raise InputError(
                f"evs.stated is `recorded`, but {name} holds no statements. Name their columns "
                "with `stated_departure` and `stated_energy` under `read`, or give it "
                "`stated: drawn`."
            )
        notes.append(
            f"{name}: {(no_time | no_energy).sum():,} of {len(no_time):,} sessions lack a "
            "statement, and get a drawn one."
        )
        if understated := (stays.stated_energy_kwh < stays.energy_kwh).sum():
            notes.append(
                f"{name}: in {understated:,} session(s) the car took more than was asked for, and "
                "what it took counts as the statement."
            )
    return stays


def _fit_batteries(stays: Stays, fitting_kwh: float, name: str) -> list[str]:
    """Drop the energy that drivers asked for, which a battery makes moot. Returns notes."""
    notes = []
    if not np.isnan(stays.stated_energy_kwh).all():
        notes.append(f"{name}: a battery reports its charge, so stated energies are not used.")
        stays.stated_energy_kwh = np.full_like(stays.energy_kwh, np.nan)
    if large := int((stays.energy_kwh > fitting_kwh).sum()):
        notes.append(
            f"{name}: {large:,} session(s) took more than the {fitting_kwh:.3g} kWh that fit the "
            "smallest battery. Their capacity is raised where it is too small."
        )
    return notes


def _check_powers(series: dict[Key, Array]) -> None:
    for key, values in series.items():
        field = {int: "base_load", Sun: "solar"}.get(type(key), "meter.max_kw" * (key == LIMIT))
        if field and np.abs(values).max() > limits.MAX_KW:
            raise InputError(f"{field} passes {limits.MAX_KW:g} kW. Check its unit.")
        if key == LIMIT and values.min() < 0:
            raise InputError(
                f"{field} falls to {values.min():g} kW in its file. Make it 0 or more."
            )


def _lowered_export_price(
    fields: ScenarioFields, series: dict[Key, Array], notes: list[str]
) -> dict[Key, Array]:
    """Market prices do dip under a feed-in tariff, but the cost would then not be convex."""
    known = given_series(fields) | series
    if EXPORT_PRICE not in known or not (above := known[EXPORT_PRICE] > known[PRICE]).any():
        return {}
    notes.append(
        f"{WARNING * bool(above.mean() > _MOST_LOWERED)}meter.export_price is above the price in "
        f"{above.sum():,} of {above.size:,} steps, and is lowered to the price there."
    )
    return {EXPORT_PRICE: np.minimum(known[EXPORT_PRICE], known[PRICE])}


def _series(
    fields: ScenarioFields,
    key: Key,
    section: RecordedSeries,
    name: str,
    days: Array | None,
    notes: list[str],
) -> tuple[Array, Array, Array]:
    """The days, which it sets if there are none yet; its values as [day, step]; its own days."""
    values = _read(_READERS[key if isinstance(key, str) else type(key)], section)
    notes += _remarks(name, values.attrs["dropped"], values.attrs["notes"])
    if filled := values.attrs["filled_steps"]:
        notes.append(f"{name}: {filled:,} step(s) in short gaps are filled.")
    recording, borrows = Recording(values), days is not None
    own_days = episode_starts(recording.first_day, recording.last_day, fields.horizon_hours)
    days = own_days if days is None else days
    _check_volume(len(days), fields.steps)
    by_step = recording.resample(fields, days, borrows) * _scale(section, values.max())
    if isinstance(section, RecordedPrice):  # Rounded, so that equal prices stay equal.
        by_step = np.round(by_step + section.adder_per_kwh, 8)
    if isinstance(key, Sun):  # Rounding must not leave a night below zero.
        by_step = np.maximum(by_step, 0.0)
    if key == LIMIT:  # Rounded, so that equal limits stay equal.
        by_step = np.round(by_step, 6)
    missing = np.isnan(by_step).any(axis=1)
    if missing.any():
        notes.append(f"{name}: {missing.sum()} day(s) not covered are left out.")
    if borrows:
        unaided = np.isnan(recording.resample(fields, days, borrow=False)).any(axis=1)
        if borrowed := (unaided & ~missing).sum():
            notes.append(f"{name}: {borrowed:,} day(s) take the same date of another year.")
    return days, by_step, np.intersect1d(own_days, recording.whole_days)


def _add_evs(
    recorded: Recorded, fields: ScenarioFields, places: Sequence[Place], stays: dict[int, Stays]
) -> None:
    calendar = recorded.calendar
    parts = {n: own.cut(fields, calendar.days, places[n].penalty) for n, own in stays.items()}
    if total_kwh := sum(one.evs["energy_kwh"].sum() for one in parts.values()):
        cut_kwh = sum(one.evs["energy_kwh"][~one.whole].sum() for one in parts.values())
        recorded.cut_share = float(cut_kwh / total_kwh)
    stating = [n for n in parts if getattr(places[n].evs, "stated", None) == "recorded"]
    if stating:
        known = [parts[n] for n in stating]
        trained_on = [one.evs[one.whole & np.isin(one.day, calendar.training)] for one in known]
        recorded.errors = measured_errors(np.concatenate(trained_on))
        if all(place.evs.battery for place in places if place.evs):
            recorded.errors = recorded.errors._replace(energy_error=0.0)
    for n, own in parts.items():
        place, count = places[n], getattr(places[n].evs, "count", None)
        recorded.arrivals[n] = np.bincount(own.day[own.arrived], minlength=len(calendar.days))
        if place.per_kwh:  # A part of a stay has the same v as the whole.
            own.evs["penalty_per_kwh"] = place.penalty
        drivers = place.drivers(recorded.errors if n in stating else None)
        if count is None:
            recorded.evs[n] = ReplayedEVs(calendar, own, drivers)
        else:
            arrivals = round(count * fields.horizon_hours / 24)
            recorded.evs[n] = ResampledEVs(calendar, own, drivers, arrivals)


def _read(reader: Callable[..., Any], section: Section) -> Any:
    try:
        stat = section.file.stat()
    except OSError as error:
        raise InputError(
            f"{section.file}: {error.strerror}. A path is taken from the scenario file's folder."
        ) from None
    hints = section.read.model_dump_json(exclude_none=True) if section.read else "{}"
    return _read_once(reader, section.file, hints, (stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=32)
def _read_once(reader: Callable[..., Any], path: Path, hints: str, version: tuple[int, int]) -> Any:
    """Sweeps build many scenarios from the same files."""
    return reader(path, **json.loads(hints))


def _remarks(name: str, dropped: dict[str, int], notes: list[str]) -> list[str]:
    """What a user must know about the reading, even without running `inspect`."""
    remarks = [note for note in notes if note.startswith("Warning") or "assumed" in note]
    if dropped:
        reasons = ", ".join(f"{rows:,} ({reason})" for reason, rows in dropped.items())
        remarks.append(f"Rows dropped: {reasons}.")
    return [f"{name}: {remark}" for remark in remarks]


def _scale(section: Section, peak: float) -> float:
    if not isinstance(section, RecordedPower) or section.peak_kw is None:
        return 1.0
    if peak <= 0:
        raise InputError(f"{section.file}: the load is never positive. Leave peak_kw out.")
    return section.peak_kw / peak


def _check_volume(days: int, steps: int) -> None:
    if days * steps > limits.MAX_EV_STEPS:
        raise InputError(
            f"{days:,} days of {steps:,} steps are past the limit of {limits.MAX_EV_STEPS:,} "
            "values. Use longer steps or a shorter file."
        )
