"""Keeping the schedules of running episodes, for `full_info`."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from evtx_gym.core import state
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.loading import AnyScenario
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_METRICS = (
    *("cost", "aging_cost", "price_cost", "unmet_cost", "aging_hours", "overheat_kelvin_hours"),
    *("unmet_kwh", "critical_unmet_kwh", "served_share", "under_half_share", "peak_kw"),
    *("hours_above_rating", "heat.peak_hot_spot_c", "heat.life_lost_hours"),
)
_METRIC_KEYS = tuple(f"episode_{name.removeprefix('heat.')}" for name in _METRICS)


class Recorder:
    """Follows a batch, and makes the trace of each episode that ends."""

    def __init__(self, batch: state.Batch, scenarios: Sequence[AnyScenario]) -> None:
        rows, evs = batch.evs.shape
        steps = max(scenario.steps for scenario in scenarios)
        if rows * evs * steps * 8 > limits.MAX_STATE_BYTES:
            raise InputError(f"full_info cannot keep the schedules of {rows:,} envs. Use fewer.")
        self._batch, self._scenarios = batch, scenarios
        self._charge_kwh = np.zeros((rows, steps, evs))
        self._left_kwh, self._step = np.zeros((rows, evs)), np.zeros(rows, np.int64)
        self._metrics = np.zeros((len(_METRICS), rows))
        self.traces: list[Trace | None] = [None] * rows

    def begin(self, rows: Array) -> None:
        """Note that these rows have been reset."""
        self._charge_kwh[rows] = self._metrics[:, rows] = self._step[rows] = 0
        self._left_kwh[rows] = _left_kwh(self._batch)[rows]

    def record(self, seeds: Array) -> None:
        """Note the step that has been played. Idle steps that followed it charged nothing."""
        sites, left_kwh = self._batch.sites, _left_kwh(self._batch)
        step = sites["step"]
        rows = np.flatnonzero(step > self._step)
        self._charge_kwh[rows, self._step[rows]] = (self._left_kwh - left_kwh)[rows]
        self._left_kwh[:], self._step[:] = left_kwh, step
        for row in rows[step[rows] == sites["steps"][rows]].tolist():
            scenario = self._scenarios[sites["scenario"][row]]
            episode = scenario.episode(int(seeds[row]))
            charge_kwh = self._charge_kwh[row, : episode.steps, : len(episode.arrival)]
            if batteries := episode.batteries:  # Giving raised `left` by its losses too.
                charge_kwh = np.maximum(charge_kwh, charge_kwh * batteries.efficiency**2)
            trace = Trace(episode, charge_kwh.T / episode.step_hours, scenario.thermal)
            self.traces[row], self._metrics[:, row] = trace, attrgetter(*_METRICS)(trace)

    def metrics(self) -> dict[str, Array]:
        """The episodes' metrics, by row. They are 0 until an episode's last step."""
        return dict(zip(_METRIC_KEYS, self._metrics.copy(), strict=True))


def _left_kwh(batch: state.Batch) -> Array:
    """What each EV truly still needs, as [row, EV]."""
    rows, slots = np.nonzero(batch.slots != state.NOBODY)
    left_kwh = batch.evs["left_kwh"].copy()
    left_kwh[rows, batch.slots[rows, slots]] = batch.chargers[rows, state.LEFT_KWH, slots]
    return left_kwh
