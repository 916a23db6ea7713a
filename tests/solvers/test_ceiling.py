"""The ceiling, against every policy of tiny cases and against the scenarios' own draws."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from grids import grid
from recordings import sessions_file

import evtx_bench
from evtx_bench.studies.ceiling import left_to_win
from evtx_bench.studies.ceiling.beliefs import beliefs_of
from evtx_gym import Batteries, InputError, Node, ProxyAging, load_scenario, optimum, rollout
from evtx_gym.solvers.ceiling import Belief, online_bound

STEPS = 3


def tiny_case(seed, evs, **site):
    """Chargers of 2 kW, hours as steps, and whole kWh. Without fairness, whole powers are best."""
    random = np.random.default_rng(seed)
    energies = [np.array(own, float) for own in ([1, 2, 4], [1, 4], [3])]
    beliefs = [
        Belief(random.dirichlet([2] * STEPS), own, random.dirichlet([2] * len(own)))
        for own in (energies[random.integers(3)] for _ in range(evs))
    ]
    day = grid(
        **{"nodes": [Node("cable")], "base_load_kw": [random.uniform(0, 1, STEPS).round()]} | site,
        arrival=[0] * evs,
        energy_kwh=[one.energy_kwh[0] for one in beliefs],
        max_kw=2,
        fairness=random.choice([0, 0.75]),
        price_per_kwh=random.uniform(-0.2, 1.5, STEPS),
    )
    return day, beliefs


def outcomes_of(belief):
    return [
        (last, energy, leaves * chance)
        for last, leaves in enumerate(belief.leaving)
        for energy, chance in zip(belief.energy_kwh, belief.probability, strict=True)
    ]


def best_online_cost(day, beliefs, powers_kw=(0, 1, 2)):
    """Tries every power in every situation. A policy sees who has left, and what each has taken."""
    node, f = day.nodes[0], day.fairness

    @cache
    def least(t, taken, worlds):
        if t == STEPS:
            return 0
        base_kw, best = day.base_load_kw[0, t], np.inf
        for asked in product(powers_kw, repeat=len(beliefs)):
            cost, alike = 0, defaultdict(list)
            for world in worlds:
                last, energy, chance = np.array(world).T
                kw = np.minimum(asked, energy - taken) * (last >= t)
                if base_kw + kw.sum() > (node.max_kw or np.inf):
                    cost = np.inf
                short = (energy - taken - kw) / energy * (last == t)
                own = day.price_per_kwh[t] * kw.sum() + 2 * energy @ (
                    (1 - f) * short + f * short**2
                )
                own += ((base_kw + kw.sum()) / node.rated_kw) ** 2 if node.aging else 0
                cost += chance.prod() * own
                alike[tuple(taken + kw), tuple(last > t), tuple(taken + kw == energy)].append(world)
            if cost < np.inf:
                cost += sum(least(t + 1, seen[0], tuple(own)) for seen, own in alike.items())
            best = min(best, cost)
        return best

    return least(0, (0,) * len(beliefs), tuple(product(*map(outcomes_of, beliefs))))


def best_cost_of_one_ev(day, belief):
    """Tries every whole power up to 4 kW. The EV is told its need once a step could fill it."""
    f, needs = day.fairness, dict(zip(belief.energy_kwh, belief.probability, strict=True))

    @cache
    def least(t, taken, possible):
        if t == day.steps or not possible:
            return 0
        told = [need for need in possible if need - taken <= 4]
        if told and len(possible) > 1:
            others = tuple(need for need in possible if need not in told)
            return least(t, taken, others) + sum(least(t, taken, (need,)) for need in told)

        def cost(kw, need):
            short = (need - taken - kw) / need
            penalty = 2 * need * ((1 - f) * short + f * short**2)
            return (
                belief.leaving[t:].sum() * day.price_per_kwh[t] * kw + belief.leaving[t] * penalty
            )

        return min(
            sum(needs[need] * cost(kw, need) for need in possible)
            + least(t + 1, taken + kw, possible)
            for kw in range(int(min(4, possible[0] - taken)) + 1)
        )

    return least(0, 0, tuple(needs))


@pytest.mark.parametrize("seed", range(8))
def test_it_is_just_under_the_best_policys_cost_for_one_ev_that_pays_a_price(seed):
    random = np.random.default_rng(seed)
    energy_kwh = np.sort(random.choice(np.arange(2.0, 40), 8, replace=False))
    belief = Belief(random.dirichlet([1] * 14), energy_kwh, random.dirichlet([2] * 8))
    site = {"nodes": [Node("cable")], "base_load_kw": [[0] * 14], "fairness": seed % 2 * 0.75}
    day = grid(**site, arrival=[0], max_kw=4, price_per_kwh=random.uniform(-0.2, 1.5, 14))
    best = best_cost_of_one_ev(day, belief)
    assert 0.94 * best < online_bound(day, [belief]).cost <= best + 1e-9


def test_an_agent_cannot_beat_it_by_letting_the_env_share_a_shortage_by_true_needs():
    evs = {
        "count": 20,
        "arrival": "12:00",
        "stay_hours": 0.5,
        "energy_kwh": [15, 45],
        "max_kw": 100,
    }
    evs |= {"energy_error": 0.6, "penalty_per_kwh": 2, "fairness": 0.75}
    site = {"transformer": {"rated_kw": 400, "max_kw": 600}, "aging": "none", "horizon_hours": 2}
    scenario = load_scenario(site | {"base_load": {"scale": 0}, "evs": evs})
    greedy = [rollout(lambda _: np.ones(scenario.slots), scenario, seed) for seed in range(20)]
    bounds = [online_bound(day.episode, beliefs_of(scenario, day.episode)) for day in greedy]
    paid = np.mean([day.cost for day in greedy])
    assert 0.94 * paid < np.mean([bound.cost + bound.luck for bound in bounds]) < paid


@pytest.mark.parametrize("seed", range(4))
def test_it_never_passes_the_best_policys_cost(seed):
    node = Node("unit", max_kw=3, rated_kw=3, aging=ProxyAging())
    day, beliefs = tiny_case(seed, 2, nodes=[node])
    best = best_online_cost(day, beliefs)
    assert 0.8 * best < online_bound(day, beliefs).cost <= best + 1e-9


@pytest.mark.parametrize("batteries", [None, Batteries(10, discharge_kw=2, taper_soc=0.5)])
def test_a_days_luck_has_a_mean_of_zero(batteries):
    day, (belief,) = tiny_case(1, 1, nodes=[Node("unit", rated_kw=3, aging=ProxyAging())])
    if batteries:
        belief = Belief(belief.leaving, np.array([3.0]), np.ones(1))
    luck, chance = [], []
    for last, energy, own in outcomes_of(belief):
        stated_kwh = energy if batteries else 4
        true = {"departure": last, "energy_kwh": energy, "stated_energy_kwh": stated_kwh}
        luck.append(online_bound(replace(day, **true, batteries=batteries), [belief]).luck)
        chance.append(own)
    assert np.ptp(luck) > 0.1
    assert np.dot(luck, chance) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("task", ["feeder", "solar"])
def test_with_nothing_hidden_the_solver_finds_the_optimum(task):
    scenario = load_scenario(task)
    day = scenario.episode(0)
    found, best = online_bound(day, beliefs_of(scenario, day)), optimum(day)
    assert best.cost * (1 - 1.5e-3) <= found.cost <= best.cost
    assert found.luck == pytest.approx(0, abs=1e-9)
    assert evtx_bench.ceiling(scenario, range(2)).gap_closed == 1


def test_a_truthful_ceiling_is_exact_even_where_the_gap_is_unsure():
    scenario = load_scenario("S1", evs={"count": 1, "energy_kwh": [1, 30]})
    usual = evtx_bench.summarize(evtx_bench.compare((), scenario, range(2), baselines=[])).iloc[0]
    assert usual["regret_margin"] > usual["regret"] > 0
    top = evtx_bench.ceiling(scenario, range(2))
    assert (top.gap_closed, top.margin) == (1, 0)


def test_beliefs_are_calibrated_against_the_draws():
    scenario, errors = load_scenario("drivers"), []
    for day in map(scenario.episode, range(60)):
        truths = zip(day.departure - day.arrival, day.energy_kwh, strict=True)
        for belief, (last, kwh) in zip(beliefs_of(scenario, day), truths, strict=True):
            assert belief.leaving[last] > 0
            ranks = (
                belief.leaving[:last].sum() + belief.leaving[last] / 2,
                belief.probability @ (belief.energy_kwh < kwh),
            )
            errors.append(np.array(ranks) - 0.5)
    # The truth's rank within its belief is uniform, whatever was stated.
    assert np.mean(errors, axis=0) == pytest.approx([0, 0], abs=0.02)
    assert np.var(errors, axis=0) == pytest.approx([1 / 12] * 2, abs=0.006)


def test_bench_pairs_real_agents_with_it(cli, tmp_path):
    agents = ["--agent", "llf", "--agent", "optimum"]
    printed = cli("bench", "--scenario", "drivers", *agents, "--seeds", "0:6", "--ceiling")
    top, (folder,) = evtx_bench.ceiling("drivers", range(6)), tmp_path.glob("runs/*")
    board = left_to_win(top, pd.read_csv(folder / "results.csv")).set_index("agent")
    assert 0.6 < top.gap_closed < 0.9
    assert f"the ceiling is {top.gap_closed:.2f} ±" in " ".join(printed.split())
    assert pd.read_csv(folder / "ceiling.csv")["cost"].mean() == pytest.approx(top.cost)
    assert set(board.index) == {"llf", "urgency"}
    np.testing.assert_allclose(
        board["gap_closed"] + board["left_to_win"], top.gap_closed, rtol=1e-5
    )
    assert board.loc["urgency", "left_to_win_margin"] == pytest.approx(top.margin, rel=1e-4)


def test_it_refuses_drivers_whose_odds_are_unknown(write):
    evs = {"file": sessions_file(write, ["2024-03-05 14:00,2024-03-05 18:00,15"])}
    with pytest.raises(InputError, match="its drivers are recorded"):
        evtx_bench.ceiling(load_scenario("drivers", evs=evs))
    with pytest.raises(InputError, match="One episode"):
        evtx_bench.ceiling(load_scenario("drivers").episode(0))
