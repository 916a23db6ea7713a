import pytest

from evtx_bench.training import keeper, run


@pytest.fixture(autouse=True)
def few_rivals(monkeypatch):
    """The planners take longer than these trainings. The docs' commands run with all of them."""
    for module, name in (run, "_BASELINES"), (run, "_GRID_BASELINES"), (keeper, "_CURVE_BASELINES"):
        monkeypatch.setattr(module, name, ("urgency",))
