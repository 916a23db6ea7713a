import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from recordings import TRAINING, all_days, series_file, sessions_file

from evtx_gym import InputError, load_scenario
from evtx_gym.scenarios.seeds import covered

STATED = "start,end,kWh,estimated_departure,requested_energy\n"


def evenings(first, days, kwh=10):
    dates = pd.date_range(first, periods=days).date
    return [f"{date} 18:00,{date} 22:00,{kwh}" for date in dates]


def assert_observations_fit(scenario):
    envs = gym.make_vec("EVGrid-v0", 12, scenario=scenario)
    for seed in (0, TRAINING):
        seen = envs.reset(seed=seed)[0]
        for step in range(scenario.steps):
            assert seen in envs.observation_space
            seen = envs.step(np.full(envs.action_space.shape, step % 3 - 1.0))[0]


def test_recorded_statements_are_kept_and_missing_ones_drawn(write):
    rows = [
        "2024-03-05 14:00,2024-03-05 18:00,10,2024-03-05 16:00,25",
        "2024-03-05 15:00,2024-03-05 16:00,6,2024-03-06 15:00,4",
        "2024-03-05 16:00,2024-03-05 20:00,20,,",
    ]
    write(STATED + "\n".join(rows), "sessions.csv")
    path = write("evs: {file: sessions.csv, stated: recorded, penalty: 5}")
    scenario = load_scenario(path)
    days = [scenario.episode(seed) for seed in range(40)]
    for day in days:
        assert day.departure.tolist() == [23, 15, 31]
        assert day.stated_departure[:2].tolist() == [15, 107]
        assert day.stated_energy_kwh[:2].tolist() == [25, 6]
        assert day.penalty_per_kwh == pytest.approx(5 / day.stated_energy_kwh)
    assert len({day.stated_departure[2] for day in days}) > 10
    drawn_kwh = [day.stated_energy_kwh[2] for day in days]
    assert 20 < min(drawn_kwh) < max(drawn_kwh) == 25
    assert "1 of 3 sessions lack a statement" in " ".join(scenario.notes)
    truthful = load_scenario(path, evs={"stated": "drawn"}, aging="none").episode(0)
    assert np.array_equal(truthful.stated_departure, truthful.departure)


def test_the_errors_are_measured_on_training_days_alone(write):
    rows = []
    for row in evenings("2023-01-01", 40):
        held_out = pd.Timestamp(row[:10]).day_of_year % 4 == 1
        rows.append(f"{row},{row[:10]} 20:00,{90 if held_out else 10 * np.exp(0.6745)}")
    write(STATED + "\n".join(rows), "sessions.csv")
    scenario = load_scenario(write("evs: {file: sessions.csv, stated: recorded}"))
    assert scenario.errors == pytest.approx((0, np.log(0.5), 1), abs=1e-3)
    assert_observations_fit(scenario)


def test_a_file_without_statements_is_refused(write):
    sessions_file(write, evenings("2024-03-05", 2))
    with pytest.raises(InputError, match=r"sessions\.csv holds no statements"):
        load_scenario(write("evs: {file: sessions.csv, stated: recorded}"))


def test_prices_come_from_a_file_with_their_adder(write):
    times = pd.date_range("2024-03-01", periods=72, freq="h")
    series_file(write, times, 100 * times.day - 10 * times.hour, "time,price (EUR/MWh)", "p.csv")
    path = write("base: tariff\nprice: {file: p.csv, adder_per_kwh: 0.05}")
    for adder, scenario in ((0.05, path), (0, load_scenario(path, price={"adder_per_kwh": 0}))):
        prices = all_days(load_scenario(scenario))["2024-03-01"].price_per_kwh
        assert prices[[0, 3, 47, 48]] - adder == pytest.approx([-0.02, -0.02, -0.13, 0.2])


def test_a_network_mixes_recorded_and_synthetic_nodes(write):
    rows = [f"{row},{row[:10]} 20:00,30,west" for row in evenings("2024-03-01", 30)]
    rows += [f"{row},{row[:10]} 23:00,9,east" for row in evenings("2024-03-03", 40, kwh=7)]
    write(STATED.replace("\n", ",site\n") + "\n".join(rows), "sessions.csv")
    times = pd.date_range("2024-03-01", periods=24 * 40, freq="h")
    series_file(write, times, times.day)
    path = write("""
aging: thermal
evs: {max_kw: 11, stated: recorded}
network:
  - {name: top, rated_kw: 50, base_load: {scale: 1, floor_kw: 3, peaks: [], noise: 0}}
  - name: west
    parent: top
    evs: {file: sessions.csv, read: {where: {site: west}}}
    base_load: {file: meter.csv}
  - {name: east, parent: top, evs: {file: sessions.csv, read: {where: {site: east}}, count: 2}}
  - {name: new, parent: top, evs: {count: 1, energy_kwh: 5}}
""")
    shipped = pickle.dumps(load_scenario(path))
    for file in path.parent.iterdir():
        file.unlink()
    scenario = pickle.loads(shipped)
    days = all_days(scenario)
    assert (min(days), max(days), scenario.node_slots) == ("2024-03-03", "2024-03-30", (0, 1, 2, 1))
    day = days["2024-03-09"]
    assert (day.node.tolist(), day.energy_kwh.tolist()) == ([1, 2, 2, 3], [10, 7, 7, 5])
    assert (day.stated_energy_kwh.tolist(), set(day.max_kw)) == ([30, 9, 9, 5], {11})
    assert day.base_load_kw[:, [0, 95]].tolist() == [[3, 3], [9, 10], [0, 0], [0, 0]]
    assert "sessions.csv at east: left out 12 days outside another export." in scenario.notes
    assert_observations_fit(scenario)


def test_a_hole_in_one_nodes_export_is_reported(write):
    write("start,end,kWh\n" + "\n".join(evenings("2024-03-01", 30)), "whole.csv")
    sessions_file(write, evenings("2024-03-01", 5) + evenings("2024-03-26", 5))
    lines = "- {name: a, evs: {file: whole.csv}}\n- {name: b, parent: a, evs: {file: sessions.csv}}"
    notes = load_scenario(write(f"network:\n{lines}")).notes
    assert any(
        note.startswith("sessions.csv at b: no demand is assumed on 20 days") for note in notes
    )


def test_a_short_file_that_cuts_the_others_down_gets_a_warning(write):
    sessions_file(write, evenings("2022-01-01", 730))
    times = pd.date_range("2013-11-01", "2013-11-30 23:00", freq="h")
    series_file(write, times, 40 + times.hour)
    with pytest.warns(UserWarning, match=r"meter\.csv is short.* 58 day.*in November only"):
        scenario = load_scenario(write("evs: {file: sessions.csv}\nbase_load: {file: meter.csv}"))
    assert "from 2022-11-01 to 2023-11-29, in November only" in scenario.notes[-1]


def test_seasons_are_named_across_the_new_year():
    days = ["2023-12-30", "2024-01-02", "2024-02-01", "2024-07-04"]
    assert covered(days) == "from 2023-12-30 to 2024-07-04, in July and December to February only"
    assert covered(np.arange(365)) == "from 1970-01-01 to 1970-12-31, in all seasons"


def test_a_gap_inside_a_series_borrows_from_its_nearest_year(write):
    sessions_file(write, evenings("2023-06-01", 6))
    june = [pd.date_range(f"{year}-05-31", periods=24 * 9, freq="h") for year in (2020, 2022, 2023)]
    times = june[0].append(june[1:])
    times = times[(times < "2023-06-03 02:00") | (times > "2023-06-03 10:00")]
    series_file(write, times, times.year - 2000 + times.day / 100)
    scenario = load_scenario(write("evs: {file: sessions.csv}\nbase_load: {file: meter.csv}"))
    days = all_days(scenario)
    assert days["2023-06-02"].base_load_kw[0, [0, 70, 95]] == pytest.approx([23.02, 22.03, 23.03])
    assert "meter.csv: another year stands in for 1 day." in scenario.notes


def test_real_statements_and_prices(real_data):
    evs = {"file": real_data / "charging/acn-jpl.csv.gz", "stated": "recorded", "min_kw": 1.4}
    price = {
        "file": real_data / "price/smard-2020.csv",
        "read": {"column": "Deutschland/Luxemburg"},
    }
    scenario = load_scenario("heat", evs=evs, price=price, start_time="03:00")
    days = [scenario.episode(seed) for seed in range(31)]
    left_early = np.concatenate([day.departure < day.stated_departure for day in days])
    assert left_early.mean() == pytest.approx(0.3, abs=0.04)  # 0.34 before rounding to steps.
    assert "194 of 6,026 sessions lack" in scenario.notes[0]
    assert np.mean([day.price_per_kwh for day in days]) == pytest.approx(0.027, abs=0.005)
    assert_observations_fit(scenario)


@pytest.mark.parametrize(("number", "nodes"), [(0, 1), (1, 4)])
def test_the_forms_in_the_docs_load(write, number, nodes):
    page = (Path(__file__).parents[2] / "docs/recorded.md").read_text("utf-8")
    text = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[number]
    rows = [f"{row},{side}" for row in evenings("2024-03-01", 3) for side in ("west", "east")]
    write("start,end,kWh,location\n" + "\n".join(rows), "sessions.csv")
    times = pd.date_range("2024-03-01", periods=96, freq="h")
    for name, header in (("meter", "kW"), ("air", "temperature (C)"), ("prices", "EUR/MWh")):
        series_file(write, times, 10 + times.hour, f"time,{header}", f"{name}.csv")
    day = load_scenario(write(text.replace("weather.epw", "air.csv"))).episode(0)
    assert (len(day.nodes), day.ambient_c[0], day.base_load_kw[0, 0]) == (nodes, 22, 22)
