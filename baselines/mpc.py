"""Model predictive control: at each step, solve the rest of the day and play the first step."""

from collections.abc import Sequence

import numpy as np

from baselines.agent import Baseline, steps_left, to_action
from evtx_gym import Episode, InputError, Scenario, decode_observation, optimum
from evtx_gym.problem.decoding import Observation
from evtx_gym.problem.episode import AnyEpisode
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.seeds import FIRST_FORECAST_SEED, scattered_seeds
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_HISTORY_EPISODES = 256
_HISTORY_VALUES = 1_000_000  # Large scenarios get fewer episodes, and need fewer.
_FUTURE_EVS = 320  # Futures are added until they hold about this many EVs between them.
_MOST_FUTURES = 32
_EV_ARRAYS = ("arrival", "departure", "energy_kwh", "max_kw", "penalty")


class Forecast:
    """What a scenario's training episodes say about the rest of a day."""

    def __init__(self, history: Sequence[AnyEpisode]) -> None:
        loads_kw = np.array([episode.base_load_kw for episode in history])
        self._mean_kw = loads_kw.mean(axis=0)
        self._deviations_kw = loads_kw - self._mean_kw
        steps = loads_kw.shape[1]
        arriving = [np.bincount(episode.arrival, minlength=steps) for episode in history]
        self._arrived = np.cumsum(arriving, axis=1)
        enough = round(_FUTURE_EVS / max(self._arrived[:, -1].mean(), 1))
        futures = history[: min(max(enough, 1), _MOST_FUTURES)]
        self._evs = {
            name: np.concatenate([getattr(episode, name) for episode in futures])
            for name in _EV_ARRAYS
        }

    def base_load_kw(self, step: int, now_kw: float, end: int) -> Array:
        """The load from `step` to before `end`, by regression on the load now."""
        slopes = _slopes(self._deviations_kw[:, step], self._deviations_kw[:, step:end])
        forecast_kw = self._mean_kw[step:end] + slopes * (now_kw - self._mean_kw[step])
        forecast_kw[0] = now_kw
        return np.clip(forecast_kw, -limits.MAX_KW, limits.MAX_KW)

    def arrivals(self, step: int, arrived: float, end: int) -> dict[str, Array]:
        """The sampled EVs that come after `step` and before `end`, with steps counted from `step`.

        All futures go into one problem, each EV shrunk so that together they weigh as much as the
        arrivals that are still expected.
        """
        so_far = self._arrived[:, step]
        to_come = self._arrived[:, -1] - so_far
        slope = _slopes(so_far - so_far.mean(), to_come - to_come.mean())
        expected = to_come.mean() + slope * (arrived - so_far.mean())
        later = self._evs["arrival"] > step
        weight = max(expected, 0.0) / max(later.sum(), 1)
        chosen = later & (self._evs["arrival"] < end) & (weight > 1e-6)
        evs = {name: values[chosen] for name, values in self._evs.items()}
        for name in ("arrival", "departure"):
            evs[name] -= step
        for name, most in zip(
            _EV_ARRAYS[2:], (limits.MAX_KWH, limits.MAX_KW, limits.MAX_PENALTY), strict=True
        ):
            evs[name] = np.clip(evs[name] * weight, limits.SMALLEST_AMOUNT, most)
        return evs


class MPC(Baseline):
    """Plans over the connected EVs, a base-load forecast and, unless myopic, sampled arrivals.

    Its forecasts come from training episodes. A scenario that has none, such as a single
    `Episode`, would give away its future; there it expects the present load and no arrivals.
    """

    def __init__(self, scenario: Scenario, myopic: bool = False) -> None:
        super().__init__(scenario)
        if scenario.grid_features or scenario.transformer is None:
            raise InputError(f"{scenario.name} needs EVGrid-v0, which this MPC does not play.")
        self._myopic, self._transformer = myopic, scenario.transformer
        self._forecast = None
        if isinstance(scenario, DescribedScenario) and scenario.has_training_days:
            affordable = _HISTORY_VALUES // (scenario.most_evs + scenario.steps)
            seeds = scattered_seeds(FIRST_FORECAST_SEED, min(max(affordable, 8), _HISTORY_EPISODES))
            self._forecast = Forecast([scenario.episode(seed) for seed in seeds])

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
        if self._forecast is not None:
            step = round(seen.progress[row] * self.scenario.steps)
            if not self._myopic:
                coming = self._forecast.arrivals(step, seen.arrivals[row], step + stays.max())
                evs = {name: np.concatenate([evs[name], coming[name]]) for name in evs}
            end = step + evs["departure"].max() + 1
            base_load_kw = self._forecast.base_load_kw(step, seen.base_load_kw[row], end)
        return Episode(self._transformer, self.scenario.step_hours, base_load_kw, **evs)


def _slopes(cause: Array, effects: Array) -> Array:
    """Least-squares slopes between centred samples; zero if the cause never varies."""
    spread = float(cause @ cause)
    return cause @ effects / (spread if spread > 1e-12 else np.inf)
