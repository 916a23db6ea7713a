# FORWARD-FILE
from evtx_gym.scenarios.seeds import Calendar, covered, day_of_year, episode_starts  # noqa: F401
