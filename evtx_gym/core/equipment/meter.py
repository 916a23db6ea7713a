# FORWARD-FILE
from evtx_gym.core.features import bill_meter as settle  # noqa: F401
from evtx_gym.core.features import start_meter as start  # noqa: F401
