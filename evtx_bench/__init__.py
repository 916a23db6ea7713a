"""Experiments on the envs: comparisons, training runs, studies and their reports."""

from typing import Any

import lazy_loader

from evtx_bench.installation import check_baselines

# The names in __init__.pyi load on first use, so that `evtx-gym --help` loads no numerical library.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in __all__:
        check_baselines()
    return _load(name)
