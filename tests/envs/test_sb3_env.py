import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import baselines
from evtx_gym import load_scenario, make_sb3_env, rollout

SHORT = load_scenario("S4", step_hours=2, evs={"penalty": 1, "critical_penalty": 4})


def seeds_played(seed):
    envs = make_sb3_env(SHORT, 64)
    envs.seed(seed)
    played = set()
    for _ in range(3):
        envs.reset()
        played |= set(envs.get_attr("episode_seed"))
    return played


def test_runs_with_nearby_seeds_share_no_episodes():
    assert seeds_played(0) == seeds_played(0)
    assert len(seeds_played(0) | seeds_played(1) | seeds_played(64)) == 3 * 3 * 64
    assert min(seeds_played(0)) >= 2**32


def test_sb3s_own_helper_starts_on_training_episodes():
    envs = make_vec_env("EVGrid-v0", 2, seed=0, env_kwargs={"split": "train", "render_mode": None})
    envs.reset()
    assert min(envs.get_attr("episode_seed")) >= 2**32


@pytest.mark.filterwarnings("error")
def test_returns_are_logged_and_every_evaluation_plays_the_same_days():
    model = PPO("MlpPolicy", make_sb3_env(SHORT, 2), learning_rate=0.0, n_steps=32, n_epochs=1)
    evaluation = EvalCallback(make_sb3_env(SHORT, 2, split="validation"), eval_freq=32, verbose=0)
    rewards = [model.learn(64, evaluation) and evaluation.last_mean_reward for _ in range(2)]
    assert rewards[0] == rewards[1] < 0
    assert [episode["l"] for episode in model.ep_info_buffer] == [12] * 4


@pytest.mark.parametrize("skip_idle", [False, True])
def test_the_logged_return_and_metrics_are_the_episodes(skip_idle):
    envs = make_sb3_env("drivers", 2, skip_idle=skip_idle, split="validation", full_info=True)
    agent, last = baselines.make("urgency", "drivers"), []

    def keep(step, _):
        if step["done"]:
            last.append(step["info"])

    evaluate_policy(agent, envs, 4, callback=keep)
    assert len({info["episode_seed"] for info in last}) == 4
    for info in last:
        assert info["episode_seed"] >= 2**33
        cost = rollout(agent, "drivers", info["episode_seed"]).cost
        assert [-info["episode"]["r"], info["episode_cost"]] == pytest.approx([cost, cost])


def test_scenarios_of_different_shapes_train_together():
    envs = make_sb3_env(["feeder", SHORT], 2, skip_idle=True)
    envs.reset()
    ends = sum(envs.step(np.zeros((2, 105)))[2].astype(int) for _ in range(12))
    assert ends[0] == 0 < ends[1]
    assert [one.name.split()[0] for one in envs.get_attr("scenario")] == ["feeder", "S4"]
    assert np.array_equal(envs.env_method("action_mask"), envs.simulator.action_masks())


def test_reset_infos_and_attributes_are_as_in_sb3s_own_vector_env():
    envs = make_sb3_env(["feeder", SHORT], 2, full_info=True)
    envs.reset()
    first = envs.get_attr("episode_seed")
    for _ in range(12):
        envs.step(np.zeros((2, 105)))
    now = envs.get_attr("episode_seed")
    assert (now[0] == first[0], now[1] == first[1]) == (True, False)
    assert [info["episode_seed"] for info in envs.reset_infos] == now
    envs.set_attr("level", 1)
    envs.set_attr("level", 2, indices=-1)
    assert envs.get_attr("level") == [1, 2]
