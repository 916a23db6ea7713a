"""Scenarios on a grid file: `network: {file: grid.json}`. This module loads pandas.

The first node gets all EVs, base load and sun, as if it were the whole site. `StreetSources` then
shares them out among the homes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evtx_gym.core import draws
from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.power_flow import ACFlow, ac_flow
from evtx_gym.problem.voltage import PhaseLoads
from evtx_gym.readers.grids.grid import SHARES, Grid, kw_by_node, phases_of, read_grid
from evtx_gym.scenarios.fields import (
    WARNING,
    GridFile,
    NodeFields,
    RecordedEVs,
    RecordedPower,
    ScenarioFields,
    SyntheticEVs,
    SyntheticLoad,
    SyntheticSolar,
)
from evtx_gym.scenarios.fields.values import counted, read_once
from evtx_gym.scenarios.places import Place
from evtx_gym.scenarios.series import Sun
from evtx_gym.scenarios.sources import Extent, Sources, Supplied
from evtx_gym.scenarios.synthetic import DrawnLoad
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

MOST_SINGLE_PHASE_KW = 7.4  # 32 A at 230 V.
_OVERNIGHT = {"arrival": ("15:00", "21:00"), "stay_hours": (6, 14)}
_WHOLE_DAY = {"start_time": "00:00", "horizon_hours": 24, "step_hours": 0.25}


class Street:
    """What a scenario takes from its grid file.

    Attributes:
        grid: What the file holds.
        listed: Its nodes, as if `network` listed them.
        phases: Its voltage, and how each node's base load is split over the phases.
        load_shares: By node, its part of the first node's base load.
        sun_shares: The same for the sun.
        home_node: The node of each home that can have an EV.
        home_phase: The phase of each home that has only one, and else 0.
        notes: What was assumed.
    """

    def __init__(self, fields: ScenarioFields, network: GridFile) -> None:
        if "transformer" in fields.model_fields_set:
            advice = "To study one of several, write `network: {file: ..., transformer: NAME}`."
            raise InputError(f"A grid file has its transformers, so remove `transformer`. {advice}")
        if fields.slots:
            raise InputError("On a grid file every home gets the slots it needs. Remove `slots`.")
        self._fields, path = fields, network.file
        transformer = None if network.transformer is None else str(network.transformer)
        self.grid = grid = read_once(read_grid, path, transformer=transformer)
        limits.check_network(len(grid.nodes), fields.steps)
        self._remarks, loads = list(grid.notes), grid.homes.copy()
        if network.home_kw is not None:
            loads.loc[loads["low_voltage"], "kw"] = network.home_kw
        homes = loads[loads["low_voltage"]]
        if homes.empty:
            raise InputError(f"{path} has no load to put an EV at. Add some to table load.")
        shares = homes[SHARES].to_numpy()
        self.home_node = homes["node"].to_numpy()
        self.home_phase = np.where(shares.max(axis=1) == 1, shares.argmax(axis=1) + 1, 0)
        given = fields.phases.model_dump(exclude_none=True) if fields.phases else {}
        if "power_factor" in given:  # It takes the place of the file's reactive power.
            given["base_kvar_shares"] = None
        self.phases = replace(phases_of(grid, loads), **given).fitted(len(grid.nodes), 0)

        load_kw, sun_kw = kw_by_node(grid, loads), kw_by_node(grid, grid.solar)
        if fields.solar and not sun_kw.any():
            sun_kw = np.bincount(self.home_node, minlength=len(grid.nodes)).astype(float)
            self._remarks.append("It has no generators, so all homes share `solar`.")
        self.load_shares, self.sun_shares = _shares(load_kw), _shares(sun_kw)
        nodes: list[dict[str, Any]] = [vars(node) | {"aging": None} for node in grid.nodes]
        rated = [node for node in nodes if node["rated_kw"]]
        nodes[0].update(evs=self._evs(), base_load=self._load(load_kw), solar=self._sun(sun_kw))
        if grid.no_single_phase and nodes[0]["evs"].phase != "three":
            raise InputError(f"{path.name}: {grid.no_single_phase}")
        if fields.storage:
            node = rated[0] if len(rated) == 1 else nodes[0]
            node["storage"] = fields.storage
            self._remarks.append(f"The storage stands at {node['name']}.")
        self.listed = [NodeFields.model_construct(**node) for node in nodes]
        self.notes = [_about(path.name, remark) for remark in self._remarks]

    def _evs(self) -> SyntheticEVs | RecordedEVs:
        """The `evs` section with a street's defaults: small chargers on one phase, overnight."""
        evs = self._fields.evs
        phase = evs.phase or ("single" if evs.max_kw <= MOST_SINGLE_PHASE_KW else "three")
        note = f"Each episode draws which of the {len(self.home_node):,} homes have an EV."
        if evs.phase is None:
            note += f" Chargers of {evs.max_kw:g} kW count as {phase}-phase; evs.phase sets that."
        if phase == "single" and (bound := np.count_nonzero(self.home_phase)):
            note += f" In {counted(bound, 'home')} with one phase only, the charger uses it."
        if isinstance(evs, SyntheticEVs) and not evs.model_fields_set & _OVERNIGHT.keys():
            evs = evs.model_copy(update=_OVERNIGHT)
            note += " Cars arrive from {} to {},".format(*evs.arrival)
            note += " and stay {} to {} h.".format(*evs.stay_hours)
        self._remarks.append(note)
        return evs.model_copy(update={"phase": phase})

    def _load(self, node_kw: Array) -> SyntheticLoad | RecordedPower | None:
        """The `base_load` section, scaled to peak at the power of the file's loads."""
        load, peak_kw = self._fields.base_load, float(np.abs(node_kw).sum())
        if not peak_kw:
            self._remarks.append(f"{WARNING}its homes draw 0 kW. Give network.home_kw.")
            return None
        if isinstance(load, RecordedPower):
            peak_kw = load.peak_kw or peak_kw
            load = load.model_copy(update={"peak_kw": peak_kw})
        else:
            shape = load.model_copy(update={"scale": 1, "noise": 0})
            shape_kw = DrawnLoad(self._fields.model_copy(update=_WHOLE_DAY), shape, 0).range[1]
            if shape_kw <= 0:
                raise InputError("base_load is never positive. For no load, give it `scale: 0`.")
            peak_kw *= load.scale if "scale" in load.model_fields_set else 1
            load = load.model_copy(update={"scale": float(peak_kw / shape_kw)})
        note = f"All homes follow the shape of base_load, and peak together at {peak_kw:,.1f} kW."
        self._remarks.append(f"{note} network.home_kw sets each one's peak.")
        return load

    def _sun(self, node_kw: Array) -> SyntheticSolar | RecordedPower | None:
        """The `solar` section, or else drawn sun at the power of the file's generators."""
        sun, peak_kw = self._fields.solar, float(node_kw.sum())
        if peak_kw and (sun is None or (isinstance(sun, SyntheticSolar) and sun.peak_kw is None)):
            self._remarks.append(f"Its generators are {peak_kw:,.1f} kW of drawn sun.")
            return SyntheticSolar(peak_kw=peak_kw, latitude=sun.latitude if sun else None)
        return sun


class StreetSources(Sources):
    """Moves what the first node's sources write to the homes.

    Every home has equally many chargers, and each is a slot. A seed shuffles the homes, and the
    cars take them in that order. So more cars leave the first ones where they were, and no home
    has two before each has one.
    """

    def __init__(
        self, street: Street, fields: ScenarioFields, places: Sequence[Place], supplied: Supplied
    ) -> None:
        super().__init__(fields, places, supplied)
        self._street, self.phases, homes = street, street.phases, len(street.home_node)
        per_home = max(math.ceil(self._evs[0].most_connected / homes), 1)
        self._chargers = chargers = per_home * homes
        self._cars = min(fields.drawn_count(fields.evs.count or 0) or chargers, chargers)
        stores = [place.storage is not None for place in places]
        slots = per_home * np.bincount(street.home_node, minlength=len(places)) + stores
        self.most_connected = tuple(slots.tolist())
        if street.phases.ac_margin:
            load_kw, sun_kw = self._ranges_kw()
            self.phases = _with_model_error(street, load_kw[:, 1], sun_kw[:, 1])

    def node_slots(self) -> tuple[int, ...]:
        return self.most_connected

    def extent(self) -> Extent:
        load_kw, sun_kw = self._ranges_kw()
        net_kw = load_kw - sun_kw[:, ::-1]
        return super().extent()._replace(base_load_kw=net_kw, solar_kw=sun_kw[:, 1])

    def _ranges_kw(self) -> tuple[Array, Array]:
        """The range of the gross base load and that of the sun, as [node, lowest and highest]."""
        load, sun = (self._series[k].range if k in self._series else (0, 0) for k in (0, Sun(0)))
        load_kw = self._fields.load_scale * np.outer(self._street.load_shares, load)
        return np.sort(load_kw), np.outer(self._street.sun_shares, sun)

    def write_series(self, batch: Batch, rows: Array, seeds: Array) -> None:
        super().write_series(batch, rows, seeds)
        assert batch.equipment is not None
        street, nodes = self._street, len(self._places)
        load_kw, node_sun_kw = batch.base_load_kw[rows, :, :1], np.zeros(1)
        if "sun" in self.features:
            sun_kw = batch.equipment.solar_kw[rows, :, :1]
            batch.equipment.solar_kw[rows, :, :nodes] = node_sun_kw = sun_kw * street.sun_shares
            load_kw += sun_kw  # It was taken off at the first node.
        batch.base_load_kw[rows, :, :nodes] = load_kw * street.load_shares - node_sun_kw

    def write_evs(self, batch: Batch, rows: Array, seeds: Array) -> None:
        super().write_evs(batch, rows, seeds)
        assert batch.equipment is not None
        street, homes = self._street, len(self._street.home_node)
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            cars = slice(len(self.storage[0]), batch.sites["ev_count"][row])
            charger = self._charger_of(batch.evs[row, cars])
            shuffled_homes = np.argsort(draws.uniforms(seed, draws.HOME, homes), kind="stable")
            home = shuffled_homes[charger % homes]
            batch.evs["node"][row, cars] = street.home_node[home]
            if self._equipment[0]["phase"][0] == draws.ANY_PHASE:
                drawn = 1 + 3 * draws.uniforms(seed, draws.HOME_PHASE, self._chargers)[charger]
                wired = street.home_phase[home]
                batch.equipment.evs["phase"][row, cars] = np.where(wired, wired, drawn)

    def _charger_of(self, evs: Array) -> Array:
        """Each day's n-th EV takes the n-th charger or, while that is busy, the next free one."""
        chosen, busy_until = np.zeros(len(evs), np.int64), [-1] * self._chargers
        arrival, departure = evs["arrival"].tolist(), evs["departure"].tolist()
        for ev in np.argsort(arrival, kind="stable").tolist():
            charger = ev % self._cars
            while busy_until[charger] >= arrival[ev]:
                charger = (charger + 1) % self._chargers
            chosen[ev], busy_until[charger] = charger, departure[ev]
        return chosen


def flow_without_evs(grid: Grid, phases: Phases, load_kw: Array, sun_kw: Array) -> ACFlow:
    """Solve a grid's AC power flow for hours with this load and sun, each as [node, hour]."""
    given: Any = dict.fromkeys(("node", "arrival", "departure", "energy_kwh", "max_kw"), ())
    given |= {"penalty_per_kwh": 0, "solar_kw": sun_kw, "phases": phases}
    hours = GridEpisode(grid.nodes, 1, load_kw - sun_kw, **given)
    return ac_flow(hours, np.zeros((0, hours.steps)))


def _with_model_error(street: Street, load_kw: Array, sun_kw: Array) -> Phases:
    """The street's phases, with how far its linear voltages are from the AC flow's without EVs.

    That is measured at each node's peak load, at its peak sun, and at both.
    """
    loads_kw, suns_kw = np.outer(load_kw, [1, 0, 1]), np.outer(sun_kw, [0, 1, 1])
    flow = flow_without_evs(street.grid, street.phases, loads_kw, suns_kw)
    linear_pu = PhaseLoads(flow.episode, np.zeros((0, 3))).voltage_pu
    error_pu = np.nan_to_num(linear_pu - flow.voltage_pu)
    high_pu, low_pu = np.clip([error_pu.max(), -error_pu.min()], 0, 1).round(6).tolist()
    return replace(street.phases, reads_high_pu=high_pu, reads_low_pu=low_pu)


def _about(file_name: str, remark: str) -> str:
    """A remark as a note on a file. A warning's mark stays in front."""
    note = f"{file_name}: {remark.removeprefix(WARNING)}"
    return WARNING + note if remark.startswith(WARNING) else note


def _shares(kw: Array) -> Array:
    """Each node's signed share of the total size of some powers."""
    return kw / (np.abs(kw).sum() or 1.0)
