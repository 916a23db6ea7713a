"""The random sites that `train` uses, most of them with days as irregular as recorded ones."""

from functools import lru_cache

import numpy as np

from evtx_gym.core.state import Batch
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.loading import fields_of, resolve
from evtx_gym.scenarios.random_sites import random_sites
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.support.arrays import Array


@lru_cache(maxsize=1)
def training_sites(count: int, equipment: bool = False) -> tuple[WritableScenario, ...]:
    """The first `count` random sites. Three in four are made irregular."""
    sites = enumerate(random_sites(count, equipment=equipment))
    return tuple(IrregularSite(fields_of(site), n) if n % 4 else resolve(site) for n, site in sites)


class IrregularSite(DescribedScenario):
    """A site as untidy as recorded ones: busy and quiet days, and long tails in all else.

    Its days are drawn a batch at a time and pass its `extent`, so it serves for training only.
    """

    def __init__(self, fields: ScenarioFields, seed: int) -> None:
        super().__init__(fields)
        rng = np.random.default_rng(seed)
        self._quiet_share = rng.choice([0, 0, 0.1, 0.3])
        self._least_share, self._skew = rng.uniform(0.15, 0.7), 0.5 * 5 ** rng.random()
        self._stay_spread, self._energy_spread = rng.uniform(0, 0.6), rng.uniform(0, 0.6)
        self._stay_shift = rng.choice([0, 0, 0.4])  # Many stays then last to the day's end.
        self._called_away_share = rng.uniform(0, 0.15) * (self.errors.stay_error > 0)
        self._careful_share = rng.uniform(0, 0.7)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Draw the episodes as the fields describe them, and then disturb them."""
        super().write(batch, rows, seeds)
        stores = sum(place.storage is not None for place in self.places)  # They come first.
        random, cars = np.random.default_rng(seeds), slice(stores, self.most_evs)
        evs = batch.evs[rows, cars]
        stay, stated = (evs[end] - evs["arrival"] + 1 for end in ("departure", "stated_departure"))
        # Some drivers state their stay well, and the others worse than the fields say.
        is_careful = random.random(evs.shape) < self._careful_share
        error = (stated / stay) ** np.where(is_careful, 0.25, 1.3)
        stay = np.rint(stay * random.lognormal(self._stay_shift, self._stay_spread, evs.shape))
        stay = np.clip(stay, 1, self.steps - evs["arrival"])
        evs["stated_departure"] = evs["arrival"] + np.maximum(np.rint(stay * error), 1) - 1
        called_away = random.random(evs.shape) < self._called_away_share
        stay = np.where(called_away, np.ceil(stay * random.uniform(0.1, 0.8, evs.shape)), stay)
        evs["departure"] = evs["arrival"] + stay - 1

        # Energies vary from EV to EV and from day to day, as far as the batteries allow.
        factor = random.lognormal(0, self._energy_spread, evs.shape)
        factor *= random.lognormal(0, 0.15, (len(rows), 1))
        if batch.equipment is not None:
            batteries = batch.equipment.evs[rows, cars]
            fitting_kwh = batteries["capacity_kwh"] * batteries["target_soc"]
            np.minimum(factor, fitting_kwh / evs["energy_kwh"], out=factor, where=fitting_kwh > 0)
        for name in ("energy_kwh", "stated_energy_kwh"):
            evs[name] *= factor

        # Only a share of the EVs come on any day. Those are moved to the front.
        share = self._least_share ** (1 - random.random((len(rows), 1)) ** self._skew)
        share *= np.where(random.random(share.shape) < self._quiet_share, 0.15, 1)
        absent = random.random(evs.shape) > share
        order = np.argsort(absent, axis=1, kind="stable")
        batch.evs[rows, cars] = np.take_along_axis(evs, order, axis=1)
        if batch.equipment is not None:
            batch.equipment.evs[rows, cars] = np.take_along_axis(batteries, order, axis=1)
        batch.sites["ev_count"][rows] = stores + (~absent).sum(axis=1)
