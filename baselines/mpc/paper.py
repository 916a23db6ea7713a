"""MPC on the paper's problem, where the rest of a day can be solved exactly."""

import numpy as np

from baselines.agent import Baseline, steps_left, to_action
from baselines.mpc.forecast import ArrivalForecast, SeriesForecast, evs_by_episode, training_history
from evtx_gym import Episode, Scenario, decode_observation, optimum
from evtx_gym.core.state import Batch
from evtx_gym.problem.decoding import Observation
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_FUTURE_EVS = 320  # Futures are added until they hold about this many EVs between them.
_MOST_FUTURES = 32
_EV_ARRAYS = ("arrival", "departure", "energy_kwh", "max_kw", "penalty")


class _Futures:
    """The EVs of a few training episodes, which stand for those still to come."""

    def __init__(self, history: Batch) -> None:
        self._count = ArrivalForecast(history)
        enough = round(_FUTURE_EVS / max(self._count.per_episode, 1))
        self._evs = np.concatenate(evs_by_episode(history)[: min(max(enough, 1), _MOST_FUTURES)])

    def arrivals(self, step: int, arrived: float, end: int) -> dict[str, Array]:
        """The sampled EVs that come after `step` and before `end`, with steps counted from `step`.

        All futures go into one problem, each EV shrunk so that together they weigh as much as the
        arrivals that are still expected.
        """
        later = self._evs["arrival"] > step
        weight = self._count.after(step, arrived) / max(later.sum(), 1)
        chosen = later & (self._evs["arrival"] < end) & (weight > 1e-6)
        evs = {name: self._evs[name][chosen] for name in _EV_ARRAYS}
        for name in ("arrival", "departure"):
            evs[name] -= step
        for name, most in zip(
            _EV_ARRAYS[2:], (limits.MAX_KWH, limits.MAX_KW, limits.MAX_PENALTY), strict=True
        ):
            evs[name] = np.clip(evs[name] * weight, limits.SMALLEST_AMOUNT, most)
        return evs


class PaperMPC(Baseline):
    """Plans over the connected EVs, a base-load forecast and, unless myopic, sampled arrivals."""

    def __init__(self, scenario: Scenario, myopic: bool = False) -> None:
        super().__init__(scenario)
        assert scenario.transformer is not None
        self._transformer = scenario.transformer
        self._base_load = self._futures = None
        if (history := training_history(self.scenario)) is not None:
            self._base_load = SeriesForecast(history.base_load_kw[:, :-1, 0])
            self._futures = None if myopic else _Futures(history)

    def act(self, observations: Array) -> Array:
        seen = decode_observation(observations)
        power_kw = np.zeros_like(seen.max_kw)
        wanting = seen.connected & (seen.energy_left_kwh > limits.SMALLEST_AMOUNT)
        stays = steps_left(seen, self.scenario.step_hours)
        for row in np.flatnonzero(wanting.any(axis=1) & (seen.headroom_kw > 0)).tolist():
            slots = np.flatnonzero(wanting[row])
            plan = optimum(self._rest_of_day(seen, row, slots, stays[row, slots]))
            power_kw[row, slots] = plan.power_kw[: len(slots), 0]
        return to_action(power_kw, seen.max_kw)

    def _rest_of_day(self, seen: Observation, row: int, slots: Array, stays: Array) -> Episode:
        left_kwh = seen.energy_left_kwh[row, slots]
        evs = {
            "arrival": np.zeros(len(slots), np.int64),
            "departure": stays - 1,
            "energy_kwh": left_kwh,
            "max_kw": seen.max_kw[row, slots],
            "penalty": seen.penalty[row, slots] * left_kwh / seen.energy_kwh[row, slots],
        }
        base_load_kw = np.full(stays.max(), seen.base_load_kw[row])
        step = round(seen.progress[row] * self.scenario.steps)
        if self._futures is not None:
            coming = self._futures.arrivals(step, seen.arrivals[row], step + stays.max())
            evs = {name: np.concatenate([evs[name], coming[name]]) for name in evs}
        if self._base_load is not None:
            end = step + evs["departure"].max() + 1
            base_load_kw = self._base_load.ahead(step, seen.base_load_kw[row], end)
        return Episode(self._transformer, self.scenario.step_hours, base_load_kw, **evs)
