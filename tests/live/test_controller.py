import json
import warnings
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import baselines
from baselines import Controller, PluggedEV
from evtx_gym import InputError, ThermalModel, load_scenario, rollout

NOON, STEP = datetime(2025, 3, 3, 12), timedelta(minutes=15)
SMALL = {
    "transformer": {"rated_kw": 20, "max_kw": 30},
    "aging": "thermal",
    "evs": {"count": 2},
    "base_load": {"scale": 0.1},
}


class Unguarded(Controller):
    """As in a replay: it believes its readings, and keeps the scenario's own physics."""

    _is_replay = True


def car(name="a", hours=4, kwh=20, at=NOON, **more):
    given = {"delivered_kwh": 0, "max_kw": 7} | more
    return PluggedEV(name, None, at, at + timedelta(hours=hours), kwh, **given)


def drive(controller, scenario, seed=0, renew=None):
    """Report an episode's site step by step, and charge its cars as told."""
    day = scenario.episode(seed)
    step_time = timedelta(hours=day.step_hours)
    start = datetime(2025, 3, 3) + timedelta(hours=day.start_hour)
    power_kw, left_kwh = np.zeros((len(day.arrival), day.steps)), day.energy_kwh.copy()
    cells = day.batteries
    for step in range(day.steps):
        evs = [
            PluggedEV(
                id=ev,
                node=day.nodes[day.node[ev]].name,
                arrival=start + day.arrival[ev] * step_time,
                stated_departure=start + (day.stated_departure[ev] + 1) * step_time,
                stated_energy_kwh=day.stated_energy_kwh[ev],
                delivered_kwh=power_kw[ev].sum() * day.step_hours,
                max_kw=day.max_kw[ev],
                min_kw=day.min_kw[ev],
                soc=cells and min(cells.soc(left_kwh)[ev], 1),
                capacity_kwh=cells and cells.capacity_kwh[ev],
                stationary=day.is_storage[ev],
                phase=day.phases and day.phases.ev_phase[ev],
            )
            for ev in np.flatnonzero((day.arrival <= step) & (step <= day.departure))
        ]
        loads = {
            node.name: kw for node, kw in zip(day.nodes, day.node_load_kw[:, step], strict=True)
        }
        for ev, kw in controller.decide(
            start + step * step_time, evs, loads, day.ambient_c[step]
        ).items():
            power_kw[ev, step] = kw
        taken_kwh = power_kw[:, step] * day.step_hours
        left_kwh -= np.minimum(taken_kwh, taken_kwh / cells.efficiency**2) if cells else taken_kwh
        if renew and step % 16 == 15:
            controller = renew(controller)
    return power_kw


@pytest.mark.parametrize(
    ("name", "changes", "agent"),
    [
        ("S3", {}, "urgency"),
        ("heat", {"evs": {"stay_error": 0.5, "min_kw": 1.4}}, "edf"),
        ("district", {"evs": {"energy_error": 0}}, "proportional"),
        ("tariff", {}, "cheapest"),
        ("solar", {}, "llf"),
        ("village", {}, "droop"),
    ],
)
def test_a_rule_gives_the_envs_powers(name, changes, agent):
    scenario = load_scenario(name, **changes)
    expected_kw = rollout(baselines.make(agent, scenario), scenario, 3).power_kw
    controller = Unguarded(scenario, agent)
    assert controller.rolls
    assert expected_kw.any()
    assert drive(controller, scenario, 3) == pytest.approx(expected_kw, abs=1e-3)


def test_an_agent_that_gives_gets_the_envs_powers():
    scenario = load_scenario("v2g", evs={"count": 8}, storage={"capacity_kwh": 40, "max_kw": 20})

    def swinging(observation):
        return np.sin(np.arange(scenario.slots) + 40 * observation[3])  # By the progress.

    expected_kw = rollout(swinging, scenario, 1).power_kw
    controller = Unguarded(scenario, swinging)
    assert not controller.rolls
    assert expected_kw.min() < -10
    assert drive(controller, scenario, 1) == pytest.approx(expected_kw, abs=1e-3)


@pytest.mark.parametrize(("name", "agent"), [("drivers", "mpc"), ("village", "droop")])
def test_saved_and_restored_it_gives_the_same_answers(name, agent, tmp_path):
    scenario = load_scenario(name, step_hours=0.5)
    path, first = tmp_path / "state.json", Controller(scenario, agent, max_starts=2)

    def renew(controller):
        controller.save(path)
        return Controller(scenario, agent, path, max_starts=2)

    expected_kw = drive(first, scenario)
    assert (
        drive(Controller(scenario, agent, max_starts=2), scenario, 0, renew) == expected_kw
    ).all()
    assert [one.name for one in tmp_path.iterdir()] == ["state.json"]


def test_starts_are_capped_and_limits_still_hold():
    scenario = load_scenario("tariff", evs={"count": 20, "min_kw": 1.4}, base_load={"scale": 0.6})

    def most_starts(power_kw):
        return (np.diff(power_kw > 0, prepend=False) & (power_kw > 0)).sum(axis=1).max()

    free_kw, capped_kw = (
        drive(Controller(scenario, "random", max_starts=n), scenario) for n in (None, 1)
    )
    assert most_starts(free_kw) > 2
    assert most_starts(capped_kw) == 1
    load_kw = scenario.episode(0).base_load_kw[0] + capped_kw.sum(axis=0)
    assert load_kw.max() <= 150 + 1e-6


def test_a_car_on_its_last_start_is_paused_last():
    site = load_scenario(SMALL, evs={"min_kw": 4})
    controller = Controller(site, "edf", max_starts=1)
    assert controller.decide(NOON, [car(hours=9)], 0, 10) == {"a": 7}
    evs = [car(hours=9, delivered_kwh=1.75), car("b", hours=1, at=NOON + STEP)]
    assert controller.decide(NOON + STEP, evs, 24, 10) == pytest.approx({"a": 6, "b": 0}, abs=1e-5)


def test_no_agent_hurries_for_the_end_of_a_day():
    """The cheap hours come after noon, where this scenario's episodes end, and after midnight."""
    site = load_scenario(
        SMALL, price={"13:00": 0.1, "15:00": 0.4}, step_hours=1, evs={"stay_error": 0}
    )
    for agent in ("cheapest", "mpc"):
        controller, came, taken = Controller(site, agent), NOON + timedelta(hours=8), {}
        for hour in range(20):
            ev = car(hours=20, kwh=7, at=came, delivered_kwh=sum(taken.values()))
            time = came + timedelta(hours=hour)
            taken[time.hour] = controller.decide(time, [ev], 2, 10)["a"]
        assert taken[13] + taken[14] == pytest.approx(7, abs=0.05)


def test_a_model_of_the_papers_env_sees_the_day_that_it_knows():
    evs, evening = (
        [car(n, hours=4 + n / 4, kwh=8 + n) for n in range(20)],
        NOON + timedelta(hours=3),
    )
    with warnings.catch_warnings(action="error"):
        noon, night = (
            Controller(load_scenario("S3", start_time=time), "ppo").decide(evening, evs, 60)
            for time in ("12:00", "03:00")
        )
    assert noon == night
    assert any(0 < power_kw < 7 for power_kw in noon.values())


def test_given_prices_replace_the_scenarios():
    def power_kw(prices):
        return Controller(SMALL, "cheapest").decide(NOON, [car(kwh=1)], 2, 10, price_per_kwh=prices)

    assert power_kw([0.3, 0.1] + [0.5] * 94) == {"a": 0}
    assert power_kw([0.1] + [0.3] * 95) == {"a": 4}


def test_heat_follows_the_model_also_over_skipped_steps():
    steady, skipping = Controller(SMALL, "uncharged"), Controller(SMALL, "uncharged")
    for step in range(13):
        steady.decide(NOON + step * STEP, [], 28 if step else 4, 20)
        if step in (0, 1, 12):
            skipping.decide(NOON + step * STEP, [], 28 if step else 4, 20)
    expected_c = ThermalModel().run([0.2] + [1.4] * 11, 20, 0.25).hot_spot_c[-1]
    for controller in (steady, skipping):
        assert controller.hot_spot_c == pytest.approx({"transformer": expected_c})


def test_measured_oil_and_voltage_count():
    cool = Controller(SMALL, "proportional").decide(NOON, [car()], 15, 20)
    hot = Controller(SMALL, "proportional").decide(NOON, [car()], 15, 20, top_oil_c=115)
    assert (cool, hot) == ({"a": 7}, {"a": 0})
    village = load_scenario("village")
    last, loads = village.nodes[-1].name, {node.name: 0 for node in village.nodes}
    ev = replace(car(phase=2), node=last)
    for voltages, expected_kw in (([0.9, 1, 0.9], 7), ([1, 0.965, 1], 3.5)):
        answer = Controller(village, "droop").decide(
            NOON, [ev], loads, 9, voltage_pu={last: voltages}
        )
        assert answer["a"] == pytest.approx(expected_kw, abs=1e-3)


def test_a_missing_reading_assumes_the_highest_load():
    controller = Controller(SMALL, "proportional")
    controller.decide(NOON, [], 27, -20)
    for missing in (None, {}, {"transformer": float("nan")}):
        with pytest.warns(UserWarning, match="base_load_kw is missing for 'transformer'"):
            assert controller.decide(NOON, [car()], missing, -20) == pytest.approx({"a": 3})


def test_a_reading_in_watts_stops_one_step_and_leaves_no_heat():
    controller = Controller(SMALL, "proportional")
    controller.decide(NOON, [], 15, 10)
    with pytest.warns(UserWarning, match="Is it in kW|is missing") as caught:
        assert controller.decide(NOON + STEP, [car()], 15_000, 10) == {"a": 0}
    assert "Is it in kW" in str(caught[0].message)
    assert controller.decide(NOON + 2 * STEP, [car()], 15, 10) == {"a": 7}
    assert controller.hot_spot_c["transformer"] < 70


def test_a_car_without_a_meter_takes_what_it_was_allowed():
    controller = Controller(SMALL, "proportional")
    with pytest.warns(UserWarning, match="no delivered_kwh"):
        answers = [
            controller.decide(NOON + step * STEP, [car(kwh=2, delivered_kwh=None)], 0, 0)["a"]
            for step in range(3)
        ]
    assert answers == pytest.approx([7, 1.38, 0])  # The last kW is offered as 6 A.


@pytest.mark.parametrize("agent", [lambda _: 1 / 0, lambda _: [1], lambda _: np.full(35, np.nan)])
def test_a_rule_answers_if_the_agent_fails(agent):
    controller = Controller("S3", agent)
    with pytest.warns(UserWarning, match="The agent failed, so `llf` answers"):
        assert controller.decide(NOON, [car("late", 9), car("soon", 3)], 110) == pytest.approx(
            {"soon": 7, "late": 3}, abs=1e-4
        )
    assert controller.failures == 1


def test_an_agent_may_ask_for_tables():
    def agent(tables):
        assert isinstance(tables, dict)
        return np.ones(load_scenario(SMALL).slots)

    agent.observation = "tables"
    controller = Controller(SMALL, agent)
    assert (controller.decide(NOON, [car()], 5, 10), controller.failures) == ({"a": 7}, 0)


def test_it_keeps_the_limits_for_more_cars_than_the_scenario_has():
    answer = Controller(SMALL, "uncontrolled").decide(NOON, [car(n) for n in range(90)], 3, 0)
    assert sorted(answer.values()) == pytest.approx([0] * 71 + [27 / 19] * 19)  # 6 A at least.


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": NOON - STEP}, "cannot run backwards"),
        ({"time": "noon"}, "time must be a datetime"),
        ({"time": NOON.replace(tzinfo=ZoneInfo("UTC"))}, "has a time zone"),
        ({"evs": [replace(car(), node="trafo")]}, "EV 'a': node: there is no node 'trafo'"),
        ({"evs": [car(), car()]}, "Two EVs have the id"),
        ({"evs": [car(stationary=True)]}, "has no storage"),
        ({"base_load_kw": {"north": 3}}, "base_load_kw: there is no node 'north'"),
        ({"base_load_kw": float("inf")}, "must be a number"),
        ({"top_oil_c": 900}, "top_oil_c"),
        ({"price_per_kwh": [0.1, "x"]}, "price_per_kwh"),
        ({"meter_max_kw": 10}, "needs a `meter`"),
    ],
)
def test_bad_input_leaves_the_state_whole(changes, message, tmp_path):
    controller = Controller(SMALL, "proportional")
    controller.decide(NOON, [car()], 5, 10)
    controller.save(tmp_path / "before")
    given = {"time": NOON + STEP, "evs": [car()], "base_load_kw": 5, "ambient_c": 10}
    with pytest.raises(InputError, match=message):
        controller.decide(**given | changes)
    controller.save(tmp_path / "after")
    assert (tmp_path / "after").read_text() == (tmp_path / "before").read_text()


def test_times_with_a_zone_cross_the_autumn_clock_change():
    oslo, heats = ZoneInfo("Europe/Oslo"), []
    for zone in (oslo, ZoneInfo("UTC")):
        controller = Controller(SMALL, "proportional")
        for step in range(12):
            time = datetime(2025, 10, 25, 23, 30, tzinfo=ZoneInfo("UTC")) + step * STEP
            controller.decide(time.astimezone(zone), [], 2 * step, 10)
        heats.append(controller.hot_spot_c)
    assert heats[0] == heats[1]


def test_a_state_that_does_not_fit_is_refused(tmp_path):
    controller, path = Controller(SMALL, "llf"), tmp_path / "state.json"
    with pytest.raises(InputError, match="No such file"):
        Controller(SMALL, "llf", path)
    with warnings.catch_warnings(action="error"):
        controller.decide(NOON, [car()], 5, 10)
    controller.save(path)
    with pytest.raises(InputError, match="does not fit the nodes of feeder"):
        Controller("feeder", "llf", path)
    whole = path.read_text()
    astray = json.loads(whole)
    astray["memory"]["stays"]["a"]["slot"] = -1
    for text in (whole[:-40], "[]", whole.replace("5.0", "NaN"), json.dumps(astray)):
        path.write_text(text)
        with pytest.raises(InputError, match="Leave `state` out"):
            Controller(SMALL, "llf", path)


def test_what_cannot_run_live_is_refused():
    with pytest.raises(InputError, match="needs the whole future"):
        Controller("S3", "optimum")
    with pytest.raises(InputError, match="One episode"):
        Controller(load_scenario("S3").episode(0), "llf")
    with pytest.raises(InputError, match="max_starts"):
        Controller("S3", "llf", max_starts=0)


def test_the_manuals_example(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/controller.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(page.split("```python")[1].split("```")[0], names := {})
    assert 0 < names["kw_by_id"]["bay 4"] <= 11
    exec(page.split("```python")[2].split("```")[0], names)
    currents = []
    charger = SimpleNamespace(session_id="s", session_kwh=0, power_kw=0, rated_kw=11, phase=0)
    charger.set_current = currents.append
    names["controller"] = Controller(SMALL, "llf")
    names["control_one_step"](names["controller"], [charger], SimpleNamespace(kw=22, air_c=0), NOON)
    assert currents == [11]  # 8 kW are left, on three phases.
    assert Controller(SMALL, "llf", "state.json").hot_spot_c == names["controller"].hot_spot_c
