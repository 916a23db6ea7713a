"""Which days a scenario's files share, and what that leaves out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evtx_gym.scenarios.days import covered, day_of_year, episode_starts
from evtx_gym.scenarios.fields import WARNING, ScenarioFields
from evtx_gym.scenarios.recorded.evs import Stays
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

# A longer run of days without any EV is taken as a hole in the export, not as no demand.
_LONGEST_QUIET_DAYS = 14
_LEAST_SHARE_KEPT = 0.75  # Of a file's dates of the year, before a warning.
_EDGE_DAYS = 3  # Episodes overhang a file's ends.


class Span(NamedTuple):
    """The days that one file covers."""

    name: str
    days: Array
    is_demand: bool = True  # Weather and prices that go unused are no loss.


def cut_short(spans: Sequence[Span], days: Array) -> list[str]:
    """A warning, if the days that the files share leave out much of one's time of year."""

    def dates(own: Array) -> int:
        return len(np.unique(day_of_year(own)))

    shortest = min(spans, key=lambda span: dates(span.days))
    wanted = [span for span in spans if span.is_demand] or spans[:1]
    longest = max(wanted, key=lambda span: dates(span.days))
    if len(spans) == 1 or dates(days) + _EDGE_DAYS >= _LEAST_SHARE_KEPT * dates(longest.days):
        return []
    cause = "The files have gaps or overlap little, which cuts"
    if dates(shortest.days) < _LEAST_SHARE_KEPT * dates(longest.days):
        cause = f"{shortest.name} is short, and cuts"
    return [
        f"{WARNING}{cause} the site down to {len(days)} day(s) {covered(days)}, though "
        f"{longest.name} covers {len(longest.days):,}. Results say nothing of other seasons. Give "
        "files that each cover a whole year."
    ]


def days_spanned(fields: ScenarioFields, files: Sequence[Stays]) -> Array:
    """The days between the first and the last session of every file."""
    first = max(int((stays.begin.min() - fields.start_hour) // 24) for stays in files)
    last = min(int((stays.end.max() - fields.start_hour) // 24) for stays in files)
    if first > last:
        raise InputError("The charging files share no day. Give exports of the same period.")
    return episode_starts(first, last, fields.horizon_hours)


def days_with_charging(
    fields: ScenarioFields, files: Sequence[Stays], spans: Sequence[Span], notes: list[str]
) -> Array:
    """The days that every charging file spans, less long runs in which none has an EV."""
    days = days_spanned(fields, files)
    busy_by_file = [np.unique(stays.cut(fields, days).day) for stays in files]
    busy = np.unique(np.concatenate(busy_by_file))
    if len(busy) == 0:
        raise InputError("No session falls in an episode. Change start_time or horizon_hours.")
    quiet = _long_quiet(days, busy)
    if quiet.any():
        notes.append(
            f"{quiet.sum()} day(s) in runs of over {_LONGEST_QUIET_DAYS} with no EV are left out."
        )
    keep = ~quiet & (days >= days[busy[0]]) & (days <= days[busy[-1]])
    for span, own in zip(spans, busy_by_file, strict=True):
        if len(span.days) > len(days) + _EDGE_DAYS:
            others = len(span.days) - len(days)
            notes.append(f"{span.name}: {others:,} day(s) outside another export are left out.")
        if idle := (_long_quiet(days, np.union1d(own, busy[[0, -1]])) & keep).sum():
            notes.append(
                f"{span.name}: {idle} day(s) in runs of over {_LONGEST_QUIET_DAYS} with no EV "
                "count as no demand, since other nodes have some. Check the export for holes."
            )
    return days[keep]


def _long_quiet(days: Array, busy: Array) -> Array:
    """Whether each day lies in a long run between two of the `busy` positions."""
    quiet = np.zeros(len(days), bool)
    for gap in np.flatnonzero(np.diff(days[busy]) - 1 > _LONGEST_QUIET_DAYS):
        quiet[busy[gap] + 1 : busy[gap + 1]] = True
    return quiet
