import numpy as np
import pandas as pd
import pytest
from recordings import TRAINING, series_file, sessions_file

from baselines.live.window import Site
from evtx_gym import InputError, load_scenario
from evtx_gym.scenarios.recorded.timeline import Timeline

MARCH = int(np.datetime64("2024-03-04").astype(int))


@pytest.fixture
def site(write):
    """Day n of four weeks has a stay of 30 hours, with n + 1 kWh, and a load of n kW."""
    days = pd.date_range("2024-03-04 18:00", periods=28)
    rows = [f"{day},{day + pd.Timedelta(hours=30)},{n + 1}" for n, day in enumerate(days)]
    hours = pd.date_range("2024-03-04", periods=28 * 24, freq="h")
    files = {
        "evs": {"file": sessions_file(write, rows)},
        "base_load": {"file": series_file(write, hours, np.arange(len(hours)) // 24)},
    }
    return lambda **more: load_scenario(files | {"aging": "thermal", "step_hours": 1}, **more)


@pytest.mark.parametrize("cut", [{}, {"start_time": "03:00"}, {"horizon_hours": 72}])
def test_stays_are_whole_wherever_episodes_are_cut(site, cut):
    timeline = Timeline(site(**cut))
    evs = timeline.cars(MARCH + 2, 2).evs
    assert evs[["arrival", "departure", "energy_kwh"]].tolist() == [(18, 47, 3), (42, 71, 4)]
    assert timeline.days.tolist() == list(range(MARCH, MARCH + 28))
    assert len(timeline.cars(MARCH - 400, 400).evs) == len(timeline.cars(MARCH + 28, 9).evs) == 0


def test_days_outside_the_files_take_the_nearest(site):
    load_kw = Timeline(site(), load_scale=2).series(MARCH + 26, 4)["base_load_kw"]
    assert load_kw[::24, 0] == pytest.approx([52, 54, 54, 54])


def test_growth_adds_the_cars_of_later_weeks(site):
    assert Timeline(site(), ev_scale=3).cars(MARCH + 20, 1).evs["energy_kwh"].tolist() == [
        21,
        28,
        7,
    ]
    counts = [len(Timeline(load_scenario("S3"), ev_scale=s).cars(0, 40).evs) for s in (0, 0.5, 1.2)]
    assert counts == pytest.approx([0, 700, 1680], rel=0.08)


def test_a_count_draws_that_many_whole_sessions_a_day(site):
    evs = Timeline(site(evs={"count": 5})).cars(MARCH, 28).evs
    assert (np.bincount(evs["arrival"] // 24) == 5).all()
    assert (evs["departure"] - evs["arrival"] == 29).all()


def test_drawn_cars_may_come_after_midnight():
    scenario = load_scenario("S3", evs={"arrival": ["22:00", "02:00"], "count": 200})
    timeline = Timeline(scenario)
    whole, later = timeline.cars(MARCH, 2).evs, timeline.cars(MARCH + 1, 1).evs
    assert set(whole["arrival"] % 96) == {*range(9), *range(88, 96)}
    assert whole["energy_kwh"][whole["arrival"] >= 96].tolist() == later["energy_kwh"].tolist()


def test_forecasts_learn_from_training_days_only(site):
    timeline = Site(site())
    history = timeline.window().batch(TRAINING + np.arange(60, dtype=np.uint64))
    numbers = set((timeline.training_days - MARCH).tolist())
    assert len(numbers) == 21
    assert set(history.base_load_kw[:, :-1].round().ravel()) == numbers
    assert set(history.evs["energy_kwh"][:, :2].ravel() - 1) == numbers


def test_steps_must_fill_a_day():
    with pytest.raises(InputError, match="do not fill a day"):
        Timeline(load_scenario("heat", step_hours=0.7, horizon_hours=21))
