# FORWARD-FILE
from baselines.rules import PeakShaving  # noqa: F401
