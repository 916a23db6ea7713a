"""A site on any run of dates, with whole stays and the heat that went before.

Days are numbered from 1970-01-01 and run from midnight on the site's clock, so nothing here depends
on a scenario's `start_time` or `horizon_hours`. This module loads pandas.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.core import state
from evtx_gym.core.state import EV, EV_EQUIPMENT, Batch
from evtx_gym.problem.episode import GridEpisode, at_or_below, slots_needed
from evtx_gym.problem.thermal import Heating, ThermalState, lag_targets
from evtx_gym.scenarios.fields import MOST_SCALE, SyntheticEVs
from evtx_gym.scenarios.recorded import Recorded, RecordedDays, filled
from evtx_gym.scenarios.recorded.series import ReplayedSeries
from evtx_gym.scenarios.recorded.sessions import ReplayedEVs, ResampledStays, cut, is_full
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED, Calendar, covered, seed_array
from evtx_gym.scenarios.series import AMBIENT, EXPORT_PRICE, LIMIT, PRICE, series_in
from evtx_gym.scenarios.sources import EVSource, Extent, Supplied
from evtx_gym.scenarios.synthetic import DrawnEVs
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, checked_number

# The attributes that a period takes from its site's scenario.
_SHARED_WITH_SITE = "name nodes transformer thermal fairness errors features meter phases"
_FEWEST_LEAD_DAYS, _MOST_LEAD_DAYS = 2, 14
_WINDOW_DAYS = 2
_HISTORY_DAYS = 336  # Forecasts learn from this many days at most.
_CHUNK_DAYS = 64  # Long runs are worked through in parts, so that a large network fits in memory.
# Without files, a run is four weeks from the start of 2025 unless dates are chosen.
_DRAWN_FROM, _DRAWN_DAYS, _YEARS = date(2025, 1, 1), 28, range(1900, 2200)
# One day's seed holds its date in the lowest bits, and the draw in the others.
_DATE_BITS, _DATE_OFFSET = 22, 2**20


class Series(NamedTuple):
    """What a site's meters, thermometer and tariff show in each step of some days."""

    base_load_kw: Array  # [step, node]: each node's own load, net of its sun.
    solar_kw: Array  # [step, node]
    ambient_c: Array
    price_per_kwh: Array
    export_price_per_kwh: Array  # The price, where the site has no export price.
    max_kw: Array  # The meter's limit, or inf.
    paid_export_price_per_kwh: Array  # As it was given. Agents see it lowered to the price.

    def between(self, first_step: int, end_step: int) -> "Series":
        """The steps from `first_step` up to, but without, `end_step`."""
        return Series(*(values[first_step:end_step] for values in self))

    def write(self, batch: Batch, row: int) -> None:
        """Copy the series into the first steps of a row."""
        steps, nodes = self.base_load_kw.shape
        batch.base_load_kw[row, :steps, :nodes] = self.base_load_kw
        for name in (AMBIENT, PRICE, EXPORT_PRICE, LIMIT) if batch.equipment else (AMBIENT, PRICE):
            series_in(batch, name)[row, :steps] = getattr(self, name)
        if batch.equipment is not None and batch.equipment.solar_kw.size:
            batch.equipment.solar_kw[row, :steps, :nodes] = self.solar_kw


class Cars(NamedTuple):
    """EV records, and beside each the record of its battery and phase."""

    evs: Array
    equipment: Array

    @classmethod
    def joined(cls, groups: Sequence["Cars"]) -> "Cars":
        """The groups, one after the other."""
        evs = np.concatenate([cars.evs for cars in groups], dtype=EV)
        equipment = np.concatenate([cars.equipment for cars in groups], dtype=EV_EQUIPMENT)
        return cls(evs, equipment)

    def pick(self, chosen: Array) -> "Cars":
        """A copy of those that a mask or an array of indices chooses."""
        return Cars(self.evs[chosen], self.equipment[chosen])


class Site:
    """A scenario's series and cars on any date. What the scenario draws is drawn for each date.

    Where the files lack a date, its series are those of the last date before it that they have.

    Args:
        scenario: The site.
        ev_scale: A factor on the number of cars, on top of the scenario's; see `Stays.scaled`.
        load_scale: The same for the base load, but not for the sun.
        session_days: The dates whose sessions `evs.count` draws from; by default, all.
            A date that is listed twice counts double.
        all_series_days: Whether `days` are all those of the meter or weather files, whichever dates
            the charging files cover. That suits `evs.count`, whose sessions can come on any date.

    Attributes:
        steps_per_day: The scenario's, or the next whole number if its steps do not fill a day.
        step_hours: The length of those steps.
        days: The dates that all files cover; None without files.
        training_days: Those of them that forecasts learn from.
        session_days: The dates of the charging files; None without any.
        arrivals: For each node with such a file, its recorded arrivals on each of those dates.
        lead_days: How many days to play before and after those that count, for the longest stay.
        storage: The stationary batteries, half full.
        node_slots: The slots that each node needs for one day's cars.
        notes: What was dropped, assumed or changed in reading the files.
    """

    def __init__(
        self,
        scenario: DescribedScenario,
        ev_scale: float = 1.0,
        load_scale: float = 1.0,
        session_days: ArrayLike | None = None,
        all_series_days: bool = False,
    ) -> None:
        self.scenario, fields, self.notes = scenario, scenario.fields, scenario.notes
        self.ev_scale = fields.ev_scale * checked_number("ev_scale", ev_scale, 0, MOST_SCALE)
        load_scale = checked_number("load_scale", load_scale, 0, MOST_SCALE)
        self.load_scale = fields.load_scale * load_scale
        self.steps_per_day = math.ceil(24 / scenario.step_hours - 1e-6)
        self.step_hours = 24 / self.steps_per_day
        whole_day = {"start_time": "00:00", "horizon_hours": 24, "step_hours": self.step_hours}
        scales = {"ev_scale": self.ev_scale, "load_scale": self.load_scale}
        self._fields = fields = fields.model_copy(update=whole_day | scales)
        self.days: Array | None = None
        self.training_days: Array | None = None
        self.session_days: Any = None
        self.arrivals: dict[int, Array] = {}

        drawn = [place for place in scenario.places if isinstance(place.evs, SyntheticEVs)]
        evs: dict[int, Any] = {at.index: DrawnEVs(fields, at, whole_stays=True) for at in drawn}
        evs |= {node: model.for_one_day(fields) for node, model in scenario.fitted.items()}
        # Without files the dates mean nothing, unless a latitude asks for their seasons.
        latitudes = {getattr(place.solar, "latitude", None) for place in scenario.places} - {None}
        supplied = Supplied(evs, {}, _dates_of if latitudes else None)
        if (recorded := scenario.recorded) is not None:
            series = self._recorded_series(recorded, all_series_days)
            evs |= self._recorded_evs(recorded, session_days)
            supplied = Supplied(evs, series, _dates_of)
        self._sources = sources = scenario.sources_with(fields, supplied)
        self.node_slots, self.storage = sources.node_slots(), Cars(*sources.storage)
        self.most_per_day = sources.most_evs - len(self.storage.evs)

        stays = np.concatenate([source.extremes for source in evs.values()])
        stay_days = (stays["departure"] - stays["arrival"] + 1).max(initial=0) / self.steps_per_day
        self.lead_days = min(max(math.ceil(stay_days), _FEWEST_LEAD_DAYS), _MOST_LEAD_DAYS)
        # Cars that came earlier than this before a period are full, if nothing held them back.
        charging_days = (stays["energy_kwh"] / stays["max_kw"]).max(initial=1) / 24
        self.charging_days = min(math.ceil(charging_days), self.lead_days)

    def _recorded_series(self, recorded: Recorded, by_series: bool) -> dict[Any, ReplayedSeries]:
        """Set the days, and return the source of each series that comes from a file."""
        found = RecordedDays(self._fields, recorded, by_series)
        self.days, self.training_days = found.days, found.days[found.calendar.training]
        if recorded.stays:
            charging = RecordedDays(self._fields, recorded).candidates if by_series else self.days
            self.session_days = charging
        street = self.scenario.street
        self.notes = (*(street.notes if street else ()), *found.notes)
        # An episode from noon can reach one date past the last on which a day starts.
        dates = np.arange(found.candidates[0] - 1, found.candidates[-1] + 2)
        tables = recorded.tables(self._fields, dates).items()
        # A time of day that no date has takes the value of the time before it.
        return {k: ReplayedSeries(k, dates, filled(filled(v).T).T, _dates_of) for k, v in tables}

    def _recorded_evs(self, recorded: Recorded, drawn_from: Any) -> dict[int, EVSource]:
        """Count the arrivals, and return the source of each node's recorded EVs."""
        sources: dict[int, EVSource] = {}
        for node, stays in recorded.stays.items():
            evs, dates = stays.by_date(self.step_hours)
            drivers = stays.place.drivers(self.scenario.errors)
            self.arrivals[node] = _occurrences(self.session_days, dates)
            if stays.section.count is None:
                scaled = stays.scaled(self.ev_scale).by_date(self.step_hours)
                sources[node] = ReplayedEVs(*scaled, drivers, _dates_of)
                continue
            weights = _occurrences(dates, self.session_days if drawn_from is None else drawn_from)
            if not weights.any():
                raise InputError(f"{stays.name} has no session on the days to draw from.")
            sources[node] = ResampledStays(evs, weights, drivers, stays.counts(self._fields))
        return sources

    @property
    def held_out_days(self) -> Array:
        """The dates that all files cover, and that neither training nor validation plays."""
        days = self.days_between()
        return np.sort(days[Calendar(days, 24).benchmark])

    @cached_property
    def extent(self) -> Extent:
        """The range of each input over all days."""
        return self._sources.extent()

    def days_between(self, first: date = date.min, last: date = date.max) -> Array:
        """The days from `first` to `last` that the files cover. Without files, all of them."""
        low, high = _number(first), _number(last)
        if self.days is not None:
            if len(self.days) == 0:
                raise InputError("The files share no whole calendar day. Give longer files.")
            if len(days := self.days[(low <= self.days) & (self.days <= high)]) == 0:
                span = covered(self.days)
                raise InputError(f"--days holds none of the days that the files cover: {span}.")
            return days
        if any(day.year not in _YEARS for day in {first, last} - {date.min, date.max}):
            raise InputError(f"--days must lie in the years {_YEARS[0]} to {_YEARS[-1]}.")
        if first == date.min:
            low = _number(_DRAWN_FROM) if last == date.max else high + 1 - _DRAWN_DAYS
        return np.arange(low, low + _DRAWN_DAYS if last == date.max else high + 1)

    def series(self, first_day: int, days: int) -> Series:
        """The series of `days` days from the midnight of `first_day`."""
        return self.series_on(first_day + np.arange(days), draw=0)

    def cars(self, first_day: int, days: int) -> Cars:
        """The whole stays that arrive on these days, by arrival. They may last past the end."""
        cars = self.cars_on(first_day + np.arange(-1, days), draw=0, days_before=1)
        return cars.pick(cars.evs["arrival"] >= 0)  # A drawn day's cars may come after midnight.

    def series_on(self, dates: Array, draw: int) -> Series:
        """The series of these dates, one after the other.

        Each `draw` is an independent repeat of all that is random. Files give the same in each.
        """
        batch = self._allocate(len(dates), evs=0)
        self._sources.prepare(batch, slice(None))
        self._sources.write_series(batch, np.arange(len(dates)), _seeds(dates, draw))

        def joined(by_day: Array) -> Array:
            return np.concatenate(by_day[:, :-1])  # A row has one spare step.

        net_kw, price = joined(batch.base_load_kw), joined(batch.steps[PRICE])
        sun_kw, export_price, limit_kw = np.zeros_like(net_kw), price, np.full(len(price), np.inf)
        if batch.equipment is not None and "sun" in self.scenario.features:
            sun_kw = joined(batch.equipment.solar_kw)
        if (meter := self.scenario.meter) is not None:
            limit_kw = joined(series_in(batch, LIMIT))
            if meter.export_price_per_kwh is not None:
                export_price = joined(series_in(batch, EXPORT_PRICE))
        air_c, shown_export_price = joined(batch.steps[AMBIENT]), np.minimum(export_price, price)
        return Series(net_kw, sun_kw, air_c, price, shown_export_price, limit_kw, export_price)

    def cars_on(self, dates: Array, draw: int, days_before: int) -> Cars:
        """The whole stays of these dates, taken as consecutive days, by arrival.

        Steps count from the midnight that follows the first `days_before` dates. For `draw`, see
        `series_on`.
        """
        batch = self._allocate(len(dates), self._sources.most_evs)
        self._sources.write_evs(batch, np.arange(len(dates)), _seeds(dates, draw))
        wanted = state.drivers_of(batch)
        equipment = batch.equipment.evs if batch.equipment else np.zeros(wanted.shape, EV_EQUIPMENT)
        cars = Cars(batch.evs[wanted], equipment[wanted])
        for name in ("arrival", "departure", "stated_departure"):
            cars.evs[name] += (wanted.nonzero()[0] - days_before) * self.steps_per_day
        order = np.argsort(cars.evs["arrival"], kind="stable")
        end = (len(dates) - days_before) * self.steps_per_day
        return cars.pick(order[cars.evs["arrival"][order] < end])

    def _allocate(self, days: int, evs: int) -> Batch:
        nodes, features = len(self.scenario.nodes), self.scenario.features
        batch = state.allocate(days, self.steps_per_day, evs, nodes, features=features)
        batch.sites["steps"], batch.sites["step_hours"] = self.steps_per_day, self.step_hours
        return batch

    def heat_at(self, hours_since_1970: Array) -> Array:
        """The transformers' heat at these times on the site's clock, which must be in order.

        It is the heat that the base load and uncontrolled charging leave, from `lead_days` before
        the first time on. The same charging decides what a stay that is cut has left to take.

        Returns:
            An array [time, field of `ThermalState`, node], with NaN at nodes without a rating.
        """
        nodes, parents = self.scenario.nodes, self.scenario.node_records["parent"].tolist()
        rated = [index for index, node in enumerate(nodes) if node.rated_kw]
        first_day = int(hours_since_1970[0] // 24) - self.lead_days
        end_day = int(hours_since_1970[-1] // 24) + 1
        loads_kw, ambients_c = [], []
        for day in range(first_day, end_day, _CHUNK_DAYS):
            dates = np.arange(day - self.charging_days, min(day + _CHUNK_DAYS, end_day))
            series = self.series_on(dates[self.charging_days :], 0)
            evs = self.cars_on(dates, 0, self.charging_days).evs
            own_kw = series.base_load_kw.T + _uncontrolled_kw(evs, series, self.step_hours)
            loads_kw.append(at_or_below(parents, own_kw)[rated])
            ambients_c.append(series.ambient_c)
        steps = np.rint((hours_since_1970 - 24 * first_day) / self.step_hours).astype(np.int64)
        states = np.full((len(steps), 3, len(nodes)), np.nan)
        for index, load_kw in zip(rated, np.hstack(loads_kw), strict=True):
            model = getattr(nodes[index].aging, "model", self.scenario.thermal)
            load_pu = load_kw / nodes[index].rated_kw / model.power_factor
            targets = lag_targets(model, load_pu, np.hstack(ambients_c))
            heating = Heating(model, targets, self.step_hours, "steady")
            states[:, :, index] = [heating.state_at(step) for step in steps]
        return states

    def episode(self, first_day: int, days: int, cars: Cars) -> GridEpisode:
        """The episode of `days` days from the midnight of `first_day`, with just these cars.

        Their stays are clipped to its steps, and keep their energy. Its heat starts steady.
        """
        scenario = Periods(self, [first_day], days, self.node_slots)
        batch = scenario.empty_batch(1, len(cars.evs))
        _write_row(batch, 0, self.series(first_day, days), cars)
        for name in ("arrival", "departure"):
            batch.evs[name] = np.clip(batch.evs[name], 0, scenario.steps - 1)
        batch.evs["stated_departure"] = np.maximum(batch.evs["stated_departure"], 0)
        return scenario.episode_in(batch)

    def periods(self, first_days: Sequence[int], days: int, seeds: Iterable[int]) -> "Periods":
        """The scenario whose seeds take these periods in turn, with the slots that `seeds` need."""
        unsized = Periods(self, first_days, days, self.node_slots)
        slots = [0] * len(self.scenario.nodes)
        for seed in seeds:
            evs = unsized.cars_on(*unsized.dates_and_draw(seed)).evs
            for node in np.unique(evs["node"]).tolist():
                here = evs[evs["node"] == node]
                slots[node] = max(slots[node], slots_needed(here["arrival"], here["departure"]))
        return Periods(self, first_days, days, slots if any(slots) else [1, *slots[1:]])

    def window(self, node_slots: Sequence[int]) -> "Periods":
        """The scenario of two days that a live controller uses as its rolling horizon.

        Prices and limits may be anything there, and it needs the observation of EVGrid-v0.
        """
        first_day = _number(_DRAWN_FROM) if self.days is None else self.days_between()[0]
        window = Periods(self, [first_day], _WINDOW_DAYS, node_slots)
        # A series that cannot vary is shown for one step only, and a user's may always vary.
        cheapest, dearest = self.extent.price_per_kwh
        extent = self.extent._replace(price_per_kwh=(cheapest, dearest + 1e-6))
        extent = extent._replace(export_price_per_kwh=None, meter_max_kw=(0.0, limits.MAX_KW))
        grid_features = window.grid_features or ("a rolling horizon",)
        return window.with_values(extent=extent, grid_features=grid_features)


class Periods(WritableScenario):
    """A scenario whose episodes are runs of whole days at a site.

    Seeds under 2**32 take the periods in turn, and each turn draws anew. Training seeds, from which
    agents learn what is usual, play training days one after the other. Stays that cross a
    period's edge are cut. Its heat starts steady, so a study plays a day before those that count.

    Args:
        site: The site.
        first_days: The date on which each period starts.
        days: The length of each.
        slots: The slots of each node.
    """

    def __init__(self, site: Site, first_days: Sequence[int], days: int, slots: Any) -> None:
        self.site, self._first_days, self._days = site, tuple(first_days), days
        for name in _SHARED_WITH_SITE.split():
            setattr(self, name, getattr(site.scenario, name))
        self.step_hours, self.start_hour = site.step_hours, 0.0
        self.steps = days * site.steps_per_day
        self.node_slots, self.slots = tuple(slots), sum(slots)
        self.most_evs = (days + site.charging_days) * site.most_per_day + self.slots
        self.most_connected = (self.most_evs,) * len(self.nodes)
        self.has_training_days = site.training_days is None or len(site.training_days) > 0
        limits.check_size(max(days * site.most_per_day, self.slots), self.steps)
        self.extent, self.grid_features = site.extent, site.scenario.grid_features

    def day(self, seed: int) -> str:
        dates, _ = self.dates_and_draw(seed)
        return str(dates[-self._days].astype("datetime64[D]"))

    def dates_and_draw(self, seed: int) -> tuple[Array, int]:
        """A seed's dates, after those whose cars may still charge as it starts, and its draw."""
        offsets = np.arange(-self.site.charging_days, self._days)
        if seed < FIRST_TRAINING_SEED:
            draw, period = divmod(seed, len(self._first_days))
            return self._first_days[period] + offsets, draw
        if (training_days := self.site.training_days) is None:
            return offsets, seed
        if len(training_days) == 0:
            raise InputError("All recorded days are held out, so there is none to learn from.")
        return training_days[(seed % len(training_days) + offsets) % len(training_days)], seed

    def cars_on(self, dates: Array, draw: int) -> Cars:
        """The storage, and the stays that overlap a period with these dates, cut at its edges."""
        site = self.site
        cars = site.cars_on(dates, draw, site.charging_days)
        cars = cars.pick(cars.evs["departure"] >= 0)
        # A stated step before the first must not be taken for `draws.UNSTATED`.
        cars.evs["stated_departure"] = np.maximum(cars.evs["stated_departure"], 0)
        cars = cars._replace(evs=cut(cars.evs, self.steps, self.step_hours))
        cars = cars.pick(~is_full(cars.evs) | (cars.equipment["discharge_kw"] > 0))
        cars = Cars.joined([site.storage, cars])
        if len(storage := cars.evs[: len(site.storage.evs)]):
            storage["departure"] = storage["stated_departure"] = self.steps - 1
            mean_price = site.series_on(dates[-self._days :], draw).price_per_kwh.mean()
            storage["penalty_per_kwh"] = max(mean_price, 0.0)
        return cars

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        for row, seed in zip(rows.tolist(), seed_array(seeds).tolist(), strict=True):
            dates, draw = self.dates_and_draw(seed)
            series = self.site.series_on(dates[-self._days :], draw)
            _write_row(batch, row, series, self.cars_on(dates, draw))

    def history(self, most_values: int, most_episodes: int = _HISTORY_DAYS) -> Batch:
        return super().history(most_values, min(most_episodes, _HISTORY_DAYS // self._days + 1))

    def as_dict(self) -> dict[str, Any]:
        """The fields of the site."""
        return self.site.scenario.as_dict()


class RecordedScenario(DescribedScenario):
    """A scenario with recorded days, each of which starts with the heat that went before it."""

    calendar: Calendar

    @cached_property
    def _start_heat(self) -> Array:
        """What `Site.heat_at` gives for the start of each day of the calendar."""
        return Site(self).heat_at(24.0 * self.calendar.days + self.start_hour)

    @cached_property
    def extent(self) -> Extent:  # type: ignore[override]
        ends = self._start_heat.min(axis=0), self._start_heat.max(axis=0)
        return self._sources.extent()._replace(start_heat=[ThermalState(*end) for end in ends])

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        super().write(batch, rows, seeds)
        heat = self._start_heat[self.calendar.positions(seeds)]
        for column, field in enumerate(dataclasses.fields(ThermalState)):
            batch.nodes[f"start_{field.name}"][rows, : len(self.nodes)] = heat[:, column]


def _write_row(batch: Batch, row: int, series: Series, cars: Cars) -> None:
    series.write(batch, row)
    batch.sites["ev_count"][row] = count = len(cars.evs)
    batch.evs[row, :count] = cars.evs
    if batch.equipment is not None:
        batch.equipment.evs[row, :count] = cars.equipment


def _uncontrolled_kw(evs: Array, series: Series, step_hours: float) -> Array:
    """Each node's own charging as [node, step], if every car takes full power until it is full."""
    steps, nodes = series.base_load_kw.shape
    stay_steps = evs["departure"] - evs["arrival"] + 1
    charging_steps = np.minimum(evs["energy_kwh"] / (evs["max_kw"] * step_hours), stay_steps)
    whole_steps, last_share = np.divmod(charging_steps, 1)
    last_step = evs["arrival"] + whole_steps.astype(np.int64)
    changes_kw = np.zeros((nodes, steps + 1))
    # The power starts in full, falls to the last step's share, and then stops.
    changes = (evs["arrival"], 1), (last_step, last_share - 1), (last_step + 1, -last_share)
    for step, share in changes:
        np.add.at(changes_kw, (evs["node"], np.clip(step, 0, steps)), share * evs["max_kw"])
    return changes_kw.cumsum(axis=1)[:, :-1]


def _seeds(dates: Array, draw: int) -> Array:
    """The seed from which each date's values are drawn."""
    return (dates + _DATE_OFFSET).astype(np.uint64) + np.uint64((int(draw) << _DATE_BITS) % 2**64)


def _dates_of(seeds: Array) -> Array:
    """The inverse of `_seeds`."""
    return (seeds % np.uint64(2**_DATE_BITS)).astype(np.int64) - _DATE_OFFSET


def _number(day: date) -> int:
    return int(np.datetime64(day).astype(np.int64))


def _occurrences(values: Array, among: ArrayLike) -> Array:
    """How often each value occurs among some others."""
    ordered = np.sort(among)
    return ordered.searchsorted(values, "right") - ordered.searchsorted(values)
