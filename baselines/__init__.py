"""Agents for EVTransformer-v0: rules, the paper's policy, MPC, the oracle and PPO."""

from typing import TYPE_CHECKING, Any

from baselines.registry import NAMES, make
from evtx_gym.support.extras import require_extra

if TYPE_CHECKING:
    from baselines.oracle import solve_oracle
    from baselines.ppo.policy import SetPolicy

__all__ = ["NAMES", "SetPolicy", "make", "solve_oracle"]


def __getattr__(name: str) -> Any:
    """Import Pyomo and torch only for those who use them."""
    if name == "solve_oracle":
        from baselines.oracle import solve_oracle

        return solve_oracle
    if name == "SetPolicy":
        require_extra("rl", "SetPolicy")
        from baselines.ppo.policy import SetPolicy

        return SetPolicy
    raise AttributeError(f"module 'baselines' has no attribute {name!r}")
