"""What a scenario's training episodes say about the rest of a day."""

import numpy as np

from evtx_gym.core.state import Batch
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.scenarios.seeds import FIRST_FORECAST_SEED, scattered_seeds, seed_array
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_HISTORY_EPISODES = 256
_HISTORY_VALUES = 1_000_000  # Large scenarios get fewer episodes, and need fewer.


def training_history(scenario: WritableScenario) -> Batch | None:
    """The episodes to learn from; None if the scenario has no training days."""
    if not scenario.has_training_days:
        return None
    affordable = _HISTORY_VALUES // (scenario.most_evs + scenario.steps * len(scenario.nodes))
    count = min(max(affordable, 8), _HISTORY_EPISODES)
    return scenario.batch(seed_array(scattered_seeds(FIRST_FORECAST_SEED, count)))


def evs_by_episode(history: Batch) -> list[Array]:
    """Each episode's EV records."""
    return [evs[:count] for evs, count in zip(history.evs, history.sites["ev_count"], strict=True)]


class SeriesForecast:
    """A base load or the air temperature, from its history as [episode, step]."""

    def __init__(self, history: Array) -> None:
        history = np.ascontiguousarray(history)
        self._mean = history.mean(axis=0)
        self._deviations = history - self._mean

    def ahead(self, step: int, now: float, end: int) -> Array:
        """The values from `step` to before `end`, by regression on the value now."""
        slopes = _slopes(self._deviations[:, step], self._deviations[:, step:end])
        forecast = self._mean[step:end] + slopes * (now - self._mean[step])
        forecast[0] = now
        return np.clip(forecast, -limits.MAX_KW, limits.MAX_KW)


class ArrivalForecast:
    """How many EVs are still to come."""

    def __init__(self, history: Batch) -> None:
        steps = history.sites["steps"][0]
        arriving = [np.bincount(evs["arrival"], minlength=steps) for evs in evs_by_episode(history)]
        self._arrived = np.cumsum(arriving, axis=1)
        self.per_episode = float(self._arrived[:, -1].mean())

    def after(self, step: int, arrived: float) -> float:
        """The number expected after `step`, by regression on the number so far."""
        so_far = self._arrived[:, step]
        to_come = self._arrived[:, -1] - so_far
        slope = _slopes(so_far - so_far.mean(), to_come - to_come.mean())
        return max(float(to_come.mean() + slope * (arrived - so_far.mean())), 0.0)


def _slopes(cause: Array, effects: Array) -> Array:
    """Least-squares slopes between centred samples; zero if the cause never varies."""
    spread = float(cause @ cause)
    return cause @ effects / (spread if spread > 1e-12 else np.inf)
