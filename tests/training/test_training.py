import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from run_folders import interrupted_after
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import baselines
from baselines.registry import PACKAGED
from evtx_bench.training.config import TrainConfig, fitted, load_config
from evtx_gym import load_scenario, rollout

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = "scenarios: S1\nnum_envs: 64\nvalidation_episodes: 8\ntest_episodes: 3\n"


def curve_of(folder):
    return pd.read_csv(folder / "learning_curve.csv").query("agent == 'trained'")


def test_the_shipped_config_is_the_default():
    assert load_config(CONFIGS / "ppo.yaml") == TrainConfig()
    assert load_config(CONFIGS / "ppo-mlp.yaml").policy == "mlp"


@pytest.mark.parametrize("name", PACKAGED)
def test_a_packaged_model_was_trained_by_its_shipped_config(name):
    recorded = json.loads((PACKAGED[name] / "model.json").read_text())["training"]["config"]
    config = load_config(CONFIGS / f"{name}-packaged.yaml")
    scenarios = [load_scenario(scenario) for scenario in config.scenarios]
    assert fitted(config, scenarios) == TrainConfig(**recorded)


@pytest.mark.parametrize("policy", ["set", "mlp"])
def test_a_run_keeps_its_best_model_and_records_what_made_it(cli, write, tmp_path, policy):
    config = write(f"{SMALL}policy: {policy}\ntotal_steps: 1e4\nvalidations: 4")
    printed = cli("train", "--config", config, "--seed", 3, "--out", "run")
    assert "trained" in printed
    assert len(printed.splitlines()) < 24
    assert "Learning curve on S1" in (tmp_path / "run/report.html").read_text()
    training = json.loads((tmp_path / "run/model.json").read_text())["training"]
    assert (training["seed"], training["config"]["total_steps"]) == (3, 10_000)
    assert "torch" in training["versions"]

    agent, curve = baselines.make(tmp_path / "run", "S1"), curve_of(tmp_path / "run")
    costs = [rollout(agent, "S1", 2**33 + 7919 * number).cost for number in range(8)]
    assert sum(costs) / 8 == pytest.approx(curve["cost"].min())
    assert curve["cost"].nunique() == 5
    logs = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    logged = [event.value for event in logs.Scalars("validation/gap_closed")]
    assert logged == pytest.approx(list(curve["gap_closed"])[1:], rel=1e-6)


def test_an_interrupted_run_leaves_a_model_and_resumes(cli, write, tmp_path):
    config = write(f"{SMALL}total_steps: 60000\nvalidations: 10")
    with interrupted_after("checkpoint.pt", writes=3):
        cli("train", "--config", config, "--out", "run", exits=130)
    assert not (tmp_path / "run/results.csv").exists()
    assert rollout(baselines.make(tmp_path / "run", "S1"), "S1").unmet_kwh < 100

    assert "other config" in cli("train", "--out", "run", "--resume", "--steps", 9999, exits=2)
    cli("train", "--out", "run", "--resume")
    curve = curve_of(tmp_path / "run")
    assert (len(curve), curve["steps"].is_monotonic_increasing) == (11, True)
    assert curve["gap_closed"].max() > max(curve["gap_closed"].iloc[0], 0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rat: 1e-3", "Did you mean 'learning_rate'"),
        ("num_envs: 2", "num_envs × rollout_steps"),
        (f"scenarios: [S1, '{CONFIGS / 'street.yaml'}']", "Train one model for each"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(cli, write, tmp_path, text, message):
    assert message in cli("train", "--config", write(text), "--out", "run", exits=2)
    assert not (tmp_path / "run").exists()


def test_a_training_of_0_3_0_goes_on_with_the_aging_that_was_then_the_default(cli, tmp_path):
    shutil.copytree(Path(__file__).with_name("interrupted-0.3.0"), tmp_path, dirs_exist_ok=True)
    assert "aging" in load_scenario(tmp_path / "mine.yaml").grid_features  # It is thermal today.
    cli("train", "--out", "run", "--resume")
    assert curve_of(tmp_path / "run")["steps"].tolist() == [0, 128, 256]
    proxy = load_scenario(tmp_path / "mine.yaml", aging="proxy")
    results = pd.read_csv(tmp_path / "run/results.csv").set_index(["agent", "seed"])
    cost = rollout(baselines.make("urgency", proxy), proxy, seed=0).cost
    assert results.loc[("urgency", 0), "cost"] == pytest.approx(cost)
