# FORWARD-FILE
from evtx_gym.scenarios.street import MOST_SINGLE_PHASE_KW, Street  # noqa: F401
