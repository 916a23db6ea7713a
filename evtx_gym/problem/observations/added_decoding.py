# FORWARD-FILE
from evtx_gym.problem.observations.decoding import (  # noqa: F401
    BatteryObservation,
    MeterObservation,
    PhaseObservation,
    SunObservation,
)
