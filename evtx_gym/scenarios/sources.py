"""Where each part of a scenario's episodes comes from, and writing them all into a batch."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from evtx_gym.core import draws, state
from evtx_gym.core.state import Batch
from evtx_gym.problem.equipment import Meter
from evtx_gym.problem.thermal import ThermalState
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticLoad, SyntheticSolar
from evtx_gym.scenarios.places import Place, naming_node, phases_of
from evtx_gym.scenarios.seeds import DatesOf
from evtx_gym.scenarios.series import (
    AMBIENT,
    EXPORT_PRICE,
    LIMIT,
    PRICE,
    Key,
    Sun,
    given_series,
    series_in,
)
from evtx_gym.scenarios.synthetic import (
    THINNING_STREAM,
    DrawnAmbient,
    DrawnEVs,
    DrawnLoad,
    DrawnSun,
)
from evtx_gym.support.arrays import Array

_STORAGE_START_SOC = 0.5


class EVSource(Protocol):
    """Where one node's EVs come from."""

    most_evs: int  # In one episode.
    most_connected: int  # At once.
    default_slots: int
    ample_slots: int  # The default in a scenario with batteries, sun, a meter or phases.
    drivers: Array  # One `draws.DRIVERS` record.
    extremes: Array  # EV records that bound all drawn ones, before their statements are drawn.

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""


class SeriesSource(Protocol):
    """Where a base load, the sun, the air temperature, a price or a limit comes from."""

    range: tuple[Any, Any]  # The lowest and the highest value.

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's values into its row."""


class Extent(NamedTuple):
    """The range of each input over all episodes. The observation's bounds follow from it."""

    evs: Sequence[tuple[Array, Array]]  # Pairs of `EVSource.extremes` and `drivers`.
    base_load_kw: Array  # [node, lowest and highest]: each node's own.
    ambient_c: tuple[float, float]
    price_per_kwh: tuple[float, float]
    batteries: Array  # Records that bound the values of every battery.
    solar_kw: Array | float  # By node: the most of its own.
    export_price_per_kwh: tuple[float, float] | None  # None where export earns the price.
    meter_max_kw: tuple[float, float]
    start_heat: Sequence[ThermalState] = ()  # The states in which episodes may start.

    @property
    def export_range(self) -> tuple[float, float]:
        """What export earns, which is never more than the price."""
        low, high = np.minimum(self.price_per_kwh, self.export_price_per_kwh or np.inf).tolist()
        return low, high


class Supplied(NamedTuple):
    """The sources that files supply. What they leave out is drawn, or given by the fields."""

    evs: Mapping[int, EVSource]  # By node.
    series: Mapping[Key, SeriesSource] = {}
    dates_of: DatesOf | None = None  # Gives each seed's date, where the days have dates.


class Sources:
    """All the sources of one scenario. An episode lists its storage first, and then its cars."""

    def __init__(self, fields: ScenarioFields, places: Sequence[Place], supplied: Supplied) -> None:
        self._fields, self._places, self._series = fields, places, dict(supplied.series)
        self._evs: dict[int, EVSource] = {}
        for node, place in enumerate(places):
            with naming_node(fields, place.node.name):
                if place.evs is not None:
                    self._evs[node] = supplied.evs.get(node) or DrawnEVs(fields, place)
                if isinstance(place.base_load, SyntheticLoad):
                    self._series[node] = DrawnLoad(fields, place.base_load, node)
                if isinstance(place.solar, SyntheticSolar):
                    self._series[Sun(node)] = DrawnSun(fields, place.solar, node, supplied.dates_of)
        if isinstance(fields.ambient, tuple):
            self._series[AMBIENT] = DrawnAmbient(*fields.ambient)
        self._given = {k: v for k, v in given_series(fields).items() if k not in self._series}
        self._equipment = {node: places[node].recipe() for node in self._evs}
        self._kept_shares = [fields.kept_share(at.evs and at.evs.count) for at in places]
        self.storage = _storage(places, fields.steps)
        self.meter, self.phases = self._meter(), phases_of(fields, places)
        has_feature = {
            "batteries": any(at.storage or (at.evs and at.evs.battery) for at in places),
            "sun": any(place.solar for place in places),
            "meter": self.meter is not None,
            "phases": self.phases is not None,
        }
        self.features = frozenset(name for name, has in has_feature.items() if has)
        self.most_evs = sum(self._by_node("most_evs"))
        self.most_connected = self._by_node("most_connected")

    def node_slots(self) -> tuple[int, ...]:
        """How many slots each node gets. A site without any EV still gets one."""
        usual = self._by_node("ample_slots" if self.features else "default_slots")
        slots = [place.slots or count for place, count in zip(self._places, usual, strict=True)]
        return tuple(slots) if any(slots) else (1, *slots[1:])

    def extent(self) -> Extent:
        """The range of each input over all episodes."""
        ranges: dict[Key, Any] = {key: source.range for key, source in self._series.items()}
        ranges |= {key: range_of(values) for key, values in self._given.items()}
        nodes, nothing = range(len(self._places)), (0.0, 0.0)
        solar_kw = np.array([ranges.get(Sun(node), nothing) for node in nodes])
        evs = [(source.extremes, source.drivers) for source in self._evs.values()]
        storage, batteries = self.storage[0].copy(), [self.storage[1]]
        if len(storage):
            storage["penalty_per_kwh"] = max(ranges[PRICE][1], 0)
            evs.append((storage, np.zeros(1, draws.DRIVERS)))
        for node, recipe in self._equipment.items():
            batteries.append(_largest_battery(recipe, self._evs[node].extremes))
        load_kw = self._fields.load_scale * np.array([ranges.get(node, nothing) for node in nodes])
        return Extent(
            evs,
            load_kw - solar_kw[:, ::-1],
            ranges[AMBIENT],
            ranges[PRICE],
            np.concatenate(batteries, dtype=state.EV_EQUIPMENT),
            solar_kw[:, 1],
            ranges.get(EXPORT_PRICE),
            ranges.get(LIMIT, (np.inf, np.inf)),
        )

    def prepare(self, batch: Batch, rows: slice) -> None:
        """Write the series that all episodes share."""
        for key, values in self._given.items():
            series_in(batch, key)[rows, : self._fields.steps] = values

    def write_series(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's series into its row, and take the sun off the base load."""
        for key, source in self._series.items():
            source.write(batch, rows, seeds)
            if isinstance(key, int) and self._fields.load_scale != 1:
                series_in(batch, key)[rows] *= self._fields.load_scale
        for place in (place for place in self._places if place.solar):
            load_kw, solar_kw = series_in(batch, place.index), series_in(batch, Sun(place.index))
            load_kw[rows] = (load_kw[rows] if place.base_load else 0.0) - solar_kw[rows]

    def write_evs(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's storage and cars into its row, whose prices value the storage."""
        counts, (storage, batteries) = batch.sites["ev_count"], self.storage
        counts[rows] = stores = len(storage)
        if stores and batch.equipment:
            batch.evs[rows, :stores], batch.equipment.evs[rows, :stores] = storage, batteries
            draws.value_storage(batch.sites, batch.steps, batch.evs, stores, rows)
        for node, source in self._evs.items():
            firsts = counts[rows]
            source.write(batch, rows, seeds)
            if self._kept_shares[node] < 1 - 1e-9:
                self._thin_out(node, batch, rows, seeds, firsts)
            if self.features and batch.equipment:
                recipe, equipment = self._equipment[node], batch.equipment.evs
                draws.draw_equipment(recipe, batch.sites, batch.evs, equipment, firsts, rows, seeds)

    def _thin_out(self, node: int, batch: Batch, rows: Array, seeds: Array, firsts: Array) -> None:
        """Leave out some of a node's cars, where `ev_scale` makes its count a fraction."""
        counts, stream = batch.sites["ev_count"], node * draws.STREAMS_PER_NODE + THINNING_STREAM
        for row, seed, first in zip(rows, seeds, firsts, strict=True):
            evs = batch.evs[row, first : counts[row]]
            kept = evs[draws.uniforms(seed, stream, len(evs)) < self._kept_shares[node]]
            evs[: len(kept)], counts[row] = kept, first + len(kept)

    def _by_node(self, count: str) -> tuple[int, ...]:
        """For each node, this attribute of its EV source, plus one if it has storage."""
        cars = [getattr(self._evs.get(place.index), count, 0) for place in self._places]
        return tuple(cars[place.index] + (place.storage is not None) for place in self._places)

    def _meter(self) -> Meter | None:
        """The meter, with 0 in place of each series that it has, since the sources write those."""
        if (meter := self._fields.meter) is None:
            return None
        export_price = None if meter.export_price is None else 0.0
        max_kw = None if meter.max_kw is None else 0.0
        return Meter(export_price, meter.peak_price_per_kw, meter.peak_from_kw, max_kw)


def range_of(values: Any) -> tuple[float, float]:
    """The lowest and the highest value."""
    return float(np.min(values)), float(np.max(values))


def _storage(places: Sequence[Place], steps: int) -> tuple[Array, Array]:
    """The EV records and the battery records of the storage, without what a kWh in it is worth."""
    found = [(place.index, place.storage) for place in places if place.storage]
    evs, batteries = np.zeros(len(found), state.EV), np.zeros(len(found), state.EV_EQUIPMENT)
    for ev, battery, (node, storage) in zip(evs, batteries, found, strict=True):
        ev["node"] = node
        ev["max_kw"] = battery["discharge_kw"] = storage.max_kw
        for name in ("capacity_kwh", "efficiency", "wear_per_kwh"):
            battery[name] = getattr(storage, name)
    evs["departure"] = evs["stated_departure"] = steps - 1
    empty_kwh = (1 - _STORAGE_START_SOC) * batteries["capacity_kwh"]
    evs["energy_kwh"] = evs["stated_energy_kwh"] = empty_kwh / batteries["efficiency"]
    batteries["target_soc"] = batteries["taper_soc"] = batteries["stationary"] = 1
    return evs, batteries


def _largest_battery(recipe: Array, evs: Array) -> Array:
    """The record of the largest battery that a recipe gives these EVs; empty if it gives none."""
    recipe = recipe[recipe["capacity_kwh"][:, 1] > 0]
    largest = np.zeros(len(recipe), state.EV_EQUIPMENT)
    for name in ("efficiency", "discharge_kw", "wear_per_kwh"):
        largest[name] = recipe[name]
    needed_kwh = evs["energy_kwh"].max(initial=0) * recipe["efficiency"] / recipe["target_soc"]
    largest["capacity_kwh"] = np.maximum(recipe["capacity_kwh"][:, 1], needed_kwh)
    return largest
