import dataclasses
import random
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch

import baselines
from evtx_bench import compare
from evtx_gym import InputError, load_scenario, rollout
from evtx_gym.envs.agents import traits

SHORT = load_scenario("S4", step_hours=2, evs={"penalty": 1, "critical_penalty": 4})


class OwnGenerator:
    def __init__(self):
        self.generator = np.random.default_rng()

    def predict(self, observation):
        return self.generator.uniform(-1, 1, 35)


def sampling():
    env = gym.make("EVTransformer-v0")
    return lambda _: env.action_space.sample()


SHARED_DRAWS = [
    lambda _: np.random.uniform(-1, 1, 35),  # noqa: NPY002
    lambda _: [random.uniform(-1, 1) for _ in range(35)],
    lambda _: 2 * torch.rand(35).numpy() - 1,
]


@pytest.mark.parametrize("agent", [*SHARED_DRAWS, OwnGenerator(), sampling()])
def test_a_stochastic_agent_scores_alike_in_any_run_and_order(agent):
    day = SHORT.episode(0)  # Seeds then differ only in the agent's draws.
    costs = []
    for seeds in ([0, 1], [1, 0]):
        agent(None) if callable(agent) else agent.predict(None)
        results = compare({"mine": agent}, load_scenario(day, slots=35), seeds, baselines=[])
        costs.append(results.set_index(["agent", "seed"])["cost"]["mine"].to_dict())
    assert costs[0] == costs[1]
    assert costs[0][0] != costs[0][1]


def test_a_rollout_repeats_and_leaves_the_users_draws_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    for agent in SHARED_DRAWS:
        before = states()
        cost = rollout(agent, SHORT).cost
        assert states() == before
        agent(None)
        assert rollout(agent, SHORT).cost == cost


def test_reset_is_called_before_each_episode():
    events = []

    class Plain:
        def reset(self):
            events.append("reset")

        def predict(self, observation):
            events.append("step")
            return np.ones(35)

    class Seeded(Plain):
        def reset(self, seed=None):
            events.append(seed)

    class Odd(Plain):
        def reset(self, observation):
            raise AssertionError

    compare({"mine": Plain()}, SHORT, [0, 1], baselines=[])
    assert events == ["reset", *["step"] * 12] * 2
    events.clear()
    for seed in (0, 1, 0):
        rollout(Seeded(), SHORT, seed)
    assert events[0] == events[26] != events[13]
    with pytest.warns(UserWarning, match="is not called"):
        rollout(Odd(), SHORT)


class Forwarding:
    def __init__(self, inner, change):
        self.inner, self.change = inner, change

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def predict(self, observation):
        return self.change(self.inner.predict(observation)[0]), None


@pytest.mark.parametrize("scenario", [SHORT, load_scenario("drivers", step_hours=2)])
def test_a_wrapper_around_the_optimum_plays_its_own_actions_and_is_marked(scenario):
    best = baselines.make("optimum", scenario)
    wrappers = {
        "same": Forwarding(best, lambda action: action),
        "closure": lambda observation: best.predict(observation)[0],
        "off": Forwarding(Forwarding(best, np.abs), lambda action: 0 * action - 1),
    }
    results = compare(wrappers, scenario, [0, 1], baselines=["optimum", "uncharged"])
    cost = results.groupby("agent")["cost"].mean()
    assert cost["same"] == cost["closure"] == cost["optimum"] < cost["off"] == cost["uncharged"]
    assert all(traits(agent).sees_future for agent in wrappers.values())
    assert not traits(Forwarding(baselines.make("urgency", scenario), np.abs)).sees_future
    with pytest.raises(InputError, match="whole episode"):  # The last plan is not kept.
        best.predict(gym.make("EVGrid-v0", scenario=scenario).reset()[0])


@pytest.mark.parametrize(
    ("name", "scenario"),
    [("EVTransformer-v0", "S3"), ("EVGrid-v0", "S4"), ("EVGrid-v0", "district")],
)
def test_a_day_like_its_scenario_gives_the_same_spaces_and_observations(name, scenario):
    day = load_scenario(load_scenario(scenario).episode(5), like=scenario)
    original, replay = (gym.make(name, scenario=one) for one in (scenario, day))
    assert replay.observation_space == original.observation_space
    assert np.array_equal(replay.reset()[0], original.reset(seed=5)[0])
    for action in np.random.default_rng(0).uniform(-1, 1, (96, day.slots)):
        ours, theirs = replay.step(action), original.step(action)
        assert np.array_equal(ours[0], theirs[0])
        assert ours[1] == pytest.approx(theirs[1])


def test_a_model_replays_a_day_that_needs_fewer_slots():
    from stable_baselines3 import PPO

    for name, scenario in (("EVTransformer-v0", "S1"), ("EVGrid-v0", "tariff")):
        scenario = load_scenario(scenario, slots=50)
        model, day = PPO("MlpPolicy", gym.make(name, scenario=scenario)), scenario.episode(2)
        if scenario.grid_features:
            with pytest.raises(InputError, match="like="):
                rollout(model, day)
            day = load_scenario(day, like=scenario)
        assert rollout(model, day).cost == rollout(model, scenario, 2).cost


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"slots": 2}, "needs .* slots"),
        ({"slots": 40.5}, "whole number"),
        ({"slots": [40, 40]}, "for each node"),
        ({"like": "S3"}, "12 for steps"),
        ({"like": "feeder"}, "parents"),
        ({"evs": {}}, "only `like`"),
    ],
)
def test_a_day_refuses_settings_that_do_not_fit(settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario(SHORT.episode(0), **settings)


def test_an_edited_day_keeps_its_edits():
    day = load_scenario("heat").episode(0)
    day = dataclasses.replace(day, nodes=[dataclasses.replace(day.nodes[0], max_kw=90)])
    played = rollout(baselines.make("proportional", day), load_scenario(day, like="heat"))
    assert played.peak_kw == pytest.approx(90)


def test_an_agent_plays_only_with_the_features_that_it_or_what_it_holds_declares():
    sunny = load_scenario("heat", name="sunny", step_hours=2, solar={"peak_kw": 20})

    class Mine:
        def __init__(self, **declared):
            vars(self).update(declared)

        def predict(self, observation):
            return np.ones(35)

    blind = Mine(features={"batteries"})
    for agent in (blind, Mine(inner=blind), lambda seen: blind.predict(seen)):
        with pytest.raises(InputError, match="sunny has sun, which"):
            rollout(agent, sunny)
        with pytest.raises(InputError, match="mine: sunny has sun"):
            compare({"mine": agent}, sunny, [0], baselines=[])
    able = (Mine(features={"sun"}, inner=blind), Mine(features=len), Mine(spare=blind, holds=[]))
    assert len({rollout(agent, sunny).cost for agent in able}) == 1


def test_the_users_module_wins_over_pythons_own(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "json").mkdir()
    for name in ("test.py", "random.py", "json/mine.py"):
        write("import random\n\ndef act(_):\n    return [random.choice([1])] * 35\n", name)
    agents = ["test:act", "random:act", "json.mine:act", "proportional"]
    cost = compare(agents, SHORT, [0], baselines=[]).set_index("agent")["cost"]
    assert cost[agents].nunique() == 1
    assert sys.modules["random"] is random


def test_an_agent_that_was_made_for_another_site_is_warned_of():
    with pytest.warns(UserWarning, match="made for S3, whose .* are not those of hub"):
        rollout(baselines.make("urgency"), "hub")
    with warnings.catch_warnings(action="error"):
        rollout(baselines.make("urgency"), "S1")
