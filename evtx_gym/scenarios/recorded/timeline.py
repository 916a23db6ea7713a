"""A scenario as one unbroken run of days, in which no stay is cut.

Days run from midnight on the site's clock and are numbered from 1970-01-01. So nothing that comes
from a file depends on the scenario's `start_time` or `horizon_hours`.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core import draws, state
from evtx_gym.core.equipment import records
from evtx_gym.scenarios.days import Calendar
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.recorded.evs import Parts, ReplayedEVs, ResampledEVs, Stays
from evtx_gym.scenarios.recorded.site import Recorded
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.scenarios.series import AMBIENT, METER_SERIES, PRICE
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, checked_number

BASE_LOAD, SUN = "base_load_kw", "solar_kw"
_STEP_FIELDS = ("arrival", "departure", "stated_departure")
_MOST_SCALE = 100
_FAR_DAYS = 1009
_YEAR_ONE = -719_163  # The day before the first date that Python has.
_THINNING_STREAM = draws.STREAMS_PER_NODE - 1


class Cars(NamedTuple):
    """Whole stays, in the order of arrival. Their steps count from the first midnight."""

    evs: Array
    gear: Array  # Their batteries and phases.

    def pick(self, chosen: Array | slice) -> "Cars":
        """Some of them."""
        return Cars(self.evs[chosen], self.gear[chosen])

    def arriving(self, first_step: int, steps: int) -> "Cars":
        """Those that arrive in some steps, which then count from the first of them."""
        ends = np.searchsorted(self.evs["arrival"], [first_step, first_step + steps])
        cars = self.pick(np.arange(*ends))
        for name in _STEP_FIELDS:
            cars.evs[name] -= first_step
        return cars


class Timeline:
    """A site's series and cars on any date. What the scenario draws is drawn for each day.

    A date that the files do not cover gets the series of the nearest one that they do.

    Args:
        scenario: The site.
        ev_scale: A factor on the number of cars. Under 1, some are left out at random. Over 1, the
            cars of a week later are added, then those of two weeks later, and so on.
        load_scale: A factor on the base load, but not on the sun.

    Attributes:
        daily: The scenario from midnight to midnight, with whole stays.
        days: The days that all files cover; None without files.
        training_days: Those of them that forecasts learn from.
        storage: Its batteries that stay, half full.
    """

    def __init__(
        self, scenario: DescribedScenario, ev_scale: float = 1.0, load_scale: float = 1.0
    ) -> None:
        self.scenario, self.step_hours = scenario, scenario.step_hours
        self.ev_scale = checked_number("The scale on the EVs", ev_scale, 0, _MOST_SCALE)
        self.load_scale = checked_number("The scale on the base load", load_scale, 0, _MOST_SCALE)
        self.steps_per_day = round(24 / self.step_hours)
        if not math.isclose(self.steps_per_day * self.step_hours, 24):
            raise InputError(
                f"{scenario.name}: steps of {self.step_hours:g} h do not fill a day, so they "
                "cannot run on from day to day. Use a step_hours such as 0.25."
            )
        self.daily = _Daily(_from_midnight(scenario.fields))
        recorded = self.daily.recorded
        self.days = recorded.calendar.days if recorded else None
        self.training_days = (
            recorded.calendar.days[recorded.calendar.training] if recorded else None
        )
        self._drawn = [p.index for p in scenario.places if isinstance(p.evs, SyntheticEVs)]
        self._from_files = list(recorded.stays) if recorded else []
        self.most_per_day = math.ceil(ev_scale) * (
            self.daily.most_evs * bool(self._from_files) + scenario.most_evs * bool(self._drawn)
        )
        stores = sum(place.storage is not None for place in scenario.places)
        batch = self.daily.batch(np.zeros(1, np.uint64))
        self.storage = _picked(batch, np.arange(self.daily.most_evs)[None] < stores)

    def series(self, first_day: int, days: int) -> dict[str, Array]:
        """Each series by step. The base load, which is net of the sun, and the sun by node too."""
        return self._series(self.daily.seeds(first_day + np.arange(days)))

    def cars(self, first_day: int, days: int) -> Cars:
        """The cars that arrive on these days. They may stay past the last."""
        dates = first_day + np.arange(-1, days)  # A drawn day's cars may come after midnight.
        layers = range(math.ceil(self.ev_scale))
        cars = self._cars([self.daily.seeds(dates, layer) for layer in layers])
        return cars.arriving(self.steps_per_day, days * self.steps_per_day)

    def usual(self, seeds: Array, days: int) -> Iterator[tuple[dict[str, Array], Cars]]:
        """For each training seed, the series and cars of some training days from its own on."""
        before = np.maximum(seeds, FIRST_TRAINING_SEED + 1) - np.uint64(1)
        run = (before[:, None] + np.arange(days + 1, dtype=np.uint64)).ravel()
        layers = [run + np.uint64(_FAR_DAYS * layer) for layer in range(math.ceil(self.ev_scale))]
        series, cars, steps = self._series(run), self._cars(layers), days * self.steps_per_day
        for first in range(self.steps_per_day, len(series[PRICE]), steps + self.steps_per_day):
            own = {name: values[first : first + steps] for name, values in series.items()}
            yield own, cars.arriving(first, steps)

    def _series(self, seeds: Array) -> dict[str, Array]:
        batch = self.daily.batch(seeds)
        by_day = {BASE_LOAD: batch.base_load_kw, SUN: np.zeros_like(batch.base_load_kw)}
        by_day |= {name: batch.steps[name] for name in (AMBIENT, PRICE)}
        if batch.equipment is not None:
            by_day |= {name: batch.equipment.steps[name] for name in METER_SERIES}
            if batch.equipment.solar_kw.size:
                by_day[SUN] = batch.equipment.solar_kw
        series = {name: np.concatenate(values[:, :-1]) for name, values in by_day.items()}
        series[BASE_LOAD] += (self.load_scale - 1) * (series[BASE_LOAD] + series[SUN])
        return series

    def _cars(self, layers: list[Array]) -> Cars:
        """Each layer has a seed for each day. The last may give only a share of its cars."""
        found = [self.storage.pick(slice(0))]
        for layer, seeds in enumerate(layers):
            share = self.ev_scale - layer
            if self._from_files:
                found.append(self._of(self.daily, seeds, share, self._drawn))
            if self._drawn:  # From the scenario itself, since their times may not fit the day.
                found.append(self._of(self.scenario, seeds, share, self._from_files))
        evs = np.concatenate([cars.evs for cars in found], dtype=state.EV)
        gear = np.concatenate([cars.gear for cars in found], dtype=records.EV)
        return Cars(evs, gear).pick(np.argsort(evs["arrival"], kind="stable"))

    def _of(self, source: DescribedScenario, seeds: Array, share: float, others: list[int]) -> Cars:
        """The cars of the first 24 hours of each seed's episode, but for those of other nodes."""
        batch = source.batch(seeds)
        wanted = state.drivers_of(batch) & (batch.evs["arrival"] < self.steps_per_day)
        wanted &= ~np.isin(batch.evs["node"], others)
        for own, seed in zip(wanted, seeds.tolist() if share < 1 else (), strict=False):
            own &= draws.uniforms(seed, _THINNING_STREAM, len(own)) < share
        cars, offset = _picked(batch, wanted), round(source.start_hour / self.step_hours)
        for name in _STEP_FIELDS:
            cars.evs[name] += wanted.nonzero()[0] * self.steps_per_day + offset
        return cars


class _Daily(DescribedScenario):
    """Its seeds under 2**32 name dates, and a stay belongs whole to the day of its arrival."""

    _first_day, _span = _YEAR_ONE, 2**22  # Without files, every date has its own seed.

    def seeds(self, days: Array, layer: int = 0) -> Array:
        """The seeds of these days. A further layer draws anew, and takes a later week's cars."""
        if layer and self.recorded is not None:
            first, last = self.recorded.calendar.days[[0, -1]]
            shift = 7 if last + 1 - first >= 7 * (layer + 1) else 1  # Few days have no later week.
            later = first + (days - first + shift * layer) % ((last + 1 - first) // shift * shift)
            days = np.where((first <= days) & (days <= last), later, days)
        number = np.clip(days - self._first_day, 0, self._span - 1)
        return (number + layer * self._span).astype(np.uint64)

    def _read(self, benchmark: Array | None) -> Recorded | None:
        if (recorded := super()._read(benchmark)) is None:
            return None
        covered = recorded.calendar.days
        ends = [covered[[0, -1]], *(own.begin // 24 for own in recorded.stays.values())]
        first, last = int(min(map(np.min, ends))) - 1, int(max(map(np.max, ends))) + 1
        every = Calendar(np.arange(first, last + 1), 24)
        self._first_day, self._span = first, len(every.days)
        every.benchmark = np.arange(self._span)
        every.training = covered[recorded.calendar.training] - first
        recorded.calendar.benchmark = np.searchsorted((covered[1:] + covered[:-1]) / 2, every.days)
        for node, stays in recorded.stays.items():
            parts, drivers = self._whole(stays, node, every.days), recorded.evs[node].drivers
            if (count := getattr(self.places[node].evs, "count", None)) is None:
                recorded.evs[node] = ReplayedEVs(every, parts, drivers)
            else:
                recorded.evs[node] = ResampledEVs(every, parts, drivers, count)
        return recorded

    def _whole(self, stays: Stays, node: int, days: Array) -> Parts:
        place, steps = self.places[node], self.fields.steps
        hours = 24 * (stays.end.max() // 24 + 2 - days[0])
        one_episode = {"horizon_hours": hours, "step_hours": self.fields.exact_step_hours}
        evs = stays.cut(self.fields.model_copy(update=one_episode), days[:1]).evs
        evs = evs[np.argsort(evs["arrival"], kind="stable")]
        evs["penalty_per_kwh"] = place.penalty / (1.0 if place.per_kwh else evs["energy_kwh"])
        day = evs["arrival"] // steps
        for name in _STEP_FIELDS:
            evs[name] -= np.where(evs[name] == draws.UNSTATED, 0, day * steps)
        return Parts(evs, day, *np.ones((2, len(evs)), bool))


def _from_midnight(fields: ScenarioFields) -> ScenarioFields:
    """Drawn EVs get times that fit any day. `Timeline` does not use them."""

    def fitting(owner: Any) -> Any:
        if not isinstance(owner.evs, SyntheticEVs):
            return owner
        evs = owner.evs.model_copy(update={"arrival": ("00:00",) * 2, "stay_hours": (0, 0)})
        return owner.model_copy(update={"evs": evs})

    changes = {"start_time": "00:00", "horizon_hours": 24, "step_hours": fields.exact_step_hours}
    if isinstance(fields.network, tuple):
        changes["network"] = tuple(map(fitting, fields.network))
    return fitting(fields).model_copy(update=changes)


def _picked(batch: state.Batch, wanted: Array) -> Cars:
    gear = batch.equipment.evs[wanted] if batch.equipment else np.zeros(wanted.sum(), records.EV)
    return Cars(batch.evs[wanted], gear)
