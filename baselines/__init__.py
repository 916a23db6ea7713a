"""Agents for both envs: rules, the paper's policy, MPC, the oracle and PPO."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from baselines.registry import NAMES, make
from baselines.site_control.wrappers import SiteControl
from evtx_gym.support.extras import require_extra

if TYPE_CHECKING:
    from baselines.learned.grid.policy import GridPolicy
    from baselines.learned.policy import SetPolicy
    from baselines.live.controller import Controller
    from baselines.live.readings import PluggedEV
    from evtx_gym.solvers.oracle import solve_oracle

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

# Imported on first use, so that pandas, Pyomo and torch load only for those who need them.
_HOMES = {
    "Controller": "baselines.live.controller",
    "GridPolicy": "baselines.learned.grid.policy",
    "PluggedEV": "baselines.live.readings",
    "SetPolicy": "baselines.learned.policy",
    "solve_oracle": "evtx_gym.solvers.oracle",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'baselines' has no attribute {name!r}")
    if name.endswith("Policy"):
        require_extra("rl", name)
    return getattr(import_module(_HOMES[name]), name)
