# FORWARD-FILE
from evtx_gym.support.seeding import repeatable  # noqa: F401
