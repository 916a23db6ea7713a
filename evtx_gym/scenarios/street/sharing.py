"""Sharing a street's EVs, base load and sun out among its homes, anew for each seed."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from evtx_gym.core import draws
from evtx_gym.core.state import Batch
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.places import Place
from evtx_gym.scenarios.series import Key, Sun
from evtx_gym.scenarios.sources import EVSource, Extent, SeriesSource, Sources
from evtx_gym.scenarios.street.site import Street
from evtx_gym.support.arrays import Array


class StreetSources(Sources):
    """Moves what the first node's sources write to the homes.

    Every home has equally many chargers, and each is a slot. A seed shuffles the homes, and the
    cars take them in that order. So more cars leave the first ones where they were, and no home
    has two before each has one.
    """

    def __init__(
        self,
        fields: ScenarioFields,
        places: Sequence[Place],
        evs: Mapping[int, EVSource],
        series: Mapping[Key, SeriesSource],
        street: Street,
    ) -> None:
        super().__init__(fields, places, evs, series)
        self._street, self.phases, homes = street, street.phases, len(street.home_node)
        per_home = max(math.ceil(self._evs[0].most_connected / homes), 1)
        self._chargers = per_home * homes
        self._cars = min(fields.evs.count or self._chargers, self._chargers)
        stores = [place.storage is not None for place in places]
        slots = per_home * np.bincount(street.home_node, minlength=len(places)) + stores
        self.most_connected = tuple(slots.tolist())

    def node_slots(self) -> tuple[int, ...]:
        return self.most_connected

    def extent(self) -> Extent:
        load_kw, sun_kw = (
            np.sort(np.outer(shares, self._series[key].range if key in self._series else (0, 0)))
            for key, shares in ((0, self._street.load_shares), (Sun(0), self._street.sun_shares))
        )
        whole = super().extent()
        return whole._replace(base_load_kw=load_kw - sun_kw[:, ::-1], solar_kw=sun_kw[:, 1])

    def write_series(self, batch: Batch, rows: Array, seeds: Array) -> None:
        super().write_series(batch, rows, seeds)
        assert batch.equipment is not None
        street, nodes = self._street, len(self._places)
        net_kw = batch.base_load_kw[rows, :, :1]
        if "sun" in self.features:
            sun_kw = batch.equipment.solar_kw[rows, :, :1]
            batch.equipment.solar_kw[rows, :, :nodes] = own_kw = sun_kw * street.sun_shares
            batch.base_load_kw[rows, :, :nodes] = (net_kw + sun_kw) * street.load_shares - own_kw
        else:
            batch.base_load_kw[rows, :, :nodes] = net_kw * street.load_shares

    def write_evs(self, batch: Batch, rows: Array, seeds: Array) -> None:
        super().write_evs(batch, rows, seeds)
        assert batch.equipment is not None
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            cars = slice(len(self.storage[0]), batch.sites["ev_count"][row])
            self._place(batch.evs[row, cars], batch.equipment.evs[row, cars], seed)

    def _place(self, evs: Array, gear: Array, seed: int) -> None:
        street, homes = self._street, len(self._street.home_node)
        charger = self._charger_of(evs)
        home = np.argsort(draws.uniforms(seed, draws.HOME, homes), kind="stable")[charger % homes]
        evs["node"] = street.home_node[home]
        if self._equipment[0]["phase"][0] == draws.ANY_PHASE:
            drawn = 1 + 3 * draws.uniforms(seed, draws.HOME_PHASE, self._chargers)[charger]
            gear["phase"] = np.where(street.home_phase[home], street.home_phase[home], drawn)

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
