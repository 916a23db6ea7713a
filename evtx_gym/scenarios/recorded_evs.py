"""Recorded charging sessions, cut into episodes."""

import math

import numpy as np
import pandas as pd

from evtx_gym.core import draws
from evtx_gym.core.state import EV
from evtx_gym.problem.episode import slots_needed
from evtx_gym.scenarios.days import Calendar
from evtx_gym.scenarios.fields import RecordedEVs, ScenarioFields
from evtx_gym.scenarios.recorded_series import clock_hours
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_SLACK_HOURS = 1e-6  # Below any clock's resolution, and above the rounding of hours since 1970.


class Stays:
    """Sessions as hours on the wall clock."""

    def __init__(self, table: pd.DataFrame, default_kw: float) -> None:
        self.begin = clock_hours(table["arrival"])
        hours = ((table["departure"] - table["arrival"]) / pd.Timedelta(hours=1)).to_numpy()
        self.end = self.begin + hours
        self.energy_kwh = table["energy_kwh"].to_numpy(float)
        self.max_kw = table["max_kw"].where(table["max_kw"] > 0, default_kw).to_numpy(float)

    def cut(self, fields: ScenarioFields, days: Array) -> tuple[Array, Array, Array]:
        """The parts of stays that fall in each day's episode, in the order of the days.

        Returns EV records, each one's position in `days`, and whether it arrived in that episode.
        """
        opens = 24.0 * days + fields.start_hour
        closes = opens + fields.horizon_hours
        first = np.searchsorted(closes, self.begin + _SLACK_HOURS)
        parts = np.maximum(np.searchsorted(opens, self.end - _SLACK_HOURS) - first, 0)
        stay = np.repeat(np.arange(len(parts)), parts)
        day = np.arange(len(stay)) - np.repeat(parts.cumsum() - parts - first, parts)
        order = np.argsort(day, kind="stable")
        stay, day = stay[order], day[order]

        begin = np.maximum(self.begin[stay], opens[day]) - opens[day]
        end = np.minimum(self.end[stay], closes[day]) - opens[day]
        share = np.minimum((end - begin) / (self.end - self.begin)[stay], 1.0)
        step_hours, last_step = fields.exact_step_hours, fields.steps - 1
        evs = np.zeros(len(stay), EV)
        # Rounded outwards, so that no stay gets shorter.
        evs["arrival"] = np.minimum((begin + _SLACK_HOURS) // step_hours, last_step)
        evs["departure"] = np.clip((end - _SLACK_HOURS) // step_hours, evs["arrival"], last_step)
        evs["energy_kwh"] = np.maximum(self.energy_kwh[stay] * share, limits.SMALLEST_AMOUNT)
        evs["penalty"] = fields.penalty * share
        # The charge took place, so its charger was at least this strong.
        connected_hours = (evs["departure"] - evs["arrival"] + 1) * step_hours
        needed_kw = evs["energy_kwh"] / connected_hours * (1 + 1e-12)
        evs["max_kw"] = np.maximum(self.max_kw[stay], needed_kw)
        return evs, day, self.begin[stay] > opens[day] - _SLACK_HOURS


class ReplayedEVs:
    """Each day's EVs, as they came."""

    def __init__(self, calendar: Calendar, evs: Array, day: Array) -> None:
        self._calendar = calendar
        self._days = np.split(evs, np.searchsorted(day, np.arange(1, len(calendar.days))))
        self.most_evs = max(map(len, self._days))
        self.most_connected = max(slots_needed(e["arrival"], e["departure"]) for e in self._days)
        self.default_slots = max(self.most_connected, 1)

    def write(self, sites: Array, evs: Array, rows: Array, seeds: Array) -> None:
        """Write each seed's EVs into its row."""
        for row, position in zip(rows, self._calendar.positions(seeds), strict=True):
            _write(self._days[position], sites, evs, row)


class ResampledEVs:
    """A chosen number of arrivals a day, drawn from the days on the seed's side of the split.

    EVs that are still connected from the day before come on top, in the recorded proportion.
    """

    def __init__(
        self, calendar: Calendar, evs: Array, day: Array, arrived: Array, arrivals: int
    ) -> None:
        self._arrivals = arrivals
        self._pools = {}
        for trains, positions in ((False, calendar.benchmark), (True, calendar.training)):
            on_side = np.isin(day, positions)
            new, carried = evs[on_side & arrived], evs[on_side & ~arrived]
            if len(new) == 0:
                side = "training" if trains else "benchmark"
                raise InputError(
                    f"evs.count draws from the sessions of the {side} days, but they have none. "
                    "Give more days, or leave evs.count out."
                )
            self._pools[trains] = new, carried, arrivals * len(carried) / len(new)
        self.most_evs = arrivals + max(math.ceil(pool[2]) for pool in self._pools.values())
        self.most_connected = self.most_evs
        self.default_slots = max(self.most_evs, 1)

    def write(self, sites: Array, evs: Array, rows: Array, seeds: Array) -> None:
        """Write each seed's EVs into its row."""
        for row, seed in zip(rows, seeds.tolist(), strict=True):
            new, carried, mean_carried = self._pools[seed >= FIRST_TRAINING_SEED]
            picks = draws.uniforms(seed, draws.SESSION, self._arrivals) * len(new)
            # The first draw rounds the mean up or down, without bias.
            rounding, *others = draws.uniforms(seed, draws.CARRIED, math.ceil(mean_carried) + 1)
            carried_picks = np.array(others[: int(mean_carried + rounding)]) * len(carried)
            drawn = [carried[carried_picks.astype(int)], new[picks.astype(int)]]
            _write(np.concatenate(drawn, dtype=EV), sites, evs, row)


def recorded_evs(
    fields: ScenarioFields, section: RecordedEVs, stays: Stays, calendar: Calendar
) -> ReplayedEVs | ResampledEVs:
    """The source of EVs that the section asks for."""
    evs, day, arrived = stays.cut(fields, calendar.days)
    if section.count is None:
        return ReplayedEVs(calendar, evs, day)
    arrivals = round(section.count * fields.horizon_hours / 24)
    return ResampledEVs(calendar, evs, day, arrived, arrivals)


def _write(day_evs: Array, sites: Array, evs: Array, row: int) -> None:
    sites["ev_count"][row] = len(day_evs)
    evs[row, : len(day_evs)] = day_evs
