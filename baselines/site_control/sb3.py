"""SiteControl around a Stable-Baselines3 `VecEnv`. Importing this loads torch."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize

from baselines.site_control.agent import (
    summarize_finals,
    translator_for,
    wrapped_too_late_error,
)
from evtx_gym.support.arrays import Array


class VecSiteControl(VecEnvWrapper):
    """What `SiteControl` makes of a `VecEnv`."""

    def __init__(self, venv: VecEnv, discrete: bool, equipment: bool) -> None:
        normalizer = unwrap_vec_normalize(venv)
        if normalizer is not None and normalizer.norm_obs:  # It leaves the space as it was.
            raise wrapped_too_late_error("VecNormalize")
        spaces = venv.observation_space, venv.action_space
        self._translator = translator_for(venv, *spaces, discrete, equipment)
        super().__init__(venv, self._translator.observation_space, self._translator.action_space)

    def reset(self) -> Array:
        return self._translator.observe(self.venv.reset())  # type: ignore[arg-type]

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(self._translator.act(actions))

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations: Any
        observations, rewards, ended, infos = self.venv.step_wait()
        if ended.any():
            summarize_finals(self._translator, infos, "terminal_observation")
        return self._translator.observe(observations), rewards, ended, infos
