# FORWARD-FILE
from evtx_bench.cli.studies import capacity  # noqa: F401
