import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import sites
from hypothesis import given, settings
from run_folders import interrupted_after

import baselines
from baselines.learned.linear import LocalPolicy
from baselines.learned.market import LOAD
from baselines.learned.step import Step
from evtx_bench.training.config import fitted, load_config
from evtx_gym import InputError, load_scenario, parallel_env, rollout

CONFIGS = Path(__file__).parents[2] / "configs"
BRIEF = "validation_episodes: 4\ntest_episodes: 1\nvalidations: 2\n"
OFFICE = "base: solar\nname: office\nstep_hours: 1\nevs: {count: 8}\nslots: 9"
STREET = {"base": "village", "name": "street", "step_hours": 1}


def bidding(seed, played):
    """An agent whose EVs are eager at random. It notes what the market lets them draw."""
    random = np.random.default_rng(seed)

    def agent(observation):
        step = Step(observation[None])
        action = -np.ones(step.records.shape.slots)
        action[step.slots] = step.clear(random.uniform(-1.5, 2, (len(step.rows), 2)))
        drawn_kw = step.evs.drawn_kw
        # The env limits export before it counts any charging, and the market after.
        fits = drawn_kw.clip(max=0).sum() >= step.market.constraints["min_kw"][0, :, LOAD].max()
        played.append(drawn_kw.sum() if fits else np.nan)
        return action

    agent.needs_grid = True
    return agent


@settings(max_examples=25)
@given(sites)
def test_the_env_grants_what_the_market_clears(day):
    day, played = replace(day, min_kw=0, stated_energy_kwh=None), []
    power_kw = rollout(bidding(0, played), day).power_kw.sum(axis=0)
    assert not (abs(power_kw - played) > 0.1).any()


@pytest.mark.parametrize("min_kw", [0, 1.4])
def test_the_market_keeps_the_voltage_of_a_weak_street(min_kw):
    evs = {"min_kw": min_kw, "battery": {"capacity_kwh": 60, "discharge_kw": 7}}
    street = load_scenario(STREET, evs=evs, phases={"min_pu": 0.98, "max_pu": 1.04})
    trace = rollout(bidding(1, []), street)
    assert rollout(baselines.make("proportional", street), street).voltage_cost > 500
    assert trace.voltage_cost + trace.overload_cost < 0.05
    assert trace.power_kw.min() < -3 < 3 < trace.power_kw.max()


@pytest.mark.parametrize(
    ("text", "policy"),
    [("total_steps: 3000\nnum_envs: 16", "site"), ("policy: linear\ntotal_steps: 12000", "linear")],
)
def test_a_site_with_equipment_trains_resumes_and_beats_urgency(cli, write, tmp_path, text, policy):
    config, site = write(BRIEF + text, "config.yaml"), write(OFFICE)
    with interrupted_after("checkpoint.pt", writes=2):
        cli("train", "--config", config, "--scenario", site, "--out", "run", exits=130)
    cli("train", "--out", "run", "--resume")
    assert json.loads((tmp_path / "run/model.json").read_text())["policy"] == policy
    curve = pd.read_csv(tmp_path / "run/learning_curve.csv").query("agent == 'trained'")
    assert curve["gap_closed"].iloc[-1] > max(curve["gap_closed"].iloc[0], 0.3)
    with pytest.raises(InputError, match="village has phases"):
        baselines.make(tmp_path / "run", "village")
    with pytest.warns(UserWarning, match="cars' discharge_kw over charger power is 1, not 0"):
        baselines.make(tmp_path / "run", "v2g")


def test_a_site_model_starts_as_the_grid_model_that_it_names(cli, write, tmp_path):
    text = (
        f"{BRIEF}policy: site\nscenarios: heat\nstart_from: ppo-grid\ntotal_steps: 1\nnum_envs: 2"
    )
    cli("train", "--config", write(text), "--out", "run")
    curve = pd.read_csv(tmp_path / "run/learning_curve.csv").query("agent == 'trained'")
    assert curve["gap_closed"].iloc[0] > 0.95
    refused = cli("train", "--config", write(f"{text}\nwidth: 8"), "--out", "other", exits=2)
    assert "width" in refused


def test_the_local_policy_acts_on_each_chargers_view_alone():
    policy, team = LocalPolicy(), parallel_env(STREET, "charger", view="local")
    weights = policy.weights.normal_(0, 0.1).numpy()[None]
    team.reset(seed=0)
    for _ in range(9):
        views = team.step(dict.fromkeys(team.agents, -0.5))[0]
    alone = [policy.decide(view[None], np.zeros(1, int), weights)[0][0] for view in views.values()]
    assert len(np.unique(np.round(alone, 3))) > 5
    assert policy.predict(team.state()[None])[0][0] == pytest.approx(alone, abs=1e-4)


def test_the_shipped_configs_ask_for_the_two_baselines():
    for name, policy in (("model-free", "linear"), ("local", "local")):
        config = fitted(load_config(CONFIGS / f"{name}.yaml"), [load_scenario("village")])
        assert (config.policy, config.reward) == (policy, "cost")
