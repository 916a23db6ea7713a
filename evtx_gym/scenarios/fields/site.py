# FORWARD-FILE
from evtx_gym.scenarios.fields import RecordedPower, SyntheticLoad, SyntheticSolar  # noqa: F401
