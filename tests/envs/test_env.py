import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import evtx_gym
from evtx_gym import load_scenario

FULL = np.ones(35, np.float32)


def make(**arguments):
    return gym.make("EVTransformer-v0", **arguments)


def after(steps, **arguments):
    env = make(**arguments)
    env.reset(seed=3)
    for _ in range(steps):
        env.step(FULL)
    return env


@pytest.mark.parametrize("reward", ["cost", "regret"])
def test_both_checkers_pass_without_warnings(reward):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings(action="error"):
        check_env(make(reward=reward).unwrapped)
        sb3_check_env(make(reward=reward))


@pytest.mark.parametrize(
    "bad", [FULL * np.nan, FULL * np.inf, FULL[1:], FULL[None], 1.0, "go", FULL * 1j, [None] * 35]
)
def test_a_bad_action_raises_and_changes_nothing(bad):
    env, twin = after(20), after(20)
    with pytest.raises(evtx_gym.InputError, match="action"):
        env.step(bad)
    assert np.array_equal(env.step(FULL)[0], twin.step(FULL)[0])


def test_the_action_is_not_written_to_and_may_be_any_array():
    strided = np.full(70, 5.0)[::2]
    strided.flags.writeable = False
    rewards = {after(20).step(action)[1] for action in (FULL, strided, [1] * 35, FULL.astype("f2"))}
    assert len(rewards) == 1
    assert (strided == 5).all()


def test_stepping_past_the_end_raises():
    with pytest.raises(gym.error.ResetNeeded):
        after(96).step(FULL)


def test_unseeded_resets_play_training_episodes_that_follow_from_the_last_seed():
    env = make().unwrapped
    env.reset(seed=5)
    assert env.episode == load_scenario("S3").episode(5)
    env.reset()
    drawn = int(np.random.PCG64(5).random_raw()) >> 1 | 2**32
    assert env.episode == load_scenario("S3").episode(drawn)


def test_too_few_slots_is_an_error_that_says_how_many_are_needed():
    crowd = load_scenario("S3", slots=5, evs={"count": 9, "arrival": "15:00"})
    with pytest.raises(ValueError, match="needs 9 slots"):
        make(scenario=crowd).reset(seed=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_goes_on_by_itself(clone):
    env = after(25, reward="regret", render_mode="rgb_array")
    env.render()
    twin = clone(env)
    assert np.array_equal(env.render(), twin.render())
    ours = [env.step(FULL / 2)[1] for _ in range(71)]
    assert [twin.step(FULL / 2)[1] for _ in range(71)] == ours
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_it_runs_in_other_processes(context):
    after(1)  # The kernels are live in the parent when it forks.
    arguments = {"vectorization_mode": "async", "vector_kwargs": {"context": context}}
    envs = gym.make_vec("EVTransformer-v0", 2, **arguments)
    native = gym.make_vec("EVTransformer-v0", 2)
    assert np.array_equal(envs.reset(seed=1)[0], native.reset(seed=1)[0])
    for _ in range(100):
        assert np.array_equal(envs.step([FULL, FULL])[0], native.step([FULL, FULL])[0])
    envs.close()


def test_a_first_step_loads_no_heavy_library():
    program = (
        "import sys, gymnasium as gym; env = gym.make('evtx_gym:EVTransformer-v0'); env.reset();"
        "env.step(env.action_space.sample()); from baselines import make;"
        "print(sorted({'torch', 'pyomo', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


def test_text_shows_the_connected_evs():
    env = after(24, scenario="S4", render_mode="ansi")
    day, text = env.unwrapped.episode, env.render()
    connected = (day.arrival <= 23) & (day.departure >= 23)
    assert text.startswith("S4  17:45")
    assert text.count("kWh left") == connected.sum()
    assert text.count("critical") == day.critical[connected].sum() > 0


def test_record_video_writes_a_film(tmp_path):
    short = load_scenario("S3", step_hours=2)
    env = gym.wrappers.RecordVideo(make(scenario=short, render_mode="rgb_array"), tmp_path / "film")
    env.reset(seed=0)
    for _ in range(12):
        env.step(FULL)
    first, *_, last = env.recorded_frames
    env.close()
    assert first.shape == (480, 640, 3)
    assert not np.array_equal(first, last)
    assert next(tmp_path.glob("film/*.mp4")).stat().st_size > 1000
