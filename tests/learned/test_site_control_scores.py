"""A model trained under SiteControl gets the score that it earns there, or is refused."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from baselines import SiteControl
from evtx_bench import compare
from evtx_gym import InputError, load_scenario, make_sb3_env, rollout

pytestmark = pytest.mark.filterwarnings("ignore:.*runs pickle")
HOME = load_scenario("S4", step_hours=2, evs={"penalty": 1, "critical_penalty": 4})
AWAY = load_scenario("district", step_hours=2)


def trained(env, algorithm=PPO):
    brief = {"n_steps": 8, "batch_size": 8} if algorithm is PPO else {"buffer_size": 9}
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **brief).learn(8)
    if algorithm is PPO:
        model.policy.action_net.weight.data *= 100  # So that what it sees matters.
    return model


def earned(act, scenario, discrete=False):
    env = SiteControl(gym.make("EVGrid-v0", scenario=scenario), discrete)
    seen, cost = env.reset(seed=1)[0], 0.0
    for _ in range(scenario.steps):
        seen, reward, *_ = env.step(act(seen))
        cost -= reward
    return pytest.approx(cost, rel=1e-4)


def scored(agent, scenario):
    # Torch rounds a batch differently, which chargers' floors can blow up.
    seeds = [1] if scenario is AWAY else [0, 1]
    results = compare({"mine": agent}, [scenario], seeds, baselines=[])
    return results.set_index(["agent", "seed"])["cost"]["mine", 1]


@pytest.mark.parametrize("algorithm", [PPO, SAC, DQN])
def test_models_and_zips_play_any_scenario(algorithm, tmp_path):
    discrete = algorithm is DQN
    model = trained(SiteControl(make_sb3_env(HOME), discrete), algorithm)
    model.save(tmp_path / "model.zip")
    for scenario in (HOME, AWAY):
        cost = earned(lambda seen: model.predict(seen, deterministic=True)[0], scenario, discrete)
        assert rollout(model, scenario, 1).cost == cost
        assert scored(model, scenario) == cost
        assert scored(tmp_path / "model.zip", scenario) == cost


def test_bench_takes_a_zip_from_a_single_env(cli, tmp_path):
    trained(SiteControl(gym.make("EVTransformer-v0", scenario=HOME))).save(tmp_path / "mine.zip")
    assert "mine.zip" in cli("bench", "--scenario", "S1", "--agent", "mine.zip", "--seeds", "0:2")


def test_vec_normalize_is_applied_or_the_model_is_refused(tmp_path):
    envs = VecNormalize(SiteControl(make_sb3_env(HOME)))
    model = trained(envs)
    cost = earned(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0], HOME)
    assert earned(lambda seen: model.predict(seen, deterministic=True)[0], HOME) != cost.expected
    assert scored(model, HOME) == cost
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match="VecNormalize"):
        scored(tmp_path / "model.zip", HOME)
    envs.save(tmp_path / "model_vecnormalize.pkl")
    assert scored(tmp_path / "model.zip", HOME) == cost


def test_other_spaces_are_refused_and_lookalikes_are_not_mistaken():
    def wrapped():
        return SiteControl(gym.make("EVTransformer-v0", scenario=HOME))

    lookalike = wrapped()
    lookalike.observation_space = gym.spaces.Box(-8, 8, (25,), np.float32)
    for env in (
        lookalike,
        gym.wrappers.RescaleAction(wrapped(), np.float32(0), np.float32(1)),
        gym.wrappers.NormalizeObservation(wrapped()),
        VecFrameStack(SiteControl(make_sb3_env(HOME)), 2),
    ):
        with pytest.raises(InputError, match=r"SiteControl.*compare\(wrappers="):
            scored(trained(env), HOME)


def test_a_policy_of_another_library_is_reset_and_scored():
    class Counter:
        def reset(self):
            self.steps = 0

        def predict(self, observation):
            self.steps += 1
            return self.steps + int(observation[12] > 0), None

    counter = Counter()
    counter.reset()
    cost = earned(lambda seen: counter.predict(seen)[0], AWAY, discrete=True)
    assert scored(SiteControl.agent(counter, discrete=True), AWAY) == cost
