# FORWARD-FILE
from evtx_gym.scenarios.fields import Battery  # noqa: F401
