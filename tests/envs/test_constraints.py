"""`constraint=`, `reward="vector"`, and lists of more scenarios than envs."""

import gymnasium as gym
import numpy as np
import pytest
from grids import grid, grids, random_actions, sites
from hypothesis import given
from hypothesis import strategies as st

from evtx_gym import (
    InputError,
    Node,
    ThermalAging,
    load_scenario,
    make_sb3_env,
    optimum,
    rollout,
)


def played(scenario, actions, env_id="EVGrid-v0", **options):
    """The env, its observations, its rewards and its infos' costs, for seed 0."""
    env = gym.make(env_id, scenario=scenario, **options).unwrapped
    env.reset(seed=0)
    steps = [env.step(action[: env.action_space.shape[0]]) for action in actions]
    observations, rewards, _, _, infos = zip(*steps, strict=True)
    return env, observations, np.array(rewards), [info.get("cost") for info in infos]


def test_limits_cuts_nothing_and_counts_the_kwh_past_each_limit():
    nodes = [Node("top", max_kw=18), Node("lane", "top", max_kw=10)]
    day = grid(nodes=nodes, base_load_kw=[[20], [2]], node=1, step_hours=0.5)
    # 21 kW: all of it is past the top's limit, which the base load passes, and 13 past the lane's.
    assert played(day, [np.ones(3)], constraint="limits")[3] == [0.5 * (21 + 13)]
    trace = rollout(lambda _: np.ones(3), day, constraint="limits")
    assert (trace.power_kw.sum(), trace.constraint_cost("limits")) == (21, 17)
    assert day.budget("limits") == 0


def test_life_leaves_the_reward_and_overheating_stays():
    # At rated load in 32 °C air the hot spot rests at 110 °C, where an hour costs an hour of life.
    aging = ThermalAging(life_price=3, max_hot_spot_c=108, overheat_price=5)
    nodes = [Node("t", None, None, 40, aging)]
    day = grid(nodes=nodes, base_load_kw=[[40, 40]], ambient_c=32, penalty_per_kwh=0)
    _, _, rewards, costs = played(day, np.ones((2, 3)), constraint="life")
    assert [*rewards, *costs] == pytest.approx([-10, -10, 1, 1])
    assert day.budget("life") == 2


@given(grids | sites, st.integers(0, 1000))
def test_the_env_and_the_trace_agree_on_both_constraints(day, seed):
    actions = random_actions(day.steps, 12, seed)
    is_thermal = any(isinstance(node.aging, ThermalAging) for node in day.nodes)
    for constraint in ("limits", "life") if is_thermal else ("limits",):
        options = {"constraint": constraint, "full_info": True, "reward": "vector"}
        env, observations, rewards, costs = played(day, actions, **options)
        trace = env.last_trace
        assert sum(costs) == pytest.approx(trace.constraint_cost(constraint), rel=1e-6, abs=1e-6)
        assert -rewards.sum() == pytest.approx(trace.cost_under(constraint), rel=1e-7, abs=1e-7)
        assert all(observation in env.observation_space for observation in observations)
        assert all(reward in env.reward_space for reward in rewards)
    # What the env lets through when it does cut is past no limit.
    assert trace.constraint_cost("limits") == 0 or constraint == "limits"


@pytest.mark.parametrize(
    ("task", "constraint"),
    [("heat", "life"), ("S3", "limits"), ("heat", "limits"), ("district", "limits")],
)
def test_full_power_breaks_the_budget(task, constraint):
    slots = load_scenario(task).slots
    trace = rollout(lambda _: np.ones(slots), task, 0, constraint)
    assert trace.constraint_cost(constraint) > trace.episode.budget(constraint)


def test_regret_under_life_is_measured_from_the_optimum_that_ignores_life():
    day, actions = load_scenario("heat").episode(0), np.zeros((96, 35))
    cost, regret = (
        played(day, actions, constraint="life", reward=r)[2] for r in ("cost", "regret")
    )
    assert regret.sum() - cost.sum() == pytest.approx(optimum(day.at_life_price(0)).cost, abs=0.05)


@pytest.mark.parametrize(("env_id", "task"), [("EVTransformer-v0", "S1"), ("EVGrid-v0", "v2g")])
def test_the_vector_reward_adds_up_and_vector_envs_equal_single_ones(env_id, task):
    options = {"scenario": task, "constraint": "limits", "autoreset_mode": "SameStep"}
    native, plain = (gym.make_vec(env_id, 2, reward=r, **options) for r in ("vector", "cost"))
    single = gym.make(env_id, scenario=task, constraint="limits", reward="vector").unwrapped
    for env in (native, plain, single):
        env.reset(seed=0)
    for action in random_actions(96, 2 * single.action_space.shape[0], 0).reshape(96, 2, -1):
        (_, vectors, *_, infos), (_, vector, *_, info) = native.step(action), single.step(action[0])
        assert vectors.sum(axis=1) == pytest.approx(plain.step(action)[1])
        assert vectors[0] == pytest.approx(vector)
        assert vector[:2].tolist() == [-info["aging_cost"], -info["unmet_cost"]]
        assert infos.get("final_info", infos)["cost"][0] == info["cost"]
    assert (native.reward_dim, native.reward_space.shape) == (single.reward_dim, (3,))


def test_what_cannot_be_played_is_refused_by_name():
    with pytest.raises(InputError, match="thermal aging"):
        gym.make("EVTransformer-v0", constraint="life")
    with pytest.raises(InputError, match="Did you mean 'limits'"):
        gym.make_vec("EVGrid-v0", constraint="limit")
    with pytest.raises(InputError, match="one number"):
        make_sb3_env(reward="vector")


def test_two_envs_play_all_of_five_different_sites_as_single_envs_do():
    names = ["v2g", "heat", "village", "S1", "solar"]
    scenarios = [*map(load_scenario, names[:4]), load_scenario(load_scenario(names[4]).episode(0))]
    envs = gym.make_vec("EVGrid-v0", 2, scenario=scenarios, autoreset_mode="SameStep")
    envs.reset(seed=0)
    met, action = [], np.full(envs.action_space.shape, 0.3)
    for _ in range(4):
        playing = list(zip(envs.get_attr("scenario"), envs.get_attr("episode_seed"), strict=True))
        returns = sum(envs.step(action)[1] for _ in range(96))
        for (scenario, seed), total in zip(playing, returns, strict=True):
            trace = rollout(lambda _, slots=scenario.slots: np.full(slots, 0.3), scenario, seed)
            assert total == pytest.approx(-trace.cost)
            met.append(scenarios.index(scenario))
    assert met == [0, 1, 2, 3, 4, 0, 1, 2]
    envs.reset(seed=3)
    assert envs.get_attr("scenario") == (scenarios[3], scenarios[4])
