"""What an env tells about its episodes, beyond observations and rewards."""

from operator import attrgetter

import gymnasium as gym
import numpy as np

from evtx_gym.envs.simulator import Simulator
from evtx_gym.problem.episode import AnyEpisode
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.scenario import Scenario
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
    """Follows a simulator's rows for `full_info`. Envs without it do none of this work."""

    def __init__(self, simulator: Simulator) -> None:
        rows, evs = simulator.batch.evs.shape
        steps = max(scenario.steps for scenario in simulator.scenarios)
        if rows * evs * steps * 8 > limits.MAX_STATE_BYTES:
            raise InputError(f"full_info cannot keep the schedules of {rows:,} envs. Use fewer.")
        self._simulator = simulator
        self._charge_kwh = np.zeros((rows, steps, evs))
        self._left_kwh, self._step = np.zeros((rows, evs)), np.zeros(rows, np.int64)
        self._metrics = np.zeros((len(_METRICS), rows))
        self.traces: list[Trace | None] = [None] * rows

    def begin(self, rows: Array) -> None:
        """Note that these rows have been reset."""
        self._charge_kwh[rows] = self._metrics[:, rows] = self._step[rows] = 0
        self._left_kwh[rows] = self._simulator.left_kwh()[rows]

    def record(self) -> None:
        """Note the step that has been played. Idle steps that followed it charged nothing."""
        batch = self._simulator.batch
        step, left_kwh = batch.sites["step"], self._simulator.left_kwh()
        rows = np.flatnonzero(step > self._step)
        self._charge_kwh[rows, self._step[rows]] = (self._left_kwh - left_kwh)[rows]
        self._left_kwh[:], self._step[:] = left_kwh, step
        for row in rows[step[rows] == batch.sites["steps"][rows]].tolist():
            scenario = self._simulator.scenario_of(row)
            episode = scenario.episode(int(self._simulator.seeds[row]))
            charge_kwh = self._charge_kwh[row, : episode.steps, : len(episode.arrival)]
            trace = Trace(episode, charge_kwh.T / episode.step_hours, scenario.thermal)
            self.traces[row], self._metrics[:, row] = trace, attrgetter(*_METRICS)(trace)

    def columns(self) -> dict[str, Array]:
        """What `full_info` adds, by row. The metrics are 0 until an episode's last step."""
        return {
            "action_mask": self._simulator.action_masks(),
            # Torch refuses uint64. Drawn seeds all fit; a given one that does not shows as -1.
            "episode_seed": np.maximum(self._simulator.seeds.astype(np.int64), -1),
            **dict(zip(_METRIC_KEYS, self._metrics.copy(), strict=True)),
        }


class EpisodeFacts:
    """One row of a simulator. A single env is one, and a vector env's `call` asks each of its."""

    def __init__(self, simulator: Simulator, recorder: Recorder | None, row: int = 0) -> None:
        self._simulator, self._recorder, self._row = simulator, recorder, row

    @property
    def scenario(self) -> Scenario:
        """Where the episodes come from."""
        return self._simulator.scenario_of(self._row)

    @property
    def episode_seed(self) -> int:
        """The seed that names the episode being played, as `rollout` and `Scenario` take it."""
        if not self._simulator.has_been_reset:
            raise gym.error.ResetNeeded("There is no episode yet. Call reset() first.")
        return int(self._simulator.seeds[self._row])

    @property
    def episode(self) -> AnyEpisode:
        """The episode being played, its future included."""
        return self.scenario.episode(self.episode_seed)

    @property
    def day(self) -> str | None:
        """The recorded date being played, or None if the scenario has no dates."""
        seed = self.episode_seed
        return None if isinstance(self.scenario, FixedScenario) else self.scenario.day(seed)

    @property
    def last_trace(self) -> Trace | None:
        """What happened in the episode that finished last; None until one has."""
        if self._recorder is None:
            raise InputError("Make the env with full_info=True to keep finished episodes.")
        return self._recorder.traces[self._row]

    def action_mask(self) -> Array:
        """For each slot, whether its action matters: it holds an EV that still wants energy."""
        return self._simulator.action_masks(slice(self._row, self._row + 1))[0]
