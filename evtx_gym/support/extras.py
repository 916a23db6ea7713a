# FORWARD-FILE
from evtx_gym.support.errors import has_extra, require_extra  # noqa: F401
