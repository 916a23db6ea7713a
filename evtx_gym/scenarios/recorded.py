"""Putting a scenario's files together: the days that they share, and each day's data."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from evtx_gym.readers.series import read_ambient, read_load
from evtx_gym.readers.sessions import read_sessions
from evtx_gym.scenarios.days import Calendar, episode_starts
from evtx_gym.scenarios.fields import RecordedAmbient, RecordedEVs, RecordedLoad, ScenarioFields
from evtx_gym.scenarios.recorded_evs import ReplayedEVs, ResampledEVs, Stays, recorded_evs
from evtx_gym.scenarios.recorded_series import Recording
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

# A longer run of days without any EV is taken as a hole in the export, not as no demand.
_LONGEST_QUIET_DAYS = 14
_LONGEST_HORIZON_HOURS = 91 * 24  # The calendar's split needs four episodes a year.

Section = RecordedEVs | RecordedLoad | RecordedAmbient


class ReplayedLoad:
    """Each day's base load, as it was metered."""

    def __init__(self, calendar: Calendar, load_kw: Array) -> None:
        self._calendar, self._load_kw = calendar, load_kw

    def write(self, steps: Array, rows: Array, seeds: Array) -> None:
        """Write each seed's base load into its row."""
        steps["base_load_kw"][rows, :-1] = self._load_kw[self._calendar.positions(seeds)]


@dataclass
class Recorded:
    """The parts of a scenario that come from files; None for a part that does not."""

    calendar: Calendar
    evs: ReplayedEVs | ResampledEVs | None = None
    load: ReplayedLoad | None = None
    ambient_c: Array | None = None  # As [day, step].
    notes: list[str] = field(default_factory=list)


def read_recorded(fields: ScenarioFields) -> Recorded:
    """Read a scenario's files. The first of EVs, base load and weather sets the days."""
    if fields.horizon_hours > _LONGEST_HORIZON_HOURS:
        raise InputError(f"With files, horizon_hours can be {_LONGEST_HORIZON_HOURS} at most.")
    notes: list[str] = []
    stays = days = None
    if isinstance(fields.evs, RecordedEVs):
        found = _read(read_sessions, fields.evs)
        notes += _remarks(fields.evs, found.dropped, found.notes)
        stays = Stays(found.table, fields.evs.max_kw)
        days = _days_with_charging(fields, stays, notes)

    series: dict[str, Array] = {}
    for name, reader in (("base_load", read_load), ("ambient", read_ambient)):
        if isinstance(section := getattr(fields, name), RecordedLoad | RecordedAmbient):
            values = _read(reader, section)
            notes += _remarks(section, values.attrs["dropped"], values.attrs["notes"])
            if filled := values.attrs["filled_steps"]:
                notes.append(f"{section.file.name}: {filled:,} step(s) in short gaps are filled.")
            recording, borrows = Recording(values), days is not None
            if days is None:
                days = episode_starts(recording.first_day, recording.last_day, fields.horizon_hours)
            _check_volume(len(days), fields.steps)
            series[name] = recording.resample(fields, days, borrows) * _scale(section, values.max())
            if left_out := int(np.isnan(series[name]).any(axis=1).sum()):
                notes.append(f"{section.file.name}: {left_out} day(s) not covered are left out.")
    assert days is not None

    usable = np.ones(len(days), bool)
    for values in series.values():
        usable &= ~np.isnan(values).any(axis=1)
    if not usable.any():
        raise InputError(
            f"The files share no calendar day with {fields.horizon_hours:g} h of data from "
            f"{fields.start_time}. Give longer files, or change start_time or horizon_hours."
        )
    calendar = Calendar(days[usable], fields.horizon_hours)
    notes.append(
        f"{len(calendar.days)} recorded days: {len(calendar.training)} for training and "
        f"{len(calendar.benchmark)} held out for benchmarks."
    )
    recorded = Recorded(calendar, notes=notes)
    if stays is not None and isinstance(fields.evs, RecordedEVs):
        recorded.evs = recorded_evs(fields, fields.evs, stays, calendar)
    if "base_load" in series:
        if np.abs(series["base_load"][usable]).max() > limits.MAX_KW:
            raise InputError(f"base_load passes {limits.MAX_KW:g} kW. Check its unit.")
        recorded.load = ReplayedLoad(calendar, series["base_load"][usable])
    if "ambient" in series:
        recorded.ambient_c = series["ambient"][usable]
    return recorded


def _read(reader: Callable[..., Any], section: Section) -> Any:
    try:
        stat = section.file.stat()
    except OSError as error:
        raise InputError(
            f"{section.file}: {error.strerror}. A path is taken from the scenario file's folder."
        ) from None
    hints = section.read.model_dump_json(exclude_none=True) if section.read else "{}"
    return _read_once(reader, section.file, hints, (stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=4)
def _read_once(reader: Callable[..., Any], path: Path, hints: str, version: tuple[int, int]) -> Any:
    """Sweeps build many scenarios from the same files."""
    return reader(path, **json.loads(hints))


def _remarks(section: Section, dropped: dict[str, int], notes: list[str]) -> list[str]:
    """What a user must know about the reading, even without running `inspect`."""
    remarks = [note for note in notes if note.startswith("Warning") or "assumed" in note]
    if dropped:
        reasons = ", ".join(f"{rows:,} ({reason})" for reason, rows in dropped.items())
        remarks.append(f"Rows dropped: {reasons}.")
    return [f"{section.file.name}: {remark}" for remark in remarks]


def _scale(section: Section, peak: float) -> float:
    if not isinstance(section, RecordedLoad) or section.peak_kw is None:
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


def _days_with_charging(fields: ScenarioFields, stays: Stays, notes: list[str]) -> Array:
    first, last = ((time - fields.start_hour) // 24 for time in (stays.begin, stays.end))
    days = episode_starts(int(first.min()), int(last.max()), fields.horizon_hours)
    busy = np.unique(stays.cut(fields, days)[1])
    if len(busy) == 0:
        raise InputError("No session falls in an episode. Change start_time or horizon_hours.")
    keep = np.zeros(len(days), bool)
    keep[busy[0] : busy[-1] + 1] = True
    quiet = 0
    for gap in np.flatnonzero(np.diff(days[busy]) - 1 > _LONGEST_QUIET_DAYS):
        keep[busy[gap] + 1 : busy[gap + 1]] = False
        quiet += busy[gap + 1] - busy[gap] - 1
    if quiet:
        notes.append(
            f"{quiet} day(s) in runs of over {_LONGEST_QUIET_DAYS} with no EV are left out."
        )
    return days[keep]
