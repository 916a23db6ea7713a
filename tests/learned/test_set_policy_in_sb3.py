import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.distributions import kl_divergence
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import baselines
from evtx_bench import compare
from evtx_gym import InputError, load_scenario, make_sb3_env, rollout


def set_ppo(envs):
    return PPO(baselines.SetPolicy, envs, n_steps=64, policy_kwargs={"width": 8}, seed=0)


def test_the_distribution_is_the_one_that_training_uses():
    envs = make_sb3_env("S4", 2)
    policy = set_ppo(envs).policy
    envs.reset()
    for _ in range(24):
        seen = torch.tensor(envs.step(np.zeros((2, 35)))[0])
    wanting = seen[:, 7::6] > 0
    actions, _, log_probability = policy(seen)
    before = policy.get_distribution(seen)
    assert torch.equal(before.log_prob(actions), log_probability)
    assert torch.equal(before.sample() != -1, wanting)
    assert torch.equal(before.mode(), policy(seen, deterministic=True)[0])

    policy.log_std.data += np.log(2)
    divergence = kl_divergence(before, policy.get_distribution(seen)).sum().item()
    assert divergence == pytest.approx(wanting.sum().item() * (np.log(2) + 1 / 8 - 1 / 2), rel=1e-5)


@pytest.mark.parametrize("num_envs", [1, 4])
def test_normalised_observations_are_refused(num_envs):
    with pytest.raises(InputError, match="VecNormalize"):
        set_ppo(VecNormalize(make_sb3_env("S3", num_envs))).learn(1)


def test_normalised_rewards_and_sampled_observations_are_not():
    model = set_ppo(VecNormalize(make_sb3_env("S3"), norm_obs=False)).learn(1)
    assert model.predict(model.observation_space.sample())[0] in model.action_space


def test_stacked_frames_and_the_grid_are_refused():
    for envs in (VecFrameStack(make_sb3_env("S3"), 2), gym.make("EVGrid-v0")):
        with pytest.raises(InputError, match="own spaces"):
            set_ppo(envs)


def test_a_model_plays_any_number_of_slots():
    model, wide = set_ppo(make_sb3_env("S3")), load_scenario("S3", slots=50)
    cost = compare({"mine": model}, [wide], [3], baselines=[]).set_index("agent")["cost"]["mine"]
    assert cost == pytest.approx(rollout(model, "S3", 3).cost)
