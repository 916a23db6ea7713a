import gymnasium as gym
import numpy as np
import pytest
from grids import play, random_actions
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import baselines
import evtx_gym
from evtx_gym import InputError, decode_observation, load_scenario
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.loading import PAPER, TASKS

# Means over 400 days of an independent prototype, with standard errors of up to 2.3%.
PROTOTYPE = {
    "heat": (150, 272, 291, 291),
    "drivers": (150, 278, 291, 291),
    "tariff": (151, 264, 277, 317),
    "feeder": (553, 718, 792, 792),
    "district": (476, 851, 810, 971),
}


@pytest.mark.filterwarnings("error", "ignore:.*can open no window")
@pytest.mark.parametrize(("task", "renders"), [("district", False), ("drivers", True)])
def test_both_checkers_pass_without_a_warning(task, renders):
    from stable_baselines3.common import env_checker

    env = gym.make("EVGrid-v0", scenario=task).unwrapped
    check_env(env, skip_render_check=not renders)
    env_checker.check_env(env)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("task", "reward"), [("district", "cost"), ("drivers", "regret")])
def test_the_vector_env_equals_sync(task, reward, mode):
    arguments = {"scenario": task, "reward": reward}
    native = gym.make_vec("EVGrid-v0", 2, autoreset_mode=mode, **arguments)
    sync = gym.make_vec("EVGrid-v0", 2, "sync", {"autoreset_mode": mode}, **arguments)
    assert native.observation_space == sync.observation_space
    np.testing.assert_equal(native.reset(seed=3), sync.reset(seed=3))
    native.action_space.seed(0)
    for _ in range(96 if mode is AutoresetMode.DISABLED else 130):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        if "final_obs" in ours[4]:
            np.testing.assert_equal(*(list(one[4].pop("final_obs")) for one in (ours, theirs)))
        np.testing.assert_equal(ours, theirs)
        assert ours[0] in native.observation_space


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parametrize("reward", ["cost", "regret"])
def test_the_papers_scenarios_are_the_same_in_both_envs(name, reward):
    actions = random_actions(96, 35, 0)
    paper, grid = (play(name, actions, reward, id_, 5) for id_ in ("EVTransformer-v0", "EVGrid-v0"))
    assert np.array_equal(paper[2], grid[2])
    in_grid = decode_observation(grid[1], name)
    for field, values in vars(decode_observation(paper[1])).items():
        assert getattr(in_grid, field) == pytest.approx(values, rel=1e-6), field


def test_rules_play_the_same_on_either_observation():
    for name in ("urgency", "llf", "cheapest", "optimum"):
        agent = baselines.make(name, "S4")
        cost = evtx_gym.rollout(agent, "S4").cost
        agent.needs_grid = True
        assert evtx_gym.rollout(agent, "S4").cost == pytest.approx(cost, rel=1e-5)


def test_sites_of_different_shapes_run_together():
    short = load_scenario("S2", step_hours=0.5)
    envs = gym.make_vec("EVGrid-v0", 3, scenario=["district", "heat", short])
    actions, returns = random_actions(96, 135, 1), np.zeros(3)
    envs.reset(seed=[4, 4, 4])
    for step, action in enumerate(actions):
        seen, rewards, ended, _, _ = envs.step(np.tile(action, (3, 1)))
        returns += rewards * [1, 1, step < 48]
        assert seen in envs.observation_space
        assert ended.tolist() == [step == 95, step == 95, step == 47]
    alone = [
        play(one, actions[:steps], seed=4)[2].sum()
        for one, steps in zip(["district", "heat", short], [96, 96, 48], strict=True)
    ]
    assert returns == pytest.approx(alone)


def test_sb3_gets_the_grid_and_skipping_idle_steps_keeps_the_cost():
    totals = []
    for skip_idle in (False, True):
        envs = evtx_gym.make_sb3_env("drivers", reward="regret", skip_idle=skip_idle)
        envs.seed(0)
        envs.reset()
        steps = [envs.step(np.ones((1, 35)))]
        while not steps[-1][2][0]:
            steps.append(envs.step(np.ones((1, 35))))
        totals.append(
            [sum(float(s[1][0]) for s in steps), sum(s[3][0]["aging_cost"] for s in steps)]
        )
    assert len(steps) < 50
    assert totals[0] == pytest.approx(totals[1], rel=1e-5)


@pytest.mark.parametrize("task", TASKS)
def test_the_tasks_cost_what_the_prototype_found(task):
    scenario, seeds = load_scenario(task), range(200)
    names = ("urgency", "proportional", "cheapest")
    costs = [
        [t.cost for t in rollouts(baselines.make(n, scenario), scenario, seeds)] for n in names
    ]
    assert np.mean(costs, axis=1) == pytest.approx(PROTOTYPE[task][1:], rel=0.06)
    if task in ("heat", "tariff"):  # The others take too long here; benchmarks/ covers them.
        bounds = [evtx_gym.optimum(scenario.episode(seed)).lower_bound for seed in seeds]
        assert np.mean(bounds) == pytest.approx(PROTOTYPE[task][0], rel=0.06)


def test_the_outlook_is_the_mean_of_training_days():
    scenario = load_scenario("tariff")
    seen = decode_observation(play(scenario, np.zeros((11, 45)))[1][-1])  # At 14:45.
    days = [scenario.episode(2**32 + seed) for seed in range(100)]
    next_hour_kw = np.mean([day.base_load_kw[0, 12:16] for day in days])
    assert seen.nodes.base_load_ahead_kw[0, 0] == pytest.approx(next_hour_kw, rel=0.01)
    # 45 EVs of 19 kWh come in 25 steps, of which the first hour has four.
    assert seen.nodes.arriving_ahead_kw[0, 0] == pytest.approx(45 * 19 * 4 / 25, rel=0.06)
    assert seen.nodes.arriving_ahead_kw[0, 5:].tolist() == [0, 0, 0]
    assert seen.usual_energy_kwh[[0, 4, 8]] == pytest.approx([8.1, 19, 29.9], abs=0.4)


def test_rendering_has_a_panel_and_a_line_for_each_transformer():
    frames = {}
    for mode, task in (("rgb_array", "heat"), ("rgb_array", "district"), ("ansi", "district")):
        env = gym.make("EVGrid-v0", scenario=task, render_mode=mode)
        env.reset(seed=0)
        env.step(env.action_space.sample())
        frames[mode, task] = env.render()
    assert frames["rgb_array", "district"].shape[0] > frames["rgb_array", "heat"].shape[0]
    assert frames["ansi", "district"].count("hot spot") == 3


@pytest.mark.parametrize(
    "changes",
    [
        {"aging": "thermal"},
        {"price": 0.2},
        {"ambient": [0, 10]},
        {"evs": {"penalty_per_kwh": 1}},
        *({"evs": {name: 0.5}} for name in ("fairness", "min_kw", "stay_error", "energy_error")),
    ],
)
def test_the_papers_env_refuses_a_grid_scenario_and_names_the_other(changes):
    with pytest.raises(InputError, match=f"{next(iter(changes))}.*EVGrid-v0"):
        gym.make("EVTransformer-v0", scenario=load_scenario("S3", **changes))
