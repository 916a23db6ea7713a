import shutil
import sys

import pytest
from run_folders import RELEASED


@pytest.fixture(autouse=True)
def quick_runs(monkeypatch, tmp_path, blank_reports):
    """Small inputs, and no time spent on figures, tables, verdicts or slow baselines."""
    monkeypatch.setattr("evtx_bench.report.run_folder._PACKAGES", ())
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("coarse.yaml", "small.yaml"):
        shutil.copy(RELEASED / name, tmp_path)


@pytest.fixture
def quick_training(monkeypatch, write):
    monkeypatch.setattr("evtx_bench.training.run._BASELINES", ("urgency",))
    monkeypatch.setattr("evtx_bench.training.learning._CURVE_BASELINES", ())
    sizes = "width: 4\nnum_envs: 4\nbatch_size: 64\nvalidation_episodes: 2\ntest_episodes: 2"
    config = write(f"scenarios: coarse.yaml\ntotal_steps: 64\n{sizes}", "tiny.yaml")
    return "train", "--config", config, "--out"
