# FORWARD-FILE
from evtx_gym.core.allocation import add_load, room_kw  # noqa: F401
from evtx_gym.core.allocation import marginal_aging_cost as price  # noqa: F401
