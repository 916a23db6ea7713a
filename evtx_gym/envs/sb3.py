"""The vector env as Stable-Baselines3 wants it."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from evtx_gym.scenarios.seeds import day_asked, mixed_seeds, validation_seeds
from evtx_gym.support.arrays import Array


class SB3Adapter(VecEnv):
    """A native vector env as a `VecEnv`, which resets an env in the step in which it ends.

    `make_sb3_env` makes it, and explains `skip_idle`.
    """

    def __init__(self, envs: Any, skip_idle: bool) -> None:
        self._envs, self._validates = envs, envs._simulator.split == "validation"
        self.simulator = envs._simulator
        self.simulator.skips_idle = skip_idle
        # By env: the running episode's return and length, and the episodes since the last reset.
        self._returns = np.zeros(envs.num_envs)
        self._lengths, self._finished = np.zeros((2, envs.num_envs), np.int64)
        self._made_at = time.time()
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Give the envs unrelated seeds. With SB3's `seed + i`, nearby seeds share episodes."""
        self._seeds = [*mixed_seeds(super().seed()[0] if seed is None else seed, self.num_envs)]
        return self._seeds

    def reset(self) -> Any:
        self._returns[:] = self._lengths[:] = self._finished[:] = 0
        days, everyone = [day_asked(options) for options in self._options], np.arange(self.num_envs)
        observations = self._envs.reset(seed=self._seeds, options={"day": days})[0]
        if self._validates:
            undated = everyone[[day is None for day in days]]
            self.simulator.rewind(undated, 0)
            self._restart(undated, observations)
        self.reset_infos = _by_env(self.simulator.infos())
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        observations, outcomes, ended = self.simulator.step(self._actions)
        infos = _by_env(self.simulator.infos(outcomes))
        self._returns += outcomes[0]
        self._lengths += 1
        if len(rows := ended.nonzero()[0]):
            seconds = round(time.time() - self._made_at, 6)
            for row in rows.tolist():
                total, length = float(self._returns[row]), int(self._lengths[row])
                infos[row]["episode"] = {"r": total, "l": length, "t": seconds}
                infos[row]["terminal_observation"] = self.simulator.row_of(observations, row)
                infos[row]["TimeLimit.truncated"] = False
            self._returns[rows] = self._lengths[rows] = 0
            self._finished[rows] += 1
            self._restart(rows, observations)
            fresh = _by_env({key: column[rows] for key, column in self.simulator.infos().items()})
            for row, info in zip(rows.tolist(), fresh, strict=True):
                self.reset_infos[row] = info
        return observations, outcomes[0].astype(np.float32), ended, infos

    def _restart(self, rows: Array, observations: Any) -> None:
        """Start the next episode in these envs. In validation, they take the series in turn."""
        numbers = rows + self.num_envs * self._finished[rows]
        seeds = validation_seeds(numbers) if self._validates else None
        self.simulator.restart(rows, observations, seeds)

    def _sub_envs(self, indices: VecEnvIndices) -> list[Any]:
        return [self._envs._sub_env(range(self.num_envs)[i]) for i in self._get_indices(indices)]

    def close(self) -> None:
        self._envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [env.get(attr_name) for env in self._sub_envs(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for env in self._sub_envs(indices):
            env.set(attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [env.call(method_name, *args, **kwargs) for env in self._sub_envs(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        # This is how SB3 asks whether infos hold the episodes' returns.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _by_env(columns: dict[str, Array]) -> list[dict[str, Any]]:
    """Turn a dict of arrays by env into a dict for each env."""
    infos: list[dict[str, Any]] = [{} for _ in columns["load_kw"].tolist()]
    for key, column in columns.items():
        for info, value in zip(infos, column.tolist() if column.ndim == 1 else column, strict=True):
            info[key] = value
    return infos
