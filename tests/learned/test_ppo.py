import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import baselines
from baselines.registry import PACKAGED_MODEL
from evtx_bench import compare, summarize
from evtx_gym import InputError, load_scenario, make_sb3_env, rollout


@pytest.fixture
def busy():
    """An observation from S4's evening, as its site values and its slots."""
    env = gym.make("EVTransformer-v0", scenario="S4")
    env.reset(seed=0)
    for _ in range(24):
        seen = env.step(np.zeros(35))[0]
    return seen[:6], seen[6:].reshape(35, 6)


def test_slot_order_and_empty_slots_do_not_matter(busy):
    site, slots = busy
    slots[1] = slots[0]  # A tie.
    agent = baselines.make("ppo", "S4")
    actions = agent.predict(np.append(site, slots))[0]
    places = np.random.default_rng(0).permutation(90)[:35]
    wider = np.zeros((90, 6), np.float32)
    wider[places] = slots
    assert agent.predict(np.append(site, wider))[0][places] == pytest.approx(actions, abs=1e-4)
    assert len(np.unique(actions)) > 2


def test_log_probabilities_count_only_the_slots_that_want_energy(busy):
    site, slots = busy
    policy = PPO(baselines.SetPolicy, make_sb3_env(), n_steps=64).policy
    seen, wanting = torch.tensor(np.append(site, slots))[None], slots[:, 1] > 0
    means, actions = policy(seen, deterministic=True)[0], torch.rand(1, 35)
    expected = torch.distributions.Normal(means, 1.0).log_prob(actions)[0, wanting].sum()
    assert policy.evaluate_actions(seen, actions)[1].item() == pytest.approx(expected.item())


def test_stock_ppo_trains_saves_and_loads_the_set_policy(tmp_path):
    envs = make_sb3_env("S2", num_envs=8, reward="regret")
    model = PPO(baselines.SetPolicy, envs, n_steps=32, policy_kwargs={"width": 8}, seed=0)
    untrained = rollout(model, "S2").cost
    model.learn(512).save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    assert rollout(loaded, "S2").cost == rollout(model, "S2").cost != untrained


def test_the_packaged_model_beats_myopic_mpc():
    results = compare(["ppo", "mpc-myopic"], ["S3", "S4"], range(25), baselines=[])
    closed = summarize(results).pivot(index="scenario", columns="agent", values="gap_closed")
    assert (closed["ppo"] > 0.93).all()
    assert (closed["ppo"] > closed["mpc-myopic"]).all()
    assert sum(path.stat().st_size for path in PACKAGED_MODEL.iterdir()) < 500_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transformer": {"alpha": 3}}, "alpha is 3, not 2"),
        ({"transformer": {"rated_kw": 90}}, "rated_kw is 90, not 100"),
        ({"step_hours": 0.5}, "step_hours is 0.5, not 0.25"),
    ],
)
def test_it_says_when_a_scenario_is_unlike_its_training(changes, message):
    with pytest.warns(UserWarning, match=message):
        baselines.make("ppo", load_scenario("S3", **changes))


def test_a_model_folder_runs_no_pickle(tmp_path):
    class Touches:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    folder = shutil.copytree(PACKAGED_MODEL, tmp_path / "model")
    torch.save({"weights": Touches()}, folder / "weights.pt")
    with pytest.raises(InputError, match="more than tensors"):
        baselines.make(folder)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("change", "message"), [({"format": 2}, "Upgrade"), ({"width": 7}, "fit")])
def test_a_folder_that_does_not_fit_is_refused(tmp_path, change, message):
    card = shutil.copytree(PACKAGED_MODEL, tmp_path / "model") / "model.json"
    card.write_text(json.dumps(json.loads(card.read_text()) | change))
    with pytest.raises(InputError, match=message):
        baselines.make(card.parent)


def test_stock_ppo_learns_without_a_wrapper():
    few = {"count": 2, "penalty": 20}
    scenario = load_scenario("S3", step_hours=2, slots=2, evs=few | {"energy_kwh": 30})
    model = PPO("MlpPolicy", gym.make("EVTransformer-v0", scenario=scenario), n_steps=512, seed=0)

    def mean_cost():
        return np.mean([rollout(model, scenario, seed).cost for seed in range(10)])

    before = mean_cost()
    model.learn(4096)
    assert mean_cost() < 0.9 * before


def test_a_model_of_the_papers_problem_refuses_thermal_aging_and_names_the_way_back():
    site = {"name": "mine", "evs": {"count": 10}}
    with pytest.raises(InputError, match="aging: proxy"):
        baselines.make("ppo", site)
    proxy = load_scenario(site, aging="proxy")
    assert rollout(baselines.make("ppo", proxy), proxy).power_kw.any()
