import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from recordings import TRAINING, all_days, series_file, sessions_file

from evtx_gym import InputError, load_scenario, read_sessions


@pytest.fixture
def site(write):
    """Two years, in which an EV's energy tells its date and every fifth stays past noon."""
    rows = []
    for number, day in enumerate(pd.date_range("2019-01-01", "2020-12-31")):
        start = day + pd.Timedelta(hours=18)
        end = start + pd.Timedelta(hours=24 if number % 5 == 0 else 12)
        rows.append(f"{start},{end},{10 + number / 100}")
    sessions_file(write, rows)
    times = pd.date_range("2013-01-01", "2013-12-31 23:00", freq="h")
    series_file(write, times, times.month * 100 + times.day + times.hour / 100)
    return write("evs: {file: sessions.csv}\nbase_load: {file: meter.csv}")


def test_chosen_days_lend_their_sessions_as_often_as_they_are_chosen(site):
    usual = load_scenario(site, evs={"count": 3000})
    chosen = type(usual)(usual.fields, benchmark=np.array([2, 3, 3]))
    assert [chosen.day(seed) for seed in range(3)] == ["2019-01-03", "2019-01-04", "2019-01-04"]
    energy_kwh, drawn = np.unique(chosen.episode(0).energy_kwh, return_counts=True)
    assert energy_kwh == pytest.approx([10.02, 10.03])
    assert drawn == pytest.approx([1000, 2000], rel=0.1)
    assert chosen.episode(TRAINING) == usual.episode(TRAINING)


def test_a_stay_across_the_boundary_is_split_by_time(write):
    sessions_file(write, ["2024-03-05 09:00,2024-03-05 13:00,20"])
    before, after = all_days(load_scenario(write("evs: {file: sessions.csv}"))).values()
    assert (before.arrival, before.departure, after.arrival, after.departure) == (84, 95, 0, 3)
    assert [*before.energy_kwh, *after.energy_kwh] == pytest.approx([15, 5])
    assert [*before.penalty, *after.penalty] == pytest.approx([1.5, 0.5])


def test_rounding_keeps_a_charge_possible_and_slots_follow_from_the_data(write):
    rows = ["2024-03-05 14:14,2024-03-05 14:16,1", "2024-03-05 14:20,2024-03-05 14:40,30"]
    sessions_file(write, [*rows, "2024-03-05 14:45,2024-03-05 15:00,1"])
    scenario = load_scenario(write("evs: {file: sessions.csv}"))
    day = scenario.episode(0)
    assert (day.arrival.tolist(), day.departure.tolist()) == ([8, 9, 11], [9, 10, 11])
    assert day.max_kw == pytest.approx([7, 60, 7])
    assert scenario.slots == 2
    with pytest.raises(InputError, match="none to train on"):
        scenario.episode(TRAINING)


def test_training_and_benchmark_share_no_calendar_day(site):
    scenario = load_scenario(site)
    benchmark = {scenario.day(seed) for seed in range(400)}
    training = {scenario.day(TRAINING + seed) for seed in range(1200)}
    assert len(benchmark) + len(training) == 732  # The last stay runs into a day more.
    assert len(benchmark) / 732 == pytest.approx(0.25, abs=0.01)
    assert not {day[5:] for day in benchmark} & {day[5:] for day in training}
    assert len({scenario.day(seed)[5:7] for seed in range(30)}) >= 9


def test_all_recorded_energy_is_in_the_episodes(site):
    total_kwh = sum(day.energy_kwh.sum() for day in all_days(load_scenario(site)).values())
    assert total_kwh == pytest.approx(731 * 10 + 730 * 731 / 200)


def test_another_year_lines_up_by_calendar_day(site):
    days = all_days(load_scenario(site))
    assert days["2019-07-04"].base_load_kw[[0, 95]] == pytest.approx([704.12, 705.11])
    assert days["2019-12-31"].base_load_kw[[47, 48]] == pytest.approx([1231.23, 101.00])
    assert days["2020-02-29"].base_load_kw[[0, 95]] == pytest.approx([228.12, 301.11])
    scaled = load_scenario(site, base_load={"peak_kw": 80})
    assert max(day.base_load_kw.max() for day in all_days(scaled).values()) == pytest.approx(80)


@pytest.mark.parametrize("step_hours", [0.1, 0.25, 1.5])
def test_resampling_keeps_energy(write, step_hours):
    load_kw = np.random.default_rng(0).uniform(-20, 90, 72).round(3)
    series_file(write, pd.date_range("2024-03-05 12:00", periods=72, freq="20min"), load_kw)
    path = write(f"step_hours: {step_hours}\nbase_load: {{file: meter.csv}}")
    day = load_scenario(path).episode(0)
    assert day.base_load_kw.sum() * step_hours == pytest.approx(load_kw.sum() / 3)


def test_days_with_long_gaps_are_left_out_and_reported(write):
    times = pd.date_range("2024-03-01", "2024-03-09 23:00", freq="h").delete(range(100, 110))
    series_file(write, times, 40 + times.hour)
    scenario = load_scenario(write("base_load: {file: meter.csv}"))
    assert [day[-2:] for day in all_days(scenario)] == ["01", "02", "03", "06", "07", "08"]
    assert any("not covered" in note for note in scenario.notes)


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
def test_a_clock_change_keeps_the_load_on_the_local_clock(write, start):
    times = pd.date_range(start, periods=120, freq="h", tz="Europe/Oslo")
    series_file(write, times, 40 + times.hour)
    days = all_days(load_scenario(write("base_load: {file: meter.csv}")))
    assert len(days) == 4
    assert all(day.base_load_kw[[0, 80]] == pytest.approx([52, 48]) for day in days.values())


def test_resampled_evs_keep_to_their_side_of_the_split(site):
    plain, scenario = load_scenario(site), load_scenario(site, evs={"count": 12})

    def overnight_energies(source, seeds):
        days = map(source.episode, seeds)
        return {kwh for day in days for kwh in day.energy_kwh[day.departure == 71]}

    assert overnight_energies(scenario, range(50)) <= overnight_energies(plain, range(400))
    trained_on = overnight_energies(scenario, range(TRAINING, TRAINING + 50))
    assert trained_on
    assert not trained_on & overnight_energies(plain, range(400))
    days = [scenario.episode(seed) for seed in range(300)]
    assert all((day.arrival > 0).sum() == 12 for day in days)
    assert np.mean([day.energy_kwh.sum() for day in days]) == pytest.approx(12 * 13.65, rel=0.03)


def test_a_scenario_carries_its_data_and_runs_in_the_vector_env(site):
    scenario = load_scenario(site)
    shipped = pickle.dumps(scenario)
    for path in site.parent.iterdir():
        path.unlink()
    envs = gym.make_vec("EVTransformer-v0", 3, scenario=pickle.loads(shipped))
    env = gym.make("EVTransformer-v0", scenario=scenario)
    assert np.array_equal(envs.reset(seed=5)[0][2], env.reset(seed=7)[0])


def test_weather_gives_each_day_its_ambient(write):
    times = pd.date_range("2024-07-01", periods=24 * 6, freq="h")
    series_file(write, times, 20 + times.day, "time,temperature (°C)", "air.csv")
    days = all_days(load_scenario(write("base: S2\nambient: {file: air.csv}")))
    assert days["2024-07-02"].ambient_c[[0, 95]] == pytest.approx([22, 23])


def test_a_real_site_keeps_its_energy(real_data):
    file, where = real_data / "charging/norway-apartments.csv", {"location": "TRO_R"}
    days = all_days(load_scenario("S3", evs={"file": file, "read": {"where": where}})).values()
    recorded_kwh = read_sessions(file, where=where).table["energy_kwh"].sum()
    assert sum(day.energy_kwh.sum() for day in days) == pytest.approx(recorded_kwh)
    for day in days:
        assert (day.max_kw * (day.departure - day.arrival + 1) / 4 >= day.energy_kwh).all()
