# FORWARD-FILE
from evtx_gym.core.features import clear_costs, lines_of, total_cost  # noqa: F401
