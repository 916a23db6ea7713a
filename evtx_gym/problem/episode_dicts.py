# FORWARD-FILE
from evtx_gym.problem.episode import episode_dict, episode_from  # noqa: F401
