"""The vector env as Stable-Baselines3 wants it."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from evtx_gym.envs.vector import EVGridVectorEnv, EVTransformerVectorEnv
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.support.arrays import Array


class SB3Adapter(VecEnv):
    """See `make_sb3_env`."""

    def __init__(
        self,
        scenario: ScenarioLike | Sequence[ScenarioLike],
        num_envs: int,
        reward: str,
        skip_idle: bool,
        grid: bool,
    ) -> None:
        given: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
        scenarios = [resolve(one) for one in given]
        grid = grid or any(one.grid_features for one in scenarios)
        kind = EVGridVectorEnv if grid else EVTransformerVectorEnv
        self._envs = kind(num_envs, scenarios, reward, AutoresetMode.SAME_STEP)
        self.simulator = self._envs._simulator
        self.simulator.batch.sites["skips_idle"] = skip_idle
        super().__init__(
            num_envs, self._envs.single_observation_space, self._envs.single_action_space
        )

    def reset(self) -> Array:
        # SB3 passes its own small seed, which must not start training on benchmark episodes.
        observations, _ = self._envs.reset(seed=self._seeds)
        if any(seed is not None for seed in self._seeds):
            observations, _ = self._envs.reset()
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, ended, _, batched = self._envs.step(self._actions)
        # A value stands in one of the two places, and is zero or absent in the other.
        final, keys = batched.get("final_info", {}), self.simulator.info_keys
        columns = [(batched.get(key, 0.0) + final.get(key, 0.0)).tolist() for key in keys]
        infos: list[dict[str, Any]] = [
            dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)
        ]
        for row in ended.nonzero()[0]:
            infos[row]["terminal_observation"] = batched["final_obs"][row]
            infos[row]["TimeLimit.truncated"] = False
        return observations, rewards.astype("float32"), ended, infos

    def close(self) -> None:
        self._envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("The envs share one batch, and have no attributes of their own.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError("The envs share one batch, and have no methods of their own.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
