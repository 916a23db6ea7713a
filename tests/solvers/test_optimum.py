import numpy as np
import pytest
from episodes import episode, episodes
from hypothesis import given, settings

from evtx_gym import load_scenario, optimum


def dual_bound(day, prices):
    """The Lagrangian's minimum: a lower bound on any cost, for prices up to the EVs' values."""
    assert (prices <= day.penalty / day.energy_kwh).all()
    rated_kw, alpha = day.transformer.rated_kw, day.transformer.alpha
    bound = prices @ day.energy_kwh
    for step, base_kw in enumerate(day.base_load_kw):
        load_kw = base_kw
        for ev in np.argsort(-prices):
            if day.arrival[ev] <= step <= day.departure[ev]:
                slope = prices[ev] * day.step_hours * rated_kw / alpha
                level_kw = np.sign(slope) * rated_kw * abs(slope) ** (1 / (alpha - 1))
                power_kw = np.clip(
                    min(level_kw, day.transformer.max_kw) - load_kw, 0, day.max_kw[ev]
                )
                load_kw += power_kw
                bound -= prices[ev] * power_kw * day.step_hours
        bound += abs(load_kw / rated_kw) ** alpha
    return bound


def assert_feasible_and_optimal(day):
    best, steps = optimum(day), np.arange(day.steps)
    away = (steps < day.arrival[:, None]) | (steps > day.departure[:, None])
    assert not best.power_kw[away].any()
    assert (best.power_kw.sum(axis=1) * day.step_hours <= day.energy_kwh + 1e-8).all()
    headroom_kw = np.maximum(day.transformer.max_kw - day.base_load_kw, 0)
    assert (best.power_kw.sum(axis=0) <= headroom_kw + 1e-8).all()
    assert dual_bound(day, best.price_per_kwh) == pytest.approx(best.cost, rel=1e-9, abs=1e-9)


def test_it_fills_the_valley():
    best = optimum(episode(base_load_kw=[8, 2, 4]))
    assert best.power_kw[0] == pytest.approx([0, 3, 1])
    assert best.price_per_kwh[0] == pytest.approx(2 * 5 / 10**2)


def test_it_stops_where_aging_costs_more_than_the_energy_is_worth():
    # A kWh is worth 0.12, and the marginal cost 2·P/100 reaches that at 6 kW.
    best = optimum(episode(penalty=0.48))
    assert best.power_kw[0] == pytest.approx([1, 1, 1])
    assert best.cost == pytest.approx(3 * 0.36 + 0.12)


def test_reverse_flow_gives_a_negative_price():
    best = optimum(episode(base_load_kw=[-9, -9, 5], penalty=0))
    assert best.power_kw[0] == pytest.approx([2, 2, 0])
    assert best.price_per_kwh[0] == pytest.approx(-0.14)


@settings(max_examples=400)
@given(episodes())
def test_the_prices_prove_it_optimal(day):
    assert_feasible_and_optimal(day)


@pytest.mark.parametrize("alpha", [1.05, 2, 6])
@pytest.mark.parametrize("name", ["S1", "S2", "S4"])
def test_the_prices_prove_it_optimal_on_full_days(name, alpha):
    scenario = load_scenario(name, transformer={"alpha": alpha})
    for seed in range(5):
        assert_feasible_and_optimal(scenario.episode(seed))
