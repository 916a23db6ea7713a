import pytest

from evtx_bench.training import learning, run


@pytest.fixture(autouse=True)
def few_rivals(monkeypatch):
    """The planners take longer than these trainings. The docs' commands run with all of them."""
    monkeypatch.setattr(run, "_BASELINES", ("urgency",))
    monkeypatch.setattr(run, "_GRID_BASELINES", ("urgency",))
    monkeypatch.setattr(learning, "_CURVE_BASELINES", ("urgency",))
