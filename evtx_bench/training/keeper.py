# FORWARD-FILE
from evtx_bench.training.learning import _CURVE_BASELINES  # noqa: F401
