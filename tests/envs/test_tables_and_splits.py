"""`observation="tables"` and `split="validation"` in every kind of env, and libraries on top."""

import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from evtx_gym import COLUMNS, InputError, load_scenario, make_sb3_env, rollout
from evtx_gym.envs.rollouts import Wrapped, rollouts
from evtx_gym.envs.single import EVGridEnv

SHORT = load_scenario("S1", name="short", step_hours=2)
ENVS = [("EVTransformer-v0", SHORT), ("EVGrid-v0", "solar")]


@pytest.mark.filterwarnings("error", "ignore:.*(unconventional|can open no window|image)")
@pytest.mark.parametrize(("env_id", "scenario"), ENVS)
def test_both_checkers_pass_with_tables(env_id, scenario):
    from stable_baselines3.common import env_checker

    env = gym.make(env_id, scenario=scenario, observation="tables", constraint="limits").unwrapped
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    copy = pickle.loads(pickle.dumps(env))
    assert data_equivalence(copy.reset(seed=1), env.reset(seed=1))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("env_id", "scenario"), ENVS)
def test_the_vector_env_equals_single_ones_across_resets(env_id, scenario, mode):
    options = {"scenario": scenario, "observation": "tables", "split": "validation"}
    native = gym.make_vec(env_id, 2, autoreset_mode=mode, **options)
    mode = {"autoreset_mode": native.autoreset_mode}
    looped = gym.make_vec(env_id, 2, "sync", vector_kwargs=mode, **options)
    assert data_equivalence(native.reset(seed=3), looped.reset(seed=3), exact=True)
    native.action_space.seed(0)
    for _ in range(native.get_attr("scenario")[0].steps + 3):
        action = native.action_space.sample()
        assert data_equivalence(native.step(action), looped.step(action), exact=True)
    assert native.get_attr("episode_seed") == looped.get_attr("episode_seed")


def test_validation_has_dates_of_its_own_in_every_env(tmp_path):
    starts = np.datetime64("2024-03-01T18:00") + np.arange(40) * np.timedelta64(1, "D")
    rows = [f"{start},{start + np.timedelta64(9, 'h')},12" for start in starts]
    (tmp_path / "cars.csv").write_text("\n".join(["Start,End,Energy kWh", *rows]))
    site, days = load_scenario({"evs": {"file": str(tmp_path / "cars.csv")}}), {}
    for split in (None, "train", "validation"):
        envs = gym.make_vec("EVGrid-v0", 100, scenario=site, split=split)
        envs.reset(seed=0)
        days[split] = set(envs.get_attr("day"))
    envs.reset()
    assert set(envs.get_attr("day")) == days["validation"]
    assert len(set.union(*days.values())) == sum(map(len, days.values()))

    env = gym.make("EVGrid-v0", scenario=site, split="validation").unwrapped
    env.reset(seed=1)
    sb3 = make_sb3_env(site, 2, split="validation")
    sb3.reset()
    assert sb3.get_attr("episode_seed")[1] == env.episode_seed
    env.reset(options={"day": min(days["validation"])})
    for split, other in (("train", "validation"), ("validation", "train"), ("validation", None)):
        with pytest.raises(InputError, match="held out"):
            gym.make("EVGrid-v0", scenario=site, split=split).reset(
                options={"day": min(days[other])}
            )


class ByMask:
    """Full power wherever the mask is set, read from tables."""

    observation = "tables"

    def predict(self, tables):
        return 2.0 * tables["mask"] - 1


@pytest.mark.parametrize("scenario", [SHORT, "feeder"])
def test_an_agent_that_asks_for_tables_gets_them(scenario):
    slots, batched = load_scenario(scenario).slots, ByMask()
    batched.takes_batches = True
    expected = rollout(lambda _: np.ones(slots), scenario, 1).power_kw
    for agent in (ByMask(), batched, Wrapped(ByMask(), [gym.wrappers.RecordEpisodeStatistics])):
        assert rollouts(agent, scenario, [0, 1])[1].power_kw == pytest.approx(expected)


def test_an_sb3_model_is_known_by_its_space():
    from stable_baselines3 import PPO

    envs = make_sb3_env(SHORT, 2, observation="tables")
    model = PPO("MultiInputPolicy", envs, n_steps=16, batch_size=32, n_epochs=1, seed=0).learn(32)
    env = gym.make("EVTransformer-v0", scenario=SHORT, observation="tables")
    tables, total = env.reset(seed=0)[0], 0.0
    for _ in range(SHORT.steps):
        tables, reward, *_ = env.step(model.predict(tables, deterministic=True)[0])
        total += reward
    assert rollout(model, SHORT).cost == pytest.approx(-total, rel=1e-4)
    with pytest.raises(InputError, match="slots, nodes and features"):
        rollout(model, "feeder")


def test_mo_gymnasiums_linear_reward_weighs_the_vector():
    from mo_gymnasium.wrappers import LinearReward

    env = LinearReward(
        gym.make("EVGrid-v0", scenario="tariff", reward="vector"), np.array([1, 3, 0])
    )
    env.reset(seed=0)
    total = sum(env.step(np.full(env.action_space.shape, -0.8))[1] for _ in range(96))
    trace = rollout(lambda _: np.full(env.action_space.shape, -0.8), "tariff")
    assert total == pytest.approx(-trace.aging_cost - 3 * trace.unmet_cost)


def test_numpy_to_torch_takes_tables_and_costs():
    import torch

    options = {"scenario": "v2g", "observation": "tables", "constraint": "life", "full_info": True}
    single = gym.wrappers.NumpyToTorch(gym.make("EVGrid-v0", **options))
    many = gym.wrappers.vector.NumpyToTorch(gym.make_vec("EVGrid-v0", 2, **options))
    outcomes = []
    for env in (single, many):
        env.reset(seed=0)
        outcomes.append(env.step(torch.ones(env.action_space.shape)))
    (tables, *_, info), (batch, *_, infos) = outcomes
    assert all(torch.equal(tables[key], batch[key][0]) for key in tables)
    assert 0 < float(info["cost"]) == float(infos["cost"][0])


def test_the_envs_docstring_explains_every_column():
    explained = EVGridEnv.__doc__
    for name in (name for names in COLUMNS.values() for name in names):
        assert f"`{re.sub(r'_[0-9]+h$', '_1h', name)}`" in explained
