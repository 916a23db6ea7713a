"""Recorded charging sessions, cut into episodes."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from evtx_gym.core import draws
from evtx_gym.core.state import EV, Batch
from evtx_gym.problem.episode import slots_needed
from evtx_gym.scenarios.days import Calendar
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.places import Errors
from evtx_gym.scenarios.recorded.series import clock_hours
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_SLACK_HOURS = 1e-6  # Below any clock's resolution, and above the rounding of hours since 1970.
_FEWEST_STATEMENTS = 10
_MEDIAN_SHOCK = 0.6745  # Of |z|, for a normal z.
_TYPICAL_ERRORS = Errors(0.5, 0.0, 0.6)  # About those of ACN-Data's drivers.


class Parts(NamedTuple):
    """The parts of stays that fall in each day's episode, in the order of the days."""

    evs: Array
    day: Array  # Each one's position in the days.
    arrived: Array  # Whether it arrived in that episode.
    whole: Array  # Whether it is the whole stay.


class Stays:
    """Sessions as hours on the wall clock. Without `stated`, drivers' statements are left out."""

    def __init__(self, table: pd.DataFrame, default_kw: float, stated: bool = False) -> None:
        self.begin = clock_hours(table["arrival"])
        self.energy_kwh = table["energy_kwh"].to_numpy(float)
        self.max_kw = table["max_kw"].where(table["max_kw"] > 0, default_kw).to_numpy(float)
        self.end = self._on_the_clock(table, "departure")
        self.stated_end = self.stated_energy_kwh = np.full(len(table), np.nan)
        if stated and "stated_departure" in table:
            self.stated_end = self._on_the_clock(table, "stated_departure")
        if stated and "stated_energy_kwh" in table:
            self.stated_energy_kwh = table["stated_energy_kwh"].to_numpy(float)

    def _on_the_clock(self, table: pd.DataFrame, column: str) -> Array:
        """A stay over a clock change ends when the clock says, if that leaves time to charge."""
        hours = ((table[column] - table["arrival"]) / pd.Timedelta(hours=1)).to_numpy(float)
        moved_hours = np.round(clock_hours(table[column]) - self.begin - hours, 4)
        charging_hours = np.minimum(hours, self.energy_kwh / self.max_kw)
        return self.begin + np.maximum(hours + moved_hours, charging_hours)

    def raised_kw(self, fields: ScenarioFields) -> Array:
        """The powers of those stays whose energy does not fit their charger; see `cut`."""
        first, last = (
            (hours - fields.start_hour) // fields.exact_step_hours
            for hours in (self.begin + _SLACK_HOURS, self.end - _SLACK_HOURS)
        )
        needed_kw = self.energy_kwh / np.maximum(last - first + 1, 1) / fields.exact_step_hours
        return needed_kw[needed_kw > self.max_kw * (1 + 1e-9)]

    def cut(self, fields: ScenarioFields, days: Array, penalty: float = 0.0) -> Parts:
        """Cut the stays at the episodes' edges. A part gets its share of `penalty`."""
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
        evs["penalty_per_kwh"] = penalty * share / evs["energy_kwh"]
        # The charge took place, so its charger was at least this strong.
        connected_hours = (evs["departure"] - evs["arrival"] + 1) * step_hours
        needed_kw = evs["energy_kwh"] / connected_hours * (1 + 1e-12)
        evs["max_kw"] = np.maximum(self.max_kw[stay], needed_kw)
        stated_step = (self.stated_end[stay] - opens[day] - _SLACK_HOURS) // step_hours
        stated_step = np.clip(stated_step, evs["arrival"], limits.MAX_STATED_STEP)
        stated_kwh = np.clip(
            self.stated_energy_kwh[stay] * share, evs["energy_kwh"], limits.MAX_KWH
        )
        evs["stated_departure"] = np.nan_to_num(stated_step, nan=draws.UNSTATED)
        evs["stated_energy_kwh"] = np.nan_to_num(stated_kwh, nan=draws.UNSTATED)
        return Parts(evs, day, self.begin[stay] > opens[day] - _SLACK_HOURS, share > 1 - 1e-6)


class ReplayedEVs:
    """Each day's EVs, as they came."""

    def __init__(self, calendar: Calendar, parts: Parts, drivers: Array) -> None:
        self._calendar, self.drivers, self.extremes = calendar, drivers, parts.evs
        self._most_stated_kwh = parts.evs["stated_energy_kwh"].max(initial=0)
        self._days = np.split(
            parts.evs, np.searchsorted(parts.day, np.arange(1, len(calendar.days)))
        )
        self.most_evs = max(map(len, self._days))
        self.most_connected = max(slots_needed(e["arrival"], e["departure"]) for e in self._days)
        self.default_slots = self.ample_slots = max(self.most_connected, 1)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""
        for row, seed, position in zip(rows, seeds, self._calendar.positions(seeds), strict=True):
            add_evs(self._days[position], self.drivers, self._most_stated_kwh, batch, row, seed)


class ResampledEVs:
    """A chosen number of arrivals a day, drawn from the days on the seed's side of the split.

    EVs that are still connected from the day before come on top, in the recorded proportion.
    """

    def __init__(self, calendar: Calendar, parts: Parts, drivers: Array, arrivals: int) -> None:
        evs, day, arrived, _ = parts
        self._arrivals, self.drivers, self.extremes = arrivals, drivers, evs
        self._most_stated_kwh = evs["stated_energy_kwh"].max(initial=0)
        self._pools = {}
        for trains, positions in ((False, calendar.benchmark), (True, calendar.training)):
            times = np.bincount(positions, minlength=len(calendar.days))[day]
            new, carried = evs.repeat(times * arrived), evs.repeat(times * ~arrived)
            if len(new) == 0:
                side = "training" if trains else "benchmark"
                raise InputError(
                    f"evs.count draws from the sessions of the {side} days, but they have none. "
                    "Give more days, or leave evs.count out."
                )
            self._pools[trains] = new, carried, arrivals * len(carried) / len(new)
        self.most_evs = arrivals + max(math.ceil(pool[2]) for pool in self._pools.values())
        self.most_connected = self.most_evs
        self.default_slots = self.ample_slots = max(self.most_evs, 1)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""
        own = int(self.drivers["node"][0]) * draws.STREAMS_PER_NODE
        for row, seed in zip(rows, seeds.tolist(), strict=True):
            new, carried, mean_carried = self._pools[seed >= FIRST_TRAINING_SEED]
            picks = draws.uniforms(seed, own + draws.SESSION, self._arrivals) * len(new)
            # The first draw rounds the mean up or down, without bias.
            count = math.ceil(mean_carried) + 1
            rounding, *others = draws.uniforms(seed, own + draws.CARRIED, count)
            carried_picks = np.array(others[: int(mean_carried + rounding)]) * len(carried)
            drawn = [carried[carried_picks.astype(int)], new[picks.astype(int)]]
            day_evs = np.concatenate(drawn, dtype=EV)
            add_evs(day_evs, self.drivers, self._most_stated_kwh, batch, row, np.uint64(seed))


def measured_errors(evs: Array) -> Errors:
    """How far the recorded statements of these EVs are from the truth."""
    timed = evs[evs["stated_departure"] != draws.UNSTATED]
    sized = evs[evs["stated_energy_kwh"] != draws.UNSTATED]
    stay_error, stay_bias, energy_error = _TYPICAL_ERRORS
    if len(timed) >= _FEWEST_STATEMENTS:
        stated, true = (
            timed[end] - timed["arrival"] + 1 for end in ("stated_departure", "departure")
        )
        low, stay_bias, high = np.quantile(np.log(stated / true), [0.1587, 0.5, 0.8413])
        stay_error = (high - low) / 2
    if len(sized) >= _FEWEST_STATEMENTS:
        ratios = np.log(sized["stated_energy_kwh"] / sized["energy_kwh"])
        energy_error = np.median(ratios) / _MEDIAN_SHOCK  # A few cars take almost nothing.
    # Rounded, so that the statements drawn with them are the same on every machine.
    return Errors(*np.round([stay_error, stay_bias, energy_error], 3).tolist())


def add_evs(
    day_evs: Array, drivers: Array, most_stated_kwh: float, batch: Batch, row: int, seed: np.uint64
) -> None:
    """Add recorded EVs to a row, and draw the statements that they lack."""
    first = batch.sites["ev_count"][row]
    added = batch.evs[row, first : first + len(day_evs)]
    added[:] = day_evs
    draws.give_drivers(drivers, added, seed)  # type: ignore[arg-type]
    if most_stated_kwh > 0:  # No drawn statement passes the largest that a real driver made.
        most_kwh = np.maximum(added["energy_kwh"], most_stated_kwh)
        added["stated_energy_kwh"] = np.minimum(added["stated_energy_kwh"], most_kwh)
        added["penalty_per_kwh"] = day_evs["penalty_per_kwh"]
        draws.give_drivers(drivers, added, seed)  # type: ignore[arg-type]
    batch.sites["ev_count"][row] += len(day_evs)
