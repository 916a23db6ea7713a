import gymnasium as gym
import numpy as np
import pytest
from grids import grid, random_grid
from scipy.optimize import minimize

import baselines
from baselines.mpc.drivers import LearnedDrivers, Needs, Statements, staying_probability
from evtx_gym import GridEpisode, InputError, Node, ProxyAging, load_scenario, optimum, rollout
from evtx_gym.core.state import EV_INPUTS, batch_of
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.seeds import FIRST_VALIDATION_SEED
from evtx_gym.solvers.descent import Planner
from evtx_gym.solvers.descent.inputs import read_episode

SEEDS = range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + 2)


def play(name, day):
    return rollout(baselines.make(name, day), day)


def gap_closed(name, scenario, seeds=SEEDS):
    scenario = load_scenario(scenario)
    own, urgency = (
        sum(trace.cost for trace in rollouts(baselines.make(agent, scenario), scenario, seeds))
        for agent in (name, "urgency")
    )
    bound = sum(optimum(scenario.episode(seed)).lower_bound for seed in seeds)
    return (urgency - own) / (urgency - bound)


@pytest.mark.parametrize(
    ("task", "least"), [("heat", 0.99), ("tariff", 0.99), ("feeder", 0.96), ("district", 0.35)]
)
def test_it_closes_the_gap(task, least):
    assert gap_closed("mpc", task) > least


def test_learning_the_drivers_and_expecting_arrivals_both_pay():
    assert gap_closed("mpc", "drivers") > 0.58 > gap_closed("mpc-trusting", "drivers")
    assert gap_closed("mpc-myopic", "heat") < gap_closed("mpc", "heat") - 0.02


@pytest.mark.parametrize(
    "changes",
    [
        {"transformer": {"rated_kw": 70, "max_kw": 1000}, "aging": {"max_hot_spot_c": 120}},
        {"evs": {"penalty_per_kwh": 2000}},
    ],
    ids=["only heat limits", "dear shortfall"],
)
def test_it_beats_urgency_far_from_the_tasks(changes):
    assert gap_closed("mpc", load_scenario("heat", **changes)) > 0.5


def test_it_plans_for_the_hot_spots_limit_even_if_overheating_is_free():
    aging = {"life_price": 0, "max_hot_spot_c": 110}
    free, priced = (load_scenario("heat", aging=aging | {"overheat_price": p}) for p in (0, 100))
    cost = rollout(baselines.make("mpc", free), free, SEEDS[0]).cost
    assert cost == pytest.approx(optimum(priced.episode(SEEDS[0])).cost, rel=0.03)


def test_it_lets_the_oil_cool_before_a_base_load_that_overheats():
    hot = {"transformer": {"rated_kw": 58}, "aging": {"max_hot_spot_c": 120, "life_price": 0.5}}
    scenario = load_scenario("heat", **hot, ambient=32, base_load={"noise": 0})
    assert play("uncharged", scenario).overheat_kelvin_hours > 0
    assert gap_closed("mpc", scenario) > 0.95


def test_the_plan_agrees_with_a_general_solver():
    # Two EVs that may leave in any of four hours, one of which stands for three.
    staying, weight = np.array([[1, 0.9, 0.5, 0.2], [1, 1, 0.8, 0.7]]), np.array([1, 3])
    need_kwh, price = np.array([12.0, 9.0]), np.array([0.9, 0.2, 0.5, 0.1])
    base_kw = np.array([4, 6, 1, 2])
    leaving = -np.diff(staying, append=0)

    def expected_cost(flat):
        power_kw = flat.reshape(2, 4)
        load_kw = weight @ (staying * power_kw)
        unmet = 1 - power_kw.cumsum(axis=1) / need_kwh[:, None]
        shortfall = 2 * need_kwh * (leaving * (0.25 * unmet + 0.75 * unmet**2)).sum(axis=1)
        return np.square((base_kw + load_kw) / 5).sum() + price @ load_kw + weight @ shortfall

    fits = {"type": "ineq", "fun": lambda flat: need_kwh - flat.reshape(2, 4).sum(axis=1)}
    best = minimize(expected_cost, np.zeros(8), bounds=[(0, 5)] * 8, constraints=fits, tol=1e-12)
    site = [Node("site", rated_kw=5, aging=ProxyAging())]
    evs = {"arrival": [0, 0], "energy_kwh": need_kwh, "max_kw": 5, "fairness": 0.75}
    day = grid(nodes=site, base_load_kw=[base_kw], price_per_kwh=price, **evs)
    site, evs = read_episode(batch_of(day), 0)
    evs["weight"], evs["steps"] = weight, 4
    planner = Planner(site, evs, staying.ravel(), rough=True)
    planner.sweep(25)
    planned_kw = planner.fleet.plans["taken_kw"]
    assert planned_kw == pytest.approx(best.x, abs=0.1)
    assert expected_cost(planned_kw) == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("seed", range(25))
def test_with_nothing_uncertain_it_is_near_the_optimum_on_any_tree(seed):
    day = random_grid(seed)
    known = {name: getattr(day, name) for name in EV_INPUTS}
    known |= {"arrival": 0 * day.arrival, "min_kw": 0}
    known |= {"stated_departure": None, "stated_energy_kwh": None}
    steady = GridEpisode(
        day.nodes,
        day.step_hours,
        np.tile(day.base_load_kw[:, :1], day.steps),
        fairness=day.fairness,
        price_per_kwh=day.price_per_kwh,
        ambient_c=day.ambient_c[0],
        **known,
    )
    # The optimum is played too, since its plan may pass the thermal headroom.
    best, idle = (play(name, steady).cost for name in ("optimum", "uncharged"))
    assert play("mpc", steady).cost <= best + 0.01 * (idle - best) + 1e-6 * abs(best)
    assert play("mpc", day).cost >= optimum(day).lower_bound - 1e-6


def test_a_single_episode_gives_away_neither_its_future_nor_its_truth():
    site = {"arrival": [0, 0, 2], "stated_departure": 3, "stated_energy_kwh": 12, "fairness": 0.5}
    calm = grid(**site, base_load_kw=[[2, 2, 2, 2]], departure=3, energy_kwh=12)
    other = grid(
        **site,
        base_load_kw=[[2, 9, 9, 0]],
        departure=[0, 1, 2],
        energy_kwh=9,
        ambient_c=[30, 0, 0, 0],
    )
    first, second = (play("mpc", day).power_kw[:, 0] for day in (calm, other))
    assert first.sum() > 0
    assert np.array_equal(first, second)


def test_an_overdue_ev_is_served_as_if_it_left_now():
    # It trusts the statement, so it does not wait for the cheap last hour.
    day = grid(
        base_load_kw=[[0, 0, 0, 0]],
        arrival=[0],
        departure=3,
        stated_departure=0,
        energy_kwh=16,
        price_per_kwh=[1, 1, 1, 0],
    )
    assert play("mpc", day).power_kw[0] == pytest.approx([7, 7, 2, 0], abs=1e-5)


def test_a_shortage_is_rounded_to_floors_and_shared_over_time():
    # The fair plan is 2.5 kW each, under the floor. Two can run at once, so they take turns.
    day = grid(base_load_kw=[[0, 0]], arrival=[0] * 4, departure=1, min_kw=5, fairness=1)
    power_kw = play("mpc", day).power_kw
    assert np.sort(power_kw, axis=1) == pytest.approx(np.array([[0, 5]] * 4), abs=1e-3)


def test_a_gym_loop_a_batch_and_a_second_day_give_the_same():
    agent = baselines.make("mpc", "drivers")
    together = rollouts(agent, "drivers", SEEDS)[1]
    env = gym.make("EVGrid-v0", scenario="drivers")
    observation, cost, ended = env.reset(seed=SEEDS[1])[0], 0.0, False
    while not ended:
        action = agent.predict(observation)[0]
        assert action in env.action_space
        observation, reward, ended, _, _ = env.step(action)
        cost -= reward
    assert cost == pytest.approx(together.cost, rel=1e-9)


def test_it_refuses_another_sites_observation():
    for env in (gym.make("EVTransformer-v0"), gym.make("EVGrid-v0", scenario="heat")):
        with pytest.raises(InputError, match="feeder"):
            baselines.make("mpc", "feeder").predict(env.reset(seed=0)[0])


def test_beliefs_by_hand():
    # Of stays of 1, 3, 3 and 6 steps, three are left after one step, and none after six.
    stays = np.array([[1, 3, 3, 6]] * 2)
    expected = np.array([[1, 1, 1 / 3, 1 / 3], [1, 0, 0, 0]])
    assert staying_probability(stays, np.array([1, 6]), 4) == pytest.approx(expected)
    # 5 kWh did not fill it, so it needs 1 or 5 more. The second EV has beaten all odds.
    stated = {"energy_kwh": np.array([12.0, 12])}
    needs = Needs(stated, np.array([[4.0, 6, 10]] * 2), np.array([7.0, 1]))
    assert needs.mean_kwh == pytest.approx([3, 1])
    assert needs.taken_kwh(np.array([3, 0.5])) == pytest.approx([2, 0.5])
    assert needs.offer_kwh(np.array([2, 0.5])) == pytest.approx([3, 0.5])


def test_learned_beliefs_are_calibrated_on_other_days():
    scenario = load_scenario("district")
    drivers = LearnedDrivers(scenario, scenario.history(1_000_000).evs.ravel())
    evs = scenario.batch(np.arange(20, dtype=np.uint64) + np.uint64(SEEDS[0])).evs.ravel()
    stated = Statements.of(evs)
    truths = (evs["departure"] - evs["arrival"] + 1, evs["energy_kwh"])
    for outcomes, truth, said in zip(drivers.outcomes(stated), truths, stated[2:], strict=True):
        rank = (outcomes < truth[:, None]).mean(axis=1)
        for half in (said < np.median(said), said >= np.median(said)):
            assert np.quantile(rank[half], [0.1, 0.5, 0.9]) == pytest.approx(
                [0.1, 0.5, 0.9], abs=0.06
            )
