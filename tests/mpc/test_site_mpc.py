"""MPC on sites with batteries, sun, a meter and phases."""

import numpy as np
import pytest
from grids import grid, sites
from hypothesis import given, settings

import baselines
from evtx_gym import Batteries, Meter, Node, load_scenario, optimum, rollout
from evtx_gym.scenarios.seeds import FIRST_VALIDATION_SEED


def play(name, scenario, seed=0):
    return rollout(baselines.make(name, scenario), scenario, seed)


def with_storage(prices, worth, **changes):
    """Half-full storage of 8 kWh and 4 kW, without losses or wear, beside a load of 5 kW."""
    return grid(
        nodes=[Node("site")],
        base_load_kw=[[5] * len(prices)],
        arrival=[0],
        departure=len(prices) - 1,
        energy_kwh=4,
        max_kw=4,
        penalty_per_kwh=worth,
        price_per_kwh=prices,
        batteries=Batteries(8, 1, 0, 1, 1, 4, wear_per_kwh=0, stationary=True),
        **changes,
    )


@pytest.mark.parametrize(("worth", "last_kw"), [(0.2, -4), (0.4, 4)])
def test_storage_buys_low_sells_high_and_counts_what_it_holds_at_the_end(worth, last_kw):
    power_kw = play("mpc", with_storage([0.1, 0.5, 0.3], worth)).power_kw[0]
    assert power_kw == pytest.approx([4, -4, last_kw], abs=0.01)


def test_it_fills_up_to_the_peak_that_is_paid_for_and_no_further():
    day = with_storage([0.1, 0.1], 0.3, meter=Meter(peak_price_per_kw=1, peak_from_kw=6.5))
    assert play("mpc", day).power_kw[0] == pytest.approx([1.5, 1.5], abs=0.05)


@pytest.mark.parametrize(
    ("task", "step_hours", "days", "least"),
    [("v2g", 1, 3, 0.5), ("solar", 1, 3, 0.75), ("hub", 0.25, 1, 0.7), ("village", 1, 3, 0.5)],
)
def test_it_closes_the_gap(task, step_hours, days, least):
    scenario = load_scenario(task, step_hours=step_hours)
    seeds = range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + days)
    own, usual = (
        sum(play(name, scenario, seed).cost for seed in seeds) for name in ("mpc", "urgency")
    )
    bound = sum(optimum(scenario.episode(seed)).lower_bound for seed in seeds)
    assert (usual - own) / (usual - bound) > least


@settings(max_examples=25)
@given(sites)
def test_it_plays_any_mix_and_never_beats_the_bound(day):
    cost = play("mpc", day).cost
    assert np.isfinite(cost)
    assert cost >= optimum(day).lower_bound - 1e-6 * (1 + abs(cost))


def test_it_adds_nothing_to_a_voltage_that_the_sun_has_taken_past_its_limit():
    street = {"network": {"file": "hamlet"}, "solar": {"peak_kw": 400}, "phases": {"max_pu": 1.05}}
    evs = {"count": 6, "arrival": ["07:00", "09:00"], "stay_hours": [7, 9], "max_kw": 7.4}
    scenario = load_scenario(street | {"start_time": "03:00", "price": 0.2, "evs": evs})
    own, idle = (play(name, scenario, 2**33 + 1) for name in ("mpc", "uncharged"))
    assert np.nanmax(idle.ac_voltage_pu) > 1.05
    assert own.voltage_cost < 0.02 * own.cost < 0.02 * idle.cost


def test_at_short_steps_it_is_still_near_the_optimum_when_nothing_is_uncertain():
    evs = {"count": 12, "arrival": "17:05", "stay_hours": 5.25, "energy_kwh": 20}
    scenario = load_scenario("S3", step_hours=1 / 12, evs=evs, base_load={"noise": 0})
    assert play("mpc", scenario).cost == pytest.approx(optimum(scenario.episode(0)).cost, rel=1e-4)


@pytest.mark.parametrize("agent", ["llf", "mpc", "optimum"])
def test_on_a_grid_file_it_keeps_the_voltage_of_the_ac_flow(agent):
    street = {"network": {"file": "hamlet"}, "phases": {"min_pu": 0.98}, "step_hours": 1}
    scenario = load_scenario(street | {"evs": {"count": 60, "max_kw": 7.4}})
    assert 0.98 <= play(agent, scenario, 2**33).ac_voltage_pu.min() < 0.99


def test_it_does_not_wait_for_cars_that_might_hold_a_high_voltage_down():
    street = {"network": {"file": "hamlet"}, "solar": {"peak_kw": 400}, "phases": {"max_pu": 1.05}}
    evs = {"count": 6, "arrival": ["07:00", "09:00"], "stay_hours": [7, 9], "max_kw": 7.4}
    scenario = load_scenario(street | {"start_time": "03:00", "price": 0.2, "evs": evs})
    own, urgency = (play(name, scenario, 2**33 + 3) for name in ("mpc", "urgency"))
    assert own.cost < 1.05 * urgency.cost
