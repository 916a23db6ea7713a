import datetime
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import baselines
from evtx_gym import InputError, decode_observation, load_scenario, make_sb3_env, rollout

IDS = ["EVTransformer-v0", "EVGrid-v0"]
SHORT = load_scenario("S4", step_hours=2, evs={"penalty": 1, "critical_penalty": 4})


@pytest.fixture(scope="module")
def site():
    return load_scenario(Path(__file__).parents[1] / "format-1/site.yaml", aging="proxy")


@pytest.mark.parametrize("name", IDS)
def test_no_seed_reaches_a_benchmark_day_under_the_training_split(name, site):
    held_out = {site.day(seed) for seed in range(100)}
    env = gym.make(name, scenario=site, split="train").unwrapped
    envs = gym.make_vec(name, 40, scenario=site, split="train")
    envs.reset(seed=0)
    assert min(envs.get_attr("episode_seed")) >= 2**32
    assert not held_out & set(envs.get_attr("day"))
    for seed in (0, 39):
        env.reset(seed=seed)
        assert env.episode_seed == envs.get_attr("episode_seed")[seed]


def test_an_unknown_split_is_refused():
    for make in (lambda **kw: gym.make(IDS[0], **kw), make_sb3_env):
        with pytest.raises(InputError, match="Did you mean 'train'"):
            make(split="training")


@pytest.mark.parametrize("name", IDS)
def test_a_reset_plays_a_recorded_date(name, site):
    env = gym.make(name, scenario=site).unwrapped
    training, held_out = site.day(2**40), site.day(3)
    date = datetime.date.fromisoformat(training)
    for day in (held_out, training, date, np.datetime64(date), pd.Timestamp(date)):
        env.reset(seed=1, options={"day": day})
        assert env.day == site.day(env.episode_seed) == str(day)[:10]

    envs = gym.make_vec(name, 3, scenario=site)
    envs.reset(seed=0, options={"day": [training, None, held_out]})
    assert envs.get_attr("day") == (training, site.day(1), held_out)
    envs = make_sb3_env(site, 2)
    envs.set_options({"day": training})
    envs.reset()
    assert envs.get_attr("day") == [training] * 2


def test_a_date_that_cannot_be_played_is_refused(site):
    for options, day, message in [
        ({"scenario": site}, "1999-01-01", "The nearest is 20"),
        ({"scenario": site}, "03/04/2024", "must be a date"),
        ({"scenario": site, "split": "train"}, site.day(0), "held out"),
        ({}, "2024-03-01", "no recorded dates"),
    ]:
        for env in (gym.make(IDS[0], **options), gym.make_vec(IDS[0], 2, **options)):
            with pytest.raises(InputError, match=message):
                env.reset(options={"day": day})


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_reset_option_warns(make):
    with pytest.warns(UserWarning, match="ignores the option 'date'"):
        make(IDS[0]).reset(options={"date": "2024-03-01"})


@pytest.mark.parametrize(("name", "scenario"), [(IDS[0], "S3"), (IDS[1], "district")])
def test_full_info_holds_the_mask_the_seed_and_the_metrics_of_a_rollout(name, scenario):
    env = gym.make(name, scenario=scenario, full_info=True).unwrapped
    agent = baselines.make("urgency", scenario)
    seen, first = env.reset()
    assert env.last_trace is None
    info, ended, full = first, False, 0
    while not ended:
        assert info["episode_cost"] == 0
        seen, _, ended, _, info = env.step(agent.predict(seen)[0])
        slots = decode_observation(seen)
        assert np.array_equal(info["action_mask"], slots.energy_left_kwh > 0)
        assert np.array_equal(info["action_mask"], env.action_mask())
        full += (slots.connected & ~info["action_mask"]).sum()
    assert full > 0
    assert info.keys() == first.keys()
    expected = rollout(agent, scenario, int(info["episode_seed"]))
    assert info["episode_cost"] == pytest.approx(expected.cost)
    assert info["episode_life_lost_hours"] == pytest.approx(expected.heat.life_lost_hours)
    env.reset()
    assert env.last_trace.power_kw == pytest.approx(expected.power_kw, abs=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IDS)
def test_the_options_pass_the_env_checker(name):
    env = gym.make(name, scenario=SHORT, split="train", full_info=True)
    check_env(env.unwrapped, skip_render_check=True)


def test_facts_that_are_not_there_say_why():
    env = gym.make(IDS[0]).unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        _ = env.episode_seed
    with pytest.raises(InputError, match="full_info=True"):
        _ = env.last_trace


def code_on_the_page(word):
    page = (Path(__file__).parents[2] / "docs/libraries.md").read_text("utf-8")
    names = {}
    exec(next(c for c in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if word in c), names)
    return names


def test_the_recipe_for_wrappers_scores_the_model():
    assert code_on_the_page("wrappers=")["results"].query("agent == 'mine'")["regret"].min() > 0
