import json
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from grid_files import grid_json, load

import baselines
from evtx_gym import InputError, ThermalAging, load_scenario, read_grid, rollout
from evtx_gym.problem.episode import slots_needed

HAMLET = {"network": {"file": "hamlet"}}
FLAT = {"floor_kw": 1, "peaks": [], "noise": 0}


@pytest.fixture
def street(write):
    """A scenario on a small grid, whose nodes 2 and 3 have homes of 1 and 3 kW."""

    def street(tables=None, network=None, **fields):
        path = write(grid_json(**({"load": [load(2, 1), load(3, 3)]} | (tables or {}))), "g.json")
        return load_scenario({"network": {"file": path, **(network or {})}, **fields})

    return street


def test_more_evs_leave_the_first_at_their_homes_and_on_their_phases():
    homes = read_grid("hamlet").homes["node"]
    few, all_homes, more = (load_scenario(HAMLET, evs={"count": n}) for n in (10, 40, 50))
    first, second = few.episode(3), more.episode(3)
    assert (first.node == second.node[:10]).all()
    assert (first.phases.ev_phase == second.phases.ev_phase[:10]).all()
    assert sorted(all_homes.episode(3).node) == sorted(homes)
    assert np.bincount(second.node).max() == 2
    assert (few.slots, all_homes.slots, more.slots) == (40, 40, 80)
    days = [few.episode(seed) for seed in range(30)]
    assert {node for day in days for node in day.node} == set(homes)
    phases = np.bincount(np.concatenate([day.phases.ev_phase for day in days]))
    assert phases.tolist() == pytest.approx([0, 100, 100, 100], abs=25)


def test_a_car_keeps_its_home_and_phase_from_day_to_day():
    episode = load_scenario(HAMLET, evs={"count": 5}, horizon_hours=48).episode(0)
    for values in (episode.node, episode.phases.ev_phase):
        assert (values[:5] == values[5:]).all()


@pytest.mark.parametrize(
    ("network", "base_load", "expected_kw"),
    [({}, {}, [1, 3]), ({"home_kw": 2}, {}, [2, 2]), ({}, {"scale": 0.5}, [0.5, 1.5])],
)
def test_homes_peak_at_their_power(street, network, base_load, expected_kw):
    episode = street(network=network, base_load=base_load | {"noise": 0}).episode(0)
    assert episode.base_load_kw.max(axis=1) == pytest.approx([0, 0, *expected_kw])
    assert isinstance(episode.nodes[1].aging, ThermalAging)


def test_generators_are_sun_and_storage_stands_at_the_transformer(street):
    storage = {"capacity_kwh": 10, "max_kw": 5}
    site = street({"sgen": [load(2, 10), load(3, 30)]}, base_load=FLAT, storage=storage)
    episode = site.episode(0)
    assert 0 < episode.solar_kw[3].max() <= 30
    assert episode.solar_kw[3] == pytest.approx(3 * episode.solar_kw[2])
    assert np.allclose((episode.base_load_kw + episode.solar_kw).T, [0, 0, 1, 3])
    assert episode.node[episode.is_storage].tolist() == [1]
    assert "sun" not in street(base_load=FLAT).features
    assert street(solar={"peak_kw": 8}).extent.solar_kw.tolist() == [0, 0, 4, 4]


def test_a_home_on_one_phase_charges_on_it(street):
    on_second = {"bus": 3, "p_a_mw": 0, "p_b_mw": 0.002, "p_c_mw": 0}
    tables = {"load": [], "asymmetric_load": [on_second]}
    episode = street(tables, evs={"count": 6}).episode(0)
    assert set(episode.phases.ev_phase) == {2}
    assert episode.phases.base_shares[-1].tolist() == [0, 1, 0]
    assert set(street(tables, evs={"max_kw": 11}).episode(0).phases.ev_phase) == {0}


@pytest.mark.parametrize("count", [None, 5])
def test_recorded_sessions_and_load_go_to_the_homes(street, write, count):
    days = pd.date_range("2025-06-02", periods=8)
    rows = [f"{d:%F} {h}:00,{d:%F} {h + 2}:00,5" for d in days for h in (13, 14, 15, 20)]
    hours = pd.date_range(days[0], periods=24 * 9, freq="h")
    meter = "time,kW\n" + "\n".join(f"{t},{100 + 100 * (t.hour == 18)}" for t in hours)
    site = street(
        evs={"file": write("start,end,kWh\n" + "\n".join(rows), "s.csv"), "count": count},
        base_load={"file": write(meter, "m.csv")},
    )
    episode = site.episode(0)
    assert len(episode.node) == (count or 4)
    assert np.unique(episode.base_load_kw[3]) == pytest.approx([1.5, 3])
    for node in (2, 3):
        at = episode.node == node
        assert 0 < slots_needed(episode.arrival[at], episode.departure[at]) <= site.node_slots[node]


def test_the_env_stays_in_its_bounds_and_the_scenario_travels():
    site = load_scenario({"base": "village", **HAMLET}, evs={"count": 45})
    assert (site.phases.source_pu, site.phases.min_pu) == (1.02, 0.94)
    for copy in (pickle.loads(pickle.dumps(site)), json.loads(json.dumps(site.as_dict()))):
        assert (load_scenario(copy).episode(1).base_load_kw == site.episode(1).base_load_kw).all()
    env = gym.make("EVGrid-v0", scenario=site)
    for seed in (0, 1):
        env.reset(seed=seed)
        for _ in range(site.steps):
            assert env.step(np.ones(site.slots, np.float32))[0] in env.observation_space


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transformer": {"rated_kw": 1, "max_kw": 1}}, "has its transformers"),
        ({"slots": 5}, "Remove `slots`"),
        ({"network": {"transformer": "west"}}, "no connected transformer 'west'"),
        ({"network": {"home": 2}}, "home_kw"),
        ({"tables": {"load": []}}, "no load to put an EV at"),
    ],
)
def test_what_does_not_fit_a_grid_file_is_refused(street, changes, message):
    with pytest.raises(InputError, match=message):
        street(**changes)


def test_agents_aim_inside_the_band_by_the_error_that_the_grid_shows(street):
    """The linear model gives the sun the homes' power factor, so it reads too high under sun."""
    tables = {"load": [load(3, 8) | {"q_mvar": 0.006}], "sgen": [load(3, 40)]}
    site = street(tables, base_load=FLAT, evs={"count": 0})
    trace = rollout(baselines.make("uncharged", site), site, 0)
    error_pu = (trace.voltage_pu - trace.ac_voltage_pu).max()
    assert 0.001 < error_pu <= site.phases.reads_high_pu + 1e-6
    assert street(tables, phases={"ac_margin": False}).phases.aim_pu == (0.9, 1.1)
