# FORWARD-FILE
from evtx_gym.envs.templates import shape_of  # noqa: F401
