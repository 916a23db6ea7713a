"""EV charging under distribution transformers. This registers EVTransformer-v0 and EVGrid-v0."""

from typing import TYPE_CHECKING

import gymnasium
import lazy_loader

from evtx_gym.core.tables import COLUMNS
from evtx_gym.envs.agents import Agent
from evtx_gym.envs.decoding import decode_observation
from evtx_gym.envs.multi_agent import parallel_env
from evtx_gym.envs.rollouts import rollout
from evtx_gym.envs.vector import make_sb3_env
from evtx_gym.problem.episode import Episode, GridEpisode, Transformer
from evtx_gym.problem.equipment import Batteries, Meter, Phases
from evtx_gym.problem.network import Impedance, Node, ProxyAging, ThermalAging
from evtx_gym.problem.thermal import ThermalModel, ThermalState
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.loading import load_scenario
from evtx_gym.scenarios.random_sites import random_sites
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.solvers.offline import optimum
from evtx_gym.support.errors import InputError

if TYPE_CHECKING:
    from evtx_gym.readers.grids.grid import read_grid
    from evtx_gym.readers.series import read_ambient, read_load, read_price, read_solar
    from evtx_gym.readers.sessions import read_sessions

__all__ = [
    "COLUMNS",
    "Agent",
    "Batteries",
    "Episode",
    "GridEpisode",
    "Impedance",
    "InputError",
    "Meter",
    "Node",
    "Phases",
    "ProxyAging",
    "Scenario",
    "ThermalAging",
    "ThermalModel",
    "ThermalState",
    "Trace",
    "Transformer",
    "decode_observation",
    "load_scenario",
    "make_sb3_env",
    "optimum",
    "parallel_env",
    "random_sites",
    "read_ambient",
    "read_grid",
    "read_load",
    "read_price",
    "read_sessions",
    "read_solar",
    "rollout",
]

for _name in ("EVTransformer", "EVGrid"):
    gymnasium.register(
        f"{_name}-v0",
        entry_point=f"evtx_gym.envs.single:{_name}Env",
        vector_entry_point=f"evtx_gym.envs.vector:{_name}VectorEnv",
        disable_env_checker=True,  # It would warn of every vector reward.
    )

# The readers load pandas, which would double the time to a first step. So they load on first use.
__getattr__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "readers.grids.grid": ["read_grid"],
        "readers.series": ["read_ambient", "read_load", "read_price", "read_solar"],
        "readers.sessions": ["read_sessions"],
    },
)[0]
