import pickle
from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import baselines
from evtx_bench import compare
from evtx_bench.scoring.parallel import Workers
from evtx_bench.scoring.sb3_zips import load_zip
from evtx_gym import InputError, load_scenario, make_sb3_env, rollout

SHORT = load_scenario("S4", step_hours=2, evs={"penalty": 1, "critical_penalty": 4})
GRID = load_scenario("heat", step_hours=2)
BATTERIES = load_scenario(GRID, evs={"battery": {"capacity_kwh": 80, "discharge_kw": 7}})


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
    files = load_zip(str(tmp_path / "steps/run0_16_steps.zip"))[1]
    assert files[1].name == "run0_vecnormalize_16_steps.pkl"
    with pytest.raises(InputError, match="may be another model's"):
        score(tmp_path / "0.zip")
    with pytest.raises(InputError, match=r"under VecNormalize.*loaded with an env"):
        score(PPO.load(tmp_path / "0.zip", make_sb3_env(SHORT)))
    (tmp_path / "0_vecnormalize.pkl").write_text("damaged")
    with pytest.raises(InputError, match="does not hold the statistics"):
        score(tmp_path / "0.zip")


def test_a_model_of_rescaled_tables_needs_its_statistics(tmp_path):
    envs = VecNormalize(make_sb3_env(GRID, 2, observation="tables"), norm_obs_keys=["site", "evs"])
    model = PPO("MultiInputPolicy", envs, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    model.save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match="rescaled"):
        score(path, GRID)
    envs.save(tmp_path / "model_vecnormalize.pkl")
    assert score(path, GRID) == pytest.approx(score(model, GRID))


def test_normalised_rewards_need_no_statistics(tmp_path):
    model = trained(VecNormalize(make_sb3_env(SHORT), norm_obs=False))
    model.save(tmp_path / "model.zip")
    assert score(tmp_path / "model.zip") == score(model) == by_hand(model)
    with pytest.raises(InputError, match="as with norm_obs=False, name its zip"):
        score(PPO.load(tmp_path / "model.zip", make_sb3_env(SHORT)))


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_statistics_that_cannot_be_the_trainings_are_refused(algorithm, tmp_path):
    def fresh(resets=0, **options):
        envs = VecNormalize(make_sb3_env(SHORT), **options)
        for _ in range(resets):
            envs.reset()
        return envs

    path = tmp_path / "model.zip"
    trained(fresh(), algorithm).save(path)
    for envs in (fresh(), fresh(resets=2), fresh(training=False)):
        with pytest.raises(InputError, match=r"8 steps, but .* have seen [02] observations"):
            score(algorithm.load(path, envs))
    fresh().save(tmp_path / "model_vecnormalize.pkl")
    with pytest.raises(InputError, match="have seen 0"):
        score(path)
    # SB3 has kept too little to be sure of these.
    for envs in (fresh(norm_obs=False), *[make_sb3_env(SHORT)] * (algorithm is SAC)):
        with pytest.warns(UserWarning, match="scores wrongly here"):
            score(algorithm.load(path, envs))


def test_a_model_of_plain_observations_is_not_rescaled(tmp_path):
    trained(make_sb3_env(SHORT)).save(tmp_path / "model.zip")
    others = trained(VecNormalize(make_sb3_env(SHORT))).get_env()
    with pytest.raises(InputError, match="trained on plain"):
        score(PPO.load(tmp_path / "model.zip", others))


def test_a_set_policy_is_not_scored_under_vec_normalize():
    with pytest.raises(InputError, match="physical values"):
        score(PPO(baselines.SetPolicy, VecNormalize(make_sb3_env(SHORT)), n_steps=64))


def stack(envs):
    return VecFrameStack(envs, 3)


def stack_frames(env):
    return gym.wrappers.FrameStackObservation(env, 3)


def halve_actions(env):
    return gym.wrappers.RescaleAction(env, np.float32(-0.5), np.float32(0.5))


def single():
    return gym.make("EVTransformer-v0", scenario=SHORT)


def by_sb3(model, envs):
    envs.seed(0)
    return pytest.approx(-evaluate_policy(model, envs, 1, warn=False)[0], rel=1e-5)


@pytest.mark.parametrize(
    "wrappers",
    [
        lambda env: stack(DummyVecEnv([lambda: env])),
        lambda env: DummyVecEnv([lambda: halve_actions(stack_frames(env))]),
        lambda env: stack(DummyVecEnv([lambda: baselines.SiteControl(env)])),
    ],
)
def test_a_model_scores_under_its_wrappers_what_sb3_gives_it(wrappers, tmp_path):
    model = trained(wrappers(single()))
    model.save(tmp_path / "model.zip")
    earned = by_sb3(model, wrappers(single()))
    assert score(model, wrappers=wrappers) == earned
    assert score(tmp_path / "model.zip", wrappers={"mine": [wrappers]}) == earned


def test_wrappers_of_any_kind_can_be_listed_and_keep_their_statistics(tmp_path):
    def normalize(envs):
        return VecNormalize.load(tmp_path / "statistics.pkl", envs)

    inside = VecNormalize(DummyVecEnv([lambda: halve_actions(single())]), norm_reward=False)
    model = trained(stack(inside))
    inside.save(tmp_path / "statistics.pkl")
    inside.training = False
    assert score(model, wrappers=[halve_actions, normalize, stack]) == by_sb3(model, model.env)
    outside = VecNormalize(stack(DummyVecEnv([single])), norm_reward=False)
    other = trained(outside)
    outside.training = False
    assert score(other, wrappers=stack) == by_sb3(other, outside)
    for wrappers, message in [
        ([halve_actions, stack], "lay below another wrapper"),
        ([halve_actions, VecNormalize, stack], "has no statistics"),
        ([halve_actions, normalize], "Give all the wrappers"),
        ([lambda env: gym.wrappers.TimeLimit(env, 3), normalize, stack], "ended the episode"),
        ([stack, lambda envs: None], "must return"),
        ([stack, stack_frames], "cannot wrap"),
        ([inside], "must be a function"),
        ({"yours": stack}, "not among the agents"),
    ]:
        with pytest.raises(InputError, match=message):
            score(model, wrappers=wrappers)


def test_a_function_plays_under_a_vector_wrapper():
    def flipped(envs):
        return gym.wrappers.vector.TransformAction(envs, np.negative)

    assert score(lambda _: -np.ones(35), wrappers=flipped) == pytest.approx(score("proportional"))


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
        (lambda: make_sb3_env(GRID), BATTERIES, "has batteries"),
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


class Touch:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_loading_a_zip_or_its_statistics_runs_no_code(tmp_path):
    path, marker = tmp_path / "model.zip", tmp_path / "ran"
    layers = {"net_arch": [8], "activation_fn": torch.nn.ELU, "optimizer_class": torch.optim.AdamW}
    model = trained(make_sb3_env(SHORT), policy_kwargs=layers, learning_rate=lambda left: left / 99)
    model.action_space.sample()  # Now it holds a random generator.
    model.extra = Touch(marker)
    model.save(path)
    assert score(path) == by_hand(model)

    model.policy_kwargs["extra"] = Touch(marker)
    model.save(path)
    with pytest.raises(InputError, match="would run code"):
        score(path)

    trained(VecNormalize(make_sb3_env(SHORT))).save(path)
    (tmp_path / "model_vecnormalize.pkl").write_bytes(pickle.dumps(Touch(marker)))
    with pytest.raises(InputError, match="would run code"):
        score(path)
    assert not marker.exists()


def test_a_zip_with_its_own_layers_plays_once_it_is_trusted(tmp_path):
    class Wave(torch.nn.Module):
        def forward(self, values):
            return values.sin()

    model = trained(make_sb3_env(SHORT), policy_kwargs={"net_arch": [8], "activation_fn": Wave})
    model.save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match="name it as trusted:"):
        score(path)
    assert score(f"trusted:{path}") == by_hand(model)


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
