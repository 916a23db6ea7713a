from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from grids import grid, grids, play, random_actions, sites
from hypothesis import given, settings
from stable_baselines3 import PPO
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

import baselines
import evtx_gym
from baselines.learned.ev_features import posterior
from baselines.learned.step import Step
from baselines.registry import PACKAGED
from evtx_gym import InputError, Node, ThermalAging, load_scenario, optimum, rollout
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.problem.observations.grid_layout import QUANTILES, stated_shape
from evtx_gym.scenarios.loading import SITE_TASKS, TASKS
from evtx_gym.support.jit import kernel

pytestmark = pytest.mark.filterwarnings("ignore:episode is unlike")


@pytest.fixture(scope="module")
def evening():
    """An observation of district at 23:00."""
    return play("district", random_actions(44, 135, 0))[1][-1]


def test_slot_order_does_not_matter(evening):
    agent, order = baselines.make("ppo-grid", "district"), np.random.default_rng(0).permutation(135)
    shuffled = evening.copy()
    slots = stated_shape(shuffled).split(shuffled)[2]
    slots[:] = slots[order]
    action = agent.predict(evening)[0]
    assert len(np.unique(action.round(2))) > 3
    assert agent.predict(shuffled)[0] == pytest.approx(action[order], abs=2e-3)


def test_padding_for_a_larger_site_changes_no_action():
    agent = baselines.make("ppo-grid", "heat")
    envs = gym.make_vec("EVGrid-v0", 2, scenario=["heat", "district"])
    envs.reset(seed=0)
    for _ in range(24):
        padded = envs.step(np.zeros((2, 135)))[0][0]
    alone = play("heat", np.zeros((24, 35)))[1][-1]
    assert agent.predict(padded)[0][:35] == pytest.approx(agent.predict(alone)[0], abs=2e-3)


def test_a_site_eight_times_as_large_in_kw_and_money_gets_the_same_actions():
    day = load_scenario("tariff").episode(0)
    large = replace(
        day,
        nodes=[Node("t", None, 1200, 800, ThermalAging(life_price=64))],
        **{name: 8 * getattr(day, name) for name in ("base_load_kw", "energy_kwh", "max_kw")},
        **{name: 8 * getattr(day, name) for name in ("penalty_per_kwh", "price_per_kwh")},
        stated_energy_kwh=None,
    )
    seen = [play(one, np.zeros((30, 45)))[1][-1] for one in (day, large)]
    agent = baselines.make("ppo-grid", day)
    assert agent.predict(seen[1])[0] == pytest.approx(agent.predict(seen[0])[0], abs=2e-3)


@settings(max_examples=25)
@given(grids)
def test_it_plays_any_tree(day):
    cost = rollout(baselines.make("ppo-grid", day), day).cost
    assert optimum(day).lower_bound - 1e-6 * (1 + abs(cost)) <= cost < np.inf


@settings(max_examples=15)
@given(sites)
def test_the_site_model_plays_any_mix_of_equipment(day):
    cost = rollout(baselines.make("ppo-site", day), day).cost
    assert optimum(day).lower_bound - 1e-6 * (1 + abs(cost)) <= cost < np.inf


def test_the_market_takes_from_the_least_eager():
    observations = play(grid(), [])[1]
    crowded, calm = Step(observations), Step(observations)
    crowded.clear(np.array([[3, 0], [0.5, 0], [-0.5, 0]]))
    # 7 kW stay with the first. The second must fall from 5.25 to 3 kW, which stops the third.
    assert crowded.evs.asked_kw == pytest.approx([7, 3, 0], abs=1e-3)
    calm.clear(np.array([[1, 0], [-1, 0], [-0.5, 0]]))
    assert calm.evs.asked_kw == pytest.approx([7, 0, 1.75], abs=1e-3)


@kernel
def _believed(stated, errors, least, usual):
    return posterior(stated, errors, usual, least, 24.0, 12)


def test_beliefs_match_the_stays_of_drivers_who_said_the_same():
    random = np.random.default_rng(0)
    true = random.uniform(6, 14, 400_000)
    stated = true * np.exp(0.5 * random.standard_normal(len(true)))
    usual, errors = np.quantile([true, np.log(stated / true)], QUANTILES, axis=1).T.copy()
    for said, waited in ((4.0, 0.25), (20.0, 0.25), (8.0, 10.0)):
        edges, cdf = _believed(said, errors, waited, usual)
        alike = true[(np.abs(stated / said - 1) < 0.05) & (true > waited)]
        believed = np.interp([0.1, 0.5, 0.9], cdf, edges)
        assert believed == pytest.approx(np.quantile(alike, [0.1, 0.5, 0.9]), rel=0.07)


def test_stock_ppo_trains_it_and_its_zip_plays_another_site(tmp_path):
    model = PPO(baselines.GridPolicy, evtx_gym.make_sb3_env("drivers", 8), n_steps=32, seed=0)
    before = model.policy.network.act.weight.clone()
    model.n_epochs = 1
    model.learn(256).save(tmp_path / "model.zip")
    assert not torch.equal(before, model.policy.network.act.weight)
    loaded = PPO.load(tmp_path / "model.zip")
    assert rollout(loaded.policy, "S1").cost == pytest.approx(rollout(model.policy, "S1").cost)


def test_a_zip_from_before_equipment_keeps_its_weights_and_trains_on():
    path = Path(__file__).parents[1] / "format-1/0.2.0/grid-policy.zip"
    stored = load_from_zip_file(path, load_data=False)[1]["policy"]["network.ev_in.weight"]
    model = PPO.load(path, evtx_gym.make_sb3_env(path.with_name("network.yaml")))
    weights = model.policy.network.ev_in.weight
    assert torch.equal(weights[:, :53], stored)
    assert not weights[:, 53:].any()
    model.learn(model.n_steps)
    assert not torch.equal(weights[:, :53], stored)
    with pytest.raises(InputError, match="batteries and meter"):
        model.predict(play("v2g", [])[1])


def test_it_refuses_other_observations():
    with pytest.raises(InputError, match="EVGrid-v0"):
        PPO(baselines.GridPolicy, evtx_gym.make_sb3_env("S3"))
    with pytest.raises(InputError, match="normalising"):
        PPO(baselines.GridPolicy, VecNormalize(evtx_gym.make_sb3_env("heat")), n_steps=64).learn(64)
    with pytest.raises(InputError, match="ppo-grid"):
        baselines.make("ppo", "heat")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("packaged", "task", "least"),
    [
        *zip(["ppo-grid"] * 5, TASKS, (0.95, 0.5, 0.93, 0.87, 0.3), strict=True),
        *zip(["ppo-site"] * 4, SITE_TASKS, (0.55, 0.8, 0.8, 0.5), strict=True),
    ],
)
def test_a_packaged_model_closes_the_gap_without_a_warning(packaged, task, least):
    scenario, seeds = load_scenario(task), range(6)
    bound = sum(optimum(scenario.episode(seed)).lower_bound for seed in seeds)
    urgency, model = (
        sum(trace.cost for trace in rollouts(baselines.make(name, scenario), scenario, seeds))
        for name in ("urgency", packaged)
    )
    assert (urgency - model) / (urgency - bound) > least


@pytest.mark.parametrize("name", ["ppo-grid", "ppo-site"])
def test_a_packaged_model_is_small(name):
    assert sum(path.stat().st_size for path in PACKAGED[name].iterdir()) < 1e6


def test_a_packaged_model_says_when_a_site_is_outside_its_ranges():
    with pytest.warns(UserWarning, match="storage in hours at full power is 20, not 1"):
        baselines.make("ppo-site", load_scenario("solar", storage={"capacity_kwh": 1000}))
    with pytest.raises(InputError, match="ppo-site"):
        baselines.make("ppo-grid", "solar")
    with pytest.warns(UserWarning, match=r"stay_error is 2, not 0 to 0\.[89]"):
        baselines.make("ppo-grid", load_scenario("drivers", evs={"stay_error": 2}))
    with pytest.warns(UserWarning, match="ppo-grid"):
        baselines.make("ppo", load_scenario("S3", transformer={"rated_kw": 90}))
