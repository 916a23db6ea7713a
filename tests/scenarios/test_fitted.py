"""Drivers fitted to an export, and the tasks that are made of them."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from recordings import series_file

from evtx_gym import InputError, load_scenario
from evtx_gym.problem.episode import slots_needed
from evtx_gym.scenarios.loading import FITTED_TASKS
from evtx_gym.scenarios.periods import Site


@pytest.fixture
def export(write):
    """On three days in four, 8 cars come near 23:30 for 8 h, with 20,000 Wh, and say 12 h."""
    random = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=41).delete(range(1, 41, 4)).repeat(8)
    start = days + pd.to_timedelta(random.normal(23.5, 1, len(days)), "h")
    stay = pd.to_timedelta(random.lognormal(np.log(8), 0.1, len(days)), "h")
    table = pd.DataFrame(
        {"start": start, "end": start + stay, "estimated departure": start + 1.5 * stay}
    )
    table["energy"] = random.lognormal(np.log(20_000), 0.1, len(days)).round()
    return write(table.to_csv(index=False, date_format="%F %R"), "export.csv")


def episodes(scenario, count):
    batch = scenario.batch(np.arange(count, dtype=np.uint64))
    counts = batch.sites["ev_count"]
    return batch.evs[np.arange(batch.evs.shape[1]) < counts[:, None]], counts


def test_a_fit_draws_endless_days_like_the_exports(cli, export, write):
    model = export.with_name("site.json")
    cli("fit", export, "--energy-unit", "Wh", "--out", model)
    assert model.stat().st_size < 50_000
    site = load_scenario(write("evs: {file: site.json}"))
    evs, counts = episodes(site, 600)
    stay_hours = (evs["departure"] - evs["arrival"] + 1) / 4
    stated_hours = (evs["stated_departure"] - evs["arrival"] + 1) / 4
    assert (site.day(0), set(counts), site.extent.base_load_kw.max()) == (None, {0, 8}, 0)
    assert counts.mean() == pytest.approx(6, rel=0.08)
    assert site.start_hour + np.quantile(evs["arrival"], [0.16, 0.5, 0.84]) / 4 == pytest.approx(
        [22.5, 23.5, 24.5], abs=0.3
    )
    assert np.median([stay_hours, stated_hours, evs["energy_kwh"]], axis=1) == pytest.approx(
        [8, 12, 20], rel=0.04
    )
    assert len({site.episode(seed).energy_kwh.sum() for seed in range(40)}) > 20

    assert set(episodes(load_scenario(site, evs={"count": 3}), 20)[1]) == {3}
    assert len(Site(site, ev_scale=2).cars(0, 400).evs) == pytest.approx(4800, rel=0.1)
    times = pd.date_range("2024-03-04", periods=24 * 9, freq="h")
    dated = load_scenario(site, base_load={"file": series_file(write, times, 9 + times.hour)})
    assert dated.day(0).startswith("2024-03")
    assert episodes(dated, 600)[0]["energy_kwh"].tolist() == evs["energy_kwh"].tolist()


def test_a_single_charger_never_has_two_cars(cli, write):
    random = np.random.default_rng(0)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.uniform(3, 9, 200).cumsum(), "h")
    table = pd.DataFrame({"start": start, "end": start + pd.Timedelta(hours=2), "kWh": 10})
    export = write(table.to_csv(index=False, date_format="%F %R"), "export.csv")
    cli("fit", export, "--out", "site.json")
    site = load_scenario({"evs": {"file": "site.json"}})
    days = [site.episode(seed) for seed in range(100)]
    assert site.slots == max(slots_needed(day.arrival, day.departure) for day in days) == 1
    assert np.mean([day.energy_kwh.sum() for day in days]) == pytest.approx(40, rel=0.1)
    assert Site(site).node_slots == (1,)
    assert load_scenario(site, ev_scale=3).slots == 3
    assert len(load_scenario(site, evs={"count": 20}).episode(0).arrival) >= 20


def test_what_cannot_be_fitted_or_drawn_from_is_refused(cli, export, write):
    few = write("".join(export.read_text().splitlines(True)[:50]), "few.csv")
    for arguments, message in [
        ((few, "--energy-unit=Wh"), "100 sessions or more"),
        ((export, "--energy-unit"), "Hints are pairs"),
        ((export, "--energy-unit", "Wh", "--out", few), "is not replaced"),
    ]:
        assert message in cli("fit", *arguments, exits=2)
    model = json.loads(load_scenario("homes").fields.evs.file.read_text("utf-8"))
    for damage in (
        {"means": [[1]]},
        {"weights": []},
        {"covariances": (-np.array(model["covariances"])).tolist()},
        {"format": 9},
    ):
        with pytest.raises(InputError, match="is damaged"):
            load_scenario({"evs": {"file": write(json.dumps(model | damage), "bad.json")}})


@pytest.mark.parametrize("task", FITTED_TASKS)
def test_a_fitted_task_stays_in_its_bounds_and_has_its_siblings_energy(task):
    scenario, sibling = load_scenario(task), load_scenario(task.partition("-")[0])
    assert scenario.nodes == sibling.nodes
    energies_kwh = [episodes(site, 1500)[0]["energy_kwh"].sum() for site in (scenario, sibling)]
    assert energies_kwh[0] == pytest.approx(energies_kwh[1], rel=0.03)
    envs = gym.make_vec("EVGrid-v0", 8, scenario=task)
    envs.reset(seed=0)
    for _ in range(scenario.steps):
        assert envs.step(envs.action_space.high)[0] in envs.observation_space
    moved = scenario.as_dict()
    moved["evs"]["file"] = f"/elsewhere/evtx_gym/scenarios/built_in/{task}.json"
    assert load_scenario(moved).episode(5) == scenario.episode(5)
