# FORWARD-FILE
from evtx_gym.core.state import BATTERY_INPUTS, LINE, Equipment, line_records  # noqa: F401
from evtx_gym.core.state import EV_EQUIPMENT as EV  # noqa: F401
from evtx_gym.core.state import write_equipment as write_site  # noqa: F401
