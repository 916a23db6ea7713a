"""A site on any run of dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from recordings import TRAINING, series_file, sessions_file

import baselines
from evtx_gym import ThermalModel, load_scenario, rollout
from evtx_gym.scenarios.periods import Site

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
    dated = Site(site(**cut))
    evs = dated.cars(MARCH + 2, 2).evs
    assert evs[["arrival", "departure", "energy_kwh"]].tolist() == [(18, 47, 3), (42, 71, 4)]
    assert dated.days.tolist() == list(range(MARCH, MARCH + 28))
    assert dated.arrivals[0].tolist() == [1] * 28
    assert len(dated.cars(MARCH - 400, 400).evs) == len(dated.cars(MARCH + 28, 9).evs) == 0


def test_days_outside_the_files_take_the_nearest(site):
    load_kw = Site(site(), load_scale=2).series(MARCH + 26, 9).base_load_kw
    assert load_kw[::24, 0] == pytest.approx([52] + [54] * 8)


@pytest.mark.parametrize("factor", [0.5, 1.5, 3])
def test_growth_holds_in_each_week_of_a_growing_site_with_a_holiday(write, factor):
    days = pd.date_range("2024-03-04 18:00", periods=66)
    counts = np.where(np.arange(66) // 7 == 4, 0, 2 * (1 + np.arange(66) // 6))
    rows = [f"{day},{day + pd.Timedelta(hours=9)},5" for day in days.repeat(counts)]
    site = Site(load_scenario({"evs": {"file": sessions_file(write, rows)}}), ev_scale=factor)
    for first in range(0, 66, 7):
        assert len(site.cars(MARCH + first, 7).evs) == factor * counts[first : first + 7].sum()


def test_growth_adds_the_cars_of_the_nearest_weeks(site):
    grown = Site(site(), ev_scale=3)
    assert sorted(grown.cars(MARCH + 20, 1).evs["energy_kwh"]) == [14, 21, 28]
    assert sorted(grown.cars(MARCH + 27, 1).evs["energy_kwh"]) == [14, 21, 28]
    counts = [len(Site(load_scenario("S3"), ev_scale=s).cars(0, 40).evs) for s in (0, 0.5, 1.2)]
    assert counts == pytest.approx([0, 700, 1680], rel=0.08)


def test_a_count_draws_that_many_whole_sessions_a_day(site):
    evs = Site(site(evs={"count": 5})).cars(MARCH, 28).evs
    assert (np.bincount(evs["arrival"] // 24) == 5).all()
    assert (evs["departure"] - evs["arrival"] == 29).all()
    more = Site(site(evs={"count": 6})).cars(MARCH, 28).evs
    assert more["energy_kwh"].reshape(28, 6)[:, :5].ravel().tolist() == evs["energy_kwh"].tolist()


def test_chosen_days_lend_their_sessions_as_often_as_they_are_chosen(site):
    chosen = Site(site(evs={"count": 3000}), session_days=MARCH + np.array([2, 3, 3]))
    energy_kwh, drawn = np.unique(chosen.cars(MARCH, 1).evs["energy_kwh"], return_counts=True)
    assert energy_kwh.tolist() == [3, 4]
    assert drawn == pytest.approx([1000, 2000], rel=0.1)


def test_drawn_cars_may_come_after_midnight():
    dated = Site(load_scenario("S3", evs={"arrival": ["22:00", "02:00"], "count": 200}))
    whole, later = dated.cars(MARCH, 2).evs, dated.cars(MARCH + 1, 1).evs
    assert set(whole["arrival"] % 96) == {*range(9), *range(88, 96)}
    assert whole["energy_kwh"][whole["arrival"] >= 96].tolist() == later["energy_kwh"].tolist()


def test_forecasts_learn_from_training_days_only(site):
    dated = Site(site())
    history = dated.window([2]).batch(TRAINING + np.arange(60, dtype=np.uint64))
    numbers = set((dated.training_days - MARCH).tolist())
    assert len(numbers) == 18
    assert set(history.base_load_kw[:, :-1].round().ravel()) == numbers
    assert set(history.evs["energy_kwh"][:, :2].ravel() - 1) == numbers


def test_an_episode_starts_with_the_heat_and_the_cars_that_went_before(site):
    scenario = site(evs={"max_kw": 2}, transformer={"rated_kw": 20, "max_kw": 100})
    load_kw = np.repeat(np.arange(28.0), 24)
    for day in range(21):  # Each car takes 2 kW from 18:00 until it is full.
        load_kw[24 * day + 18 :][:11] += np.clip(day + 1 - 2 * np.arange(11), 0, 2)
    heat = ThermalModel().run(load_kw[: 20 * 24] / 20, 30, 1)
    top_oil_c = Site(scenario).heat_at(np.array([24.0 * (MARCH + 20)]))[0, 0, 0]
    assert top_oil_c == pytest.approx(heat.top_oil_c[-1], abs=1e-3)
    episode = Site(scenario).periods([MARCH + 20], 1, [0]).episode(0)
    assert episode.energy_kwh.tolist() == [20 - 12, 12]


@pytest.mark.parametrize("name", ["S3", "hub", "village", "solar"])
def test_periods_can_be_played_and_each_turn_draws_anew(name):
    periods = Site(load_scenario(name)).periods([MARCH, MARCH + 1], 2, range(3))
    periods = pickle.loads(pickle.dumps(periods))
    first, second, again = (periods.episode(seed) for seed in range(3))
    assert [periods.day(seed) for seed in range(3)] == ["2024-03-04", "2024-03-05", "2024-03-04"]
    day = periods.site.steps_per_day
    assert first.node_load_kw[:, day:] == pytest.approx(second.node_load_kw[:, :day])
    assert first.energy_kwh.sum() != again.energy_kwh.sum()
    assert rollout(baselines.make("llf", periods), periods, 2).power_kw.any()
