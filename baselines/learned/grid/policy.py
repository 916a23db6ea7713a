# FORWARD-FILE
from baselines.learned.grid_policy import GridPolicy  # noqa: F401
