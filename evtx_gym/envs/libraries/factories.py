# FORWARD-FILE
from evtx_gym.envs.multi_agent import parallel_env  # noqa: F401
from evtx_gym.envs.vector import make_sb3_env  # noqa: F401
