# FORWARD-FILE
from evtx_gym.envs.rollouts import Wrapped, Wrapper  # noqa: F401
