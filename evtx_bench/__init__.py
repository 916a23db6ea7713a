"""Experiments on the envs: comparisons, training runs, studies and their reports."""

from typing import TYPE_CHECKING, Any

import lazy_loader

from evtx_bench.installation import check_baselines

if TYPE_CHECKING:
    from evtx_bench.report.tables import paper_table
    from evtx_bench.scoring.comparison import compare
    from evtx_bench.scoring.statistics import aggregate, summarize
    from evtx_bench.scoring.validation import Validation
    from evtx_bench.studies.ceiling import ceiling

__all__ = ["Validation", "aggregate", "ceiling", "compare", "paper_table", "summarize"]

# These load on first use, so that `evtx-gym --help` loads no numerical library.
_load = lazy_loader.attach(
    __name__,
    submod_attrs={
        "report.tables": ["paper_table"],
        "scoring.comparison": ["compare"],
        "scoring.statistics": ["aggregate", "summarize"],
        "scoring.validation": ["Validation"],
        "studies.ceiling": ["ceiling"],
    },
)[0]


def __getattr__(name: str) -> Any:
    if name in __all__:
        check_baselines()
    return _load(name)
