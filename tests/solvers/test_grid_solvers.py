from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grids import grid, grids, play, random_actions
from hypothesis import given, settings
from hypothesis import strategies as st

import baselines
from evtx_gym import Trace, load_scenario, optimum, rollout
from evtx_gym.problem.thermal import ThermalState
from evtx_gym.scenarios.loading import TASKS
from evtx_gym.solvers import offline, oracle

EXAMPLE_SITE = Path(__file__).parents[2] / "configs/site/site.yaml"
RULES = ("optimum", "urgency", "llf", "edf", "cheapest", "proportional", "random", "uncharged")


def test_fairness_splits_a_shortage_by_hand():
    # Equal slopes 2 · (0.5 + s) need equal shares unmet: 10 kWh of 40 leaves each three quarters.
    best = optimum(grid(arrival=[0, 0], energy_kwh=[16, 24], fairness=0.5))
    assert best.power_kw[:, 0] == pytest.approx([4, 6], abs=0.15)
    by_hand = 2 * 40 * (0.5 * 0.75 + 0.5 * 0.75**2)
    assert by_hand * (1 - 1e-4) <= best.lower_bound <= by_hand + 1e-9 <= best.cost + 2e-9


@given(grids)
def test_the_two_solvers_agree_and_no_agent_beats_their_bounds(day):
    fast, slow = optimum(day), baselines.solve_oracle(day)
    assert fast.cost == pytest.approx(slow.cost, rel=2e-4, abs=1e-6)
    bound = max(fast.lower_bound, slow.lower_bound)
    slack = 1e-7 * (1 + abs(bound))
    assert bound <= min(fast.cost, slow.cost) + slack
    for name in RULES:
        assert rollout(baselines.make(name, day), day).cost >= bound - slack, name


@settings(max_examples=40)
@given(grids, st.integers(0, 1000))
def test_regret_rewards_sum_to_the_optimums_cost_less_the_cost(day, seed):
    actions = random_actions(day.steps, 12, seed)
    cost = -play(day, actions)[2].sum()
    regrets = play(day, actions, "regret")[2]
    assert regrets.sum() == pytest.approx(optimum(day).cost - cost, abs=1e-8 * (1 + abs(cost)))


def test_regret_is_charged_where_the_mistake_is_made():
    scenario = load_scenario("heat")
    rewards = play(scenario, -np.ones((96, 35)), "regret")[2]
    costs = play(scenario, -np.ones((96, 35)))[2]
    assert rewards.max() < 1e-3 * -rewards.sum()
    when = [np.average(np.arange(96), weights=weights) for weights in (rewards, costs)]
    assert when[0] < when[1] - 3


@pytest.mark.parametrize("task", TASKS)
def test_the_tasks_are_proved_without_the_oracle_and_played_near_the_bound(task, monkeypatch):
    monkeypatch.delattr(oracle, "solve_within")
    scenario = load_scenario(task)
    for seed in range(3):
        best = optimum(scenario.episode(seed))
        assert 0 <= best.cost - best.lower_bound <= 1e-4 * best.cost
        played = rollout(baselines.make("optimum", scenario), scenario, seed)
        assert best.lower_bound <= played.cost <= 1.03 * best.lower_bound


def test_a_stalled_descent_falls_back_to_the_oracle(monkeypatch):
    day = load_scenario("heat", evs={"count": 12}, transformer={"rated_kw": 70}).episode(1)
    proved = optimum(day)
    monkeypatch.setattr(offline, "MOST_SWEEPS", 10)
    rescued = optimum(day)
    assert rescued.cost - rescued.lower_bound <= 1e-4 * rescued.cost
    assert rescued.cost == pytest.approx(proved.cost, rel=1e-4)
    actions = np.zeros((96, 35))
    cost = -play(day, actions)[2].sum()
    assert play(day, actions, "regret")[2].sum() == pytest.approx(rescued.cost - cost)


def test_the_aging_blind_oracle_has_the_least_penalties():
    scenario = load_scenario("tariff", evs={"count": 10}, transformer={"max_kw": 60})
    blind, best = (
        rollout(baselines.make(name, scenario), scenario)
        for name in ("oracle-aging-blind", "oracle")
    )
    assert blind.unmet_cost <= best.unmet_cost + 1e-3
    assert blind.price_cost > best.price_cost


def test_prices_a_thousand_times_too_high_still_give_a_proof():
    changes = {"evs": {"count": 45, "penalty_per_kwh": 2000}, "aging": {"overheat_price": 50_000}}
    best = optimum(load_scenario(EXAMPLE_SITE, **changes).episode(50))
    assert 0 <= best.cost - best.lower_bound <= 1e-4 * best.cost


def test_if_both_solvers_stop_short_the_bound_stays_true_and_says_so(monkeypatch):
    day = load_scenario("heat").episode(0)
    proved = optimum(day)
    monkeypatch.setattr(offline, "MOST_SWEEPS", 10)
    monkeypatch.setattr(oracle, "_TIME_LIMIT_SECONDS", 1e-9)
    with pytest.warns(UserWarning, match="proved bound"):
        rough = optimum(day)
    assert rough.lower_bound < proved.lower_bound < rough.cost


@pytest.mark.parametrize("top_oil_c", [-10, 115])
def test_all_solvers_start_from_the_episodes_heat(top_oil_c):
    steady = load_scenario("heat", evs={"count": 12}, transformer={"rated_kw": 70}).episode(1)
    early = {"arrival": 0 * steady.arrival, "departure": 0 * steady.arrival + 11, "min_kw": 0}
    steady = replace(steady, **early, stated_departure=None)
    day = replace(steady, start_heat=ThermalState(top_oil_c))
    best = optimum(day)
    assert best.cost == pytest.approx(Trace(day, best.power_kw).cost)
    assert best.cost == pytest.approx(baselines.solve_oracle(day).cost, rel=2e-4)
    assert best.cost != pytest.approx(optimum(steady).cost, rel=0.02)


def test_the_bound_under_a_budget_on_life_is_the_cost_of_schedules_that_just_keep_it():
    days = [load_scenario("heat").episode(seed) for seed in range(4)]
    bound = offline.constrained_bounds(days, "life").mean()

    def life_and_cost(price):
        traces = [Trace(day, optimum(day.at_life_price(price)).power_kw) for day in days]
        return np.mean([(t.constraint_cost("life"), t.cost_under("life")) for t in traces], axis=0)

    # Mixing the optima at two neighbouring prices of life spends the budget exactly.
    life, cost = np.transpose([life_and_cost(price) for price in np.geomspace(10, 0.01, 25)])
    assert life[0] < 24 < life[-1]
    assert 0.99 * np.interp(24, life, cost) < bound <= np.interp(24, life, cost)
