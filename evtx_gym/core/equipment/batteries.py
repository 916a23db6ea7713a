# FORWARD-FILE
from evtx_gym.core.charger import has_battery  # noqa: F401
