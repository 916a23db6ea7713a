"""The solvers on sites with batteries, sun, a meter and phases."""

import subprocess
import sys
from itertools import product

import numba
import numpy as np
import pytest
from grids import grid, play, random_actions, random_site, sites
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

import baselines
from evtx_gym import Batteries, Meter, Node, Trace, load_scenario, optimum, rollout
from evtx_gym.solvers import descent, oracle
from evtx_gym.solvers.descent.battery_plan import plan_battery
from evtx_gym.solvers.descent.inputs import PLAN_STEP, PLANNED_EV, POINT

RULES = ("optimum", "urgency", "peak-shaving", "droop", "random", "uncharged")
# Means and standard errors of an independent prototype's linear program.
PROTOTYPE = {"v2g": (9, 1), "solar": (56, 3), "hub": (523, 3), "village": (112, 1)}


def test_storage_by_hand():
    # It gives 4 kW in the dear hour, which leaves a peak of 6 kW. Any more would cost 0.5 of wear
    # and lift the peak of refilling. The 4 kWh that it gave cost it 5, which are worth 0.2 each.
    day = grid(
        nodes=[Node("site")],
        base_load_kw=[[10, 2]],
        arrival=[0],
        departure=1,
        energy_kwh=1,
        max_kw=4,
        penalty_per_kwh=0.2,
        price_per_kwh=[0.3, 0.1],
        batteries=Batteries(50, 1, 0, 1, np.sqrt(0.8), 4, wear_per_kwh=0.5, stationary=True),
        meter=Meter(peak_price_per_kw=1),
    )
    by_hand = -4 * 0.3 + 4 * 0.1 + 4 * 0.5 + (6 - 10) + 0.2 * (5 - 4)
    for best in (optimum(day), baselines.solve_oracle(day)):
        assert best.power_kw[0] == pytest.approx([-4, 4], abs=0.01)
        assert best.lower_bound <= by_hand + 1e-9
        assert best.cost == pytest.approx(by_hand, rel=1e-3)


replan = numba.njit(plan_battery.compiled.py_func, error_model="numpy")


@pytest.mark.parametrize("seed", range(8))
def test_a_batterys_plan_agrees_with_a_general_solver(seed):
    random, steps, hours = np.random.default_rng(seed), 5, 0.5
    # It can lack 9 kWh, and loses 20% on a round trip. Above half full, its 7 kW taper to 0.7.
    ev = np.zeros(1, PLANNED_EV)[0]
    fields = {"capacity_kwh": 9 * 0.8**0.5, "efficiency": 0.8**0.5, "target_soc": 1}
    fields |= {"taper_soc": 0.5, "max_kw": 7, "discharge_kw": 6, "wear_per_kwh": 0.05}
    fields |= {"steps": steps, "need_kwh": 4, "last_kwh_value": 0.5, "value_slope": 0.3}
    for name, value in fields.items():
        ev[name] = value
    staying = np.sort(random.uniform(0.2, 1, steps))[::-1].copy()
    slope, curvature = random.uniform(-0.3, 1, steps), random.uniform(0, 0.1, steps) * (seed % 2)
    old_kw = random.uniform(0, 5, (2, steps))

    def left_kwh(flat):
        return 4 + hours * (flat[steps:] / 0.8 - flat[:steps]).cumsum()

    def cost(flat):
        taken, given, left = flat[:steps], flat[steps:], left_kwh(flat)
        bends = curvature / 2 * np.square(flat.reshape(2, -1) - old_kw).sum(axis=0)
        bill = staying @ (slope * (taken - given) + 0.05 * hours * given + bends)
        return bill - np.diff(staying, append=0) @ (0.5 * left + 0.15 * left**2)

    def room(flat):
        left = left_kwh(flat)
        taper_kw = 0.7 + 6.3 / 4.5 * np.append(4, left[:-1])
        return np.concatenate([left, 9 - left, taper_kw - flat[:steps]])

    limits = {"bounds": [(0, 7)] * 5 + [(0, 6)] * 5, "constraints": {"type": "ineq", "fun": room}}
    best = minimize(cost, np.zeros(2 * steps), tol=1e-12, **limits)
    plan, points = np.zeros(steps, PLAN_STEP), np.empty(500, POINT)
    plan["staying"], plan["leaving"], plan["hours"] = staying, -np.diff(staying, append=0), hours
    plan["gradient"], plan["curvature"], plan["left_kwh"] = slope, curvature, 4
    with pytest.raises(BufferError):
        replan(ev, plan, points[:40], np.inf)
    for _ in range(40):  # Half of the seeds get there through narrow corridors.
        plan["taken_kw"], plan["given_kw"] = old_kw
        moved_kwh = replan(ev, plan, points, corridor_kwh := 0.5 if seed < 4 else np.inf)
        assert moved_kwh <= corridor_kwh + 1e-9
    plan_kw = np.array([plan["taken_kw"], plan["given_kw"]])
    assert room(plan_kw.ravel()).min() > -1e-9
    assert cost(plan_kw.ravel()) == pytest.approx(best.fun, abs=1e-6)


@given(sites)
def test_the_two_solvers_agree_and_no_agent_beats_their_bounds(day):
    fast, slow = optimum(day), baselines.solve_oracle(day)
    scale = max(abs(slow.cost), 0.01 * day.penalty.sum(), 1e-3)
    assert fast.lower_bound == pytest.approx(slow.lower_bound, abs=1e-3 * scale)
    assert fast.cost == pytest.approx(Trace(day, fast.power_kw).cost, abs=1e-3 * scale)
    if slow.cost - slow.lower_bound < 1e-4 * scale and day.price_per_kwh.min() >= 0:
        assert fast.cost == pytest.approx(slow.cost, abs=1e-3 * scale)
    bound = max(fast.lower_bound, slow.lower_bound) - 1e-6 * scale
    assert bound <= min(fast.cost, slow.cost)
    for name in RULES:
        assert rollout(baselines.make(name, day), day).cost >= bound, name


@settings(max_examples=40)
@given(sites, st.integers(0, 1000))
def test_regret_rewards_sum_to_the_optimums_cost_less_the_cost(day, seed):
    actions = random_actions(day.steps, 12, seed)
    cost = -play(day, actions)[2].sum()
    regrets = play(day, actions, "regret")[2]
    assert regrets.sum() == pytest.approx(optimum(day).cost - cost, abs=1e-8 * (1 + abs(cost)))


@pytest.mark.parametrize("task", PROTOTYPE)
def test_the_tasks_are_proved_without_the_oracle_and_agree_with_a_prototype(task, monkeypatch):
    monkeypatch.delattr(oracle, "solve_within")
    scenario, (mean, error) = load_scenario(task), PROTOTYPE[task]
    days = [scenario.episode(seed) for seed in range(12)]
    best = [optimum(day) for day in days]
    for day, one in zip(days, best, strict=True):
        assert one.cost - one.lower_bound <= 1e-3 * max(abs(one.cost), 0.01 * day.penalty.sum())
    bounds = np.array([one.lower_bound for one in best])
    assert abs(bounds.mean() - mean) < 3 * np.hypot(error, bounds.std() / np.sqrt(len(days)))
    played = rollout(baselines.make("optimum", scenario), scenario, seed=0)
    assert played.cost == pytest.approx(best[0].cost, abs=0.01 * days[0].penalty.sum())


def test_regret_is_charged_when_a_battery_misses_its_chance():
    actions = np.full((96, 25), 0.0)  # 0 kW, so the homes alone overload the transformer.
    regrets = play("v2g", actions, "regret")[2]
    assert regrets.max() < 0.01 * -regrets.sum()


@pytest.mark.parametrize("max_kw", [4, 10, 40])
def test_under_negative_prices_storage_takes_and_gives_in_turns(max_kw):
    # It holds 10 kWh at the plug, starts half full, and loses a fifth on a round trip.
    prices = np.array([0.1, -1, -1, -1, -1, -1, -1, 0.1])
    battery = Batteries(10 * 0.8**0.5, 1, 0, 1, 0.8**0.5, max_kw, wear_per_kwh=0, stationary=True)
    storage = {"energy_kwh": 5, "max_kw": max_kw, "penalty_per_kwh": 0, "batteries": battery}
    site = {"nodes": [Node("site")], "base_load_kw": [[0] * 8], "price_per_kwh": prices}
    day = grid(**site, arrival=[0], departure=7, **storage)

    def least_cost(signs):
        gains = np.tril(np.ones((8, 8))) * np.where(signs > 0, 1, -1 / 0.8)
        return linprog(prices * signs, np.vstack([gains, -gains]), [5] * 16, bounds=(0, max_kw)).fun

    best = min(least_cost(np.array([-1, *signs, -1])) for signs in product((1, -1), repeat=6))
    for name, solve in (("optimum", optimum), ("oracle", baselines.solve_oracle)):
        found, played = solve(day), rollout(baselines.make(name, day), day)
        assert 1.15 * best < found.lower_bound <= best + 1e-6
        assert played.cost == pytest.approx(found.cost, abs=1e-4)
        assert played.cost == pytest.approx(best, rel=0.05)


def test_the_optimum_is_proved_without_the_oracle_where_voltage_binds_all_night(monkeypatch):
    monkeypatch.delattr(oracle, "solve_within")
    street = {"network": {"file": "hamlet"}, "phases": {"min_pu": 0.98}}
    day = load_scenario(street | {"evs": {"count": 40, "max_kw": 7.4}}).episode(0)
    best = optimum(day)
    assert best.cost - best.lower_bound <= 1e-3 * max(best.cost, 0.01 * day.penalty.sum())
    assert Trace(day, best.power_kw).voltage_pu.min() == pytest.approx(
        day.phases.aim_pu[0], abs=1e-5
    )


def test_ctrl_c_while_solving_raises_keyboard_interrupt():
    program = """
import signal, threading, evtx_gym
signal.signal(signal.SIGINT, signal.default_int_handler)
day = evtx_gym.load_scenario("v2g").episode(0)
evtx_gym.optimum(day)
for attempt in range(8):
    try:
        threading.Timer(0.01 + 0.002 * attempt, signal.raise_signal, [signal.SIGINT]).start()
        while True:
            evtx_gym.optimum(day)
    except KeyboardInterrupt:
        print("interrupted")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("interrupted")) == (0, 8), done.stderr


def test_the_planner_makes_room_for_curves_that_outgrow_it(monkeypatch):
    day = load_scenario("v2g", step_hours=1).episode(0)
    usual = optimum(day)
    monkeypatch.setattr(descent, "_FIRST_POINTS", 8)
    assert optimum(day).cost == pytest.approx(usual.cost, abs=1e-5 * day.penalty.sum())


@pytest.mark.parametrize("task", ["district", "v2g", "hub"])
def test_the_optimum_keeps_the_limits_where_the_env_does_not(task):
    tight = {"transformer": {"max_kw": 60}, "evs": {"min_kw": 4.1}} if task == "v2g" else {}
    scenario = load_scenario(task, **tight)
    played = rollout(baselines.make("optimum", scenario), scenario, 2**33, constraint="limits")
    assert played.constraint_cost("limits") == 0


@pytest.mark.parametrize("seed", [100009, 100063, 100139])
def test_the_optimum_counts_on_no_more_than_a_battery_can_give_as_it_catches_up(seed):
    day = random_site(seed)
    played = rollout(baselines.make("optimum", day), day, constraint="limits")
    assert played.constraint_cost("limits") == 0
