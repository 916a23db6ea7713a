"""Equipment from files, and what the notes say of recorded sessions."""

import numpy as np
import pandas as pd
import pytest
from recordings import series_file, sessions_file

from evtx_gym import InputError, load_scenario

HOURS = pd.date_range("2024-06-01", periods=24 * 6, freq="h")


def test_sun_export_prices_and_limits_come_from_files(write):
    noon = HOURS.hour == 13
    sun = series_file(write, HOURS, -8.0 * noon, name="sun.csv")
    export = series_file(write, HOURS, 0.05 + 0.3 * noon, "time,price per kWh", "export.csv")
    limit = series_file(write, HOURS, 90 - 60 * (HOURS.hour == 18), name="limit.csv")
    meter = {"export_price": {"file": export}, "max_kw": {"file": limit}}
    scenario = load_scenario("tariff", solar={"file": sun, "peak_kw": 20}, meter=meter)
    day, plain = scenario.episode(0), load_scenario("tariff").episode(0)
    assert day.solar_kw[0, :9] == pytest.approx([0] * 4 + [20] * 4 + [0])
    assert day.base_load_kw + day.solar_kw == pytest.approx(plain.base_load_kw)
    assert day.meter.export_price_per_kwh[3:5] == pytest.approx([0.05, 0.25])
    assert day.meter.max_kw[23:29].tolist() == [90, 30, 30, 30, 30, 90]
    assert "is lowered to it there" in " ".join(scenario.notes)
    assert load_scenario(scenario.as_dict()).episode(0) == day


def test_a_charge_that_does_not_fit_raises_the_capacity(write):
    rows = ["2024-03-05 14:00,2024-03-05 23:00,10", "2024-03-05 15:00,2024-03-05 23:00,45"]
    evs = {"file": sessions_file(write, rows), "battery": {"capacity_kwh": 40, "efficiency": 1}}
    scenario = load_scenario("tariff", evs=evs)
    assert scenario.episode(0).batteries.capacity_kwh == pytest.approx([40, 50])
    assert "1 session took more than the 36 kWh" in " ".join(scenario.notes)
    with pytest.raises(InputError, match=r"evs\.energy_error"):
        load_scenario("tariff", evs=evs | {"energy_error": 0.2})


def test_sessions_that_raise_their_chargers_power_are_counted(write):
    rows = ["2024-03-05 14:00,2024-03-05 16:00,40"] * 3 + ["2024-03-05 15:00,2024-03-05 17:00,14"]
    scenario = load_scenario("S3", evs={"file": sessions_file(write, rows)})
    assert scenario.episode(0).max_kw == pytest.approx([20, 20, 20, 7])
    assert "3 sessions of 4 took more than the charger" in " ".join(scenario.notes)
    assert "to 19.8 kW at most" in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("row", "last_step"),
    [
        ("2024-10-26T22:00+02:00,2024-10-27T07:00+01:00,10", 75),
        ("2024-03-30T22:00+01:00,2024-03-31T07:00+02:00,10", 75),
        ("2024-10-27T02:45+02:00,2024-10-27T02:15+01:00,3.5", 60),  # It needs its half hour.
    ],
)
def test_a_stay_over_a_clock_change_ends_by_the_clock(write, row, last_step):
    evs = {"file": sessions_file(write, [row]), "read": {"timezone": "Europe/Oslo"}}
    day = load_scenario("S3", evs=evs).episode(0)
    assert (day.departure.tolist(), day.max_kw.tolist()) == ([last_step], [pytest.approx(7)])


def test_the_cut_share_is_the_energy_of_stays_that_cross_it(write):
    rows = ["2024-03-05 14:00,2024-03-05 18:00,15", "2024-03-06 09:00,2024-03-06 15:00,5"]
    evs = {"file": sessions_file(write, rows)}
    shares = [load_scenario("S3", evs=evs, start_time=at).cut_share for at in ("12:00", "03:00")]
    np.testing.assert_allclose(shares, [0.25, 0])
    assert load_scenario("S3").cut_share == 0
