"""Batteries, sun, the meter and phases in the simulator."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from grids import grid, play, random_actions, sites, trace_of
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from evtx_gym import Batteries, Impedance, InputError, Meter, Node, Phases, decode_observation
from evtx_gym.problem.trace import FEATURE_COSTS

ONE_EV = {"arrival": [0], "departure": 1, "base_load_kw": [[0, 0]]}


def test_giving_taking_and_the_taper_by_hand():
    # It arrives at 1 - 10 · 0.8 / 40 = 0.8, where the taper allows 7 · (1 - 0.9 · 0.6) = 3.22 kW.
    cells = Batteries(40, target_soc=1, taper_soc=0.5, efficiency=0.8, discharge_kw=4)
    trace = trace_of(grid(**ONE_EV, energy_kwh=10, batteries=cells), [[1], [-1]])
    assert trace.power_kw[0] == pytest.approx([3.22, -4])
    assert trace.soc[0] == pytest.approx([0.8 + 3.22 * 0.8 / 40, 0.8644 - 4 / 0.8 / 40])
    assert trace.shortfall_kwh == pytest.approx([10 - 3.22 + 4 / 0.64])
    assert (trace.wear_cost, trace.drained_evs) == (pytest.approx(4 * 0.06), 1)


def test_the_meter_by_hand():
    meter = Meter(export_price_per_kwh=0.1, peak_price_per_kw=2, peak_from_kw=4, max_kw=[9, 6])
    day = grid(**ONE_EV | {"base_load_kw": [[-5, 3]]}, price_per_kwh=0.3, meter=meter)
    trace = trace_of(day, [[1], [1]])
    assert trace.load_kw == pytest.approx([2, 6])
    assert (trace.export_cost, trace.peak_cost) == pytest.approx((-5 * 0.2, 2 * (6 - 4)))


def test_one_phase_drops_and_lifts_the_others_by_hand():
    # Z[p, p] = 0.2 and Z[p, q] = 0.1, so 7 kW drop their own phase by 0.2 · 7 · 3000 / 400².
    cable = Node("cable", max_kw=15, impedance=Impedance(0.1, 0, 0.4, 0))
    day = grid(**ONE_EV, nodes=[cable], phases=Phases(ev_phase=2, min_pu=0.98))
    trace, drops = trace_of(day, [[1], [-1]]), 0.02625 * np.array([-0.25, 1, -0.25])
    assert trace.voltage_pu[0, :, 0] == pytest.approx((1 + np.sqrt(1 - 4 * drops)) / 2)
    assert trace.voltage_cost == pytest.approx(100 * 50 * (0.02625 - 0.98 * 0.02))
    assert trace.overload_cost == pytest.approx(10 * (7 - 15 / 3))


@given(sites, st.integers(0, 1000))
def test_ranges_limits_energy_and_return(day, seed):
    actions = random_actions(day.steps, 12, seed)
    env, observations, rewards, infos = play(day, actions)
    trace = trace_of(day, actions)
    assert all(seen in env.observation_space for seen in observations)
    assert rewards.sum() == pytest.approx(-trace.cost, rel=1e-9, abs=1e-8)
    for name in FEATURE_COSTS:
        total = sum(info.get(name, 0) for info in infos)
        assert total == pytest.approx(getattr(trace, name), abs=1e-7), name
    for one in trace.nodes:
        limit_kw, base_kw = one.node.max_kw or np.inf, one.base_load_kw
        assert (one.load_kw <= np.maximum(limit_kw, base_kw) + 1e-8).all()
        assert (one.load_kw >= np.minimum(-limit_kw, base_kw) - 1e-8).all()
    if day.meter:
        base_kw = trace.nodes[0].base_load_kw
        assert (trace.load_kw <= np.maximum(day.meter.max_kw, base_kw) + 1e-8).all()
    if cells := day.batteries:
        has, eta = ~np.isnan(cells.capacity_kwh), cells.efficiency
        first = cells.target_soc - day.energy_kwh * eta / cells.capacity_kwh
        taken_kwh = trace.power_kw.clip(0).sum(axis=1) * day.step_hours
        stored_kwh = (trace.soc[:, -1] - first) * cells.capacity_kwh
        assert stored_kwh[has] == pytest.approx((taken_kwh * eta - trace.given_kwh / eta)[has])
        assert (np.minimum(first, cells.reserve_soc) - 1e-9 <= trace.soc.T)[:, has].all()
        assert (cells.target_soc + 1e-9 >= trace.soc.T)[:, has].all()


@given(sites, st.integers(0, 15))
def test_the_observation_holds_no_true_departure_and_no_future_sun(day, now):
    now, stays = now % day.steps, day.departure >= now % day.steps
    sun_kw = np.zeros_like(day.base_load_kw) if day.solar_kw is None else day.solar_kw
    day, more_kw = replace(day, solar_kw=sun_kw), 7.0 * (np.arange(day.steps) > now)
    other = replace(
        day,
        departure=np.where(stays, day.steps - 1, day.departure),
        solar_kw=sun_kw + more_kw,
        base_load_kw=day.base_load_kw - more_kw,
    )
    first, second = (decode_observation(play(one, np.ones((now, 12)))[1]) for one in (day, other))
    by_slot = {"phase", "last_kw", "soc", "hours_left", "energy_left_kwh", *vars(Batteries(1))}
    for part in ("batteries", "sun", "meter", "phases", "nodes", None):
        a, b = (getattr(seen, part) if part else seen for seen in (first, second))
        for name in (vars(a) if a else {}) if part else ("hours_left", "energy_left_kwh"):
            one, two = getattr(a, name), getattr(b, name)
            if name in by_slot:  # The blocks of slots are as large as each episode needs.
                one, two = one[first.connected], two[second.connected]
            assert np.array_equal(one, two), name


@pytest.mark.filterwarnings("error", "ignore:.*can open no window")
@pytest.mark.parametrize("task", ["v2g", "solar", "village"])
def test_both_checkers_pass_without_a_warning(task):
    from stable_baselines3.common import env_checker

    env = gym.make("EVGrid-v0", scenario=task).unwrapped
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"batteries": Batteries(20)}, r"energy_kwh\[0\] puts its charge .* below 0"),
        (lambda: {"batteries": Batteries(50, efficiency=1.1)}, "batteries.efficiency"),
        (lambda: {"batteries": Batteries([50, 60])}, r"capacity_kwh has shape \(2,\)"),
        (lambda: {"batteries": Batteries(50), "stated_energy_kwh": 25}, "reports its charge"),
        (lambda: {"batteries": Batteries(50, discharge_kw=1), "min_kw": 2}, "under its min_kw"),
        (lambda: {"batteries": Batteries(np.nan, stationary=True)}, "needs a capacity_kwh"),
        (lambda: {"meter": Meter(0.1)}, r"export_price_per_kwh\[0\] is 0.1, above the price"),
        (lambda: {"meter": {"max_kw": 3}}, r"meter must be Meter\(...\)"),
        (lambda: {"phases": Phases(4)}, "phases.ev_phase"),
        (lambda: {"phases": Phases(base_shares=[1, 1, 0])}, "adds up to 2"),
        (lambda: {"phases": Phases(min_pu=1.1)}, "below max_pu"),
    ],
)
def test_a_bad_value_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        grid(**changes())
