"""Recorded charging sessions as EV records: whole, cut at an episode's edges, or resampled."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import pandas as pd

from evtx_gym.core import draws
from evtx_gym.core.state import EV, Batch
from evtx_gym.problem.episode import slots_needed
from evtx_gym.scenarios.fields import RecordedEVs, ScenarioFields
from evtx_gym.scenarios.fields.values import counted
from evtx_gym.scenarios.places import USUAL_ERRORS, Errors, Place
from evtx_gym.scenarios.recorded.series import clock_hours
from evtx_gym.scenarios.seeds import SPLITS, DatesOf, split_numbers
from evtx_gym.scenarios.synthetic import THINNING_STREAM
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

LONGEST_QUIET_DAYS = 14  # A longer run of days without any EV is taken as a hole in the export.
_SLACK_HOURS = 1e-6  # Below any clock's resolution, and above the rounding of hours since 1970.
_SLACK_STEPS = 0.05  # A stay that misses a whole number of steps by seconds keeps its last one.
# Above this power, a site's limit holds a charge back more than its charger, so lowering the
# charger's power would not make up for a longer stay.
_MOST_SLOW_KW = 22.0
_STAMP_HOURS = 1 / 60  # Exports often give times to the minute.
_FEWEST_STATEMENTS = 10
_DRAWS_PER_EV = 8  # Where cars may find every charger taken.
_MEDIAN_SHOCK = 0.6745  # The median of |z|, for a standard normal z.


class Stays:
    """One node's sessions, with times in hours since 1970 on the site's clock.

    Args:
        table: The sessions, as `read_sessions` gives them.
        place: The node. Drivers' statements are kept only if its `evs.stated` is `recorded`. A
            battery reports its charge, so with one the stated energies are not.
        name: What notes call the file.

    Attributes:
        remarks: Where sessions do not fit their chargers or batteries, or lack a statement.
    """

    def __init__(self, table: pd.DataFrame, place: Place, name: str) -> None:
        assert isinstance(place.evs, RecordedEVs)
        self.place, self.section, self.name = place, place.evs, name
        self.begin = clock_hours(table["arrival"])
        self.energy_kwh = np.maximum(table["energy_kwh"].to_numpy(float), limits.SMALLEST_AMOUNT)
        self.max_kw = table["max_kw"].where(table["max_kw"] > 0, place.evs.max_kw).to_numpy(float)
        self.end = self._on_the_clock(table, "departure")
        self.stated_end = self.stated_energy_kwh = np.full(len(table), np.nan)
        self.remarks = list(self._fit_energy())
        if place.states_as_recorded:
            self._take_statements(table)

    def _take_statements(self, table: pd.DataFrame) -> None:
        """Keep what the drivers stated, and refuse a file in which none stated anything."""
        if (statements := statements_in(table, self.section)).isna().all(axis=None):
            problem = f"evs.stated is `recorded`, but {self.name} holds no statements"
            advice = "Name them with `stated_departure` and `stated_energy` under `read`"
            raise InputError(f"{problem}. {advice}, or give it `stated: drawn`.")
        self.stated_end = self._on_the_clock(table, "stated_departure")
        if "stated_energy_kwh" in statements:
            self.stated_energy_kwh = table["stated_energy_kwh"].to_numpy(float)
        lacking = f"{statements.isna().any(axis=1).sum():,} of {len(table):,} sessions"
        self.remarks.append(f"{lacking} lack a statement, and get a drawn one.")

    def _fit_energy(self) -> Iterator[str]:
        """Make each session's energy fit its charger and its stay, and say what that took.

        A charger is taken to be stronger only as far as several sessions show, and stronger than an
        AC charger only if many do. A session beyond that keeps its charger, and stays longer.
        """
        needed_kw = self.energy_kwh / (self.end - self.begin + _STAMP_HOURS)
        fastest_kw = np.sort(needed_kw)[::-1]
        shown_kw = fastest_kw[min(max(len(fastest_kw) // 50, 2), len(fastest_kw) - 1)]
        common_kw = np.quantile(needed_kw, 0.9, method="lower")
        credible_kw = min(1.25 * shown_kw, max(1.05 * _MOST_SLOW_KW, 1.5 * common_kw))
        is_wrong = needed_kw > np.maximum(1.05 * self.max_kw, credible_kw)
        self.end = np.where(is_wrong, self.begin + self.energy_kwh / self.max_kw, self.end)
        raised_kw = needed_kw[(needed_kw > self.max_kw) & ~is_wrong]
        self.max_kw = np.where(is_wrong, self.max_kw, np.maximum(self.max_kw, needed_kw))
        if len(raised_kw):
            sessions = f"{counted(len(raised_kw), 'session')} of {len(needed_kw):,}"
            remedy = f"so its power is raised, to {raised_kw.max():.3g} kW at most"
            advice = "Check evs.max_kw and the file's units."
            yield f"{sessions} took more than the charger could give, {remedy}. {advice}"
        if wrong := is_wrong.sum():
            remedy = "The end is taken to be wrong, and the car stays until it has that energy."
            yield f"{counted(wrong, 'session')} ended far too soon for the energy. {remedy}"
        battery = self.section.battery
        if battery and (large := (self.energy_kwh > battery.fitting_kwh).sum()):
            size = f"the {battery.fitting_kwh:.3g} kWh that fit the smallest battery"
            yield f"{counted(large, 'session')} took more than {size}. Its capacity is then raised."

    def scaled(self, factor: float) -> "Stays":
        """These stays, with `factor` times as many in each week.

        A week takes its own stays first and then those of the nearest whole weeks, each week's in a
        random order, until it has enough. They keep their weekday and their time of day. So busy
        days do not all coincide, and a site's growth, seasons and holidays stay as they were.
        """
        if factor == 1:
            return self
        dates = (self.begin // 24 - self.begin.min() // 24).astype(np.int64)
        days = dates.max() + 1
        week_days = 7 if days >= 7 * max(math.ceil(factor), 2) else 1  # Else it has too few weeks.
        weeks, weekdays = np.divmod(dates, week_days)
        sizes = np.diff(np.rint(factor * np.bincount(weeks).cumsum()).astype(int), prepend=0)
        stream = self.place.index * draws.STREAMS_PER_NODE + THINNING_STREAM
        shuffle, by_week = draws.uniforms(0, stream, len(dates)), []
        for week, size in enumerate(sizes):
            lends = (weeks < days // week_days) & (np.abs(weeks - week) <= 4 * factor + 4)
            near = np.flatnonzero((weeks == week) | lends & (week * week_days + weekdays < days))
            distance = np.abs(weeks[near] - week - 0.25) + shuffle[near] / 4
            by_week.append(np.sort(np.resize(near[np.argsort(distance)], size)))
        stay, scaled = np.concatenate(by_week), copy.copy(self)
        shift_hours = 24.0 * week_days * (np.repeat(np.arange(len(sizes)), sizes) - weeks[stay])
        for name in ("energy_kwh", "stated_energy_kwh", "max_kw"):
            setattr(scaled, name, getattr(self, name)[stay])
        for name in ("begin", "end", "stated_end"):
            setattr(scaled, name, getattr(self, name)[stay] + shift_hours)
        return scaled

    def counts(self, fields: ScenarioFields) -> Array:
        """Equally likely numbers of arrivals in an episode, where `evs.count` resamples them."""
        daily = fields.drawn_count(self.section.count or 0)
        return np.array([round(daily * fields.horizon_hours / 24)])

    def _on_the_clock(self, table: pd.DataFrame, column: str) -> Array:
        """A column of ends in hours. They follow a clock change, if that leaves time to charge."""
        hours = ((table[column] - table["arrival"]) / pd.Timedelta(hours=1)).to_numpy(float)
        moved_hours = np.round(clock_hours(table[column]) - self.begin - hours, 4)
        charging_hours = np.minimum(hours, self.energy_kwh / self.max_kw)
        return self.begin + np.maximum(hours + moved_hours, charging_hours)

    def as_evs(self, step_hours: float, chosen: Array, origin_hours: Array) -> Array:
        """The chosen stays as EV records, whole, each with its steps counted from its origin.

        A stay begins at the nearest step boundary, and its length is rounded down to whole steps.
        It keeps its last part of a step only if that is its only one, or if a slow charger needs
        it to finish. The power is then lowered in proportion, so no car can get more than it could.
        """
        begin, energy_kwh = self.begin[chosen], self.energy_kwh[chosen]

        def steps_until(end: Array) -> Array:
            return np.maximum(np.floor((end[chosen] - begin) / step_hours + _SLACK_STEPS), 1)

        evs, steps = np.zeros(len(begin), EV), steps_until(self.end)
        max_kw, true_steps = self.max_kw[chosen], (self.end[chosen] - begin) / step_hours
        needs_more = energy_kwh > max_kw * steps * step_hours * (1 + 1e-9)
        steps += needs_more & (max_kw <= _MOST_SLOW_KW) & (true_steps > steps + _SLACK_STEPS)
        max_kw = max_kw * np.where(steps > true_steps + _SLACK_STEPS, true_steps / steps, 1.0)
        evs["arrival"] = np.floor((begin - origin_hours + _SLACK_HOURS) / step_hours + 0.5)
        evs["departure"] = evs["arrival"] + steps - 1
        evs["energy_kwh"] = energy_kwh
        evs["penalty_per_kwh"] = self.place.penalty / (1.0 if self.place.per_kwh else energy_kwh)
        # The charge took place, so its charger was at least this strong.
        needed_kw = energy_kwh / (steps * step_hours) * (1 + 1e-12)
        evs["max_kw"] = np.maximum(max_kw, needed_kw)
        # A driver who stated the true departure is right after rounding too.
        stated_step = evs["departure"] + steps_until(self.stated_end) - steps_until(self.end)
        # A stated step of a stay from before the origin must not be taken for UNSTATED.
        stated_step = np.clip(stated_step, 0, limits.MAX_STATED_STEP)
        stated_kwh = np.clip(self.stated_energy_kwh[chosen], energy_kwh, limits.MAX_KWH)
        evs["stated_departure"] = np.nan_to_num(stated_step, nan=draws.UNSTATED)
        evs["stated_energy_kwh"] = np.nan_to_num(stated_kwh, nan=draws.UNSTATED)
        return evs

    def by_date(self, step_hours: float) -> tuple[Array, Array]:
        """All stays as EV records, and the dates of arrival from whose midnights they count."""
        dates = ((self.begin + step_hours / 2 + _SLACK_HOURS) // 24).astype(np.int64)
        return self.as_evs(step_hours, np.arange(len(dates)), 24.0 * dates), dates

    def in_episodes(self, fields: ScenarioFields, days: Array) -> tuple[Array, Array]:
        """Each whole stay, once for each of these days' episodes that it is connected in.

        Returns:
            EV records whose steps count from their episode's start, and that episode's date.
        """
        step_hours, opens = fields.exact_step_hours, 24.0 * days + fields.start_hour
        first = np.searchsorted(opens + fields.horizon_hours, self.begin - step_hours)
        counts = np.maximum(np.searchsorted(opens, self.end + 2 * step_hours) - first, 0)
        stay = np.repeat(np.arange(len(counts)), counts)
        day = np.arange(len(stay)) - np.repeat(counts.cumsum() - counts - first, counts)
        order = np.argsort(day, kind="stable")
        stay, day = stay[order], day[order]
        evs = self.as_evs(step_hours, stay, opens[day])
        connected = (evs["arrival"] < fields.steps) & (evs["departure"] >= 0)
        return evs[connected], days[day[connected]]

    def parts_of(self, evs: Array, fields: ScenarioFields) -> tuple[Array, Array]:
        """Whole stays cut at their episodes' edges, and which of them can take or give anything."""
        parts, battery = cut(evs, fields.steps, fields.exact_step_hours), self.section.battery
        return parts, ~is_full(parts) | bool(battery and battery.discharge_kw)

    def most_connected(self, fields: ScenarioFields, days: Array) -> int:
        """The most cars that are plugged in during any part of one step of these days' episodes."""
        step_hours, opens = fields.exact_step_hours, 24.0 * days + fields.start_hour
        starts = opens[:, None] + step_hours * np.arange(fields.steps)
        came = np.searchsorted(np.sort(self.begin), starts + step_hours - _SLACK_HOURS)
        left = np.searchsorted(np.sort(self.end), starts + _SLACK_HOURS)
        return int((came - left).max())


def in_long_gap(days: Array, busy_days: Array) -> Array:
    """Whether each day lies in a long run between two of the busy days, which are in order."""
    run_days = np.diff(busy_days, prepend=busy_days[0], append=busy_days[-1]) - 1
    return (run_days[busy_days.searchsorted(days)] > LONGEST_QUIET_DAYS) & ~np.isin(days, busy_days)


def statements_in(table: pd.DataFrame, section: RecordedEVs) -> pd.DataFrame:
    """The columns of drivers' statements that can be used. A battery reports its own charge."""
    return table.filter(like="stated_departure" if section.battery else "stated_")


def cut(evs: Array, steps: int, step_hours: float) -> Array:
    """The parts of whole stays that lie in the steps from 0 to `steps`, which they must overlap.

    A part gets the energy that uncontrolled charging delivers in it, so cutting never changes that
    load. A car that was full before step 0 is left with `SMALLEST_AMOUNT`; see `is_full`. What a
    driver stated shrinks with the part, so that drivers seem as right as they are.
    """
    parts = evs.copy()
    parts["arrival"] = np.maximum(evs["arrival"], 0)
    parts["departure"] = np.minimum(evs["departure"], steps - 1)
    kept_steps = parts["departure"] - parts["arrival"] + 1
    step_kwh, ends_later = evs["max_kw"] * step_hours, evs["departure"] >= steps
    energy_kwh = evs["energy_kwh"] - step_kwh * (parts["arrival"] - evs["arrival"])
    energy_kwh[(evs["arrival"] < 0) & (energy_kwh < 1e-6)] = limits.SMALLEST_AMOUNT
    parts["energy_kwh"] = np.fmin(energy_kwh, np.where(ends_later, step_kwh * kept_steps, np.inf))

    stated_kwh = evs["stated_energy_kwh"] / evs["energy_kwh"] * parts["energy_kwh"]
    np.copyto(parts["stated_energy_kwh"], stated_kwh, where=stated_kwh > 0)
    stated_steps = evs["stated_departure"] - parts["arrival"] + 1
    stated_steps = np.rint(stated_steps * kept_steps / (evs["departure"] - parts["arrival"] + 1))
    stated_step = parts["arrival"] + np.maximum(stated_steps.astype(np.int64), 1) - 1
    is_stated = evs["stated_departure"] != draws.UNSTATED
    np.copyto(parts["stated_departure"], stated_step, where=is_stated)
    return parts


def is_full(parts: Array) -> Array:
    """Which of the parts that `cut` gave have nothing left to charge."""
    return (parts["arrival"] == 0) & (parts["energy_kwh"] <= limits.SMALLEST_AMOUNT)


class SessionSource:
    """An `EVSource` that writes a node's recorded EVs, and draws the statements that they lack.

    Args:
        evs: All the records that it can write.
        drivers: The node's `draws.DRIVERS` record.
        most_evs: The most that one seed gets.
        slots: The most that are connected at once.
    """

    def __init__(self, evs: Array, drivers: Array, most_evs: int, slots: int) -> None:
        self.extremes, self.drivers = evs, drivers
        self.most_evs, self.most_connected, self._draws_per_ev = most_evs, slots, 1
        self.default_slots = self.ample_slots = max(slots, 1)
        self._most_stated_kwh = evs["stated_energy_kwh"].max(initial=0)
        self._first_stream = int(drivers["node"][0]) * draws.STREAMS_PER_NODE

    def with_chargers(self, chargers: float) -> Self:
        """Limit how many of the cars that it draws can be connected at once."""
        if chargers < self.most_connected:
            self.most_connected = self.default_slots = self.ample_slots = math.ceil(chargers)
            self._draws_per_ev = _DRAWS_PER_EV
        return self

    def _admitted(self, evs: Array, count: int) -> Array:
        """The first `count` of these EVs that find a free charger for their whole stay."""
        first, chargers = evs[:count], self.most_connected
        if count <= chargers or slots_needed(first["arrival"], first["departure"]) <= chargers:
            return first
        connected = np.zeros(evs["departure"].max() + 1)
        admitted: list[int] = []
        for index, (arrival, departure) in enumerate(evs[["arrival", "departure"]].tolist()):
            if len(admitted) < count and connected[arrival : departure + 1].max() < chargers:
                connected[arrival : departure + 1] += 1
                admitted.append(index)
        return evs[admitted]

    def evs_by_seed(self, seeds: Array) -> list[Array]:
        """Pick the EV records of each seed."""
        raise NotImplementedError

    def _count(self, counts: Array, seed: int) -> int:
        """Draw one of some counts, and round it to a whole number without bias."""
        if len(counts) == 1:
            return int(counts[0])
        pick, rounding = draws.uniforms(seed, self._first_stream + draws.DAY, 2).tolist()
        return int(counts[int(pick * len(counts))] + rounding)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""
        counts = batch.sites["ev_count"]
        for row, seed, evs in zip(rows.tolist(), seeds, self.evs_by_seed(seeds), strict=True):
            added = batch.evs[row, counts[row] : counts[row] + len(evs)]
            added[:] = evs
            draws.give_drivers(self.drivers, added, seed)
            if self._most_stated_kwh > 0:
                # No drawn statement passes the largest that a real driver made. The penalty per
                # kWh follows from the statement, so it is worked out again.
                most_kwh = np.maximum(added["energy_kwh"], self._most_stated_kwh)
                added["stated_energy_kwh"] = np.minimum(added["stated_energy_kwh"], most_kwh)
                added["penalty_per_kwh"] = evs["penalty_per_kwh"]
                draws.give_drivers(self.drivers, added, seed)
            counts[row] += len(evs)


class ReplayedEVs(SessionSource):
    """The EVs of each seed's date, as they came.

    Args:
        evs: EV records.
        dates: The date of each record.
        drivers: The node's `draws.DRIVERS` record.
        dates_of: Gives the date of each seed.
        least_slots: It gets this many slots even if the records need fewer.
    """

    def __init__(
        self, evs: Array, dates: Array, drivers: Array, dates_of: DatesOf, least_slots: int = 0
    ) -> None:
        order = np.argsort(dates, kind="stable")
        days, firsts = np.unique(dates[order], return_index=True)
        by_day = np.split(evs[order], firsts[1:])
        self._by_date, self._dates_of = dict(zip(days.tolist(), by_day, strict=False)), dates_of
        slots = max(slots_needed(day["arrival"], day["departure"]) for day in by_day)
        super().__init__(evs, drivers, max(map(len, by_day)), max(slots, least_slots))

    def evs_by_seed(self, seeds: Array) -> list[Array]:
        nobody = self.extremes[:0]
        return [self._by_date.get(date, nobody) for date in self._dates_of(seeds).tolist()]


class ResampledStays(SessionSource):
    """Whole stays for each seed, drawn with replacement in proportion to their weights.

    Their number is one of `counts`, which are equally likely. A higher count keeps the first stays.
    Each draw is first made from all the stays, and stands if its weight allows. So other weights
    change only a few draws, and their results compare well.
    """

    def __init__(self, evs: Array, weights: Array, drivers: Array, counts: Array) -> None:
        super().__init__(evs, drivers, math.ceil(counts.max()), math.ceil(counts.max()))
        self._counts, self._acceptance = counts, weights / weights.max()
        self._pool = np.repeat(np.arange(len(weights)), weights)

    def evs_by_seed(self, seeds: Array) -> list[Array]:
        stream, count = self._first_stream + draws.SESSION, self._draws_per_ev * self.most_evs
        uniforms = np.array([draws.uniforms(seed, stream, 3 * count) for seed in seeds])
        first, accepting, second = uniforms[:, 0::3], uniforms[:, 1::3], uniforms[:, 2::3]
        picks = (first * len(self._acceptance)).astype(int)
        others = self._pool[(second * len(self._pool)).astype(int)]
        drawn = self.extremes[np.where(accepting < self._acceptance[picks], picks, others)]
        counts = [self._count(self._counts, seed) for seed in seeds]
        return list(map(self._admitted, drawn, counts))


class ResampledEpisodes(SessionSource):
    """Each seed's arrivals, drawn with replacement from the episodes of its split.

    EVs that are still connected from before come on top, in the recorded proportion.

    Args:
        stays: The sessions.
        fields: The scenario's fields.
        days_by_split: The dates of the episodes to draw from, for each of `SPLITS`.
        drivers: The node's `draws.DRIVERS` record.
    """

    def __init__(
        self, stays: Stays, fields: ScenarioFields, days_by_split: Sequence[Array], drivers: Array
    ) -> None:
        evs, dates = stays.in_episodes(fields, np.unique(np.concatenate(days_by_split)))
        parts, wanted = stays.parts_of(evs, fields)
        arrived, self._counts, self._pools = evs["arrival"] >= 0, stays.counts(fields), {}
        most_arrivals, most_carried = math.ceil(self._counts.max()), 0
        for split, days in zip(SPLITS, days_by_split, strict=True):
            in_split = np.isin(dates, days)
            if len(new := parts[in_split & arrived]):
                self._pools[split] = new, parts[in_split & ~arrived & wanted]
                # Full cars are left out of the draws, but they take a slot at the site.
                carried = math.ceil(most_arrivals * (in_split & ~arrived).sum() / len(new))
                most_carried = max(most_carried, carried)
        super().__init__(parts, drivers, most_arrivals + most_carried, most_arrivals + most_carried)

    def evs_by_seed(self, seeds: Array) -> list[Array]:
        return list(map(self._drawn, seeds.tolist(), split_numbers(seeds).tolist()))

    def _drawn(self, seed: int, split: int) -> Array:
        if SPLITS[split] not in self._pools:
            problem = f"evs.count draws from the sessions of the {SPLITS[split]} days"
            raise InputError(f"{problem}, but they have none. Give more days, or leave it out.")
        (new, carried), arrivals = self._pools[SPLITS[split]], self._count(self._counts, seed)
        stream = self._first_stream
        picks = draws.uniforms(seed, stream + draws.SESSION, self._draws_per_ev * arrivals)
        others = draws.uniforms(seed, stream + draws.CARRIED, self.most_evs + 1)
        # The first of these rounds their number without bias.
        others = others[1:][: int(arrivals * len(carried) / len(new) + others[0])]
        drawn = [carried[(others * len(carried)).astype(int)], new[(picks * len(new)).astype(int)]]
        return self._admitted(np.concatenate(drawn, dtype=EV), len(others) + arrivals)


def measured_errors(evs: Array) -> Errors:
    """How far the recorded statements of these whole stays are from the truth."""
    timed = evs[evs["stated_departure"] != draws.UNSTATED]
    sized = evs[evs["stated_energy_kwh"] != draws.UNSTATED]
    stay_error, stay_bias, energy_error = USUAL_ERRORS
    if len(timed) >= _FEWEST_STATEMENTS:
        stated_steps = timed["stated_departure"] - timed["arrival"] + 1
        true_steps = timed["departure"] - timed["arrival"] + 1
        # These quantiles lie one standard deviation either side of a normal's median.
        low, stay_bias, high = np.quantile(np.log(stated_steps / true_steps), [0.1587, 0.5, 0.8413])
        stay_error = (high - low) / 2
    if len(sized) >= _FEWEST_STATEMENTS:
        ratios = np.log(sized["stated_energy_kwh"] / sized["energy_kwh"])
        energy_error = np.median(ratios) / _MEDIAN_SHOCK  # A few cars take almost nothing.
    # Rounded, so that the statements drawn with them are the same on every machine.
    return Errors(*np.round([stay_error, stay_bias, energy_error], 3).tolist())
