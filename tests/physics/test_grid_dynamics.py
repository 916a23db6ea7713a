from dataclasses import replace

import numpy as np
import pytest
from grids import by_the_book, grid, grids, paths, play, random_actions, sites, trace_of
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines.foresight import assign_slots
from evtx_gym import (
    InputError,
    Node,
    ProxyAging,
    ThermalAging,
    ThermalModel,
    decode_observation,
    load_scenario,
    rollout,
)

SLOTS = 12  # No random grid has more EVs.


def first_step_kw(day, action):
    return rollout(lambda _: np.array(action, float), day).power_kw[:, 0].tolist()


def test_small_requests_round_to_nothing_or_to_the_floor_and_stop_at_the_need():
    day = grid(nodes=[Node("open")], max_kw=10, min_kw=4, energy_kwh=[20, 20, 1])
    assert first_step_kw(day, [-0.62, -0.58, 1]) == [0, 4, 1]


def test_the_least_eager_is_paused_and_the_rest_share_what_is_above_their_floors():
    # Floors of 12 pass 10, so EV 1 goes. The others ask 3 and 1 above 8, and 2 are left.
    assert first_step_kw(grid(min_kw=4), [1, 0.3, 3 / 7]) == pytest.approx([5.5, 0, 4.5])


def test_a_tie_pauses_the_later_arrival_and_then_the_higher_index():
    day = grid(base_load_kw=[[0, 0]], arrival=[1, 0, 0], departure=1, min_kw=4)
    assert rollout(lambda _: np.ones(3), day).power_kw[:, 1].tolist() == [0, 5, 5]
    assert first_step_kw(grid(min_kw=4), [3, 2, 1]) == [5, 5, 0]


def test_the_cost_of_a_day_worked_by_hand():
    nodes = [Node("top", rated_kw=10, aging=ProxyAging(3)), Node("lane", "top", max_kw=6)]
    day = grid(
        nodes=nodes, base_load_kw=[[3], [1]], node=1, arrival=[0], fairness=0.5, price_per_kwh=-0.2
    )
    trace = rollout(lambda _: np.ones(1), day)  # It gets 5 of 20 kWh.
    assert trace.aging_cost == pytest.approx(0.9**3)
    assert trace.price_cost == pytest.approx(-1)
    assert trace.unmet_cost == pytest.approx(2 * 20 * (0.5 * 0.75 + 0.5 * 0.75**2))
    assert (trace.under_half_share, trace.nodes[1].hours_at_limit) == (1, 1)
    assert [(one.peak_kw, one.heat is None) for one in trace.nodes] == [(9, False), (6, True)]


def test_heat_starts_steady_and_costs_life_and_overheating():
    # At rated load in 32 °C air the hot spot rests at 32 + 55 + 23 = 110 °C, where the rate is 1.
    aging = ThermalAging(life_price=3, max_hot_spot_c=108, overheat_price=5)
    day = grid(nodes=[Node("t", None, None, 40, aging)], base_load_kw=[[40, 40]], ambient_c=32)
    _, observations, _, infos = play(day, np.ones((2, 3)))
    assert decode_observation(observations).nodes.hot_spot_c == pytest.approx(110)
    assert [info["delivered_kw"] for info in infos] == pytest.approx([0, 0], abs=1e-9)
    assert infos[1]["overheat_kelvin_hours"] == pytest.approx(2)
    assert infos[1]["aging_cost"] == pytest.approx(3 + 5 * 2)
    assert trace_of(day, np.ones((2, 3))).heat.life_lost_hours == pytest.approx(2)


@settings(max_examples=200)
@given(grids | sites, st.integers(0, 1000))
def test_power_is_what_a_second_simulator_gives(day, seed):
    actions = random_actions(day.steps, SLOTS, seed)
    by_ev = actions[:, assign_slots(day, load_scenario(day).node_slots)]
    assert trace_of(day, actions).power_kw == pytest.approx(by_the_book(day, by_ev), abs=1e-7)


@given(grids, st.integers(0, 1000))
def test_limits_floors_energy_and_return(day, seed):
    actions = random_actions(day.steps, SLOTS, seed)
    env, observations, rewards, infos = play(day, actions)
    trace, hours = trace_of(day, actions), day.step_hours
    assert all(seen in env.observation_space for seen in observations)
    assert rewards.sum() == pytest.approx(-trace.cost, rel=1e-9, abs=1e-9)
    for name in ("aging_cost", "unmet_cost", "price_cost", "overheat_kelvin_hours"):
        assert sum(info[name] for info in infos) == pytest.approx(getattr(trace, name), abs=1e-7)
    assert [info["load_kw"] for info in infos] == pytest.approx(trace.load_kw, abs=1e-9)

    left_kwh = day.energy_kwh[:, None] - hours * (trace.power_kw.cumsum(axis=1) - trace.power_kw)
    floor_kw = np.minimum(day.min_kw[:, None], left_kwh / hours)
    assert ((trace.power_kw == 0) | (trace.power_kw >= floor_kw - 1e-9)).all()
    assert (trace.power_kw <= np.minimum(day.max_kw[:, None], left_kwh / hours) + 1e-9).all()
    above = paths(day)
    for index, one in enumerate(trace.nodes):
        charging_kw = trace.power_kw[[index in above[node] for node in day.node]].sum(axis=0)
        assert one.load_kw - one.base_load_kw == pytest.approx(charging_kw, abs=1e-9)
        if one.node.max_kw is not None:
            assert (one.load_kw <= np.maximum(one.node.max_kw, one.base_load_kw) + 1e-8).all()
        if isinstance(one.node.aging, ThermalAging):
            too_hot = one.heat.hot_spot_c > one.node.aging.max_hot_spot_c + 1e-7
            assert (np.abs(one.load_kw) <= np.abs(one.base_load_kw) + 1e-7)[too_hot].all()


@given(grids, st.integers(0, 15))
def test_the_observation_holds_no_truth_and_no_future(day, now):
    """Up to `now`, nothing differs but what only a driver or the future knows."""
    now, gentle = now % day.steps, 0.01 * day.max_kw  # So that no EV fills up, which shows.
    day = replace(day, max_kw=gentle, min_kw=0, energy_kwh=day.energy_kwh + 8, stated_energy_kwh=99)
    later, coming = np.arange(day.steps) > now, day.arrival > now
    other = replace(
        day,
        departure=np.where(day.departure >= now, day.steps - 1, day.departure),
        energy_kwh=day.energy_kwh + 5,
        base_load_kw=day.base_load_kw + 7 * later,
        ambient_c=day.ambient_c + 9 * later,
        max_kw=np.where(coming, 50, gentle),
        penalty_per_kwh=np.where(coming, 9, day.penalty_per_kwh),
        stated_departure=day.stated_departure + 3 * coming,
    )
    seen = [decode_observation(play(one, np.ones((now, SLOTS)))[1]) for one in (day, other)]
    first, second = (
        {**vars(one), **{f"node {k}": v for k, v in vars(one.nodes).items()}} for one in seen
    )
    for name in first.keys() - {"nodes"}:
        a, b = first[name], second[name]
        if name in ("connected", "node", "hours_connected", "hours_left") or name.startswith(
            ("energy_k", "energy_l", "max_kw", "min_kw", "penalty")
        ):  # The blocks of slots are as large as each episode needs.
            a, b = a[seen[0].connected], b[seen[1].connected]
        assert np.array_equal(a, b), name


def test_slots_show_statements_and_a_full_ev():
    day = grid(
        base_load_kw=[[0] * 4],
        arrival=[0],
        departure=3,
        energy_kwh=10,
        stated_departure=0,
        stated_energy_kwh=30,
        price_per_kwh=[0.5, 0.25, 1, 2],
    )
    seen = decode_observation(play(day, np.ones((3, 1)))[1], day)
    assert seen.hours_left[:, 0].tolist() == [1, 0, -1, -2]
    assert seen.hours_connected[:, 0].tolist() == [0, 1, 2, 3]
    assert seen.energy_left_kwh[:, 0].tolist() == [30, 23, 0, 0]
    assert seen.prices_ahead[1].tolist() == [0.25, 1, 2, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes": [Node("a", "b"), Node("b", "a")]}, "'a' comes before its parent 'b'.*cycle"),
        ({"nodes": [Node("a"), Node("b", "b")]}, "'b' comes before its parent 'b'.*cycle"),
        ({"nodes": [Node("a"), Node("b", "c"), Node("c", "a")]}, "'b' comes before its parent 'c'"),
        ({"nodes": [Node("top"), Node("b", "tip")]}, "'b' has an unknown parent 'tip'.*'top'"),
        ({"nodes": [Node("a"), Node("a", "a")]}, "Two nodes are named 'a'"),
        ({"nodes": [Node("a"), Node("b")]}, "'b' has no parent"),
        (
            {"nodes": [Node(f"{n}", f"{n - 1}" if n else None) for n in range(201)]},
            "'200'.*200 levels",
        ),
        ({"nodes": [Node("a")] * 2001}, "limit of 2,000"),
        ({"min_kw": [0, 8, 0]}, r"max_kw\[1\] is 7, less than its min_kw of 8"),
        ({"stated_energy_kwh": 19}, r"stated_energy_kwh\[0\]"),
        ({"node": [0, 0, 1]}, r"node\[2\] is 1"),
        ({"base_load_kw": [1, 2]}, r"\[node, step\]"),
        ({"base_load_kw": [[1], [2]]}, r"shape \(1, 1\)"),
        ({"fairness": 1.5}, "fairness"),
    ],
)
def test_a_bad_episode_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        grid(**changes)


def test_aging_needs_a_rating_and_a_convex_model():
    with pytest.raises(InputError, match=r"'t'.*rated_kw"):
        Node("t", aging=ProxyAging())
    for name, value in (("k21", 2), ("oil_exponent", 0.4), ("winding_exponent", 0.9)):
        with pytest.raises(InputError, match=name):
            ThermalAging(model=ThermalModel(**{name: value}))
    aging = Node("t", rated_kw=400, aging=ThermalAging()).aging
    assert (aging.life_price, aging.max_hot_spot_c, aging.overheat_price) == (4, 120, 400)
