"""Recorded days played as they follow each other, so that no stay is cut where a day ends.

A *stretch* is one episode of several days. Its first day only brings in parked cars and heat, and
its last lets stays end. The days between are judged, and the next stretch takes over from there.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from evtx_gym import InputError
from evtx_gym.core import draws
from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import slots_needed
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.places import Place
from evtx_gym.scenarios.recorded.evs import Stays, add_evs
from evtx_gym.scenarios.recorded.site import Recorded, ReplayedSeries
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_MOST_JUDGED_DAYS = 5  # A schedule grows with the square of an episode's length.
_HISTORY_EPISODES = 48
_DATES = 2**20  # More than any export spans.


def first_dates(daily: DescribedScenario, max_evs: int) -> tuple[tuple[int, ...], int]:
    """The date of each stretch's first judged day, and how many days each judges."""
    assert daily.recorded is not None
    longest = min(
        limits.MAX_NODE_STEPS // (len(daily.nodes) * daily.steps),
        math.isqrt(limits.MAX_EV_STEPS // ((max_evs + len(daily.nodes)) * daily.steps)),
    )
    judged = min(max(longest - 2, 1), _MOST_JUDGED_DAYS)
    dates = daily.recorded.calendar.days.tolist()
    firsts = [dates[0]]
    for date in dates:
        if date >= firsts[-1] + judged:
            firsts.append(date)
    return tuple(firsts), judged


class Stretches(DescribedScenario):
    """A scenario whose seeds take the stretches in turn.

    Args:
        fields: Those of `daily`, with a count for all EVs.
        daily: The site, in episodes of 24 hours.
        stretches: What `first_dates` gives.
        positions: The days in its calendar whose sessions are drawn from. They may repeat.
        seeds: Those that will be played, and so need slots.
    """

    def __init__(
        self,
        fields: ScenarioFields,
        daily: DescribedScenario,
        stretches: tuple[tuple[int, ...], int],
        positions: Array,
        seeds: tuple[int, ...],
    ) -> None:
        assert daily.recorded is not None
        self._daily, (firsts, judged) = daily.recorded, stretches
        self._dates = np.array(firsts)[:, None] + np.arange(-1, judged + 1)
        self._positions, self._seeds = positions, seeds
        super().__init__(fields.model_copy(update={"horizon_hours": 24.0 * (judged + 2)}))

    def history(self, most_values: int, most_episodes: int = _HISTORY_EPISODES) -> Batch:
        return super().history(most_values, min(most_episodes, _HISTORY_EPISODES))

    def _read(self, benchmark: Array | None) -> Recorded:
        daily, count = self._daily, len(self._dates)
        known = daily.calendar.days
        # A date that the files lack is never judged, and borrows from the nearest that they have.
        nearest = np.rint(np.interp(self._dates, known, np.arange(len(known)))).astype(int)
        calendar = copy.copy(daily.calendar)
        calendar.days = self._dates[:, 0]
        calendar.benchmark = calendar.training = np.arange(count)
        series = {
            key: ReplayedSeries(calendar, one.values[nearest].reshape(count, -1), key)
            for key, one in daily.series.items()
        }
        evs: dict[int, Any] = {}
        drawn_from = np.sort(known[self._positions])
        for node, stays in daily.stays.items():
            own = (stays.begin - self.start_hour) // 24
            weights = drawn_from.searchsorted(own, "right") - drawn_from.searchsorted(own)
            drivers = daily.evs[node].drivers
            evs[node] = _Sessions(
                self.fields, self.places[node], stays, weights, drivers, self._dates
            )
            evs[node].make_room(self._seeds)
        return replace(daily, calendar=calendar, series=series, evs=evs)


class _Sessions:
    """Whole stays at their clock times: `count` for each date, drawn by that date.

    So the same cars come wherever a day starts, and more of them leave the first as they were.
    """

    def __init__(
        self,
        fields: ScenarioFields,
        place: Place,
        stays: Stays,
        weights: Array,
        drivers: Array,
        dates: Array,
    ) -> None:
        assert place.evs is not None
        if not weights.any():
            raise InputError(
                f"No session of {place.node.name} is on a day to judge. Give more days."
            )
        self._node, self._count, self._dates = place.index, place.evs.count or 0, dates
        self._steps, self._step_hours = fields.steps, fields.exact_step_hours
        self._chances = weights / weights.max()
        self._pool = np.repeat(np.arange(len(weights)), weights)
        # Each stay is moved to the first day of a stretch, to become one record.
        moved, hours = copy.copy(stays), (stays.begin - fields.start_hour) // 24 * 24
        moved.begin, moved.end, moved.stated_end = (
            times - hours for times in (stays.begin, stays.end, stays.stated_end)
        )
        self.extremes = moved.cut(fields, np.zeros(1, int)).evs
        per_kwh = 1.0 if place.per_kwh else self.extremes["energy_kwh"]
        self.extremes["penalty_per_kwh"] = place.penalty / per_kwh
        self._is_early = moved.begin >= 24  # Its date is the one after its day's.
        self.drivers, self.most_evs = drivers, self._count * (dates.shape[1] + 1)

    def make_room(self, seeds: tuple[int, ...]) -> None:
        """Set the slots to what these seeds need."""
        drawn = map(self._drawn, seeds)
        needed = max(slots_needed(evs["arrival"], evs["departure"]) for evs in drawn)
        self.most_connected = self.default_slots = self.ample_slots = max(needed, 1)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""
        most_stated_kwh = self.extremes["stated_energy_kwh"].max()
        for row, seed in zip(rows, seeds, strict=True):
            add_evs(self._drawn(int(seed)), self.drivers, most_stated_kwh, batch, row, seed)

    def _drawn(self, seed: int) -> Array:
        turn, stretch = divmod(seed, len(self._dates))
        days = self._dates.shape[1]
        dates = (self._dates[stretch, 0] + np.arange(days + 1)) % _DATES
        streams = (dates * limits.MAX_NODES + self._node) * draws.STREAMS_PER_NODE + draws.SESSION
        uniforms = np.concatenate([draws.uniforms(turn, one, 3 * self._count) for one in streams])
        first, luck, second = uniforms.reshape(-1, 3).T
        # A draw from the whole export stands if its weight allows, so a day more or less at the
        # export's ends changes only the few draws that hit it.
        picks = (first * len(self._chances)).astype(int)
        others = self._pool[(second * len(self._pool)).astype(int)]
        picks = np.where(luck < self._chances[picks], picks, others)
        day = np.arange(days + 1).repeat(self._count) - self._is_early[picks]
        inside = (day >= 0) & (day < days)
        evs, shift = self.extremes[picks[inside]], day[inside] * (self._steps // days)
        evs["arrival"] += shift
        evs["departure"] = np.minimum(evs["departure"] + shift, self._steps - 1)
        evs["stated_departure"] += shift * (evs["stated_departure"] != draws.UNSTATED)
        stay_hours = (evs["departure"] - evs["arrival"] + 1) * self._step_hours
        evs["energy_kwh"] = np.minimum(evs["energy_kwh"], evs["max_kw"] * stay_hours)
        return evs
