from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import baselines
from evtx_bench import compare
from evtx_bench.scoring.parallel import Workers
from evtx_gym import InputError, load_scenario, make_sb3_env, rollout

pytestmark = pytest.mark.filterwarnings("ignore:.*runs pickle")
SHORT = load_scenario("S4", step_hours=2, evs={"penalty": 1, "critical_penalty": 4})
GRID = load_scenario("heat", step_hours=2)


def trained(envs, algorithm=PPO, callback=None, **options):
    brief = (
        {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 9}
    )
    small = {"policy_kwargs": {"net_arch": [8]}, "seed": 0}
    model = algorithm("MlpPolicy", envs, **small | brief | options).learn(8, callback)
    for name, weights in model.policy.named_parameters():
        if name == "action_net.weight":
            weights.data *= 100  # So that what it sees matters.
    return model


def score(agent, scenario=SHORT, **options):
    results = compare({"mine": agent}, [scenario], [0], baselines=[], **options)
    return results.set_index("agent")["cost"]["mine"]


def by_hand(model, scenario=SHORT, prepare=lambda seen: seen):
    env = gym.make("EVGrid-v0" if scenario.grid_features else "EVTransformer-v0", scenario=scenario)
    seen, cost, state = env.reset(seed=0)[0], 0.0, None
    for _ in range(scenario.steps):
        action, state = model.predict(prepare(seen), state, deterministic=True)
        seen, reward, *_ = env.step(action)
        cost -= reward
    return pytest.approx(cost)


@pytest.mark.parametrize(("algorithm", "scenario"), [(PPO, SHORT), (SAC, GRID)])
def test_vec_normalize_is_applied_or_the_model_is_refused(algorithm, scenario, tmp_path):
    envs, path = VecNormalize(make_sb3_env(scenario, 2)), tmp_path / "model.zip"
    model = trained(envs, algorithm)
    model.save(path)
    earned = by_hand(model, scenario, envs.normalize_obs)
    assert score(model, scenario) == earned != by_hand(model, scenario).expected
    assert rollout(model, scenario).cost == earned
    with pytest.raises(InputError, match="gives plain observations"):
        score(lambda seen: model.predict(seen, deterministic=True)[0], scenario)
    assert (
        score(lambda seen: model.predict(envs.normalize_obs(seen), None, None, True)[0], scenario)
        == earned
    )
    for bare in (path, algorithm.load(path)):
        with pytest.raises(InputError, match=r"mine: .*rescaled.*_vecnormalize.pkl"):
            score(bare, scenario)
    envs.save(tmp_path / "model_vecnormalize.pkl")
    assert score(path, scenario) == score(algorithm.load(path, envs), scenario) == earned


def test_statistics_are_found_under_the_usual_names_but_not_another_models(tmp_path):
    models = []
    for seed in (0, 1):
        envs = VecNormalize(make_sb3_env(SHORT, 2))
        saving = CheckpointCallback(8, tmp_path / "steps", f"run{seed}", save_vecnormalize=True)
        models.append(trained(envs, seed=seed, callback=saving))
        models[-1].save(tmp_path / f"{seed}.zip")
        envs.save(tmp_path / "vec_normalize.pkl")
    assert score(tmp_path / "1.zip") == score(models[1])
    with pytest.warns(UserWarning, match="with .*run0_vecnormalize_16_steps.pkl"):
        score(tmp_path / "steps/run0_16_steps.zip")
    with pytest.raises(InputError, match="may be another model's"):
        score(tmp_path / "0.zip")
    with pytest.raises(InputError, match="rescaled"):
        score(PPO.load(tmp_path / "0.zip", make_sb3_env(SHORT)))
    (tmp_path / "0_vecnormalize.pkl").write_text("damaged")
    with pytest.raises(InputError, match="does not hold the statistics"):
        score(tmp_path / "0.zip")


def test_normalised_rewards_need_no_statistics(tmp_path):
    model = trained(VecNormalize(make_sb3_env(SHORT), norm_obs=False))
    model.save(tmp_path / "model.zip")
    assert score(tmp_path / "model.zip") == score(model) == by_hand(model)


def test_a_set_policy_is_not_scored_under_vec_normalize():
    with pytest.raises(InputError, match="physical values"):
        score(PPO(baselines.SetPolicy, VecNormalize(make_sb3_env(SHORT)), n_steps=64))


def wrapped(wrapper, *arguments):
    return wrapper(gym.make("EVTransformer-v0", scenario=SHORT, split="train"), *arguments)


@pytest.mark.parametrize(
    ("make", "scenario", "message"),
    [
        (lambda: VecFrameStack(make_sb3_env(SHORT), 3), SHORT, "frame stacking, 3 deep"),
        (lambda: VecFrameStack(make_sb3_env(GRID), 2), GRID, "frame stacking, 2 deep"),
        (lambda: wrapped(gym.wrappers.FrameStackObservation, 4), SHORT, "stacking, 4 deep"),
        (lambda: wrapped(gym.wrappers.NormalizeObservation), SHORT, "rescaled"),
        (lambda: wrapped(gym.wrappers.RescaleAction, *np.float32([0, 1])), SHORT, "-1 to 1"),
        (lambda: make_sb3_env(SHORT), GRID, "needs EVGrid-v0"),
        (lambda: make_sb3_env(SHORT), load_scenario(SHORT, slots=50), "as many slots"),
    ],
)
def test_a_model_that_does_not_fit_is_told_why(make, scenario, message):
    model = trained(make())
    for play in (score, rollout):
        with pytest.raises(InputError, match=message):
            play(model, scenario)


@pytest.mark.parametrize(
    ("algorithm", "policy", "options"),
    [
        (sb3_contrib.TQC, "MlpPolicy", {"buffer_size": 1}),
        (sb3_contrib.CrossQ, "MlpPolicy", {"buffer_size": 1}),
        (sb3_contrib.RecurrentPPO, "MlpLstmPolicy", {}),
        (sb3_contrib.ARS, "MlpPolicy", {"zero_policy": False}),
        (PPO, "MlpPolicy", {"use_sde": True}),
        (SAC, "MlpPolicy", {"use_sde": True, "buffer_size": 1}),
    ],
)
def test_zips_of_any_algorithm_play_as_their_models(algorithm, policy, options, tmp_path):
    model = algorithm(policy, make_sb3_env(SHORT), policy_kwargs={"net_arch": [8]}, **options)
    model.save(tmp_path / "model.zip")
    assert score(tmp_path / "model.zip") == by_hand(model)


def test_a_model_with_open_logs_goes_to_other_processes(tmp_path, monkeypatch):
    def workers(jobs):  # Tasks are pickled as for processes, which would each load torch.
        return nullcontext(Workers({"backend": "sequential", "n_jobs": jobs}))

    monkeypatch.setattr("evtx_bench.scoring.comparison.workers", workers)
    model = trained(VecNormalize(make_sb3_env(SHORT)), tensorboard_log=tmp_path)

    def function(seen):
        return model.predict(model.get_vec_normalize_env().normalize_obs(seen))[0]

    agents = {"model": model, "function": function}
    here, there = (compare(agents, SHORT, [0], baselines=[], jobs=jobs) for jobs in (1, 2))
    assert there["cost"].tolist() == pytest.approx(here["cost"].tolist())
    assert model.get_env() is not None
    with (tmp_path / "log").open("w") as log, pytest.raises(InputError, match="cannot be sent"):
        score(lambda seen: log.flush(), jobs=2)
