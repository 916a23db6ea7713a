# FORWARD-FILE
from evtx_bench.report.run_record import START_OVER  # noqa: F401
