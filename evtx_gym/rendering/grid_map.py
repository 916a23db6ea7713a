# FORWARD-FILE
from evtx_gym.rendering.feeder import grid_figure  # noqa: F401
