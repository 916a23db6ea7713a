# FORWARD-FILE
from baselines.learned.set_policy import SetPolicy  # noqa: F401
