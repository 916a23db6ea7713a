# FORWARD-FILE
from evtx_gym.problem.equipment import FEATURES, NO_FEATURES, require  # noqa: F401
