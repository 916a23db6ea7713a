"""The guard and the estimate, against a mock of real chargers that does its own sums."""

import json
import math
import warnings
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from baselines import NAMES, Controller, PluggedEV
from baselines.live import counters
from baselines.live.state import Stay
from evtx_gym import InputError, ThermalModel, decode_observation, load_scenario

START, HOURS = datetime(2025, 3, 3, 17), 0.25
AIR_C, MOST_HOT_SPOT_C = 25.0, 120.0
COUNTER_FAULTS = ("hourly", "delayed", "wh", "spike", "reset", "nan")


@dataclass
class Car:
    node: str
    phase: int
    arrival: int
    end: int
    need_kwh: float
    charger_kw: float
    draws_kw: float
    fault: str = ""
    states: bool = True
    tells_full: bool = True
    history_kwh: list = field(default_factory=lambda: [0.0])

    def counter(self):
        got, age = self.history_kwh, len(self.history_kwh) - 1
        return {
            "hourly": got[age // 4 * 4],
            "delayed": got[max(age - 4, 0)],
            "wh": 1000 * got[-1],
            "spike": got[-1] + 500 * (age % 7 == 3),
            "reset": got[-1] - (got[6] if age > 6 else 0),
            "nan": math.nan if age % 3 == 1 else got[-1],
        }.get(self.fault, got[-1])

    def report(self, name):
        return PluggedEV(
            name,
            self.node,
            time_of(self.arrival),
            time_of(self.end) if self.states else None,
            self.need_kwh if self.states else None,
            self.counter(),
            self.charger_kw,
            full=self.tells_full and self.history_kwh[-1] >= self.need_kwh - 1e-9,
            phase=self.phase,
        )


def time_of(step):
    return START + timedelta(hours=step * HOURS)


class Street:
    """A transformer that feeds two cables, each with homes and chargers."""

    def __init__(self, random, rated_kw, cable_kw, count, steps):
        self.rated_kw, self.cable_kw, self.steps = rated_kw, cable_kw, steps
        self.base_kw = random.uniform(0.1, 0.3, (steps, 2)) * min(rated_kw / 2, cable_kw)
        self.cars, self.hottest_c = [], 0.0
        for _ in range(count):
            phase, arrival = int(random.integers(4)), int(random.integers(steps // 4))
            charger_kw = 7.4 if phase else 11.0
            end = int(random.integers(3 * steps // 4, steps + 1))
            node, need_kwh = random.choice(["north", "south"]), random.uniform(5, 22)
            self.cars.append(Car(str(node), phase, arrival, end, need_kwh, charger_kw, charger_kw))

    def scenario(self, **changes):
        cable = {"parent": "station", "max_kw": self.cable_kw, "evs": {"count": 12}}
        return {
            "aging": "thermal",
            "ambient": AIR_C,
            "price": {"07:00": 0.3, "23:00": 0.1},
            "evs": {"arrival": ["17:00", "20:00"], "stay_hours": [8, 12]},
            "network": [
                {"name": "station", "rated_kw": self.rated_kw, "max_kw": 1.6 * self.rated_kw},
                *({"name": name, **cable} for name in ("north", "south")),
            ],
        } | changes

    def settled_c(self, load_kw):
        """Top oil and the hot spot's rise over it, by IEC 60076-7."""
        load = load_kw / self.rated_kw
        return np.array([AIR_C + 55 * ((1 + 5 * load**2) / 6) ** 0.8, 23 * load**1.6])

    def run(self, controller_at):
        """Play every step with `controller_at(step)`, and check each answer against the limits."""
        heat_c = self.settled_c(self.base_kw[0].sum())
        for step, base_kw in enumerate(self.base_kw):
            here = {n: car for n, car in enumerate(self.cars) if car.arrival <= step < car.end}
            loads = {"station": 0.0, "north": base_kw[0], "south": base_kw[1]}
            reports = [car.report(name) for name, car in here.items()]
            controller = controller_at(step)
            offers_kw = controller.decide(time_of(step), reports, loads, AIR_C)

            offered_kw = {node: np.full(3, loads[node] / 3) for node in ("north", "south")}
            drawn_kw = base_kw.sum()
            for name, car in here.items():
                offer_kw, phases = offers_kw[name], [car.phase - 1] if car.phase else [0, 1, 2]
                amperes = offer_kw / len(phases) / 0.23
                assert offer_kw == 0 or (amperes >= 6 - 1e-9 and offer_kw <= car.charger_kw)
                assert abs(controller.amperes[name] - amperes) < 1e-5
                offered_kw[car.node][phases] += offer_kw / len(phases)
                power_kw = min(offer_kw, car.draws_kw, (car.need_kwh - car.history_kwh[-1]) / HOURS)
                car.history_kwh.append(car.history_kwh[-1] + power_kw * HOURS)
                drawn_kw += power_kw
            assert np.max([*offered_kw.values()]) <= self.cable_kw / 3 + 1e-6
            assert sum(offered_kw.values()).max() <= 1.6 * self.rated_kw / 3 + 1e-6
            target_c = self.settled_c(drawn_kw)
            heat_c = target_c + (heat_c - target_c) * np.exp(-60 * HOURS / np.array([180, 8]))
            assert heat_c.sum() <= MOST_HOT_SPOT_C + 0.01
            self.hottest_c = max(self.hottest_c, heat_c.sum())

    def served_shares(self):
        return np.array([car.history_kwh[-1] / car.need_kwh for car in self.cars])


SMALL = {
    "transformer": {"rated_kw": 20, "max_kw": 30},
    "evs": {"count": 2, "max_kw": 11},
    "base_load": {"scale": 0.1},
}
SEE_THE_FUTURE = ("optimum", "oracle", "oracle-aging-blind")
LIVE_AGENTS = [name for name in NAMES if name not in (*SEE_THE_FUTURE, "ppo")]


def car(name="a", **changes):
    return replace(PluggedEV(name, None, START, time_of(40), 60, 0.0, 11), **changes)


def at_random(observation, random=np.random.default_rng(0)):  # noqa: B008
    return random.uniform(-1, 1, len(decode_observation(observation).max_kw))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("seed", "agent"), list(enumerate([*LIVE_AGENTS, at_random])))
def test_no_agent_passes_a_limit_or_gives_a_command_that_cannot_be_obeyed(seed, agent):
    random = np.random.default_rng(seed)
    street = Street(random, random.uniform(15, 25), random.uniform(20, 45), count=12, steps=20)
    for each in street.cars:
        each.need_kwh *= 2
        each.fault = random.choice(COUNTER_FAULTS)
        each.states, each.tells_full = random.random(2) < 0.7
        each.draws_kw = random.choice([3.7, 11])
    controller = Controller(street.scenario(), agent, max_starts=[None, 2][seed % 2])
    street.run(lambda _: controller)  # It holds the assertions.
    assert controller.failures == 0
    assert agent == "uncharged" or street.served_shares().any()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fault", ["", "hourly", "delayed", "wh"])
def test_a_restart_without_a_state_keeps_the_limit_on_heat(fault):
    street = Street(np.random.default_rng(0), 20, 60, count=8, steps=36)
    for each in street.cars:
        each.need_kwh, each.fault = 60, fault
    first, second = (Controller(street.scenario(), "llf") for _ in range(2))
    street.run(lambda step: first if step < 24 else second)
    assert street.hottest_c > 115


@pytest.mark.parametrize("agent", ["llf", "mpc"])
@pytest.mark.parametrize("mess", ["slow", "hourly", "delayed", "no statements"])
def test_where_there_is_room_all_are_filled_without_a_warning(agent, mess):
    street = Street(np.random.default_rng(2), 40, 45, count=10, steps=44)
    for number, each in enumerate(street.cars):
        each.fault, each.states = mess, mess != "no statements"
        each.tells_full = each.states
        if mess == "slow" and number % 2:
            each.draws_kw, each.need_kwh = 2.3, min(each.need_kwh, 12)
    scenario = street.scenario()
    scenario["evs"]["stay_error"] = 0  # The hardest case, since mpc then waits for the cheap hours.
    controller = Controller(scenario, agent)
    with warnings.catch_warnings(action="error"):
        street.run(lambda _: controller)
    assert street.served_shares().min() > 0.98


@pytest.mark.parametrize(("draws_kw", "lag_steps"), [(3.7, 0), (11, 4)])
def test_a_slow_car_that_passed_for_a_late_counter_is_tried_again(draws_kw, lag_steps):
    # At 3.7 kW, each rise of the counter matches some earlier one of these offers.
    stay, taken_kwh = Stay(0, 0, 0.0, left_kwh=20), [0.0] * 5
    for offer_kw in (3.0, 3.8, 6.2, 4.5, 1.7, *[0.0] * 7):
        stay.allow(offer_kw)
        taken_kwh.append(taken_kwh[-1] + min(offer_kw, draws_kw) / 4)
        counters.next_reading(stay, taken_kwh[-1 - lag_steps], 11, 0.25, False, np.inf)
        counters.learn_draw(stay, 0.25, np.nan)
    assert stay.draws_kw is None
    assert (stay.tried_kw == 0) == (draws_kw < 11)


@pytest.mark.parametrize("reading", ["delivered_kwh", "power_kw"])
def test_what_a_slow_car_leaves_goes_to_the_others(reading):
    controller = Controller(SMALL, "edf")
    evs = [car("slow", stated_departure=time_of(39), stated_energy_kwh=30, phase=0), car()]
    assert controller.decide(START, evs, 14, 0) == pytest.approx({"slow": 11, "a": 5})
    shown = {"delivered_kwh": 4.5 / 4} if reading == "delivered_kwh" else {"power_kw": 4.5}
    evs = [replace(evs[0], **shown), car(delivered_kwh=5 / 4)]
    answer = controller.decide(time_of(1), evs, 14, 0)
    assert answer == pytest.approx({"slow": 5, "a": 11}, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("delivered_kwh", value) for value in (2750, 90, -3, float("nan"), float("inf"), "?")),
        *(("arrival", value) for value in ("2099-01-01", "1970-01-01", "soon")),
        ("stated_departure", "2099-01-01"),
        ("stated_energy_kwh", 60_000),
        ("max_kw", 11_000),
        ("soc", 55),
        ("phase", "L1"),
    ],
)
def test_a_bad_reading_is_named_and_costs_nobody_anything(name, value):
    controller, clean = Controller(SMALL, "llf"), Controller(SMALL, "llf")
    for step in range(3):
        evs = [car(key, delivered_kwh=2.75 * step) for key in "ab"]
        expected = clean.decide(time_of(step), evs, 2, 0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            evs[0] = replace(evs[0], **{name: value}) if step == 1 else evs[0]
            assert controller.decide(time_of(step), evs, 2, 0) == expected
        assert [f"EV 'a': {name}" in str(each.message) for each in caught] == [True] * (step == 1)
        assert controller.hot_spot_c == pytest.approx(clean.hot_spot_c)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("jump_kwh", "steps"), [(8, 1), (8, 99), (70, 99), (-9, 99)])
def test_a_counter_that_jumps_strands_nobody(jump_kwh, steps):
    site = load_scenario(SMALL, evs={"max_kw": 22})
    controller, got_kwh = Controller(site, "llf"), 0.0
    for step in range(16):
        shown_kwh = got_kwh + jump_kwh * (4 <= step < 4 + steps)
        ev = car(stated_energy_kwh=30, delivered_kwh=shown_kwh, max_kw=22)
        got_kwh += controller.decide(time_of(step), [ev], 20, -20)["a"] / 4
    assert 30 - 1e-6 < got_kwh < 30 + 4.14 / 4  # Its last step is at 6 A at least.


@pytest.mark.parametrize("wrong_steps", [[0], [2], [0, 1], [6, 7, 8]])
def test_a_time_in_the_future_does_not_block_the_true_ones(wrong_steps, tmp_path):
    controller, end = Controller(SMALL, "llf"), wrong_steps[-1] + 1
    for step in range(end):
        time = time_of(step) + timedelta(days=3650 * (step in wrong_steps))
        with warnings.catch_warnings(action="ignore"):
            controller.decide(time, [car(delivered_kwh=2.75 * step)], 2, 0)
    controller.save(tmp_path / "state.json")
    controller = Controller(SMALL, "llf", tmp_path / "state.json")
    with pytest.warns(UserWarning, match="time is .* before the last"):
        answer = controller.decide(time_of(end), [car(delivered_kwh=2.75 * end)], 2, 0)
    assert answer == {"a": 11}
    assert controller.hot_spot_c["transformer"] < 50


def test_a_missing_charger_power_is_the_last_one_reported():
    controller = Controller(SMALL, "llf")
    controller.decide(START, [car(max_kw=3.7)], 2, 0)
    with pytest.warns(UserWarning, match="max_kw"):
        assert controller.decide(START, [car(max_kw=math.nan)], 2, 0) == pytest.approx({"a": 3.7})


def test_clocks_that_are_seconds_apart_change_nothing():
    controller, ahead = Controller(SMALL, "llf", max_starts=1), timedelta(seconds=4)
    with warnings.catch_warnings(action="error"):
        controller.decide(START + ahead, [car(arrival=START + 2 * ahead)], 2, 0)
        assert controller.decide(START, [car()], 2, 0) == {"a": 11}
    assert controller.state.stays["a"].starts == 1


def test_a_meter_that_includes_the_chargers():
    network = [
        {"name": "station", "rated_kw": 40, "max_kw": 40},
        {"name": "garage", "parent": "station", "evs": {"count": 2}, "base_load": {"scale": 0.05}},
    ]
    controller = Controller({"network": network}, "proportional")
    evs = [car(name, node="garage", power_kw=6.0) for name in "ab"]
    answer = controller.decide(START, evs, {"garage": 3}, 0, total_load_kw={"station": 34})
    assert answer == pytest.approx({"a": 9, "b": 9})  # 22 kW of the 34 are not charging.
    evs = [replace(ev, power_kw=None) for ev in evs]
    with pytest.warns(UserWarning, match="needs each EV's power_kw"):
        answer = controller.decide(START, evs, {"garage": 3}, 0, total_load_kw={"station": 34})
    assert sorted(answer.values()) == pytest.approx([0, 6])


@pytest.mark.parametrize("agent", ["proportional", "mpc"])
def test_the_voltage_is_kept_as_predicted_and_as_measured(agent):
    ohms = {"r_ohm": 0.3, "x_ohm": 0, "r0_ohm": 0.3, "x0_ohm": 0}
    street = {"name": "street", "parent": "station", "evs": {"count": 6}, "impedance": ohms}
    site = {"phases": {"min_pu": 0.9}, "network": [{"name": "station", "rated_kw": 250}, street]}
    evs = [
        car(n, node="street", phase=1, max_kw=7.4, stated_departure=time_of(4)) for n in range(6)
    ]

    def total_kw(**voltage):
        return sum(Controller(site, agent).decide(START, evs, {}, 0, **voltage).values())

    volts = 400 / 3**0.5  # At 0.9 pu, the current is a tenth of that over the resistance.
    assert total_kw() == pytest.approx(0.9 * volts * 0.1 * volts / 0.3 / 1000, rel=0.02)
    assert 0 < total_kw(voltage_pu={"street": 0.95}) < 0.55 * total_kw()
    assert total_kw(voltage_pu={"street": [0.89, 1, 1]}) == 0
    assert total_kw(voltage_pu={"station": 0.89}) == 0


@pytest.mark.filterwarnings("ignore:An EV has no phase")
@pytest.mark.parametrize("given", [{}, {"phase": "single"}])
def test_a_car_of_unknown_phase_must_fit_on_each(given):
    site = load_scenario(SMALL, evs={"max_kw": 7.4} | given, phases={})
    evs = [car(max_kw=7.4), car("b", max_kw=7.4, phase=2)]
    assert sum(Controller(site, "proportional").decide(START, evs, 0, 0).values()) <= 10 + 1e-9


def test_discharge_keeps_the_reserve_and_the_minimum_and_needs_an_agent_that_knows_of_it():
    def drain(observation):
        return np.full(len(decode_observation(observation).max_kw), -1.0)

    socs = {"full": 0.6, "low": 0.33, "lower": 0.31}  # The reserve is 0.3.
    evs = [car(name, soc=soc, capacity_kwh=60, min_kw=4.14) for name, soc in socs.items()]
    assert not any(Controller("v2g", drain).decide(START, evs, 90, 10).values())
    drain.features = {"batteries", "meter", "sun"}
    battery = load_scenario("v2g").fields.evs.battery
    expected_kw = [-battery.discharge_kw, -0.03 * 60 * battery.efficiency / 0.25, 0]
    assert [*Controller("v2g", drain).decide(START, evs, 90, 10).values()] == pytest.approx(
        expected_kw
    )


def test_a_measured_oil_temperature_warms_the_winding_too():
    heat = ThermalModel().run([1.2], 20, 0.25)
    controller = Controller(SMALL, "llf")
    controller.decide(START, [], 2, 20, top_oil_c=heat.top_oil_c[0])
    assert controller.hot_spot_c["transformer"] == pytest.approx(heat.hot_spot_c[0], abs=0.5)


@pytest.mark.parametrize("lags", [[-300, 0, 0], [1e6, 0, 0], [60, -40, 0], [60, 5, -400]])
def test_a_state_with_impossible_heat_is_refused(lags, tmp_path):
    controller, path = Controller(SMALL, "llf"), tmp_path / "state.json"
    controller.decide(START, [], 2, 20)
    controller.save(path)
    saved = json.loads(path.read_text())
    saved["memory"]["lags_c"]["transformer"] = lags
    path.write_text(json.dumps(saved))
    with pytest.raises(InputError, match="impossible heat"):
        Controller(SMALL, "llf", path)


def test_mpc_hedges_against_early_leavers_unless_drivers_are_truthful():
    def before_the_cheap_hours_kwh(**evs):
        site = load_scenario(SMALL, price={"07:00": 0.3, "22:00": 0.1}, evs=evs)
        controller, got_kwh = Controller(site), 0.0
        for step in range(20):
            ev = car(stated_energy_kwh=25, delivered_kwh=got_kwh)
            got_kwh += controller.decide(time_of(step), [ev], 2, 10)["a"] / 4
        return got_kwh

    assert before_the_cheap_hours_kwh(stay_error=0) == pytest.approx(11 / 4)  # One trial step.
    assert before_the_cheap_hours_kwh() > 8
