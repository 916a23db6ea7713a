# FORWARD-FILE
from evtx_gym.rendering import FRAMES_PER_SECOND, Renderer  # noqa: F401
