"""Agents for both envs: rules, the paper's policy, MPC, the oracle and PPO."""

from typing import Any

import lazy_loader

from evtx_gym.support.errors import require_extra

# The public names are those in __init__.pyi. Each loads on first use, so that pandas and torch load
# only for those who need them.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in ("GridPolicy", "SetPolicy"):
        require_extra("rl", name)
    return _load(name)
