"""SiteControl around Gymnasium's single and vector envs. Stored env specs name this module."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from baselines.site_control.agent import (
    SitePolicy,
    summarize_finals,
    translator_for,
)
from evtx_gym.envs.agents import AgentLike
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError


class SiteControl(gym.Wrapper[Array, Any, Array, Any], gym.utils.RecordConstructorArgs):
    """Steer the whole site with two numbers, so that a stock agent can learn it.

    The action is a load target and a value threshold. EVs whose energy is worth that much first get
    what they cannot postpone. The load is then filled to the target by least laxity, and last by
    value. docs/site-control.md defines these terms. Rewards and infos are the env's own.

    The observation sums up the site. Its *size* is the first node's capacity, or its `max_kw` if it
    has no rating; with neither, the sum of the sizes below it, or else 128 kW. Values are clipped
    to ±8, and are 0 without a tariff, thermal aging, or an EV to give a usual value.

    | Index | Value | Divided by |
    |---|---|---|
    | 0 | The share of the episode gone | |
    | 1, 2 | Sine and cosine of the clock time | |
    | 3, 4 | Base load, and headroom up to twice the size | size |
    | 5 | Arrivals so far | size / 4 kW |
    | 6 | The tariff now | usual value |
    | 7 | The tariff now, less its mean over the next 8 hours | usual value / 4 |
    | 8 | The highest aging cost of a kWh at a node's rating, up to 2 usual values | usual value |
    | 9 | Air temperature | 32 °C |
    | 10, 11 | 128 K less the least margin of top oil, and of the hot spot; at least 0 | 64 K |
    | 12 | The power that all EVs could take | size |
    | 13 + 3i | The power of the worthy energy that cannot wait | size |
    | 14 + 3i | The steady power that would deliver the worthy energy in time | size |
    | 15 + 3i | The worthy energy that can still be delivered | size × 4 h |

    Margins are to `max_hot_spot_c`. The last three rows are sums over the EVs at four value
    thresholds, for i from 0 to 3: 0, 0.8, 1.25 and 2.5 usual values. With `equipment`, these
    follow. Each is 0 where the site lacks the part.

    | Index | Value | Divided by |
    |---|---|---|
    | 25 | The charge above their reserves of all batteries that can give | their capacity |
    | 26 | The power that cars can give | size |
    | 27, 28 | The meter's peak so far, and the sun | size |
    | 29 | The tariff now | the highest still to come |
    | 30 | The share of later steps that are cheaper | |
    | 31 | The usual base load over the next 3 hours | size |
    | 32 | The lowest voltage, less the band's lower end | 0.05 pu |
    | 33 | Arrivals so far, less the usual number u | √(1 + u) / 2 |

    With `equipment`, the action is three numbers that move the thresholds of load of
    `peak-shaving`, so zeros play that rule. At 1, a number moves the first node's threshold by half
    the size, and each other transformer's by half its capacity. At -1, it moves them as far the
    other way. No threshold falls under 0 kW. Where the peak is billed, none passes the rule's own
    threshold or the peak so far, whichever is higher.

    | Index | At 1 | When it acts |
    |---|---|---|
    | 0 | Cars that can wait charge up to a higher load | Always |
    | 1 | Storage charges up to a higher load | Unless the rule finds the tariff high |
    | 2 | Batteries discharge from a lower load | While the rule finds the tariff high |

    Args:
        env: EVTransformer-v0 or EVGrid-v0, as a Gymnasium env, a Gymnasium vector env or a
            Stable-Baselines3 `VecEnv`. The result is of the same kind. Wrappers that change
            observations or actions go outside this one.
        discrete: Choose among 36 pairs of a target and a threshold, as DQN must.
        equipment: Also drive storage and cars that give, and keep the limits of phases.
    """

    def __new__(cls, env: Any = None, discrete: bool = False, equipment: bool = False) -> Any:
        """Choose the wrapper for this kind of env. Pickle and copy call this without one."""
        if isinstance(env, VectorEnv):
            return VectorSiteControl(env, discrete, equipment)
        # An env can be SB3's only if SB3 is loaded, so nobody else waits for torch.
        sb3 = sys.modules.get("stable_baselines3.common.vec_env")
        if sb3 is not None and isinstance(env, sb3.VecEnv):
            from baselines.site_control.sb3 import VecSiteControl

            return VecSiteControl(env, discrete, equipment)
        return super().__new__(cls)

    def __init__(self, env: Any, discrete: bool = False, equipment: bool = False) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(f"SiteControl wraps an env, as gym.make() gives, not {env!r}.")
        spaces = env.observation_space, env.action_space
        self._translator = translator_for(env, *spaces, discrete, equipment)
        gym.utils.RecordConstructorArgs.__init__(self, discrete=discrete, equipment=equipment)
        gym.Wrapper.__init__(self, env)
        self.observation_space = self._translator.observation_space
        self.action_space = self._translator.action_space

    @staticmethod
    def agent(policy: AgentLike, discrete: bool = False, equipment: bool = False) -> Any:
        """Mark a policy from another library as SiteControl's, for `compare` and `rollout`.

        Args:
            policy: A function from SiteControl's observation to its action, or an object with
                such a `predict()`.
            discrete: As in training.
            equipment: As in training.
        """
        return SitePolicy(policy, discrete, equipment)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, as the env does."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._translator.observe([observation])[0], info

    def step(self, action: Any) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        """Charge for one step."""
        observation, *outcome = self.env.step(self._translator.act([action])[0])
        return self._translator.observe([observation])[0], *outcome  # type: ignore[return-value]


class VectorSiteControl(VectorWrapper):
    """What `SiteControl` makes of a Gymnasium vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv[Any, Any, Any], discrete: bool, equipment: bool) -> None:
        super().__init__(env)
        spaces = env.single_observation_space, env.single_action_space
        self._translator = translator_for(env, *spaces, discrete, equipment)
        self.single_observation_space = self._translator.observation_space
        self.single_action_space = self._translator.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.autoreset_mode = env.metadata.get("autoreset_mode")  # TorchRL looks for it here.

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each env's attribute, or what its method returns. skrl renders through this."""
        envs: Any = self.unwrapped
        return envs.call(name, *args, **kwargs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start episodes, as the env does."""
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._translator.observe(observations), infos

    def step(self, actions: Any) -> tuple[Array, Any, Any, Any, dict[str, Any]]:
        """Charge for one step in every env."""
        observations, *outcome, infos = self.env.step(self._translator.act(actions))
        if isinstance(infos, list):  # From DictInfoToList.
            summarize_finals(self._translator, infos, "final_obs")
        elif "final_obs" in infos:
            finals = np.full(self.num_envs, None, object)
            for row in np.flatnonzero(infos["_final_obs"]).tolist():
                finals[row] = self._translator.summarize_final(row, infos["final_obs"][row])
            infos["final_obs"] = finals
        return self._translator.observe(observations), *outcome, infos  # type: ignore[return-value]
