import importlib
import json
import multiprocessing
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import baselines
from evtx_bench import compare
from evtx_gym import load_scenario
from evtx_gym.scenarios.loading import BUILT_IN

ROOT = Path(__file__).parents[2]
SITE = ROOT / "tests/format-1/site.yaml"


def example(name, **arguments):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")["main"](**arguments)


@pytest.mark.parametrize(
    "make",
    [
        *(lambda name=name: load_scenario(name) for name in BUILT_IN),
        lambda: SITE,
        lambda: load_scenario(SITE, aging="thermal", price={"00:00": 0.1, "16:00": 0.3}),
        lambda: {"base": "S3", "evs": {"count": np.int64(5)}},
        lambda: load_scenario("S3").episode(1),
        lambda: load_scenario(load_scenario("district").episode(1), like="district", name="day"),
    ],
)
def test_a_spec_makes_the_same_env_from_json(make):
    env = gym.make("EVGrid-v0", scenario=make())
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario.name == env.unwrapped.scenario.name
    assert again.observation_space == env.observation_space
    assert np.array_equal(again.reset(seed=3)[0], env.reset(seed=3)[0])
    assert again.unwrapped.episode == env.unwrapped.episode
    assert json.loads(again.spec.to_json()) == json.loads(env.spec.to_json())


def test_compare_takes_scenarios_as_dicts():
    small = {"base": "S1", "name": "small", "evs": {"count": 3}}
    for scenarios in (small, [small]):
        assert compare([], scenarios, [0], baselines=[])["scenario"].tolist() == ["small"]


@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_the_minari_example_stores_infos_and_replays(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = example("minari_dataset", episodes=1)
    day, env = dataset[0], dataset.recover_environment()
    env.reset(seed=0)
    assert env.unwrapped.episode_seed >= 2**32
    steps = [env.step(action) for action in day.actions]
    assert [step[1] for step in steps] == day.rewards.tolist()
    assert [0, *(step[4]["load_kw"] for step in steps)] == day.infos["load_kw"].tolist()


def test_the_pettingzoo_example():
    total, last = example("pettingzoo_team")
    assert -total == pytest.approx(last["episode_cost"])


@pytest.mark.parametrize("name", ["EVTransformer-v0", "EVGrid-v0"])
def test_what_skrl_looks_for(name):
    envs = gym.make_vec(name, 2)
    assert gym.Env in type(gym.make(name).unwrapped).__bases__
    assert gym.vector.VectorEnv in type(envs).__bases__
    assert envs.call("render") == baselines.SiteControl(envs).call("render") == (None, None)


@pytest.fixture
def torchrl():
    method = multiprocessing.get_start_method(allow_none=True)
    yield importlib.import_module("torchrl.envs")
    multiprocessing.set_start_method(method, force=True)  # Importing it changes the method.


@pytest.mark.parametrize("name", ["EVTransformer-v0", "EVGrid-v0"])
def test_torchrl_reads_infos_of_single_and_vector_envs(name, torchrl):
    short = {"base": "S1", "step_hours": 6, "evs": {"penalty": 1}}
    wrap = torchrl.GymWrapper
    single = wrap(gym.make(name, scenario=short, full_info=True)).auto_register_info_dict()
    vector = wrap(gym.make_vec(name, 2, scenario=short, autoreset_mode="SameStep"))
    for env in (single, vector):
        played = env.rollout(5, break_when_any_done=False)["next"]
        assert (played["load_kw"][..., :3] > 0).all()
        assert played["done"].any()


@pytest.mark.usefixtures("torchrl")
def test_the_torchrl_example_scores_the_policy_that_it_trains():
    before, after = (example("torchrl_ppo", updates=n, num_envs=4, test_days=1) for n in (0, 1))
    assert before["agent"].tolist() == after["agent"].tolist()
    assert (before["cost"] != after["cost"]).tolist() == [True, False]  # The second is urgency.
