"""The episode that an agent is shown at a site that never ends."""

import math

import numpy as np

from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.scenarios.recorded.timeline import BASE_LOAD, SUN, Timeline
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.scenarios.series import AMBIENT, METER_SERIES, PRICE, series_in
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_DAYS = 2


class Site(Timeline):
    """A timeline with its windows, which several controllers may share.

    Attributes:
        episode_days: The length of the scenario's episodes, for each of which the peak is billed.
    """

    def __init__(self, scenario: DescribedScenario, **scales: float) -> None:
        super().__init__(scenario, **scales)
        self.episode_days = math.ceil(scenario.fields.horizon_hours / 24 - 1e-9)
        self._windows: dict[int, Window] = {}

    def slots(self, room: int) -> Array:
        """Each node's, with this many times the usual room. From 2 on, every node has some."""
        return np.maximum(room * np.array(self.daily.node_slots), room // 2)

    def window(self, room: int = 1) -> "Window":
        """The window with those slots."""
        if room not in self._windows:
            self._windows[room] = Window(self, tuple(self.slots(room).tolist()))
        return self._windows[room]


class Window(DescribedScenario):
    """Two days from midnight. It moves on each midnight, so a day or more always lies ahead.

    It only has training episodes, from which agents learn what is usual.
    """

    def __init__(self, timeline: Timeline, node_slots: tuple[int, ...]) -> None:
        site, daily, self._timeline = timeline.scenario, timeline.daily, timeline
        steps, most_evs = _DAYS * timeline.steps_per_day, (_DAYS + 1) * timeline.most_per_day
        limits.check_size(most_evs + sum(node_slots), steps)
        # A series that cannot vary is shown for one step only, and a user's may always vary.
        cheapest, dearest = daily.extent.price_per_kwh
        extent = daily.extent._replace(
            evs=site.extent.evs,
            base_load_kw=timeline.load_scale * daily.extent.base_load_kw,
            price_per_kwh=(cheapest, dearest + 1e-6),
            export_price_per_kwh=None,
            meter_max_kw=(0.0, limits.MAX_KW),
        )
        vars(self).update(
            {name: value for name, value in vars(daily).items() if name != "node_records"},
            steps=steps,
            extent=extent,
            node_slots=node_slots,
            most_connected=node_slots,
            slots=sum(node_slots),
            most_evs=most_evs + sum(node_slots),
            grid_features=site.grid_features or ("a rolling horizon",),
            has_training_days=site.has_training_days and daily.has_training_days,
        )

    def prepare(self, batch: Batch, rows: slice) -> None:
        WritableScenario.prepare(self, batch, rows)  # `write` gives all the series.

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        for row, (series, cars) in zip(rows, self._timeline.usual(seeds, _DAYS), strict=True):
            write_series(batch, row, series)
            stores, evs = self._timeline.storage.evs.copy(), cars.evs
            stores["departure"] = stores["stated_departure"] = self.steps - 1
            stores["penalty_per_kwh"] = max(series[PRICE].mean(), 0.0)
            # A statement shrinks with its stay, so that drivers seem as right as they are.
            stay, stated = (
                evs[end] - evs["arrival"] + 1 for end in ("departure", "stated_departure")
            )
            kept = np.minimum(stay, self.steps - evs["arrival"])
            evs["departure"] = evs["arrival"] + kept - 1
            evs["stated_departure"] = (
                evs["arrival"] + np.maximum(np.rint(stated * kept / stay), 1) - 1
            )
            batch.sites["ev_count"][row] = count = len(stores) + len(evs)
            batch.evs[row, :count] = np.concatenate([stores, evs], dtype=evs.dtype)
            if batch.equipment is not None:
                gear = np.concatenate([self._timeline.storage.gear, cars.gear])
                batch.equipment.evs[row, :count] = gear

    def episode(self, seed: int) -> GridEpisode:
        raise InputError("A site that runs on has no episodes. Use an agent that needs none.")


def write_series(batch: Batch, row: int, series: dict[str, Array]) -> None:
    """Copy a timeline's series into a row."""
    steps = len(series[PRICE])
    batch.base_load_kw[row, :steps] = series[BASE_LOAD]
    for name in (AMBIENT, PRICE, *(METER_SERIES if batch.equipment else ())):
        series_in(batch, name)[row, :steps] = series[name]
    if batch.equipment is not None and batch.equipment.solar_kw.size:
        batch.equipment.solar_kw[row, :steps] = series[SUN]
