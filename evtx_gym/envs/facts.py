# FORWARD-FILE
from evtx_gym.envs.single import EpisodeFacts  # noqa: F401
