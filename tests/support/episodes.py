"""Episodes for tests: by hand, and at random."""

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

from evtx_gym import Episode, Transformer


def episode(**changes):
    """Three one-hour steps on a 10 kW transformer, with one EV that wants 4 kWh."""
    fields = {
        "transformer": Transformer(rated_kw=10, max_kw=12, alpha=2),
        "step_hours": 1.0,
        "base_load_kw": [5, 5, 5],
        "arrival": [0],
        "departure": [2],
        "energy_kwh": 4,
        "max_kw": 4,
        "penalty": 2,
    }
    return Episode(**fields | changes)


@st.composite
def episodes(draw):
    """Round values make ties; base load runs from reverse flow to past the limit."""

    def numbers(size, low, high, round_values):
        element = st.sampled_from(round_values) | st.floats(low, high)
        return draw(st.lists(element, min_size=size, max_size=size))

    steps, evs = draw(st.integers(1, 12)), draw(st.integers(0, 9))
    arrival = [draw(st.integers(0, steps - 1)) for _ in range(evs)]
    return Episode(
        transformer=Transformer(20, draw(st.sampled_from([15, 24, 40])), *numbers(1, 1.2, 6, [2])),
        step_hours=draw(st.sampled_from([0.25, 1.0, 1 / 3])),
        base_load_kw=numbers(steps, -25, 30, [0, 10, 24, -10]),
        arrival=arrival,
        departure=[draw(st.integers(step, steps - 1)) for step in arrival],
        energy_kwh=numbers(evs, 0.1, 30, [7, 14]),
        max_kw=numbers(evs, 1, 22, [7, 3.5]),
        penalty=numbers(evs, 0.05, 20, [0, 1, 2]),
    )


def play_randomly(scenario, action_seed, reward="cost"):
    """The env, its observations, its rewards and its infos, under actions in and out of the box."""
    env = gym.make("EVTransformer-v0", scenario=scenario, reward=reward).unwrapped
    random = np.random.default_rng(action_seed)
    observations, rewards, infos = [env.reset(seed=0)[0]], [], []
    for step in range(env.scenario.steps):
        action = random.uniform(-1.5, 1.5, env.action_space.shape).astype(np.float32)
        seen, gain, terminated, truncated, info = env.step(action)
        assert (terminated, truncated) == (step == env.scenario.steps - 1, False)
        observations.append(seen)
        rewards.append(gain)
        infos.append(info)
    return env, np.array(observations), np.array(rewards), infos
