"""What needs an optional extra, and the error that names its install command."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from evtx_gym.errors import InputError
from evtx_gym.scenarios.loading import ScenarioLike

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

_MODULES = {"rl": ("stable_baselines3", "torch"), "dask": ("distributed",)}


def has_extra(extra: str) -> bool:
    """Whether an extra's packages are installed."""
    return all(find_spec(module) for module in _MODULES[extra])


def require_extra(extra: str, purpose: str) -> None:
    """Raise an error with the install command unless the extra is installed."""
    if not has_extra(extra):
        raise InputError(
            f'{purpose} needs the `{extra}` extra. Run: pip install "evtx-gym[{extra}]"\n'
            f'Or, in a checkout: pip install ".[{extra}]"'
        )


def make_sb3_env(
    scenario: ScenarioLike | Sequence[ScenarioLike] = "S3",
    num_envs: int = 1,
    reward: str = "cost",
    skip_idle: bool = False,
) -> "VecEnv":
    """The native vector env as a Stable-Baselines3 `VecEnv`. It plays training episodes only.

    Args:
        scenario: As for the single env. With a list, the envs take its scenarios in turn.
        num_envs: The number of episodes that run side by side.
        reward: "cost" or "regret".
        skip_idle: Play through steps in which no EV wants energy without asking for an action.
            Their reward is added to the step before, so returns stay the same.
    """
    require_extra("rl", "The Stable-Baselines3 adapter")
    from evtx_gym.envs.sb3 import SB3Adapter

    return SB3Adapter(scenario, num_envs, reward, skip_idle)
