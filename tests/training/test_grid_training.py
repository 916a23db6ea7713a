import copy
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from grids import play, random_grid
from run_folders import interrupted_after
from stable_baselines3 import PPO

import baselines
from baselines.learned.graph import graph_of
from baselines.learned.ranges import ranges_of
from baselines.learned.step import Step
from evtx_bench.training import gradients
from evtx_bench.training.config import TrainConfig, fitted, load_config
from evtx_bench.training.irregular_sites import training_sites
from evtx_bench.training.optimizer import MuonWithAdam
from evtx_gym import (
    Batteries,
    Impedance,
    InputError,
    Meter,
    Phases,
    ThermalAging,
    Trace,
    load_scenario,
    make_sb3_env,
    rollout,
)
from evtx_gym.envs.simulator import Simulator
from evtx_gym.problem.equipment import FEATURES
from evtx_gym.scenarios.loading import resolve
from evtx_gym.scenarios.random_sites import random_sites

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = "num_envs: 16\nvalidation_episodes: 6\ntest_episodes: 2\n"


def out_of_reach(day):
    """The same tree, with limits and needs that no charger reaches."""
    nodes = [
        replace(
            n, max_kw=None, aging=ThermalAging(1, 900) if hasattr(n.aging, "model") else n.aging
        )
        for n in day.nodes
    ]
    return replace(day, nodes=nodes, energy_kwh=99, stated_energy_kwh=None, min_kw=0, max_kw=5)


def with_cheap_kinks(day):
    """Batteries that give, and a meter and voltages that cost too little to hold anyone back."""
    return replace(
        day,
        nodes=[replace(node, impedance=Impedance(0.1, 0.03, 0.4, 0.1)) for node in day.nodes],
        penalty_per_kwh=2,
        batteries=Batteries(900, 0.9, 0, 1, 0.9, discharge_kw=5, wear_per_kwh=0.05),
        meter=Meter(day.price_per_kwh - 2e-4, peak_price_per_kw=1e-4),
        phases=Phases(np.arange(len(day.arrival)) % 4, min_pu=0.99, voltage_price=1e-3),
    )


@pytest.mark.parametrize("seed", [3, 8, 12])
@pytest.mark.parametrize("eagerness", [None, (0, -9), (-9, 0)], ids=["plain", "takes", "gives"])
def test_gradients_are_those_of_the_cost(seed, eagerness):
    day = out_of_reach(random_grid(seed))
    day = day if eagerness is None else with_cheap_kinks(day)
    simulator = Simulator([resolve(day)], 1, grid=True)
    simulator.reset(np.zeros(1, int), np.zeros(1, np.uint64))
    means = torch.tensor(eagerness or (0, 0), dtype=torch.float32)
    policy = SimpleNamespace(network=lambda graph: [means.repeat(len(graph.evs), 1)])
    steps = gradients.play(simulator, policy, noise=0)
    schedule = np.zeros((len(day.arrival), day.steps))
    found, gives = np.zeros((*schedule.shape, 2)), eagerness == (-9, 0)
    for t, per_kwh in enumerate(gradients.cost_gradients(simulator.batch, steps)):
        evs = steps[t].indices
        schedule[evs, t], found[evs, t] = steps[t].market.evs["drawn_kw"], per_kwh
    assert (schedule < 0 if gives else schedule > 0).any()
    for ev, step in list(zip(*schedule.nonzero(), strict=True))[::3]:
        nudge = np.zeros_like(schedule)
        nudge[ev, step] = np.sign(schedule[ev, step]) * 1e-4 / day.step_hours
        rise = Trace(day, schedule + nudge).cost - Trace(day, schedule - nudge).cost
        assert found[ev, step, int(gives)] == pytest.approx(rise / 2e-4, rel=1e-6, abs=2e-6)


def test_muon_takes_the_steps_of_torchs_own():
    torch.manual_seed(0)
    ours = [torch.nn.Parameter(torch.zeros(shape)) for shape in ((6, 9), (9, 6), (4,))]
    theirs = copy.deepcopy(ours[:2])
    settings = {"momentum": 0.9, "nesterov": False, "adjust_lr_fn": "match_rms_adamw"}
    optimizers = MuonWithAdam(ours, 0.1), torch.optim.Muon(theirs, 0.1, 0, **settings)
    for _ in range(3):
        for one, other in zip(ours, theirs, strict=False):
            one.grad = other.grad = torch.randn_like(one)
        for optimizer in optimizers:
            optimizer.step()
    for one, other in zip(ours, theirs, strict=False):
        assert (one - other).norm() < 0.06 * other.norm()  # Torch's has the errors of bfloat16.


def test_sites_of_different_shapes_train_together_resume_and_beat_urgency(cli, write, tmp_path):
    lanes = "[{name: t, rated_kw: 30, max_kw: 45}, {name: a, parent: t, evs: {count: 16}}]"
    site = write(f"aging: thermal\nstep_hours: 0.5\nnetwork: {lanes}", "lanes.yaml")
    config = write(f"{SMALL}scenarios: [heat, '{site}']\ntotal_steps: 9000\nvalidations: 3")
    with interrupted_after("checkpoint.pt", writes=2):
        cli("train", "--config", config, "--out", "run", exits=130)
    assert "lanes" in cli("train", "--out", "run", "--resume")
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


@pytest.mark.parametrize(("share", "by_ppo"), [(0, True), (0.9, False)])
def test_an_old_config_trains_by_gradients_or_by_ppo_alone(cli, write, tmp_path, share, by_ppo):
    sizes = "num_envs: 2\nwidth: 4\ntotal_steps: 64\nvalidation_episodes: 1\ntest_episodes: 1"
    config = write(f"scenarios: heat\nwarm_up_share: {share}\n{sizes}")
    with patch.object(PPO, "train", autospec=True, side_effect=PPO.train) as ppo_update:
        cli("train", "--config", config, "--out", "run")
    assert ppo_update.called == by_ppo
    assert torch.load(tmp_path / "run/checkpoint.pt")["steps"] >= 64


def test_the_shipped_grid_config_is_the_default():
    heat = [load_scenario("heat")]
    assert load_config(CONFIGS / "ppo-grid.yaml") == fitted(TrainConfig(scenarios="heat"), heat)


def test_random_sites_are_fixed_and_varied():
    sites = random_sites(60)
    assert random_sites(2)[1].episode(0) == sites[1].episode(0)
    assert random_sites(2, seed=1)[1].episode(0) != sites[1].episode(0)
    with pytest.raises(InputError, match="count must be"):
        random_sites(10**9)
    ranges = ranges_of(sites)
    assert ranges["stay_error"][0] == 0 < ranges["stay_error"][1]
    assert ranges["the median stay in hours"][1] > 4 * ranges["the median stay in hours"][0]
    assert {"proxy aging's alpha", "thermal aging's max_hot_spot_c"} <= set(ranges)


def test_irregular_sites_have_busy_and_quiet_days_and_valid_episodes():
    spreads = []
    for site in training_sites(8):
        counts = [len(site.episode(seed).arrival) for seed in range(12)]
        spreads.append(np.std(counts) / np.mean(counts))
    assert min(spreads) == 0
    assert max(spreads) > 0.2


def test_random_equipment_has_every_feature_and_valid_episodes():
    sites = training_sites(24, equipment=True)
    assert set().union(*(site.episode(2**32).features for site in sites)) == FEATURES
    ranges = ranges_of(sites)
    assert ranges["cars' discharge_kw over charger power"] == (0, 1)
    assert "storage in hours at full power" in ranges


def test_a_small_rollout_needs_a_small_batch_only_for_the_papers_policy():
    config = TrainConfig(num_envs=8)
    assert fitted(config, [load_scenario("heat")]).batch_size == 64
    with pytest.raises(InputError, match="batch_size"):
        fitted(config, [load_scenario("S3")])


def test_training_pulls_back_eagerness_that_the_market_would_hide():
    env = make_sb3_env("heat")
    policy = PPO(baselines.GridPolicy, env, n_steps=64, learning_rate=0.003, seed=0).policy
    policy.network.act.bias.data.fill_(50)
    gradients.train_on(policy, [resolve("heat")], np.array([2**32], np.uint64), 1.0, 0.003)
    evening = graph_of(Step(play("heat", np.zeros((24, 35)))[1][-1:]))
    assert policy.network(evening)[0].max() < 45
