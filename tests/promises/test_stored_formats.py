"""Files in a released format must keep their meaning. Never regenerate the ones in format-1.

Release 0.1.0 wrote those at its top, but for the grid's, and release 0.2.0 those in its own folder.
"""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import baselines
from evtx_bench.training.config import load_config
from evtx_gym import rollout

STORED = Path(__file__).parents[1] / "format-1"


def test_a_stored_model_plays_a_stored_scenario_as_it_did():
    scenario = STORED / "scenario.yaml"
    trace = rollout(baselines.make(STORED, scenario), scenario, seed=0)
    outcome = trace.cost, trace.unmet_kwh
    assert outcome == pytest.approx((23.4232, 8.527), rel=1e-3)


@pytest.fixture
def folder_of_0_2_0(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "0.2.0", tmp_path, dirs_exist_ok=True))
    monkeypatch.setattr("evtx_bench.studies.bench.comparison_sections", lambda *_: [])
    return tmp_path


@pytest.mark.filterwarnings("ignore:.*runs pickle")
def test_a_program_gets_what_it_got_from_its_scenario_models_and_env_spec(folder_of_0_2_0):
    found = runpy.run_path("program.py")["found"]
    for name, values in json.loads((folder_of_0_2_0 / "found.json").read_text()).items():
        assert found[name] == pytest.approx(values, rel=1e-3, abs=1e-3), name


def test_the_released_training_configs_load():
    for path in (STORED / "0.2.0/configs").glob("*.yaml"):
        stated = yaml.safe_load(path.read_text())
        numbers = {key: value for key, value in stated.items() if isinstance(value, int | float)}
        assert len(numbers) > 1
        assert numbers.items() <= {"format": 1, **load_config(path).model_dump()}.items()


def test_an_interrupted_bench_of_a_grid_model_goes_on(cli, folder_of_0_2_0):
    kept = json.loads(Path("bench/unfinished/0.json").read_text())
    agents = ("--agent", "train", "--agent", "llf", "--agent", "mpc")
    days = ("--scenario", "network.yaml", "--seeds", "0:2")
    cli("bench", *days, *agents, "--out", "bench", "--resume")
    results = pd.read_csv("bench/results.csv")
    assert (len(results), results["agent"].nunique()) == (8, 4)
    assert list(results["cost"][:2]) == pytest.approx([row["cost"] for row in kept], rel=1e-3)


def test_an_interrupted_training_of_the_grid_policy_goes_on(cli, folder_of_0_2_0):
    kept = torch.load("train/checkpoint.pt")["curve"]
    cli("train", "--config", "grid.yaml", "--out", "train", "--resume")
    curve = torch.load("train/checkpoint.pt")["curve"]
    assert curve[: len(kept)] == kept
    assert curve[-1]["steps"] >= 1024
    assert "trained" in set(pd.read_csv("train/results.csv")["agent"])
