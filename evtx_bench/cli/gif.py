# FORWARD-FILE
from evtx_bench.cli.studies import gif  # noqa: F401
