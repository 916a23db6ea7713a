"""The one measure, against values worked out by hand."""

import numpy as np
import pytest
from grids import grid

import baselines
from evtx_bench import compare, summarize
from evtx_bench.scoring import matches
from evtx_bench.scoring.measures import measure, measure_episode, starts
from evtx_gym import (
    Batteries,
    Impedance,
    Meter,
    Node,
    Phases,
    ThermalAging,
    ThermalModel,
    Trace,
    load_scenario,
    optimum,
    rollout,
)


def lists(columns, *keys):
    return {key: columns[key].astype(float).round(6).tolist() for key in keys}


@pytest.fixture
def two_days():
    """Six steps of an hour: one of lead-in, two days of two, and one of lead-out."""
    episode = grid(
        nodes=[Node("top", None, 30, 20, ThermalAging()), Node("cable", "top", 5)],
        base_load_kw=[[25, 10, 10, -35, 10, 25], [0] * 6],
        node=[0, 1, 1],
        arrival=[0, 2, 4],
        departure=[1, 3, 5],
        energy_kwh=[10, 20, 8],
        price_per_kwh=0.5,
        meter=Meter(0.1),
    )
    power_kw = np.array([[7, 3, 0, 0, 0, 0], [0, 0, 7, 2, 0, 0], [0, 0, 0, 0, 5, 3]], float)
    return measure(Trace(episode, power_kw), range(1, 5), day_steps=2)


def test_sessions_count_on_their_day_of_arrival_and_power_when_it_flows(two_days):
    assert lists(two_days.sessions, "ev", "day", "delivered_kwh", "is_under_half") == {
        "ev": [1, 2],
        "day": [0, 1],
        "delivered_kwh": [9, 8],
        "is_under_half": [True, False],
    }
    assert lists(two_days.days, "sessions_short", "unmet_kwh", "unavoidable_unmet_kwh") == {
        "sessions_short": [1, 0],
        "unmet_kwh": [11, 0],
        "unavoidable_unmet_kwh": [6, 0],
    }
    assert lists(two_days.energy, "charged_kwh", "exported_kwh") == {
        "charged_kwh": [10, 7],
        "exported_kwh": [0, 33],
    }
    assert not two_days.without_charging.energy["charged_kwh"].any()


def test_limits_are_judged_by_day_and_node_in_both_directions(two_days):
    keys = ("peak_kw", "peak_import_kw", "hours_at_limit", "hours_overloaded", "base_past_limit_kw")
    assert lists(two_days.nodes, *keys) == {
        "peak_kw": [[17, 7], [33, 5]],
        "peak_import_kw": [[17, 7], [15, 5]],
        "hours_at_limit": [[0, 1], [1, 1]],
        "hours_overloaded": [[0, 1], [1, 0]],
        "base_past_limit_kw": [[0, 0], [5, 0]],
    }
    assert lists(two_days.service, "overload_kw", "deliverable_kwh") == {
        "overload_kw": [[0, 2], [0, 0]],
        "deliverable_kwh": [[14, 14], [8, 8]],
    }
    assert two_days.days["peak_export_kw"].tolist() == [0, 33]


def test_the_lead_in_warms_the_transformer_but_is_not_counted(two_days):
    load_kw = np.array([25, 32, 13, 17, -33, 15])  # After the steady state of the first base load.
    heat = ThermalModel().run(load_kw / 20, 30, 1.0)
    by_day = heat.step_life_lost_hours[2:].reshape(2, 2).sum(axis=1)
    assert two_days.days["life_lost_hours"] == pytest.approx(by_day)
    assert two_days.steps["hot_spot_c"][:, 0] == pytest.approx(heat.hot_spot_c[2:])


@pytest.mark.parametrize("name", ["district", "hub"])
def test_it_agrees_with_the_metrics_of_a_trace(name):
    trace = rollout(baselines.make("proportional", name), name, 0)
    row = measure_episode(trace)
    for key in ("unmet_kwh", "peak_kw", "under_half_share"):
        assert row[key] == pytest.approx(getattr(trace, key), abs=1e-9)
    assert row["life_lost_hours"] == pytest.approx(trace.heat.life_lost_hours)


def test_starts_count_each_pause_and_each_turn():
    power_kw = np.array([[7, 7, 0, 3, 1e-6, 2], [0, 0, 0, 0, 0, 0], [0, 7, -7, -7, 0, 7]])
    assert starts(power_kw).tolist() == [3, 0, 3]


def test_batteries_sun_and_the_bill_by_hand():
    """A car gives 4 kWh and leaves. Storage takes 2 of the sun's 10 kWh, and then gives 1."""
    both = Batteries(100, efficiency=1, discharge_kw=7, wear_per_kwh=0.1, stationary=[False, True])
    day = grid(
        arrival=[0, 0],
        departure=[0, 1],
        base_load_kw=[[-7, 9]],
        solar_kw=[[10, 0]],
        price_per_kwh=0.3,
        batteries=both,
        meter=Meter(0.1, peak_price_per_kw=2),
        nodes=[Node("cable", max_kw=30)],
    )
    found = measure_episode(Trace(day, np.array([[-4.0, 0], [2, -1]])))
    expected = {"given_kwh": 4, "storage_given_kwh": 1, "drained_evs": 1, "wanted_kwh": 20}
    expected |= {"solar_kwh": 10, "solar_exported_kwh": 9, "unmet_kwh": 24, "most_starts": 1}
    expected |= {"price_cost": -0.9, "export_cost": 0.4, "peak_cost": -2, "wear_cost": 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_what_the_taper_withholds_is_unavoidable():
    day = grid(arrival=[0], base_load_kw=[[0] * 3], departure=2, batteries=Batteries(40, 1, 0, 0.5))
    sessions = measure(rollout(lambda _: [1], day, 0)).sessions
    assert sessions["unavoidable_unmet_kwh"] == pytest.approx(sessions["unmet_kwh"], rel=1e-5)
    assert sessions["unmet_kwh"] > 3


def test_each_day_has_its_ac_voltage_with_where_and_when():
    nodes = [Node("top"), Node("end", "top", impedance=Impedance(0.6, 0, 0.6, 0))]
    stay = {"node": 1, "arrival": [3], "departure": 3, "base_load_kw": np.zeros((2, 4))}
    episode = grid(nodes=nodes, phases=Phases(2, min_pu=0.95), **stay)
    voltages = measure(Trace(episode, np.array([[0, 0, 0, 7.0]])), day_steps=2).voltages
    # One resistor and a constant load: v * (1 - v) = P * R / V ** 2.
    pu = (1 + np.sqrt(1 - 4 * 7000 * 0.6 / (400**2 / 3))) / 2
    assert voltages["lowest_voltage_pu"] == pytest.approx([1, pu])
    assert voltages["loss_kwh"] == pytest.approx([0, 7 / pu - 7], abs=1e-5)
    assert voltages["hours_outside_band"].tolist() == [0, 1]
    assert voltages["lowest_voltage_at"][1] == "end, phase 2, 15:00"


def test_with_phases_a_cable_is_loaded_by_the_current_in_its_worst_phase():
    nodes = [Node("top"), Node("end", "top", 21, impedance=Impedance(0.6, 0, 0.6, 0))]
    episode = grid(nodes=nodes, phases=Phases(2), node=1, arrival=[0], base_load_kw=[[0], [0]])
    measures = measure(Trace(episode, np.array([[7.0]])))
    # 7 kW is just a third of the limit, but at a lower voltage it takes more current.
    kva = 3 * 7 / ((1 + np.sqrt(1 - 4 * 7000 * 0.6 / (400**2 / 3))) / 2)
    assert measures.nodes["peak_loading"][0, 1] == pytest.approx(kva / 21)
    assert measures.nodes["hours_overloaded"].tolist() == [[0, 1]]
    assert measures.service["overload_kw"][0] == pytest.approx([0, kva - 21], abs=1e-4)


def test_each_days_bound_is_solved_once_and_compare_stays_flat(monkeypatch):
    solved = []
    matches.lower_bounds.cache_clear()
    monkeypatch.setattr(matches, "optimum", lambda day: solved.append(day) or optimum(day))
    results = compare(scenarios="heat", seeds=[0, 1])
    assert len(solved) == 2
    assert {"optimum", "oracle"} & set(results["agent"]) == {"optimum"}
    assert results.map(np.isscalar).all(axis=None)
    bounds = [optimum(load_scenario("heat").episode(seed)).lower_bound for seed in (0, 1)]
    assert list((results["cost"] - results["regret"]).dropna()) == pytest.approx(bounds * 6)
    best = summarize(results).iloc[1]
    assert best["above_bound_share"] == pytest.approx(best["cost"] / np.mean(bounds) - 1)
