import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from episodes import episode, episodes, play_randomly
from hypothesis import given
from hypothesis import strategies as st

from evtx_gym import Trace, decode_observation, optimum, rollout


def started(scenario):
    env = gym.make("EVTransformer-v0", scenario=scenario)
    return env, env.reset(seed=0)[0]


def test_a_day_worked_by_hand():
    env, _ = started(
        episode(
            base_load_kw=[6, 13, -4],
            arrival=[0, 0],
            departure=[0, 2],
            energy_kwh=[8, 5],
            max_kw=[8, 4],
            penalty=[2, 3],
        )
    )
    # 8 + 4 kW are asked of 6 kW of headroom, so both get half. The first EV leaves 4 of 8 short.
    _, reward, _, _, info = env.step([1, 1])
    expected = {"load_kw": 12, "requested_kw": 12, "delivered_kw": 6}
    assert info == pytest.approx({**expected, "aging_cost": 1.44, "unmet_cost": 1})
    assert reward == pytest.approx(-2.44)
    # No headroom, and the step still costs.
    assert env.step([1, 1])[1] == pytest.approx(-1.69)
    # Half of 4 kW under reverse flow: the load is -2 kW, and 1 of 5 kWh stays unmet.
    assert env.step([1, 0])[1] == pytest.approx(-0.04 - 3 / 5)


def test_a_request_is_capped_at_need_before_the_cut():
    day = episode(arrival=[0, 0], departure=[0, 0], energy_kwh=[1, 20], max_kw=[10, 6])
    assert rollout(lambda _: [1, 1], day).power_kw[:, 0] == pytest.approx([1, 6])


def test_evs_take_the_lowest_free_slot_in_the_order_of_their_index():
    day = episode(arrival=[1, 0, 0, 1], departure=[2, 0, 2, 1], energy_kwh=[1, 2, 3, 4])
    env, first = started(day)
    second = env.step([-1, -1, -1])[0]
    assert decode_observation(first).energy_kwh.tolist() == [2, 3, 0]
    assert decode_observation(second).energy_kwh.tolist() == [1, 3, 4]


def test_an_observation_decodes_to_physical_units():
    env, _ = started(episode(start_hour=23.5, base_load_kw=[5, 13, 5], penalty=3))
    seen = decode_observation(env.step([-0.5])[0])
    site = [seen.progress, seen.clock_hour, seen.base_load_kw, seen.headroom_kw, seen.arrivals]
    assert site == pytest.approx([1 / 3, 0.5, 13, 0, 1])
    slot = [seen.energy_left_kwh, seen.hours_left, seen.max_kw, seen.energy_kwh, seen.penalty]
    assert np.ravel(slot).tolist() == [3, 2, 4, 4, 3]


@given(episodes(), st.integers(0, 99))
def test_limits_hold_energy_balances_and_the_return_is_minus_the_cost(day, seed):
    env, observations, rewards, infos = play_randomly(day, seed)
    random = np.random.default_rng(seed)
    trace = rollout(lambda _: random.uniform(-1.5, 1.5, env.scenario.slots).astype("f4"), day)
    power_kw, steps = trace.power_kw, np.arange(day.steps)

    away = (steps < day.arrival[:, None]) | (steps > day.departure[:, None])
    assert not power_kw[away].any()
    assert ((power_kw >= 0) & (power_kw <= day.max_kw[:, None])).all()
    headroom_kw = np.maximum(day.transformer.max_kw - day.base_load_kw, 0)
    assert (power_kw.sum(axis=0) <= headroom_kw + 1e-9).all()
    delivered_kwh = power_kw.sum(axis=1) * day.step_hours
    assert (delivered_kwh <= day.energy_kwh + 1e-9).all()
    assert [info["delivered_kw"] for info in infos] == pytest.approx(power_kw.sum(axis=0))

    aging = np.abs((day.base_load_kw + power_kw.sum(axis=0)) / 20) ** day.transformer.alpha
    cost = aging.sum() + (day.penalty * (1 - delivered_kwh / day.energy_kwh)).sum()
    assert -rewards.sum() == pytest.approx(cost, abs=1e-9)
    assert trace.cost == pytest.approx(cost, abs=1e-9)
    assert all(seen in env.observation_space for seen in observations)


@given(episodes(), st.integers(0, 99), st.integers(0, 11))
def test_observations_do_not_depend_on_the_future(day, seed, now):
    later = day.arrival > now
    other = dataclasses.replace(
        day,
        base_load_kw=day.base_load_kw + 5 * (np.arange(day.steps) > now),
        energy_kwh=day.energy_kwh + later,
        penalty=day.penalty + later,
        max_kw=day.max_kw + later,
    )
    for reward in ("cost", "regret"):
        seen, other_seen = (play_randomly(d, seed, reward)[1] for d in (day, other))
        assert np.array_equal(seen[: now + 1], other_seen[: now + 1])


def test_an_observation_does_not_show_how_many_evs_will_come():
    alone, joined = episode(departure=[0]), episode(arrival=[0, 2], departure=[0, 2])
    assert np.array_equal(play_randomly(alone, 0)[1][:2], play_randomly(joined, 0)[1][:2])


@given(episodes(), st.integers(0, 99))
def test_regret_is_never_a_gain_and_sums_to_the_gap(day, seed):
    _, _, rewards, infos = play_randomly(day, seed, "regret")
    cost = sum(info["aging_cost"] + info["unmet_cost"] for info in infos)
    assert rewards.max() <= 1e-9
    assert rewards.sum() == pytest.approx(optimum(day).cost - cost, abs=1e-8)


def test_metrics_worked_by_hand():
    day = episode(
        base_load_kw=[8, 5, -13],
        arrival=[0, 0],
        departure=[2, 2],
        penalty=[2, 10],
        critical=[False, True],
    )
    trace = Trace(day, np.array([[3.0, 1, 0], [0, 3, 0]]))
    assert trace.aging_hours == pytest.approx(1.21 + 0.81 + 1.69)
    assert (trace.unmet_cost, trace.unmet_kwh, trace.critical_unmet_kwh) == (2.5, 1, 1)
    assert (trace.served_share, trace.peak_kw, trace.hours_above_rating) == (0.5, 13, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"departure": [3]}, r"departure\[0\] is 3"),
        ({"arrival": [2], "departure": [1]}, "before its arrival"),
        ({"arrival": [0.5]}, "whole number"),
        ({"energy_kwh": [0]}, "energy_kwh"),
        ({"max_kw": [1, 2]}, "max_kw has shape"),
        ({"penalty": "much"}, "penalty must hold numbers"),
        ({"base_load_kw": [1, np.nan, 1]}, r"base_load_kw\[1\]"),
        ({"base_load_kw": []}, "empty"),
        ({"base_load_kw": range(10**9)}, "past the limit"),
        ({"step_hours": 0}, "step_hours"),
    ],
)
def test_an_impossible_episode_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        episode(**changes)


def test_an_episode_is_immutable():
    load = np.array([5.0, 5, 5])
    day = episode(base_load_kw=load)
    load[0] = 9
    assert day == episode()
    with pytest.raises(ValueError, match="read-only"):
        day.base_load_kw[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        day.step_hours = 2
