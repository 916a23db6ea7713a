import pickle

import gymnasium as gym
import numpy as np
import pytest
from grids import play
from gymnasium.vector import AutoresetMode

from evtx_gym import InputError, decode_observation, load_scenario, make_sb3_env

SHORT = load_scenario("S4", step_hours=2)
ENVS = 4


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        assert_same([ours[key] for key in theirs], list(theirs.values()))
    elif isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) == "O":
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"reward": "regret"}, {"id": "EVGrid-v0", "split": "train", "full_info": True}],
    ids=["cost", "regret", "full"],
)
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_it_matches_a_loop_of_single_envs(mode, options):
    shared = {"id": "EVTransformer-v0", "num_envs": ENVS, "scenario": SHORT, **options}
    native = gym.make_vec(**shared, autoreset_mode=mode)
    loop = gym.make_vec(**shared, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode})
    assert native.metadata["autoreset_mode"] is mode

    def reset(seed=None, mask=None):
        results = [
            envs.reset(seed=seed, options=None if mask is None else {"reset_mask": mask})
            for envs in (native, loop)
        ]
        assert_same(*results)
        for name in ("episode_seed", "day", "action_mask", "render"):
            assert_same(native.call(name), loop.call(name))
        assert native.np_random_seed == loop.np_random_seed

    reset(seed=7)
    random = np.random.default_rng(0)
    # Long enough to use up a block of seeds drawn ahead.
    for step in range(50 if "full_info" in options else 480):
        actions = random.uniform(-1, 1, (ENVS, 35)).astype(np.float32)
        result = native.step(actions)
        assert_same(result, loop.step(actions))
        if mode is AutoresetMode.DISABLED and result[2].any():
            reset(mask=result[2])
        if step in (5, 11, 30):
            reset([9, None, 2**40, None] if step == 30 else None, np.arange(ENVS) % 3 == step % 3)


@pytest.mark.parametrize("reward", ["cost", "regret"])
def test_batteries_sun_meters_and_phases_play_alike_in_every_kind_of_env(reward):
    scenarios = [load_scenario(name, step_hours=2) for name in ("v2g", "solar", "village", "heat")]
    envs, random = make_sb3_env(scenarios, 4, reward, full_info=True), np.random.default_rng(0)
    native = gym.make_vec("EVGrid-v0", 4, scenario=scenarios, reward=reward)
    seen = envs.reset()
    seeds = envs.get_attr("episode_seed")
    assert_same(native.reset(seed=seeds)[0], seen)
    actions, returns = random.uniform(-1, 1, (12, *native.action_space.shape)), 0
    for action in actions:
        seen, rewards, *_ = native.step(action)
        _, same_rewards, _, infos = envs.step(action)
        assert seen in native.observation_space
        assert same_rewards == pytest.approx(rewards)
        returns += rewards
    for row, (scenario, info) in enumerate(zip(scenarios, infos, strict=True)):
        alone = play(scenario, actions[:, row], reward, seed=seeds[row])
        assert alone[2].sum() == pytest.approx(returns[row])
        assert reward == "regret" or info["episode_cost"] == pytest.approx(-returns[row])


def test_skipping_idle_steps_skips_none_in_which_a_battery_could_give():
    for name in ("v2g", "solar"):
        scenario, played = load_scenario(name, step_hours=2), []
        for skip_idle in (False, True):
            envs, ended = make_sb3_env(scenario, skip_idle=skip_idle, split="validation"), [False]
            seen = envs.reset()
            while not ended[0]:  # It fills up, and gives late at night.
                is_late = decode_observation(seen[0]).clock_hour < 3
                seen, _, ended, infos = envs.step(np.full((1, scenario.slots), 1.0 - 2 * is_late))
            played.append(infos[0]["episode"]["r"])
        assert played[0] == pytest.approx(played[1])


def test_attributes_can_be_set_unless_that_would_do_nothing():
    envs = gym.make_vec("EVTransformer-v0", 2, scenario=SHORT)
    for values, expected in (([1, 2], (1, 2)), ("all", ("all", "all"))):
        envs.set_attr("level", values)
        assert envs.get_attr("level") == expected
    for name, values in (("scenario", "S1"), ("action_space", None), ("level", [1, 2, 3])):
        with pytest.raises(InputError):
            envs.set_attr(name, values)


def test_the_seeds_that_unseeded_envs_report_repeat_their_episodes():
    envs, twins = (gym.make_vec("EVGrid-v0", 2, scenario=SHORT, split="train") for _ in range(2))
    twins.reset(seed=envs.np_random_seed)
    envs.reset()
    assert envs.get_attr("episode_seed") == twins.get_attr("episode_seed")


def test_episode_statistics_survive_a_masked_reset():
    envs = gym.make_vec("EVTransformer-v0", 2, scenario=SHORT, autoreset_mode="Disabled")
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    envs.step(np.ones((2, 35)))
    envs.reset(options={"reset_mask": np.array([False, True])})
    for _ in range(11):
        *_, terminated, _, info = envs.step(np.ones((2, 35)))
    assert terminated.tolist() == [True, False]
    assert info["episode"]["l"][0] == 12
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.ones((2, 35)))


def test_a_pickled_copy_goes_on_with_the_same_episodes():
    envs, actions = gym.make_vec("EVTransformer-v0", 2, scenario=SHORT), np.zeros((2, 35))
    envs.reset()
    envs.step(actions)
    twins = pickle.loads(pickle.dumps(envs))
    for _ in range(500):
        assert_same(envs.step(actions), twins.step(actions))


def test_one_bad_action_leaves_every_env_as_it_was():
    envs, twins = (gym.make_vec("EVTransformer-v0", 2, scenario=SHORT) for _ in range(2))
    envs.reset(seed=0)
    twins.reset(seed=0)
    with pytest.raises(InputError):
        envs.step([[1.0] * 35, [np.nan] * 35])
    assert_same(envs.step(np.ones((2, 35))), twins.step(np.ones((2, 35))))


@pytest.mark.parametrize("count", [0, 10**12, 2.5])
def test_an_impossible_number_of_envs_is_refused(count):
    with pytest.raises(InputError, match="num_envs"):
        gym.make_vec("EVTransformer-v0", count)


def first_episode(envs):
    envs.seed(0)
    envs.reset()
    total, steps, done = 0.0, 0, [False]
    while not done[0]:
        seen, rewards, done, infos = envs.step(np.zeros((2, 35), np.float32))
        total, steps = total + rewards[0], steps + 1
    return total, steps, seen[0], infos[0]


@pytest.mark.parametrize("reward", ["cost", "regret"])
def test_the_sb3_adapter_plays_the_training_episode_of_a_single_env(reward):
    env = gym.make("EVTransformer-v0", reward=reward)
    env.reset(seed=make_sb3_env().seed(0)[0])
    env.reset()
    results = [env.step(np.zeros(35)) for _ in range(96)]

    total, steps, seen, info = first_episode(make_sb3_env("S3", 2, reward))
    assert (total, steps) == (pytest.approx(sum(result[1] for result in results), rel=1e-5), 96)
    assert np.array_equal(info["terminal_observation"], results[-1][0])
    assert info["load_kw"] == results[-1][4]["load_kw"]
    assert np.array_equal(seen, env.reset()[0])

    skipping_total, skipping_steps, _, _ = first_episode(make_sb3_env("S3", 2, reward, True))
    assert skipping_total == pytest.approx(total, rel=1e-5)
    assert skipping_steps < 45
