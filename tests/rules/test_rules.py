import gymnasium as gym
import numpy as np
import pytest
from episodes import episode, episodes
from hypothesis import given

import baselines
from evtx_gym import InputError, optimum, rollout
from evtx_gym.envs.rollouts import rollouts

ONLINE = ["urgency", "llf", "edf", "proportional", "random", "uncharged", "mpc", "mpc-myopic"]


def first_step_kw(name, day, **options):
    return rollout(baselines.make(name, day, **options), day).power_kw[:, 0]


def test_priority_rules_by_hand():
    # 7 kW of headroom. Laxities are 0, 0.5 and 1.75 hours.
    day = episode(arrival=[0, 0, 0], departure=[2, 0, 1], energy_kwh=[12, 2, 1])
    assert first_step_kw("edf", day) == pytest.approx([4, 2, 1], abs=1e-6)
    tight = episode(
        base_load_kw=[7, 7, 7], arrival=[0, 0, 0], departure=[2, 0, 1], energy_kwh=[12, 2, 1]
    )
    assert first_step_kw("edf", tight) == pytest.approx([2, 2, 1], abs=1e-6)
    assert first_step_kw("llf", tight) == pytest.approx([4, 1, 0], abs=1e-6)
    assert first_step_kw("proportional", tight) == pytest.approx(np.array([4, 2, 1]) * 5 / 7)
    assert first_step_kw("uncontrolled", tight) == pytest.approx([4, 2, 1])


def test_urgency_follows_the_text_and_offers_the_pseudocode():
    # Benefits are 0.125 and 0.25. The marginal cost is 0.10 at 5 kW, and 0.18 at 9 kW.
    day = episode(arrival=[0, 0], departure=[2, 1], penalty=1)
    assert first_step_kw("urgency", day) == pytest.approx([0, 4])
    assert first_step_kw("urgency", day, update_marginal_cost=False) == pytest.approx([3, 4])


@given(episodes())
def test_no_online_agent_beats_the_optimum(day):
    best = optimum(day).cost
    for name in ONLINE:
        assert rollout(baselines.make(name, day), day).cost >= best - 1e-9


@pytest.mark.parametrize("name", [*ONLINE, "ppo"])
def test_a_batch_gets_the_actions_of_its_single_observations(name):
    envs = gym.make_vec("EVTransformer-v0", 3, scenario="S4")
    envs.reset(seed=0)
    for _ in range(22):
        batch = envs.step(np.zeros((3, 35)))[0]
    agent = baselines.make(name, "S4")
    actions, state = agent.predict(batch)
    assert state is None
    assert actions in envs.action_space
    np.testing.assert_allclose([agent.predict(one)[0] for one in batch], actions, atol=1e-4)


@pytest.mark.parametrize(
    ("scenario", "costs"),
    [
        ("S1", [14.4, 15.8, 16.3, 25.2]),
        ("S2", [35.4, 37.5, 38.5, 54.4]),
        ("S3", [63.4, 65.8, 67.4, 88.5]),
        ("S4", [66.5, 69.5, 82.8, 144.5]),
    ],
)
def test_mean_costs_agree_with_an_independent_prototype(scenario, costs):
    for name, cost in zip(["optimum", "urgency", "proportional", "uncharged"], costs, strict=True):
        traces = rollouts(baselines.make(name, scenario), scenario, range(200))
        assert np.mean([trace.cost for trace in traces]) == pytest.approx(cost, rel=0.02)


def test_rollout_takes_any_predict_and_carries_its_state():
    class Plain:
        def predict(self, observation):
            return np.ones(1)

    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert deterministic
            assert episode_start[0] == (state is None)
            return np.array([1 if state == 1 else -1]), (state or 0) + 1

    assert rollout(Plain(), episode()).power_kw.tolist() == [[4, 0, 0]]
    assert rollout(Counting(), episode()).power_kw.tolist() == [[0, 4, 0]]


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'urgency'"):
        baselines.make("urgent")
