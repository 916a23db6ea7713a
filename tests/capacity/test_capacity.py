import json
import re

import numpy as np
import pandas as pd
import pytest

import baselines
from evtx_bench.capacity.days import Days, was_trained_on
from evtx_bench.capacity.limits import parse_limits
from evtx_bench.capacity.measures import BY_NODE
from evtx_bench.capacity.played import Played
from evtx_bench.capacity.report import wording
from evtx_bench.capacity.report.causes import causes
from evtx_bench.capacity.search import Sweep
from evtx_bench.capacity.side_by_side import side_by_side
from evtx_bench.capacity.study import Case, Study
from evtx_bench.capacity.variants import shared_out
from evtx_bench.report.reports import page
from evtx_bench.report.run_folder import describe
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.parallel import workers
from evtx_gym import load_scenario

# Every EV wants 14 kWh within the same four hours, over a flat 50 kW: 70 kW are free.
EVS = """
step_hours: 1
evs: {arrival: "18:00", stay_hours: 3, energy_kwh: 14, max_kw: 7}
"""
ALIKE = EVS + "base_load: {scale: 1, floor_kw: 50, peaks: [], noise: 0}\n"
LIMITS = parse_limits("1", "140", "0", "0.99")
DATES = pd.date_range("2025-06-02 12:00", periods=12)


@pytest.fixture
def capacity(cli, write, monkeypatch):
    monkeypatch.setattr(page, "figure_bytes", lambda *_: b"")  # Rendering takes most of the time.

    def capacity(*options, scenario=ALIKE, exits=0):
        command = ("capacity", "--scenario", write(scenario), "--seeds", "0:2", "--out", "out")
        return " ".join(cli(*command, *options, exits=exits).split())

    return capacity


@pytest.fixture
def recorded(write):
    """Like ALIKE, from files. One day may have another base load, and each day its own energy."""

    def recorded(day=0, load_kw=50, energies_kwh=(14,) * 12):
        rows = [
            f"{date:%F} 18:00,{date:%F} 22:00,{kwh}"
            for date, kwh in zip(DATES, energies_kwh, strict=False)
        ]
        write("start,end,kWh\n" + "\n".join(rows), "sessions.csv")
        hours = pd.date_range(DATES[0], periods=24 * len(DATES), freq="h")
        rows = [f"{t},{load_kw if n // 24 == day else 50}" for n, t in enumerate(hours)]
        write("time,kW\n" + "\n".join(rows), "meter.csv")
        return "step_hours: 1\nevs: {file: sessions.csv}\nbase_load: {file: meter.csv}\n"

    return recorded


def find(path, agent, seeds=(0, 1), limits=LIMITS):
    site = load_scenario(path)
    agent = contender(agent, agent) if isinstance(agent, str) else agent
    with workers(1) as pool:
        study = Study(site, limits, 500, seeds, pool, shows_progress=False)
        return study, study.find([Case(agent, site)])[0]


def test_a_site_worked_by_hand(capacity, tmp_path):
    printed = capacity("--agent", "uncontrolled", "--agent", "optimum")
    assert printed.startswith(
        "The transformer of scenario can take at most 10 EVs a day with uncontrolled and 20 with"
    )
    assert "penalty is raised" in printed
    assert "optimum is the cheapest schedule, not the largest count" in printed
    found = pd.read_csv(tmp_path / "out/capacity.csv")
    assert found["evs_per_day"].tolist() == [70 // 7, 70 * 4 // 14]
    assert found["binding"].tolist() == ["overload_kw", "delivered"]
    assert found[["low", "high"]].to_numpy().tolist() == [[0, 10], [20, 20]]


def test_the_side_by_side_worked_by_hand(capacity, tmp_path):
    # In such cold air the hot spot stays under 120 °C, so the 150 kW behind that limit bind.
    options = ("--agent", "uncontrolled", "--controller", "llf", "--fixed-kw", "106")
    printed = capacity(*options, scenario=ALIKE + "ambient: -20")
    assert "If they all told the truth, it would be at most 10, 16 and 28." in printed
    rows = pd.read_csv(tmp_path / "out/side_by_side.csv")
    counts = rows.pivot(index="drivers", columns="control", values="evs_per_day")
    counts = counts[["no control", "a fixed limit of 106 kW", "a limit of 120 °C"]]
    by_hand = [70 // 7, 56 * 4 // 14, 100 * 4 // 14]
    assert counts.loc["truthful drivers"].tolist() == by_hand
    assert counts.loc["whole day known"].tolist() == by_hand
    assert np.sign(by_hand - counts.loc["real drivers"]).tolist() == [0, 1, 1]


def test_the_limit_on_temperature_leaves_a_margin_or_says_why_it_is_missing(write):
    limits = parse_limits("1", "120", "0", "0.99")
    shown = side_by_side(load_scenario(write(ALIKE)), limits, [], None)
    assert list(shown.cells)[-1].control == "a limit of 115 °C"
    shown = side_by_side(load_scenario(write(ALIKE + "thermal: {k21: 2}")), limits, [], None)
    assert list(shown.cells)[-1].control == "a fixed limit of 120 kW"
    assert "No limit on temperature is shown" in shown.notes[0]


NETWORK = """
aging: thermal
network:
  - {name: unit, rated_kw: 400, max_kw: 600}
  - {name: road, parent: unit, max_kw: 200, evs: {count: 20}}
  - {name: "<lane>", parent: unit, max_kw: 21, evs: {count: 10}, slots: 1}
"""


def test_a_network_grows_in_proportion_and_names_the_cable_that_binds(capacity, tmp_path):
    printed = capacity("--agent", "uncontrolled", "--agent", "llf", scenario=EVS + NETWORK)
    assert "The node that binds is <lane> with uncontrolled and <lane> with llf." in printed
    found = pd.read_csv(tmp_path / "out/capacity.csv")
    # The lane has a third of the EVs, and room for 21 / 7 at once or 21 * 4 / 14 in turn.
    assert found["evs_per_day"].tolist() == [3 + 7, 6 + 13]
    assert found["node"].tolist() == ["<lane>", "<lane>"]
    assert "the 21 kW limit of &lt;lane&gt;" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("agent", "aging_rate", "expected"),
    [
        ("llf", "off", "held back by the 120 °C limit of small"),
        ("llf", "0.01", "the mean aging rate of small passes"),
        ("uncharged", "off", "though there is room for it"),
    ],
)
def test_it_names_the_transformer_that_binds(write, agent, aging_rate, expected):
    network = """
aging: thermal
network:
  - {name: feeder}
  - {name: large, parent: feeder, rated_kw: 100, evs: {count: 1}}
  - {name: small, parent: feeder, rated_kw: 20}
  - {name: cable, parent: small, max_kw: 90, evs: {count: 1}}
"""
    limits = parse_limits(aging_rate, "140", "0", "0.99")
    (cause,) = causes(find(write(EVS + network), agent, limits=limits)[1])
    assert expected in cause.text


def test_no_node_loses_an_ev_as_the_total_grows():
    counts = np.array([shared_out([6, 0, 6, 2], total) for total in range(29)])
    assert (np.diff(counts, axis=0) >= 0).all()
    assert counts[28].tolist() == [12, 0, 12, 4]


@pytest.mark.parametrize("day", [0, 5, 6, 11])  # One of each kind of date in the split.
def test_the_worst_day_binds_wherever_it_falls(write, recorded, day):
    _, found = find(write(recorded(day, load_kw=92)), "uncontrolled")
    assert (found.capacity.evs, found.capacity.high) == (28 // 7, 28 // 7)
    assert wording.count(found.capacity) == "at most 4"
    assert wording.worst_days({"it": found})[0].endswith(f"passes 120 kW on {DATES[day]:%F}.")


@pytest.mark.parametrize("days_of_sessions", [12, 6])
def test_a_heat_wave_leaves_no_room_even_beyond_the_export(
    capacity, recorded, tmp_path, days_of_sessions
):
    site = recorded(9, load_kw=160, energies_kwh=[14] * days_of_sessions)
    printed = capacity("--agent", "llf", scenario=site)
    assert printed.startswith("No count passes")
    assert re.search(r"hot spot passes 140 °C on [^.]*2025-06-11", printed)
    (found,) = pd.read_csv(tmp_path / "out/capacity.csv").itertuples()
    assert (found.evs_per_day, found.high, found.base_load_passes) == (0, 0, False)


def test_a_hotter_day_beyond_the_export_is_pointed_out(write, recorded):
    study, _ = find(write(recorded(9, load_kw=100, energies_kwh=[14] * 6)), "uncontrolled")
    # Rated load lifts the hot spot 55 + 23 K over the air's 30 °C.
    assert "reaches 108 °C on 2025-06-11, which lies outside" in wording.context(study)[-1]


def test_a_model_trained_on_the_site_is_judged_on_held_out_days(write, recorded, tmp_path):
    path = write(recorded(5, load_kw=92))
    site = load_scenario(path)
    write(json.dumps({"training": {"scenarios": [describe(site)]}}), "model.json")
    model = Contender(str(tmp_path), lambda scenario: baselines.make("uncontrolled", scenario))
    _, found = find(path, model)
    assert set(found.passing.days) == {site.day(seed) for seed in range(12)}
    assert (found.held_out, found.capacity.evs) == (True, 10)

    recorded(5, load_kw=160, energies_kwh=[14] * 11)  # New exports under the same names.
    _, found = find(path, model)
    assert (found.held_out, found.capacity.evs) == (True, -1)
    assert not was_trained_on(str(tmp_path), load_scenario(path, name="another"))


def test_the_interval_knows_that_the_sessions_are_a_sample(write, recorded):
    # With many seeds each day's episodes agree, and only the export's own luck is left.
    energies_kwh = np.linspace(3, 9, 12).round(2)
    path = write(recorded(energies_kwh=energies_kwh))
    found = find(path, "llf", range(36), parse_limits("off", "off", "0", "0.99"))[1].capacity
    assert found.evs == pytest.approx(70 * 4 / energies_kwh.mean(), abs=2)
    margin = 2.2 * found.evs * energies_kwh.std(ddof=1) / energies_kwh.mean() / np.sqrt(12)
    assert (found.high - found.low) / 2 == pytest.approx(margin, rel=0.4)


@pytest.mark.parametrize("start_time", ["12:00", "20:00", "03:00"])
def test_the_answer_does_not_depend_on_where_the_day_starts(write, start_time):
    # Cars that are full by 20:00 stay until 21:00 on the next day, when the base load is high.
    rows = [f"{day:%F} 18:00,{day + pd.Timedelta(days=1):%F} 21:00,14" for day in DATES]
    write("start,end,kWh\n" + "\n".join(rows), "sessions.csv")
    peaks = '[{kw: 60, time: "12:00", width_hours: 0.1}, {kw: 60, time: "20:00", width_hours: 0.1}]'
    path = write(
        f'step_hours: 1\nstart_time: "{start_time}"\nevs: {{file: sessions.csv}}\n'
        f"base_load: {{scale: 1, floor_kw: 50, peaks: {peaks}, noise: 0}}"
    )
    limits = parse_limits("off", "off", "0", "0.99")
    assert find(path, "uncontrolled", limits=limits)[1].capacity.evs == 70 // 7


def test_stretches_hold_whole_stays_and_the_same_ones_wherever_the_day_starts(write, recorded):
    path, by_start = write(recorded(energies_kwh=range(3, 15))), []
    for start_time in ("12:00", "20:00"):
        site = load_scenario(path, start_time=start_time, base_load={"peak_kw": 1})
        days = Days.of(site, [0], 500)
        stretches = days.scenario(site, 4)
        episode, first = stretches.episode(days.seeds[1]), pd.Timestamp(stretches.day(1))
        arrival = first + pd.to_timedelta(episode.start_hour + episode.arrival, "h")
        inside = (arrival > "2025-06-08") & (arrival < "2025-06-12")
        assert set((episode.departure - episode.arrival)[inside]) == {3}
        by_start.append(list(zip(arrival[inside], episode.energy_kwh[inside], strict=True)))
    assert len(by_start[0]) == 4 * 4
    assert len(set(by_start[0]) & set(by_start[1])) >= 12  # But for draws of the export's ends.


@pytest.mark.parametrize(
    ("fields", "agent", "evs", "why"),
    [
        ("meter: {max_kw: 85}", "uncontrolled", 35 // 7, "120 kW or the meter's limit"),
        ("meter: {max_kw: 85}", "llf", 35 * 4 // 14, "held back by the meter's limit"),
        ("storage: {capacity_kwh: 90, max_kw: 30}", "llf", 70 * 4 // 14, "the 120 kW limit"),
    ],
)
def test_a_meter_limits_the_count_and_storage_is_no_driver(write, fields, agent, evs, why):
    found = find(write(ALIKE + fields), agent)[1]
    assert found.capacity.evs == evs
    assert why in causes(found)[0].text


def test_what_a_taper_withholds_is_not_held_against_the_site(write):
    battery = "max_kw: 7, battery: {capacity_kwh: 16, target_soc: 1, taper_soc: 0}"
    found = find(write(ALIKE.replace("max_kw: 7", battery)), "uncontrolled")[1]
    assert found.passing.rows["deliverable_kwh"].max() < 13.5 * found.capacity.evs
    assert found.passing.value("delivered") == pytest.approx(1)
    assert found.capacity.evs >= 70 // 7


def test_a_quiet_node_keeps_its_sessions_in_every_resampled_export(write, recorded):
    site = load_scenario(write(recorded(energies_kwh=[14, *[0] * 10, 14])))
    exports = Days.of(site, [0], 500).other_exports(site)
    assert len(exports) > 1
    assert all({0, 11} & set(export.positions) for export in exports)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--max-hot-spot-c", "40"), "No count passes"),
        (("--min-delivered", "off", "--max-evs", "30"), "every count tried passes"),
        (("--agent", "uncharged"), "0 means that no count passes"),
    ],
)
def test_it_says_when_no_count_or_every_count_passes(capacity, options, message):
    assert message in capacity("--agent", "edf", *options)


@pytest.mark.parametrize(
    ("options", "scenario", "message"),
    [
        (("--min-delivered", "99"), ALIKE, "a share from 0 to 1"),
        (("--fixed-kw", "nan"), ALIKE, "a power above 0"),
        (("--fixed-kw", "50"), EVS + NETWORK, "for a single transformer"),
    ],
)
def test_bad_options_are_refused(capacity, options, scenario, message):
    assert message in capacity(*options, scenario=scenario, exits=2)


def searched(limits, days_of, **options):
    """The finished search, over days whose measures `days_of` gives for each count."""

    def played(count):
        days = [{"delivered_kwh": 0.0, "deliverable_kwh": 0.0} | day for day in days_of(count)]
        nodes = [{name: [value] for name, value in day.items()} for day in days]
        return Played(pd.DataFrame(days).assign(seed=range(len(days)), day="", **{BY_NODE: nodes}))

    sweep = Sweep(limits, 500, played(0), **options)
    while counts := sweep.next_counts():
        for count in counts:
            sweep.add(count, played(count))
    return sweep


def test_a_voltage_that_one_more_ev_lifts_again_still_binds():
    limits = parse_limits("off", None, None, None, "0.95")

    def days_of(count):
        return [{"aging_rate": 0, "min_voltage_pu": 0.94 if count == 14 else 1 - count / 330}]

    assert searched(limits, days_of).capacity().evs == 16
    assert searched(limits, days_of, is_unbalanced=True).capacity().evs == 13


def test_the_start_of_an_overload_is_found_by_halving():
    limits = parse_limits("off", None, "0")
    sweep = searched(limits, lambda n: [{"aging_rate": 0, "overload_kw": max(n - 250, 0)}])
    assert sweep.capacity().evs == 250
    assert len(sweep.played) <= 1 + 6 + 7  # Without EVs, doubling from 8, and halving 128.


def test_the_interval_follows_the_spread_between_days():
    rates = np.random.default_rng(0).normal(0.01, 0.003, 40)
    limits = parse_limits("1", "off")
    sweep = searched(limits, lambda n: [{"aging_rate": n * x, "hot_spot_c": 0} for x in rates])
    found, margin = sweep.capacity(), 1.96 * rates.std() / np.sqrt(40)
    assert found.evs == int(1 / rates.mean())
    expected = 1 / (rates.mean() + margin), 1 / (rates.mean() - margin)
    assert (found.low, found.high) == pytest.approx(expected, abs=2)
