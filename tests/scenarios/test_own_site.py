"""What a user's own site gets by default."""

import json

import numpy as np
import pandas as pd
import pytest
from grid_files import grid_json, load
from recordings import all_days, series_file, sessions_file

import baselines
from evtx_gym import InputError, ProxyAging, ThermalAging, load_scenario, rollout
from evtx_gym.scenarios.loading import with_fields, with_usual_errors
from evtx_gym.scenarios.periods import Site

DAYS = pd.date_range("2024-03-01", periods=20)
NODES = [{"name": "a", "rated_kw": 50, "max_kw": 75, "evs": {"count": 2}}]


def daily(write, *sessions, extra=()):
    """The same sessions every day, each as its first hour, its hours and its kWh."""
    rows = [
        f"{day + pd.Timedelta(hours=start)},{day + pd.Timedelta(hours=start + hours)},{kwh}"
        for day in DAYS
        for start, hours, kwh in sessions
    ]
    return {"file": sessions_file(write, [*rows, *extra])}


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({}, ThermalAging),
        ({"network": NODES}, ThermalAging),
        ({"aging": {"life_price": 2}}, ThermalAging),
        ({"evs": {"critical_count": 1, "critical_penalty": 9}}, ThermalAging),
        ({"base": "S2", "evs": {"count": 3}}, ProxyAging),
        ({"base": "S2", "network": NODES}, ProxyAging),
        ({"transformer": {"rated_kw": 9, "max_kw": 9, "alpha": 2}}, ProxyAging),
        ({"network": [NODES[0] | {"aging": {"alpha": 3}}]}, ProxyAging),
    ],
)
def test_aging_is_thermal_unless_the_proxy_is_asked_for(fields, kind):
    scenario = load_scenario(fields)
    assert isinstance(scenario.nodes[0].aging, kind)
    assert load_scenario(json.loads(json.dumps(scenario.as_dict()))).nodes == scenario.nodes


def test_an_old_dump_keeps_the_proxy():
    dump = {"format": 1, "name": "old", "evs": {}, "base_load": {}, "network": NODES}
    assert isinstance(load_scenario(dump).nodes[0].aging, ProxyAging)


def test_a_workplace_starts_at_night_and_gets_no_load_that_it_did_not_give(write):
    site = load_scenario({"evs": daily(write, (6, 11, 3.5), (6.5, 10.5, 3.5))})
    assert (site.start_hour, site.cut_share) == (3, 0)
    assert rollout(baselines.make("uncontrolled", site), site, 0).peak_kw == pytest.approx(7)
    assert load_scenario(site, evs=daily(write, (18, 13, 9))).start_hour == 12
    assert load_scenario(site, evs=daily(write, (19.5, 23, 9))).start_hour == 19


def test_short_stays_get_short_steps(write):
    site = load_scenario({"evs": daily(write, (13, 22 / 60, 40)) | {"max_kw": 150}})
    day = site.episode(0)
    assert (day.departure - day.arrival + 1) * day.step_hours * 60 == pytest.approx(20)


def test_drivers_state_what_the_file_says_or_else_err_as_usual_in_studies(write):
    rows = [f"{day:%F} 18:00,{day:%F} 20:00,5,{day:%F} 23:00" for day in DAYS]
    evs = {"file": write("start,end,kWh,estimated departure\n" + "\n".join(rows), "stated.csv")}
    for fields in ({"evs": evs}, {"network": [NODES[0] | {"evs": evs}]}):
        site = load_scenario(fields)
        assert site.episode(0).stated_departure - site.episode(0).departure == 12
        assert with_usual_errors(site) is site
        for truthful in ({"stated": "drawn"}, {"stay_error": 0}):
            day = with_usual_errors(load_scenario(fields, evs=truthful)).episode(0)
            assert day.stated_departure == day.departure
    for name, errors in (("feeder", (0.5, 0, 0.6)), ("solar", (0.5, 0, 0))):
        assert with_usual_errors(load_scenario(name)).errors == errors


@pytest.mark.parametrize("wrong_rows", [1, 3])
def test_wrong_ends_make_no_fast_charger(write, wrong_rows):
    extra = [f"{day:%F} 18:00,{day:%F} 18:04,40" for day in DAYS[:wrong_rows]]
    site = load_scenario({"evs": daily(write, (18, 12, 15), (19, 12, 15), extra=extra)})
    days = all_days(site).values()
    assert max(day.max_kw.max() for day in days) == pytest.approx(7)
    assert sum(day.energy_kwh.sum() for day in days) == pytest.approx(600 + 40 * wrong_rows)


def test_a_few_stronger_chargers_are_believed(write):
    extra = [f"{day:%F} 18:00,{day:%F} 20:00,22" for day in DAYS[:4]]
    site = load_scenario({"evs": daily(write, (18, 12, 15), (19, 12, 15), extra=extra)})
    assert site.episode(site.seed_of(DAYS[0])).max_kw.max() == pytest.approx(11)


@pytest.mark.parametrize("year", [2024, 2013])
@pytest.mark.parametrize("gap_hours", [3, 18])
def test_a_gap_does_not_drop_the_days_peak(write, year, gap_hours):
    times = pd.date_range(f"{year}-03-01", periods=24 * 20, freq="h")
    load_kw = pd.Series(25.0 + times.hour % 3, times)
    load_kw[f"{year}-03-10 20:00" : f"{year}-03-10 21:00"] = 60
    load_kw = load_kw.drop(times[24 * 9 + 1 :][:gap_hours])
    base_load = {"file": series_file(write, load_kw.index, load_kw)}
    scenario = load_scenario({"evs": daily(write, (18, 12, 15)), "base_load": base_load})
    assert max(day.base_load_kw.max() for day in all_days(scenario).values()) == pytest.approx(60)
    day = int(np.datetime64("2024-03-10").astype(int))
    assert day in Site(scenario).days
    hourly_kw = Site(scenario).series(day, 1).base_load_kw[::4, 0]
    assert hourly_kw == pytest.approx([60 if h in (20, 21) else 25 + h % 3 for h in range(24)])


@pytest.mark.parametrize("zones", [("UTC", "Europe/Oslo"), ("Etc/GMT-1", "UTC")])
def test_exact_instants_in_different_zones_meet_on_one_clock(write, zones):
    times = pd.date_range("2024-03-25", periods=24 * 12, freq="h", tz="UTC")
    arrivals = times[times.hour == 17].tz_convert(zones[0])
    rows = [f"{at.isoformat()},{(at + pd.Timedelta(hours=1)).isoformat()},5" for at in arrivals]
    meter = series_file(write, times.tz_convert(zones[1]), 20 + 10 * (times.hour == 17))
    site = load_scenario(
        {"evs": {"file": sessions_file(write, rows)}, "base_load": {"file": meter}}
    )
    for day in all_days(site).values():
        assert day.base_load_kw[0].round(6).argmax() == day.arrival[0]
    assert not any("left in UTC" in note for note in site.notes)


def test_a_file_in_utc_needs_the_sites_zone_beside_anything_that_goes_by_the_clock(write):
    rows = [f"{day:%F}T17:00Z,{day:%F}T20:00Z,5" for day in DAYS]
    evs = {"file": sessions_file(write, rows)}
    assert load_scenario({"evs": evs, "price": 0.1}).episode(0).energy_kwh.tolist() == [5]
    hours = pd.date_range(DAYS[0], DAYS[-1], freq="h")
    for local in (
        {"base_load": {"scale": 1}},
        {"base_load": {"file": series_file(write, hours, 9 + hours.hour)}},
        {"price": {"07:00": 0.3, "22:00": 0.1}},
        {"solar": {"peak_kw": 5}},
    ):
        with pytest.raises(InputError, match=r"is in UTC.*timezone"):
            load_scenario({"evs": evs} | local)
    for zone, step in ("UTC", 20), ("Asia/Tokyo", 56):
        site = load_scenario(
            {"evs": evs | {"read": {"timezone": zone}}} | local, start_time="12:00"
        )
        assert site.episode(0).arrival.tolist() == [step]


@pytest.mark.parametrize(("latitude", "june", "december"), [(60, 18.5, 5.5), (-34, 9.7, 14.3)])
def test_drawn_sun_has_the_daylight_of_its_latitude(write, latitude, june, december):
    times = pd.date_range("2023-01-01", "2023-12-31 23:00", freq="h")
    fields = {"base_load": {"file": series_file(write, times, 30 + times.hour)}}
    site = load_scenario(fields, solar={"peak_kw": 50, "latitude": latitude})
    suns = [site.episode(site.seed_of(day)).solar_kw for day in ("2023-06-21", "2023-12-21")]
    assert [np.count_nonzero(sun) / 4 for sun in suns] == pytest.approx([june, december], abs=0.3)
    assert site.assumed == ()
    assert load_scenario(fields, solar={"peak_kw": 50}).assumed == ("drawn sun at 50° north",)


def test_an_inherited_penalty_keeps_its_balance():
    day = load_scenario("S4", step_hours=1 / 12, transformer={"rated_kw": 200}).episode(0)
    assert sorted(set(day.penalty)) == pytest.approx([3, 15])
    assert set(load_scenario("S3", step_hours=0.5, evs={"penalty": 2}).episode(0).penalty) == {2}
    assert set(load_scenario("S3", aging="thermal").episode(0).penalty_per_kwh) == {2}


def test_only_a_built_in_has_its_name(write):
    assert load_scenario("drivers", evs={"stay_error": 0.5}).name == "drivers"
    assert load_scenario(load_scenario("hub").as_dict()).name == "hub"
    edits = [load_scenario("drivers", evs={"stay_error": error}) for error in (0, 0.1)]
    names = {
        edit.name for edit in (*edits, load_scenario(write("evs: {count: 3}", "drivers.yaml")))
    }
    assert len(names) == 3
    assert all(name.startswith("drivers (edited") for name in names)


def test_a_grid_files_power_factor_heats_the_transformer(write):
    path = write(grid_json(load=[load(2, 8) | {"q_mvar": 0.006}]), "grid.json")
    site = load_scenario({"network": {"file": path}})
    assert site.nodes[1].aging.model.power_factor == pytest.approx(0.8)
    assert site.phases.ac_margin


def test_scales_hold_in_episodes(write):
    usual, grown = load_scenario("feeder"), load_scenario("feeder", ev_scale=1.03, load_scale=2)
    assert grown.episode(0).base_load_kw == pytest.approx(2 * usual.episode(0).base_load_kw)
    counts = grown.batch(np.arange(200, dtype=np.uint64)).sites["ev_count"]
    assert counts.mean() == pytest.approx(105 * 1.03, rel=0.005)
    for scale in (0, 3):
        site = load_scenario({"evs": daily(write, (18, 12, 15)), "ev_scale": scale})
        assert {len(day.arrival) for day in all_days(site).values()} == {scale}


def test_any_field_can_be_set_by_its_path():
    hub = with_fields("hub", {"transformer.rated_kw": "100", "storage.capacity_kwh": 0}, "small")
    assert (hub.name, hub.nodes[0].max_kw, hub.episode(0).is_storage.any()) == ("small", 150, False)
    both = with_fields("heat", {"transformer.max_kw": 70, "transformer.rated_kw": 63})
    assert (both.nodes[0].rated_kw, both.nodes[0].max_kw) == (63, 70)
    feeder = with_fields("feeder", {"network.north.rated_kw": 200, "network.south-1.evs.count": 0})
    assert (feeder.nodes[1].max_kw, feeder.most_evs) == (300, 90)
    assert "sun" not in with_fields("solar", {"solar.peak_kw": 0}).features
    v2g = with_fields("v2g", {"evs.battery.wear_per_kwh": 0.5, "price.16:00": 1}).episode(0)
    assert (v2g.batteries.wear_per_kwh[0], v2g.batteries.discharge_kw[0]) == (0.5, 11)
    assert set(v2g.price_per_kwh) == {0.1, 0.25, 1}


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("aging.life_prize", "Did you mean 'life_price'"),
        ("network.nort.max_kw", "Did you mean 'north'"),
        ("network.max_kw", "is a list"),
        ("ev_skale", "Did you mean 'ev_scale'"),
        ("step_hours.x", "step_hours"),
    ],
)
def test_a_wrong_path_gets_a_suggestion(path, message):
    with pytest.raises(InputError, match=message):
        with_fields("feeder", {path: 1})
