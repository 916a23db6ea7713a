"""Agents for both envs: rules, the paper's policy, MPC, the oracle and PPO."""

from typing import TYPE_CHECKING, Any

import lazy_loader

from baselines.registry import NAMES, make, solve_oracle
from baselines.site_control.wrappers import SiteControl
from evtx_gym.support.errors import require_extra

if TYPE_CHECKING:
    from baselines.learned.grid_policy import GridPolicy
    from baselines.learned.set_policy import SetPolicy
    from baselines.live.controller import Controller
    from baselines.live.readings import PluggedEV

__all__ = [
    "NAMES",
    "Controller",
    "GridPolicy",
    "PluggedEV",
    "SetPolicy",
    "SiteControl",
    "make",
    "solve_oracle",
]

# These load on first use, so that pandas and torch load only for those who need them.
_load = lazy_loader.attach(
    __name__,
    submod_attrs={
        "learned.grid_policy": ["GridPolicy"],
        "learned.set_policy": ["SetPolicy"],
        "live.controller": ["Controller"],
        "live.readings": ["PluggedEV"],
    },
)[0]


def __getattr__(name: str) -> Any:
    if name in ("GridPolicy", "SetPolicy"):
        require_extra("rl", name)
    return _load(name)
