"""What users stored with a release opens whole in this one. Never write the samples again.

In `tests/format-1`, release 0.1.0 wrote what lies at the top, and each later one its own folder.
Each of those holds a user's program, and in `found.json` what that program got at the time.
"""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from ruamel.yaml import YAML

import baselines
from evtx_bench.training.config import load_config
from evtx_gym import load_scenario, rollout

STORED = Path(__file__).parents[1] / "format-1"
RELEASES = ("0.2.0", "0.3.0")


@pytest.fixture
def enter(tmp_path, monkeypatch, blank_reports):
    """Work in a copy of a release's folder."""
    return lambda release: monkeypatch.chdir(
        shutil.copytree(STORED / release, tmp_path, dirs_exist_ok=True)
    )


def test_a_model_of_0_1_0_plays_its_scenario_as_it_did():
    scenario = STORED / "scenario.yaml"
    trace = rollout(baselines.make(STORED, scenario), scenario, seed=0)
    assert (trace.cost, trace.unmet_kwh) == pytest.approx((23.4232, 8.527), rel=1e-3)


@pytest.mark.parametrize("file", ["site.yaml", "grid-site.yaml"])
def test_a_stored_scenario_on_recorded_days_plays(file):
    site = load_scenario(STORED / file)
    trace = rollout(baselines.make("uncontrolled", site), site, seed=0)
    assert trace.power_kw.sum() > 0
    assert trace.unmet_kwh == pytest.approx(0, abs=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("release", RELEASES)
def test_a_program_gets_what_it_got_from_its_scenarios_models_specs_and_states(release, enter):
    enter(release)
    found = runpy.run_path("program.py")["found"]
    for name, values in json.loads(Path("found.json").read_text()).items():
        assert found[name] == pytest.approx(values, rel=1e-3, abs=1e-3), name


@pytest.mark.parametrize("release", RELEASES)
def test_training_configs_keep_their_numbers(release):
    paths = list((STORED / release / "configs").glob("*.yaml"))
    assert paths
    for path in paths:
        stated, loaded = YAML(typ="safe").load(path), load_config(path).model_dump()
        numbers = {key for key in loaded if isinstance(stated.get(key), int | float)}
        assert numbers - {"format"}, path.name
        assert {key: loaded[key] for key in numbers} == {key: stated[key] for key in numbers}


@pytest.mark.parametrize(
    ("release", "config", "folder"),
    [
        ("0.2.0", "grid.yaml", "train"),
        *(("0.3.0", f"train-{kind}.yaml", f"train-{kind}") for kind in ("site", "linear", "local")),
    ],
)
def test_an_interrupted_training_goes_on(cli, enter, release, config, folder):
    enter(release)
    kept = torch.load(f"{folder}/checkpoint.pt")["curve"]
    cli("train", "--config", config, "--out", folder, "--resume")
    curve = torch.load(f"{folder}/checkpoint.pt")["curve"]
    assert curve[: len(kept)] == kept
    assert curve[-1]["steps"] >= load_config(Path(config)).total_steps
    assert "trained" in set(pd.read_csv(f"{folder}/results.csv")["agent"])


@pytest.mark.parametrize(
    ("release", "command", "tables"),
    [
        (
            "0.2.0",
            "bench --scenario network.yaml --seeds 0:2 --agent train --agent llf --agent mpc",
            ["results.csv"],
        ),
        (
            "0.3.0",
            "bench --scenario recorded.yaml --agent uncontrolled --agent llf --seeds 0:2",
            ["results.csv", "nodes.csv"],
        ),
        (
            "0.3.0",
            "replay --scenario recorded.yaml --agent uncontrolled --agent llf",
            ["days.csv", "sessions.csv", "steps.csv"],
        ),
    ],
)
def test_an_interrupted_run_ends_as_a_new_one_would(cli, enter, release, command, tables):
    enter(release)
    folder = command.split()[0]
    assert list(Path(folder, "unfinished").iterdir())
    cli(*command.split(), "--out", folder, "--resume")
    cli(*command.split(), "--out", "new")
    assert not Path(folder, "unfinished").exists()
    for table in tables:
        pd.testing.assert_frame_equal(
            *(pd.read_csv(Path(place, table)) for place in (folder, "new"))
        )
