# FORWARD-FILE
from evtx_gym.readers.grids.grid import kw_by_node, phases_of  # noqa: F401
