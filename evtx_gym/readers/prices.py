# FORWARD-FILE
from evtx_gym.readers.series import read_price  # noqa: F401
