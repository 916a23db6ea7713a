"""Where each part of a scenario's episodes comes from, and writing them all into a batch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from evtx_gym.core import draws, state
from evtx_gym.core.equipment import records
from evtx_gym.core.state import Batch
from evtx_gym.problem.equipment import Meter
from evtx_gym.scenarios import synthetic
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.fields.site import SyntheticLoad, SyntheticSolar
from evtx_gym.scenarios.places import Place, label, phases_of
from evtx_gym.scenarios.series import (
    AMBIENT,
    EXPORT_PRICE,
    LIMIT,
    METER_SERIES,
    PRICE,
    Key,
    Sun,
    given_series,
    series_in,
)
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

if TYPE_CHECKING:
    from evtx_gym.scenarios.recorded.site import Recorded

_STORAGE_START_SOC = 0.5


class EVSource(Protocol):
    """Where one node's EVs come from."""

    most_evs: int
    most_connected: int
    default_slots: int
    ample_slots: int  # The default in a scenario with features, which has no older one to match.
    drivers: Array  # One `draws.DRIVERS` record.
    extremes: Array  # EV records that no drawn one goes beyond, before its driver is added.

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""


class SeriesSource(Protocol):
    """Where a base load, the sun, the air temperature, a price or a limit comes from."""

    range: tuple[Any, Any]

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's values into its row."""


class Extent(NamedTuple):
    """What no episode of a scenario goes beyond."""

    evs: Sequence[tuple[Array, Array]]  # `EVSource.extremes` and `drivers`.
    base_load_kw: Array  # [node, lowest and highest]: each node's own.
    ambient_c: tuple[float, float]
    price_per_kwh: tuple[float, float]
    batteries: Array = np.zeros(0, records.EV)  # Records that no battery's values go beyond.
    solar_kw: Array | float = 0.0  # By node: the most of its own.
    export_price_per_kwh: tuple[float, float] | None = None  # None where export earns the price.
    meter_max_kw: tuple[float, float] = (np.inf, np.inf)

    @property
    def export_range(self) -> tuple[float, float]:
        """What export earns, which is never more than the price."""
        low, high = np.minimum(self.price_per_kwh, self.export_price_per_kwh or np.inf).tolist()
        return low, high


class Sources:
    """All the sources of one scenario. An episode lists its storage first, and then its cars."""

    def __init__(
        self, fields: ScenarioFields, places: Sequence[Place], recorded: "Recorded | None"
    ) -> None:
        self._fields, self._places = fields, places
        evs: dict[int, EVSource] = dict(recorded.evs) if recorded else {}
        self._series: dict[Key, SeriesSource] = dict(recorded.series) if recorded else {}
        for place in places:
            try:
                if isinstance(place.evs, SyntheticEVs):
                    evs[place.index] = synthetic.DrawnEVs(fields, place.evs, place)
                self._series |= _drawn_series(fields, place)
            except InputError as error:
                raise InputError(f"{label(fields, place.node)}{error}") from None
        if isinstance(fields.ambient, tuple):
            self._series[AMBIENT] = synthetic.DrawnAmbient(*fields.ambient)
        self._evs = dict(sorted(evs.items()))
        self._gear = {node: places[node].gear() for node in self._evs}
        self._storage, self._storage_gear = _storage(places, fields.steps)
        self._sunny = [place for place in places if place.solar]
        self._constants = {k: v for k, v in given_series(fields).items() if k not in self._series}
        self.meter, self.phases = self._meter(), phases_of(fields, places)
        has_batteries = any(one.storage or (one.evs and one.evs.battery) for one in places)
        parts = {"batteries": has_batteries, "sun": self._sunny}
        has: dict[str, Any] = {**parts, "meter": self.meter, "phases": self.phases}
        self.features = frozenset(name for name, part in has.items() if part)
        self.most_evs = len(self._storage) + sum(one.most_evs for one in self._evs.values())
        self.most_connected = self._by_node("most_connected")

    def node_slots(self) -> tuple[int, ...]:
        """How many slots each node gets."""
        usual = self._by_node("ample_slots" if self.features else "default_slots")
        blocks = [place.slots or own for place, own in zip(self._places, usual, strict=True)]
        return tuple(blocks) if any(blocks) else (1, *blocks[1:])

    def extent(self) -> Extent:
        """What no episode goes beyond."""
        ranges: dict[Key, Any] = {key: source.range for key, source in self._series.items()}
        ranges |= {key: range_of(values) for key, values in self._constants.items()}
        nodes, nothing = range(len(self._places)), (0.0, 0.0)
        solar_kw = np.array([ranges.get(Sun(node), nothing) for node in nodes])
        evs = [(source.extremes, source.drivers) for source in self._evs.values()]
        if len(storage := self._storage.copy()):
            storage["penalty_per_kwh"] = max(ranges[PRICE][1], 0)
            evs.append((storage, np.zeros(1, draws.DRIVERS)))
        cars = [_largest(gear, self._evs[node].extremes) for node, gear in self._gear.items()]
        return Extent(
            evs,
            np.array([ranges.get(node, nothing) for node in nodes]) - solar_kw[:, ::-1],
            ranges[AMBIENT],
            ranges[PRICE],
            np.concatenate([self._storage_gear, *cars], dtype=records.EV),
            solar_kw[:, 1],
            ranges.get(EXPORT_PRICE),
            ranges.get(LIMIT, (np.inf, np.inf)),
        )

    def prepare(self, batch: Batch, rows: slice) -> None:
        """Write the series that all episodes share."""
        for key, values in self._constants.items():
            series_in(batch, key)[rows, : self._fields.steps] = values

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's episode into its row."""
        for series in self._series.values():
            series.write(batch, rows, seeds)
        for place in self._sunny:
            load_kw, solar_kw = series_in(batch, place.index), series_in(batch, Sun(place.index))
            load_kw[rows] = (load_kw[rows] if place.base_load else 0.0) - solar_kw[rows]
        batch.sites["ev_count"][rows] = stores = len(self._storage)
        if not self.features:
            for source in self._evs.values():
                source.write(batch, rows, seeds)
            return
        assert batch.equipment is not None
        gear = batch.equipment.evs
        if stores:
            batch.evs[rows, :stores], gear[rows, :stores] = self._storage, self._storage_gear
            draws.value_storage(batch.sites, batch.steps, batch.evs, stores, rows)
        for node, source in self._evs.items():
            first = batch.sites["ev_count"][rows]
            source.write(batch, rows, seeds)
            draws.give_gear(self._gear[node], batch.sites, batch.evs, gear, first, rows, seeds)

    def _by_node(self, name: str) -> tuple[int, ...]:
        """A count of each node's source, with its storage."""
        return tuple(
            getattr(self._evs.get(place.index), name, 0) + (place.storage is not None)
            for place in self._places
        )

    def _meter(self) -> Meter | None:
        """With 0 for each series that it has, since the sources write those."""
        if (given := self._fields.meter) is None:
            return None
        export, limit = (
            0.0 if key in self._constants | self._series else None for key in METER_SERIES
        )
        return Meter(export, given.peak_price_per_kw, given.peak_from_kw, limit)


def range_of(values: Any) -> tuple[float, float]:
    """The least and the most."""
    return float(np.min(values)), float(np.max(values))


def _drawn_series(fields: ScenarioFields, place: Place) -> dict[Key, SeriesSource]:
    drawn: dict[Key, SeriesSource] = {}
    if isinstance(place.base_load, SyntheticLoad):
        drawn[place.index] = synthetic.DrawnLoad(fields, place.base_load, place.index)
    if isinstance(place.solar, SyntheticSolar):
        drawn[Sun(place.index)] = synthetic.DrawnSun(fields, place.solar.peak_kw, place.index)
    return drawn


def _storage(places: Sequence[Place], steps: int) -> tuple[Array, Array]:
    """Each storage's records as an EV and as a battery, but for what a kWh in it is worth."""
    found = [(place.index, place.storage) for place in places if place.storage]
    evs, batteries = np.zeros(len(found), state.EV), np.zeros(len(found), records.EV)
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


def _largest(gear: Array, extremes: Array) -> Array:
    """The record of the largest battery that these EVs can get, if they get any."""
    gear = gear[gear["capacity_kwh"][:, 1] > 0]
    largest = np.zeros(len(gear), records.EV)
    for name in ("efficiency", "discharge_kw", "wear_per_kwh"):
        largest[name] = gear[name]
    needed_kwh = extremes["energy_kwh"].max(initial=0) * gear["efficiency"] / gear["target_soc"]
    largest["capacity_kwh"] = np.maximum(gear["capacity_kwh"][:, 1], needed_kwh)
    return largest
