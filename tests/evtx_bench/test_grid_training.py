import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import play, random_grid
from run_folders import interrupted_after
from stable_baselines3 import PPO

import baselines
from baselines.ppo.grid.features import extract
from baselines.ppo.grid.policy import as_tensors
from baselines.ppo.grid.ranges import ranges_of
from evtx_bench.studies.training.config import TrainConfig, fitted, load_config
from evtx_bench.studies.training.random_sites import random_site
from evtx_bench.studies.training.slopes import Played, cost_slopes
from evtx_bench.studies.training.warm_up import train_on
from evtx_gym import (
    GridEpisode,
    InputError,
    Node,
    ThermalAging,
    Trace,
    load_scenario,
    make_sb3_env,
    rollout,
)
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import resolve

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = "num_envs: 16\nvalidation_episodes: 6\ntest_episodes: 2\n"


@pytest.mark.parametrize("seed", [3, 8, 12])
def test_slopes_are_those_of_the_cost(seed):
    """Against differences of the cost, on a tree whose limits and needs are out of reach."""
    day = random_grid(seed)
    hot = [
        ThermalAging(1, 900) if isinstance(n.aging, ThermalAging) else n.aging for n in day.nodes
    ]
    nodes = [
        Node(n.name, n.parent, None, n.rated_kw, a) for n, a in zip(day.nodes, hot, strict=True)
    ]
    changes = {
        "nodes": nodes,
        "energy_kwh": 99,
        "stated_energy_kwh": None,
        "min_kw": 0,
        "max_kw": 5,
    }
    day = GridEpisode(**{name: getattr(day, name) for name in day.__dataclass_fields__} | changes)
    simulator = Simulator([resolve(day)], 1, grid=True)
    simulator.reset(np.zeros(1, int), np.zeros(1, np.uint64))
    power_kw = np.zeros((day.steps, 1, len(day.arrival)), np.float32)
    for step in range(day.steps):
        simulator.step(np.zeros(simulator.action_shape))
        power_kw[step] = simulator.power_kw(step)
    by_node = (day.steps, 1, len(nodes))
    played = Played(power_kw, 0 * power_kw, np.full(by_node, np.inf), np.zeros(by_node, bool))
    slopes, schedule = cost_slopes(simulator.batch, played), power_kw[:, 0].T.astype(float)
    assert schedule.any()
    for ev, step in zip(*schedule.nonzero(), strict=True):
        nudge = np.zeros_like(schedule)
        nudge[ev, step] = 1e-4
        rise = Trace(day, schedule + nudge).cost - Trace(day, schedule - nudge).cost
        assert slopes[step, 0, ev] == pytest.approx(rise / 2e-4, rel=1e-4, abs=1e-5)


def test_sites_of_different_shapes_train_together_resume_and_beat_urgency(cli, write, tmp_path):
    lanes = "[{name: t, rated_kw: 30, max_kw: 45}, {name: a, parent: t, evs: {count: 16}}]"
    site = write(f"aging: thermal\nstep_hours: 0.5\nnetwork: {lanes}", "lanes.yaml")
    config = write(f"{SMALL}scenarios: [heat, '{site}']\ntotal_steps: 9000\nvalidations: 3")
    with interrupted_after("checkpoint.pt", writes=2):
        cli("train", "--config", config, "--out", "run", exits=130)
    assert "On lanes, trained " in cli("train", "--out", "run", "--resume")
    card = json.loads((tmp_path / "run/model.json").read_text())
    assert (card["policy"], card["ranges"]["step_hours"]) == ("grid", [0.25, 0.5])
    curve = pd.read_csv(tmp_path / "run/learning_curve.csv").query("agent == 'trained'")
    heat = curve.query("scenario == 'heat'")["gap_closed"]
    assert heat.iloc[-1] > max(heat.iloc[0], 0.3)
    with pytest.warns(UserWarning, match="stay_error is 0.5, not 0"):
        assert rollout(baselines.make(tmp_path / "run", "district"), "district").cost > 0


def test_an_mlp_trains_on_a_grid_and_refuses_another_layout(cli, write, tmp_path):
    config = write(f"{SMALL}policy: mlp\nbatch_size: 128\ntotal_steps: 256\nvalidations: 1")
    cli("train", "--config", config, "--scenario", "heat", "--out", "run")
    with pytest.raises(InputError, match="another layout"):
        baselines.make(tmp_path / "run", load_scenario("heat", price={"01:00": 1, "02:00": 2}))


def test_the_shipped_grid_configs_are_the_default_and_the_packaged_models():
    heat = [load_scenario("heat")]
    assert load_config(CONFIGS / "ppo-grid.yaml") == fitted(TrainConfig(scenarios="heat"), heat)
    card = json.loads((baselines.registry.PACKAGED_GRID_MODEL / "model.json").read_text())
    assert load_config(CONFIGS / "ppo-grid-packaged.yaml") == TrainConfig(
        **card["training"]["config"]
    )


def test_random_sites_are_fixed_and_varied():
    assert random_site(7).episode(0) == random_site(7).episode(0)
    ranges = ranges_of(map(random_site, range(60)))
    assert ranges["stay_error"][0] == 0 < ranges["stay_error"][1]
    assert ranges["the median stay in hours"][1] > 4 * ranges["the median stay in hours"][0]
    assert {"proxy aging's alpha", "thermal aging's max_hot_spot_c"} <= set(ranges)


def test_irregular_sites_have_busy_and_quiet_days_and_valid_episodes():
    spreads = []
    for number in range(8):
        counts = [len(random_site(number).episode(seed).arrival) for seed in range(12)]
        spreads.append(np.std(counts) / np.mean(counts))
    assert min(spreads) == 0
    assert max(spreads) > 0.2


def test_a_small_rollout_needs_a_small_batch_only_for_the_papers_policy():
    config = TrainConfig(num_envs=8)
    assert fitted(config, [load_scenario("heat")]).batch_size == 64
    with pytest.raises(InputError, match="batch_size"):
        fitted(config, [load_scenario("S3")])


def test_the_warm_up_pulls_back_means_that_rationing_would_hide():
    env = make_sb3_env("heat")
    policy = PPO(baselines.GridPolicy, env, n_steps=64, learning_rate=0.003, seed=0).policy
    policy.network.act.bias.data.fill_(50)
    train_on(policy, [resolve("heat")], np.array([2**32], np.uint64))
    evening = as_tensors(extract(play("heat", np.zeros((24, 35)))[1][-1:]))
    assert policy.network(evening)[0].max() < 45
