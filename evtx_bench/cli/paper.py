# FORWARD-FILE
from evtx_bench.cli.studies import paper  # noqa: F401
