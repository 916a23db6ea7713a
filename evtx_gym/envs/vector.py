"""Many episodes of either env in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.seeds import SeedStreams, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, suggestion


class EVTransformerVectorEnv(VectorEnv[Array, ArrayLike, Array]):
    """Gives what `SyncVectorEnv` over single envs gives, step for step, without the loop.

    Args:
        num_envs: The number of episodes that run side by side.
        scenario: As for the single env. With a list, the envs take its scenarios in turn.
        reward: "cost" or "regret".
        autoreset_mode: One of Gymnasium's three `AutoresetMode`s, or its value.
        render_mode: None. To render, make the envs with `vectorization_mode="sync"`.
    """

    _GRID = False

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] = "S3",
        reward: str = "cost",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                'The native vector env does not render. Use vectorization_mode="sync".'
            )
        try:
            self._mode = AutoresetMode(autoreset_mode)
        except ValueError:
            advice = suggestion(str(autoreset_mode), (mode.value for mode in AutoresetMode))
            raise InputError(f"autoreset_mode cannot be {autoreset_mode!r}. {advice}") from None
        given: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
        self._simulator = Simulator([resolve(one) for one in given], num_envs, reward, self._GRID)
        self.num_envs = num_envs
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self.single_action_space = self._simulator.action_space
        self.single_observation_space = self._simulator.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._streams = SeedStreams(num_envs)
        self._ended = np.zeros(0, np.int64)
        self._started = False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: None, one seed for each env, or an int that gives env i the seed `seed + i`.
            options: `{"reset_mask": mask}` resets only the envs where the boolean mask is set.
        """
        everyone = np.arange(self.num_envs)
        rows = everyone[self._mask(options)]
        given = self._given_seeds(seed)
        seeded = np.array([given[row] is not None for row in rows], bool)
        seeds = np.empty(len(rows), np.uint64)
        seeds[seeded] = seed_array(given[row] for row in rows[seeded])
        self._streams.seed(rows[seeded], seeds[seeded])
        seeds[~seeded] = self._streams.draw(rows[~seeded])
        if isinstance(seed, int):
            super().reset(seed=seed)
        self._start(rows, seeds)
        self._ended = np.setdiff1d(self._ended, rows)
        return self._simulator.observe(everyone), {}

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Charge for one step in every env."""
        if not self._started:
            raise gym.error.ResetNeeded("No episode is running. Call reset() first.")
        waiting = self._ended
        if len(waiting) and self._mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"Env {waiting[0]} has ended and autoreset is disabled. "
                "Call reset(options={'reset_mask': terminated}) first."
            )
        observations, outcomes, terminated = self._simulator.step(actions)
        reported = np.ones(self.num_envs, bool)
        if len(waiting):
            terminated[waiting] = reported[waiting] = False
            self._autoreset(waiting, observations)
        self._ended = terminated.nonzero()[0]
        infos: dict[str, Any] = {}
        if len(self._ended) and self._mode is AutoresetMode.SAME_STEP:
            infos = self._final_infos(observations, outcomes, terminated)
            outcomes[1:, terminated], reported = 0.0, ~terminated
            self._autoreset(self._ended, observations)
            self._ended = self._ended[:0]
        infos.update(self._infos(outcomes, reported))
        return observations, outcomes[0], terminated, np.zeros(self.num_envs, bool), infos

    def _start(self, rows: Array, seeds: Array) -> None:
        self._started = False  # It stays so if an episode does not fit.
        self._simulator.reset(rows, seeds)
        self._started = True

    def _autoreset(self, rows: Array, observations: Array) -> None:
        self._start(rows, self._streams.draw(rows))
        self._simulator.observe(rows, observations)

    def _final_infos(self, observations: Array, outcomes: Array, ended: Array) -> dict[str, Any]:
        final = np.full(self.num_envs, None, object)
        for row, seen in zip(self._ended.tolist(), observations[ended], strict=True):
            final[row] = seen
        return {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": self._infos(np.where(ended, outcomes, 0.0), ended),
            "_final_info": ended.copy(),
        }

    def _mask(self, options: dict[str, Any] | None) -> Array:
        # Read, not popped: RecordEpisodeStatistics looks for the mask after we return.
        if options is None or "reset_mask" not in options:
            return np.ones(self.num_envs, bool)
        mask = np.asarray(options["reset_mask"])
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},).")
        if not self._started and not mask.all():
            raise gym.error.ResetNeeded("Reset every env once before using reset_mask.")
        return mask

    def _given_seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = int(seed_array([seed])[0])
            return range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"Give one seed or {self.num_envs} seeds, not {len(seed)}.")
        return list(seed)

    def _infos(self, outcomes: Array, reported: Array) -> dict[str, Array]:
        infos = {}
        if reported.any():
            for index, key in enumerate(self._simulator.info_keys, start=1):
                infos[key], infos["_" + key] = outcomes[index], reported.copy()
        return infos


class EVGridVectorEnv(EVTransformerVectorEnv):
    """The same for EVGrid-v0. Scenarios in a list may differ in their networks, slots and steps."""

    _GRID = True

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] = "heat",
        reward: str = "cost",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
    ) -> None:
        super().__init__(num_envs, scenario, reward, autoreset_mode, render_mode)
