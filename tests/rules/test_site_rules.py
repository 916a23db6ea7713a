"""The rules and SiteControl with batteries, a meter and phases. Steps are one hour."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from grids import grid, random_site

import baselines
from baselines import SiteControl
from evtx_gym import (
    Batteries,
    Impedance,
    InputError,
    Meter,
    Node,
    Phases,
    load_scenario,
    make_sb3_env,
    rollout,
)
from evtx_gym.envs.rollouts import rollouts

RELEASED = ("urgency", "edf", "llf", "cheapest", "proportional", "random", "uncharged")
LINE = [Node("cable", impedance=Impedance(0.4, 0, 0.4, 0))]  # A kW on one phase drops 0.0075.


def play(name, day, **options):
    return rollout(baselines.make(name, day, **options), day)


def near(*values):
    return pytest.approx(np.array(values), abs=1e-4)


def with_storage(base_load_kw, **changes):
    """A half full 20 kWh store without losses, on a 10 kW cable."""
    store = Batteries(20, 1, 0, 1, 1, discharge_kw=7, stationary=True)
    own = {"arrival": [0], "departure": len(base_load_kw) - 1, "energy_kwh": 10}
    return grid(base_load_kw=[base_load_kw], batteries=store, **own | changes)


@pytest.mark.parametrize("seed", range(12))
def test_released_rules_never_discharge_and_leave_storage_idle(seed):
    day = random_site(seed)
    for name in (*RELEASED, "uncontrolled", "droop", "cheapest-uncontrolled"):
        power_kw = play(name, day).power_kw
        assert (power_kw >= 0).all()
        assert not day.batteries or not power_kw[day.batteries.stationary].any()
        assert name != "uncharged" or not power_kw.any()


@pytest.mark.parametrize("seed", range(12, 30))
def test_priority_rules_keep_voltages_and_phase_loads(seed):
    day = replace(random_site(seed), stated_energy_kwh=None)
    for name in ("urgency", "edf", "llf"):
        trace = play(name, day)
        assert trace.voltage_cost + trace.overload_cost < 0.01


def test_what_a_taper_or_the_meter_leaves_goes_to_the_next_ev():
    # At 75% the first battery takes 7 * (1 - 0.9 * 0.5) kW. The meter allows 6 in all.
    cells = Batteries([40, np.nan], 1, taper_soc=0.5, efficiency=1)
    day = grid(arrival=[0, 0], energy_kwh=10, batteries=cells, meter=Meter(max_kw=6))
    assert play("edf", day).power_kw[:, 0] == near(3.85, 2.15)


def test_voltage_limits_each_phase_by_itself():
    # 0.95 pu is a drop of 0.0475, or 6.33 kW.
    day = grid(nodes=LINE, phases=Phases([1, 1, 2], min_pu=0.95))
    assert play("edf", day).power_kw[:, 0] == near(19 / 3, 0, 19 / 3)


def test_droop_settles_where_its_line_meets_the_grids():
    day = grid(
        nodes=LINE,
        base_load_kw=[[0] * 30],
        departure=29,
        energy_kwh=500,
        max_kw=[7, 7, 3],
        phases=Phases([1, 1, 2], min_pu=0.92),
    )
    trace = play("droop", day)
    voltage_pu = trace.voltage_pu[0, 0, -1]
    assert 0.92 < voltage_pu < 0.97
    assert trace.power_kw[:, -1] == near(*[7 * (voltage_pu - 0.92) / 0.05] * 2, 3)


def test_timers_without_limits_all_start_at_once():
    day = grid(base_load_kw=[[0, 0]], departure=1, energy_kwh=6, price_per_kwh=[0.3, 0.1])
    assert play("cheapest", day).load_kw == near(0, 10)
    assert play("cheapest-uncontrolled", day).load_kw == near(0, 18)


def test_peak_shaving_stores_under_its_threshold_and_gives_above_it():
    trace = play("peak-shaving", with_storage([4, 9, 15, 13, 12]), threshold_kw=6)
    assert trace.power_kw[0] == near(2, -3, -7, -2, 0)


def test_peak_shaving_takes_only_surplus_while_energy_is_dear():
    day = with_storage([-3, 2, 2, 2, 2], price_per_kwh=[0.4, 0.4, 0.1, 0.1, 0.1])
    assert play("peak-shaving", day).power_kw[0] == near(3, 0, 7, 0, 0)


def test_peak_shaving_lends_only_what_a_car_can_take_back_by_its_stated_departure():
    scenario = load_scenario("v2g", evs={"stay_error": 0})
    trace = play("peak-shaving", scenario)
    assert trace.given_kwh.sum() > 20
    assert trace.unmet_kwh < 1e-3
    assert trace.cost < play("urgency", scenario).cost


@pytest.mark.parametrize("name", ["v2g", "solar"])
def test_site_control_sees_and_charges_only_the_cars(name):
    plain = {"evs": {"battery": None}, "storage": None, "meter": None}
    cells = {"evs": {"battery": {"taper_soc": 1}}}
    envs = [
        SiteControl(gym.make("EVGrid-v0", scenario=load_scenario(name, **changes)))
        for changes in (plain, cells)
    ]
    for env in envs:
        env.reset(seed=0)
    for _ in range(24):  # Later, rounding breaks a tie between two cars differently.
        (seen, *_, info), (own_seen, *_, own_info) = (env.step([-0.3, 0]) for env in envs)
        assert own_seen == pytest.approx(seen, abs=1e-3)
        assert own_info["load_kw"] == pytest.approx(info["load_kw"], abs=0.01)


def test_a_rule_does_not_count_on_the_lift_from_a_car_that_may_be_full():
    evs = {"count": 25, "max_kw": 7.4, "energy_error": 0.6}
    site = {"network": {"file": "hamlet"}, "evs": evs, "phases": {"min_pu": 0.95}, "step_hours": 1}
    site = load_scenario(site)
    traces = rollouts(baselines.make("llf", site), site, range(12))
    assert 0.95 - 1e-4 < min(trace.ac_voltage_pu.min() for trace in traces) < 0.96


def test_peak_shaving_serves_first_the_car_whose_energy_is_worth_most_for_its_time():
    # Neither can wait on the 10 kW cable. The second needs less, but each of its kWh is worth more.
    day = grid(arrival=[0, 0], departure=0, energy_kwh=[20, 8], penalty_per_kwh=[1, 2])
    assert play("peak-shaving", day).power_kw[:, 0] == near(3, 7)


def test_peak_shaving_picks_a_threshold_that_beats_the_rating():
    site = load_scenario("solar", step_hours=0.5)

    def cost(**options):
        agent = baselines.make("peak-shaving", site, **options)
        return sum(rollout(agent, site, seed).cost for seed in range(3))

    assert cost() < 0.7 * cost(threshold_kw=100)


@pytest.mark.parametrize("name", ["solar", "v2g", "village"])
def test_with_equipment_site_control_moves_the_thresholds_of_peak_shaving(name):
    site = load_scenario(name, step_hours=1)

    def played(*action):
        return rollout(SiteControl.agent(lambda _: action, equipment=True), site)

    neutral = played(0, 0, 0)
    expected = rollout(baselines.make("peak-shaving", site), site)
    assert neutral.power_kw == pytest.approx(expected.power_kw, abs=1e-3)
    assert (played(1, 0, 0).power_kw != played(-1, 0, 0).power_kw).any()
    if name == "village":
        assert played(1, 1, 1).overload_cost + played(1, 1, 1).voltage_cost < 1e-2
    elif name == "v2g":
        assert played(0, 0, 1).given_kwh.sum() > played(0, 0, -1).given_kwh.sum()
    else:  # No action raises the billed peak, though storing less may leave the storage empty.
        assert played(1, 1, 0).peak_cost <= neutral.peak_cost + 1e-3
        assert played(0, -1, 0).storage_cost > neutral.storage_cost

    envs = SiteControl(gym.make_vec("EVGrid-v0", 2, scenario=site), equipment=True)
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((2, 3))) for _ in range(site.steps)]
    assert all(summary in envs.observation_space for summary, *_ in steps)
    assert sum(reward[0] for _, reward, *_ in steps) == pytest.approx(-expected.cost, abs=1e-2)


@pytest.mark.parametrize("equipment", [False, True])
def test_site_control_follows_an_env_from_one_scenario_to_the_next(equipment):
    sites = [load_scenario(name, step_hours=4) for name in ("tariff", "district")]
    bare = make_sb3_env(sites, 1)
    envs = SiteControl(bare, equipment=equipment)
    action, played = np.zeros(envs.action_space.shape), set()
    summary = envs.reset()
    for _ in range(2):
        site = bare.get_attr("scenario")[0]
        alone = SiteControl(gym.make("EVGrid-v0", scenario=site), equipment=equipment)
        expected, _ = alone.reset(seed=bare.get_attr("episode_seed")[0])
        played.add(site.name)
        for _ in range(site.steps):
            assert summary[0] == pytest.approx(expected, abs=1e-5)
            summary, expected = envs.step(action[None])[0], alone.step(action)[0]
    assert len(played) == 2


def test_site_control_refuses_phases_by_name():
    with pytest.raises(InputError, match="village has phases, which SiteControl"):
        SiteControl(gym.make("EVGrid-v0", scenario="village"))


@pytest.mark.parametrize(
    ("task", "urgency", "proportional"),
    [
        ("v2g", (137, 5), (147, 6)),
        ("solar", (155, 1), (154, 1)),
        ("hub", (691, 2), (699, 3)),
        ("village", (272, 1), (1025, 69)),
    ],
)
def test_the_tasks_cost_what_a_plain_simulator_found(task, urgency, proportional):
    scenario = load_scenario(task)
    for name, (mean, standard_error) in {"urgency": urgency, "proportional": proportional}.items():
        costs = [one.cost for one in rollouts(baselines.make(name, scenario), scenario, range(50))]
        assert abs(np.mean(costs) - mean) < 3 * np.hypot(standard_error, np.std(costs) / 50**0.5)
