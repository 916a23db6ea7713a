"""What an env tells about its episodes, beyond observations and rewards."""

import gymnasium as gym

from evtx_gym.envs.simulator import Simulator
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError


class EpisodeFacts:
    """One row of a simulator. A single env is one, and a vector env's `call` asks each of its."""

    def __init__(self, simulator: Simulator, row: int = 0) -> None:
        self._simulator, self._row = simulator, row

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
    def episode(self) -> GridEpisode:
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
        if self._simulator.recorder is None:
            raise InputError("Make the env with full_info=True to keep finished episodes.")
        return self._simulator.recorder.traces[self._row]

    def action_mask(self) -> Array:
        """For each slot, whether its action matters: its EV wants energy, or can give."""
        return self._simulator.action_masks(slice(self._row, self._row + 1))[0]
