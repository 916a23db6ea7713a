# FORWARD-FILE
from evtx_gym.rendering import clock_text  # noqa: F401
