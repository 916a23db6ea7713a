# FORWARD-FILE
from evtx_gym.envs.fit import check_fit, plays_on_grid, widened_for  # noqa: F401
