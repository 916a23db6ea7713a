"""The built-in tasks keep their seeded episodes, spaces and dynamics, to rounding.

Release 0.3.0 wrote `tasks.npz` by running this file. Never write it again with a later one.
"""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import evtx_gym

STORED = Path(__file__).parents[1] / "format-1/0.3.0/tasks.npz"
PAPER = ("S1", "S2", "S3", "S4")
GRID = ("heat", "drivers", "tariff", "feeder", "district", "v2g", "solar", "hub", "village")
TASKS = [("EVTransformer-v0", name) for name in PAPER] + [("EVGrid-v0", n) for n in ("S3", *GRID)]
SEEDS = (0, 7, 2**32 + 5)
SHARED = ("base_load_kw", "arrival", "departure", "energy_kwh", "max_kw", "penalty", "critical")
OF_A_GRID = ("node", "min_kw", "stated_departure", "stated_energy_kwh", "price_per_kwh")


def summary(table):
    """Two weighted means of each row. They move if any value changes, or changes its place."""
    table = np.atleast_2d(np.asarray(table, float))
    weights = 1.5 + np.cos(np.arange(table.shape[1]))
    return np.stack([np.arcsinh(table) @ weights, np.arcsinh(abs(table)) @ weights[::-1]])


def play(env, seed):
    observations, rewards, infos = [env.reset(seed=seed)[0]], [], []
    for step in range(env.unwrapped.scenario.steps):
        action = (np.arange(env.action_space.shape[0]) * 7 + step * 3) % 11 / 4 - 1.25
        observation, reward, _, _, info = env.step(action.astype(np.float32))
        observations.append(observation)
        rewards.append(reward)
        infos.append([info[key] for key in sorted(info)])
    return np.array(observations), rewards, infos


def record(env_id, name):
    env = gym.make(env_id, scenario=name)
    spaces = (env.observation_space, env.action_space)
    found = {"spaces": np.concatenate([end for space in spaces for end in (space.low, space.high)])}
    for seed in SEEDS:
        episode = evtx_gym.load_scenario(name).episode(seed)
        for key in ("ambient_c", *SHARED, *(OF_A_GRID if name in GRID else ())):
            found[f"{seed} {key}"] = summary(getattr(episode, key))
        observations, rewards, infos = play(env, seed)
        found[f"{seed} observations"] = summary(observations)
        found[f"{seed} rewards"], found[f"{seed} infos"] = np.array(rewards), summary(infos)
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("env_id", "name"), TASKS)
def test_a_task_is_what_it_was(env_id, name):
    with np.load(STORED) as stored:
        for key, values in record(env_id, name).items():
            released = stored[f"{env_id} {name} {key}"]
            np.testing.assert_allclose(values, released, rtol=1e-5, atol=1e-5, err_msg=key)


if __name__ == "__main__":
    everything = {
        f"{env_id} {name} {key}": values.astype(np.float32)
        for env_id, name in TASKS
        for key, values in record(env_id, name).items()
    }
    np.savez_compressed(STORED, **everything)
