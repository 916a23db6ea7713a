import numpy as np
import pytest

from evtx_gym import InputError, load_scenario
from evtx_gym.scenarios.loading import SITE_TASKS

CABLE = {"r_ohm": 0.02, "x_ohm": 0.005, "r0_ohm": 0.08, "x0_ohm": 0.02}


@pytest.mark.parametrize("name", SITE_TASKS)
def test_a_task_survives_being_written_out(name):
    scenario = load_scenario(name)
    assert load_scenario(scenario.as_dict()).episode(3) == scenario.episode(3)


def test_equipment_leaves_the_other_draws_alone():
    plain = load_scenario("tariff").episode(4)
    evs = {"battery": {"capacity_kwh": [50, 80]}, "phase": "single"}
    day = load_scenario("tariff", evs=evs, solar={"peak_kw": 40}).episode(4)
    np.testing.assert_array_equal(day.arrival, plain.arrival)
    np.testing.assert_array_equal(day.energy_kwh, plain.energy_kwh)
    np.testing.assert_allclose(day.base_load_kw + day.solar_kw, plain.base_load_kw)
    assert set(day.phases.ev_phase) == {1, 2, 3}
    assert 50 <= day.batteries.capacity_kwh.min() < day.batteries.capacity_kwh.max() <= 80


def test_storage_starts_half_full_and_is_worth_the_mean_price():
    day = load_scenario("hub").episode(0)
    assert day.batteries.stationary.tolist() == [True] + [False] * 60
    assert day.batteries.soc(day.energy_kwh)[0] == pytest.approx(0.5)
    assert day.penalty_per_kwh[0] == pytest.approx((5 * 0.1 + 5 * 0.4 + 14 * 0.25) / 24)
    paid_to_charge = load_scenario("hub", price=-0.1, meter={"export_price": -0.2}).episode(0)
    assert paid_to_charge.penalty_per_kwh[0] == 0


def test_the_sun_follows_its_arc_under_drawn_clouds():
    scenario = load_scenario("solar")
    sun_kw = scenario.batch(np.arange(400, dtype=np.uint64)).equipment.solar_kw[:, :-1, 0]
    hours = (3 + np.arange(96) / 4) % 24
    assert not sun_kw[:, (hours <= 6) | (hours >= 20)].any()
    noon_kw = sun_kw[:, hours == 13]
    assert noon_kw.max() == 150
    assert noon_kw.mean() == pytest.approx(150 * 0.585, rel=0.07)  # 0.6, less what is clipped.


def test_a_limit_holds_in_every_step_that_it_touches():
    meter = {"max_kw": {"17:10": 40, "18:00": None}}
    limit_kw = load_scenario("tariff", meter=meter).episode(0).meter.max_kw
    assert np.flatnonzero(limit_kw == 40).tolist() == [20, 21, 22, 23]
    assert np.isinf(np.delete(limit_kw, [20, 21, 22, 23])).all()


def test_each_node_may_have_its_own_equipment():
    house = {"name": "house", "parent": "top", "impedance": CABLE, "base_shares": [1, 0, 0]}
    house |= {"solar": {"peak_kw": 8}, "storage": {"capacity_kwh": 10, "max_kw": 5}}
    house["evs"] = {"count": 2, "phase": 2, "battery": {"discharge_kw": 7}}
    network = [{"name": "top", "rated_kw": 50, "max_kw": 60, "evs": {"count": 1}}, house]
    evs = {"battery": {"capacity_kwh": 60}}
    day = load_scenario({"name": "lane", "evs": evs, "network": network}).episode(0)
    assert day.node.tolist() == [1, 0, 1, 1]
    assert day.batteries.capacity_kwh.tolist() == [10, 60, 60, 60]
    assert day.batteries.discharge_kw.tolist() == [5, 0, 7, 7]
    assert day.phases.ev_phase.tolist() == [0, 0, 2, 2]
    np.testing.assert_allclose(day.phases.base_shares, [[1 / 3] * 3, [1, 0, 0]])
    np.testing.assert_array_equal(day.base_load_kw, -day.solar_kw)
    assert day.solar_kw.any(axis=1).tolist() == [False, True]


def test_an_override_keeps_the_rest_of_a_battery():
    day = load_scenario("v2g", evs={"battery": {"wear_per_kwh": 0.1}}).episode(0)
    assert (day.batteries.wear_per_kwh[0], day.batteries.discharge_kw[0]) == (0.1, 11)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"evs": {"energy_error": 0.3}}, "evs.energy_error"),
        ({"evs": {"min_kw": 1.4, "battery": {"discharge_kw": 1}}}, "evs.battery.discharge_kw"),
        ({"evs": {"battery": {"capacity_kwh": 10}}}, "evs.battery.capacity_kwh"),
        ({"evs": {"battery": {"capacity_kwh": None}}}, "needs a capacity_kwh"),
        ({"evs": {"battery": {"target_soc": 90}}}, "target_soc"),
        ({"evs": {"phase": 4}}, "phase"),
        ({"meter": {"export_price": 0.2}}, "meter.export_price is 0.2 at 00:30"),
        ({"meter": {"max_kw": -1}}, "max_kw"),
        ({"storage": {"capacity_kwh": 10}}, "max_kw"),
        ({"phases": {"min_pu": 230}}, "phases.min_pu"),
    ],
)
def test_a_bad_value_names_its_field(changes, words):
    with pytest.raises(InputError, match=words):
        load_scenario("v2g", **changes)
