# FORWARD-FILE
from evtx_gym.core.phases import (  # noqa: F401
    add_load,
    drop_by_base,
    drop_room,
    load_base,
    load_room,
    plug,
    room_kw,
    settle,
    share,
    trace_unit,
)
