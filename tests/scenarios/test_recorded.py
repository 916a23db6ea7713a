import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from recordings import TRAINING, VALIDATION, all_days, series_file, sessions_file

import baselines
from evtx_gym import InputError, ThermalModel, load_scenario, read_sessions, rollout
from evtx_gym.scenarios.seeds import SPLITS, split_of, validation_seeds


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
    return write(
        "aging: proxy\nstart_time: 12:00\nevs: {file: sessions.csv}\nbase_load: {file: meter.csv}"
    )


@pytest.mark.parametrize(("kwh", "parts"), [(25, [[21], [4]]), (20, [[20], []])])
def test_a_stay_across_the_boundary_is_split_as_uncontrolled_charging_fills_it(write, kwh, parts):
    file = sessions_file(write, [f"2024-03-05 09:00,2024-03-05 13:00,{kwh}"])
    before, after = all_days(load_scenario("S3", evs={"file": file})).values()
    assert (before.arrival, before.departure) == (84, 95)
    assert [before.energy_kwh.tolist(), after.energy_kwh.tolist()] == parts
    assert (after.departure == 3).all()
    assert before.penalty.sum() + after.penalty.sum() == pytest.approx(2)


@pytest.mark.parametrize("start_time", ["12:00", "03:00", "19:30"])
def test_episodes_give_uncontrolled_charging_its_true_load_and_heat(write, start_time):
    random, quarters = np.random.default_rng(1), 12 * 96
    arrival, stay = random.integers(96, quarters - 300, 90), random.integers(8, 200, 90)
    energy_kwh = (random.uniform(0.1, 1, 90) * np.minimum(stay * 1.75, 60)).round(2)
    times = pd.date_range("2024-03-01", periods=quarters, freq="15min")
    sessions = zip(times[arrival], times[arrival + stay], energy_kwh, strict=True)
    sessions_file(write, [",".join(map(str, session)) for session in sessions])
    true_kw = random.uniform(5, 15, quarters).round(2)
    series_file(write, times, true_kw)
    for first, kwh in zip(arrival, energy_kwh, strict=True):
        true_kw[first : first + 40] += np.clip(4 * kwh - 7 * np.arange(40), 0, 7)
    true_c = ThermalModel().run(true_kw / 30, 30, 0.25).hot_spot_c
    text = "aging: thermal\nevs: {file: sessions.csv}\nbase_load: {file: meter.csv}"
    transformer = {"rated_kw": 30, "max_kw": 35}
    site = load_scenario(write(text), start_time=start_time, transformer=transformer)
    env = gym.make("EVGrid-v0", scenario=site)
    for day in list(all_days(site))[1:]:
        trace = rollout(baselines.make("uncontrolled", site), site, site.seed_of(day))
        steps = times.get_loc(f"{day} {start_time}") + np.arange(96)
        assert trace.nodes[0].load_kw == pytest.approx(true_kw[steps])
        assert trace.nodes[0].heat.hot_spot_c == pytest.approx(true_c[steps], abs=0.01)
        assert env.reset(options={"day": day})[0] in env.observation_space


@pytest.mark.parametrize(
    ("stay", "kwh", "charger_kw", "steps", "max_kw"),
    [
        (("14:10:00", "14:54:00"), 1, 7, (9, 10), 7),
        (("15:00:10", "15:30:00"), 1, 7, (12, 13), 7),
        (("14:14:00", "14:17:00"), 0.1, 7, (9, 9), 7 * 3 / 15),
        (("14:00:00", "14:24:00"), 2.8, 7, (8, 9), 7 * 24 / 30),
        (("14:10:00", "14:32:00"), 30, 150, (9, 9), 150),
        (("14:00:00", "14:30:00"), 30, 7, (8, 9), 60),
    ],
)
def test_rounding_gives_no_car_more_than_it_could_get(write, stay, kwh, charger_kw, steps, max_kw):
    file = sessions_file(write, [f"2024-03-05 {stay[0]},2024-03-05 {stay[1]},{kwh}"])
    day = load_scenario("S3", evs={"file": file, "max_kw": charger_kw}).episode(0)
    assert (day.arrival, day.departure, day.max_kw) == (*steps, pytest.approx(max_kw))


def test_slots_follow_from_the_data(write):
    rows = ["2024-03-05 14:00,2024-03-05 15:00,1", "2024-03-05 14:30,2024-03-05 16:00,1"]
    file = sessions_file(write, [*rows, "2024-03-05 15:00,2024-03-05 17:00,1"])
    scenario = load_scenario("S3", evs={"file": file})
    assert scenario.slots == 2
    with pytest.raises(InputError, match="none to train on"):
        scenario.episode(TRAINING)


def test_training_validation_and_benchmark_share_no_calendar_day(site):
    scenario = load_scenario(site)
    benchmark = {scenario.day(seed) for seed in range(400)}
    training = {scenario.day(TRAINING + seed) for seed in range(1200)}
    validation = {scenario.day(seed) for seed in validation_seeds(np.arange(200)).tolist()}
    splits = benchmark, training, validation
    assert sum(map(len, splits)) == 732  # The last stay runs into a day more.
    assert [len(days) / 732 for days in splits] == pytest.approx([1 / 4, 5 / 8, 1 / 8], abs=0.01)
    dates = [{day[5:] for day in days} for days in splits]
    assert sum(map(len, dates)) == len(set.union(*dates))
    assert len({scenario.day(seed)[5:7] for seed in range(30)}) >= 9
    assert [split_of(scenario.seed_of(min(days))) for days in splits] == list(SPLITS)
    assert scenario.day(VALIDATION) in validation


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


def test_days_that_are_mostly_a_gap_are_left_out_and_reported(write):
    times = pd.date_range("2024-03-01", "2024-03-09 23:00", freq="h").delete(range(108, 129))
    series_file(write, times, 40 + times.hour)
    scenario = load_scenario(write("aging: proxy\nbase_load: {file: meter.csv}"))
    assert [day[-2:] for day in all_days(scenario)] == ["01", "02", "03", "04", "06", "07", "08"]
    assert any("not covered" in note for note in scenario.notes)


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
def test_a_clock_change_keeps_the_load_on_the_local_clock(write, start):
    times = pd.date_range(start, periods=120, freq="h", tz="Europe/Oslo")
    series_file(write, times, 40 + times.hour)
    days = all_days(load_scenario(write("aging: proxy\nbase_load: {file: meter.csv}")))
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
