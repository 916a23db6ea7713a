"""Experiments on the envs: comparisons, training runs, studies and their reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evtx_bench.installation import check_baselines

if TYPE_CHECKING:
    from evtx_bench.report.exports import paper_table
    from evtx_bench.scoring.comparison import compare
    from evtx_bench.scoring.statistics import aggregate, summarize
    from evtx_bench.studies.ceiling import ceiling

__all__ = ["aggregate", "ceiling", "compare", "paper_table", "summarize"]

# Imported on first use, so that `evtx-gym --help` loads no numerical library.
_HOMES = {
    "aggregate": "scoring.statistics",
    "ceiling": "studies.ceiling",
    "compare": "scoring.comparison",
    "paper_table": "report.exports",
    "summarize": "scoring.statistics",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        check_baselines()
        return getattr(import_module(f"evtx_bench.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'evtx_bench' has no attribute {name!r}")
