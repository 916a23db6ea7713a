import json
import re

import numpy as np
import pandas as pd
import pytest

import baselines
from evtx_bench.capacity import study as study_module
from evtx_bench.capacity.cases import Case, apportioned, by_control
from evtx_bench.capacity.days import was_trained_on
from evtx_bench.capacity.limits import Limit
from evtx_bench.capacity.outcome import Outcome
from evtx_bench.capacity.search import Search
from evtx_bench.capacity.study import Study
from evtx_bench.report import page
from evtx_bench.report.run_folder import describe
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.parallel import workers
from evtx_gym import load_scenario, rollout
from evtx_gym.scenarios.periods import Site

# Every EV wants 14 kWh within the same four hours, over a flat 50 kW: 70 kW are free.
EVS = """
step_hours: 1
evs: {arrival: "18:00", stay_hours: 3, energy_kwh: 14, max_kw: 7, stay_error: 0}
"""
ALIKE = EVS + "aging: proxy\nbase_load: {scale: 1, floor_kw: 50, peaks: [], noise: 0}\n"
DATES = pd.date_range("2025-06-02", periods=12)


def limits(**bounds):
    """The default limits, with some bounds changed or, by None, switched off."""
    defaults = {"aging_rate": 1, "hot_spot_c": 140, "overload_kw": 0, "delivered": 0.99}
    return [Limit(*item) for item in (defaults | bounds).items()]


def report(folder):
    return " ".join((folder / "out/report.html").read_text("utf-8").split())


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
        files = "evs: {file: sessions.csv, max_kw: 7, stay_error: 0}\nbase_load: {file: meter.csv}"
        return f"aging: proxy\nstep_hours: 1\n{files}\n"

    return recorded


def find(path, agent, seeds=(0, 1), **bounds):
    site = load_scenario(path)
    agent = contender(agent, agent) if isinstance(agent, str) else agent
    with workers(1) as pool:
        study = Study(site, limits(**bounds), 500, seeds, pool)
        study.find(case := Case(agent, site))
        return study.findings[case]


def test_a_site_worked_by_hand(capacity, tmp_path):
    printed = capacity("--agent", "uncontrolled", "--agent", "optimum")
    assert (
        "can take at most 10 EVs a day with No control (uncontrolled) and 20 with Offline"
        in printed
    )
    assert "the load reaches 120.0 kW and the hot spot" in printed
    for remark in ("penalty is raised", "not the largest count", "air is always at 30 °C"):
        assert remark in report(tmp_path)
    found = pd.read_csv(tmp_path / "out/capacity.csv")
    assert found["evs_per_day"].tolist() == [70 // 7, 70 * 4 // 14]
    assert found["binding"].tolist() == ["overload_kw", "delivered"]
    assert found[["low", "high"]].to_numpy().tolist() == [[0, 10], [20, 20]]


def test_the_side_by_side_worked_by_hand(capacity, tmp_path):
    # In such cold air the hot spot stays under 120 °C, so the site's 150 kW bind.
    options = ("--agent", "uncontrolled", "--controller", "llf", "--fixed-kw", "106")
    site = (
        ALIKE.replace(", stay_error: 0", "")
        + "ambient: -20\ntransformer: {rated_kw: 100, max_kw: 150}"
    )
    printed = capacity(*options, scenario=site)
    assert "at most 14 EVs a day with no control" in printed
    assert "<code>stay_error</code> of 0.5" in report(tmp_path)
    rows = pd.read_csv(tmp_path / "out/side_by_side.csv")
    counts = rows.pivot(index="drivers", columns="control", values="evs_per_day")
    counts = counts[["no control", "a fixed limit of 106 kW", "a limit of 120 °C"]]
    by_hand = [100 // 7, 56 * 4 // 14, 100 * 4 // 14]
    assert counts.loc["truthful drivers"].tolist() == by_hand
    assert counts.loc["whole day known"].tolist() == by_hand
    assert np.sign(by_hand - counts.loc["real drivers"]).tolist() == [0, 1, 1]


def test_the_limit_on_temperature_is_the_judged_one_or_says_why_it_is_missing(
    capacity, write, tmp_path
):
    cells = by_control(load_scenario(write(ALIKE)), limits(hot_spot_c=110), [], None)
    assert list(cells)[-1][0] == "a limit of 110 °C"
    options = ("--agent", "uncontrolled", "--controller", "llf", "--max-evs", "1")
    assert (
        "°C" not in capacity(*options, scenario=ALIKE + "thermal: {k21: 2}").partition("Control")[2]
    )
    assert "No limit on temperature is shown" in report(tmp_path)


NETWORK = """
aging: thermal
network:
  - {name: unit, rated_kw: 400, max_kw: 600}
  - {name: road, parent: unit, max_kw: 200, evs: {count: 20}}
  - {name: "<lane>", parent: unit, max_kw: 21, evs: {count: 10}, slots: 1}
"""


def test_a_network_grows_in_proportion_and_names_the_cable_that_binds(capacity, tmp_path):
    printed = capacity("--agent", "uncontrolled", "--agent", "llf", scenario=EVS + NETWORK)
    assert "already has 30 EVs a day" in printed
    assert "and only 11 EVs, the load passes the 21 kW limit of <lane> on seed 0" in printed
    found = pd.read_csv(tmp_path / "out/capacity.csv")
    # The lane has a third of the EVs, and room for 21 / 7 at once or 21 * 4 / 14 in turn.
    assert found["evs_per_day"].tolist() == [3 + 7, 6 + 13]
    assert found["node"].tolist() == ["<lane>", "<lane>"]
    assert "the 21 kW limit of &lt;lane&gt;" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("agent", "aging_rate", "expected"),
    [
        ("llf", None, "held back by the 120 °C limit of small"),
        ("llf", 0.01, "the mean aging rate of small passes"),
        ("uncharged", None, "though there is room for it"),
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
    (cause,) = find(write(EVS + network), agent, aging_rate=aging_rate).causes
    assert expected in cause.text


def test_no_node_loses_an_ev_as_the_total_grows():
    counts = np.array([apportioned([6, 0, 6, 2], total) for total in range(29)])
    assert (np.diff(counts, axis=0) >= 0).all()
    assert counts[28].tolist() == [12, 0, 12, 4]


@pytest.mark.parametrize("day", [0, 5, 6, 11])  # One of each kind of date in the split.
def test_the_worst_day_binds_wherever_it_falls(write, recorded, day):
    found = find(write(recorded(day, load_kw=92)), "uncontrolled")
    assert (found.capacity.evs, found.capacity.high) == (28 // 7, 28 // 7)
    assert str(found.capacity) == "at most 4"
    assert found.cause_text == f"the load passes the 120 kW limit on {DATES[day]:%F}"


@pytest.mark.parametrize("days_of_sessions", [12, 6])
def test_a_heat_wave_leaves_no_room_even_beyond_the_export(
    capacity, recorded, tmp_path, days_of_sessions
):
    site = recorded(8, load_kw=160, energies_kwh=[14] * days_of_sessions)
    printed = capacity("--agent", "llf", scenario=site)
    assert printed.startswith("No count passes")
    assert re.search(r"hot spot passes 140 °C on [^.]*2025-06-10", printed)
    (found,) = pd.read_csv(tmp_path / "out/capacity.csv").itertuples()
    assert (found.evs_per_day, found.high, found.base_load_passes) == (0, 0, False)


def test_days_of_the_meter_beyond_the_export_are_judged_too(write, recorded):
    found = find(write(recorded(8, load_kw=92, energies_kwh=[14] * 6)), "uncontrolled")
    assert (found.capacity.evs, found.causes[0].day) == (28 // 7, "2025-06-10")


def test_a_model_trained_on_the_site_is_judged_on_held_out_days(write, recorded, tmp_path):
    path = write(recorded(5, load_kw=92))
    site = load_scenario(path)
    write(json.dumps({"training": {"scenarios": [describe(site)]}}), "model.json")
    model = Contender(str(tmp_path), lambda scenario: baselines.make("uncontrolled", scenario))
    found = find(path, model)
    assert set(found.passing.days) == set(
        Site(site).held_out_days.astype("datetime64[D]").astype(str)
    )
    assert (found.days.held_out, found.capacity.evs) == (True, 10)

    recorded(5, load_kw=160, energies_kwh=[14] * 11)  # New exports under the same names.
    found = find(path, model)
    assert (found.days.held_out, found.capacity.evs) == (True, -1)
    assert not was_trained_on(str(tmp_path), load_scenario(path, name="another"))


def test_the_interval_knows_that_the_sessions_are_a_sample(write, recorded):
    # With many seeds each day's episodes agree, and only the export's own luck is left.
    energies_kwh = np.linspace(3, 9, 12).round(2)
    path = write(recorded(energies_kwh=energies_kwh))
    found = find(path, "llf", range(36), aging_rate=None, hot_spot_c=None).capacity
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
    assert find(path, "uncontrolled", aging_rate=None, hot_spot_c=None).capacity.evs == 70 // 7


def test_every_date_is_judged_with_whole_stays_and_the_full_count(write, recorded):
    found = find(write(recorded()), "uncontrolled")
    assert list(found.passing.days) == list(DATES.strftime("%F"))
    assert found.passing.by_row("delivered_kwh") == pytest.approx(10 * 14)


@pytest.mark.parametrize(
    ("fields", "agent", "evs", "why"),
    [
        ("meter: {max_kw: 85}", "uncontrolled", 35 // 7, "the load passes the meter's limit"),
        ("meter: {max_kw: 85}", "llf", 35 * 4 // 14, "held back by the meter's limit"),
        ("storage: {capacity_kwh: 90, max_kw: 30}", "llf", 70 * 4 // 14, "the 120 kW limit"),
    ],
)
def test_a_meter_limits_the_count_and_storage_is_no_driver(write, fields, agent, evs, why):
    found = find(write(ALIKE + fields), agent)
    assert found.capacity.evs == evs
    assert why in found.cause_text


def test_what_a_taper_withholds_is_not_held_against_the_site(write):
    battery = "max_kw: 7, battery: {capacity_kwh: 16, target_soc: 1, taper_soc: 0}"
    found = find(write(ALIKE.replace("max_kw: 7", battery)), "uncontrolled")
    assert found.passing.by_row("deliverable_kwh").max() < 13.5 * found.capacity.evs
    assert found.passing.value("delivered") == pytest.approx(1)
    assert found.capacity.evs >= 70 // 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--max-hot-spot-c", "40"), "No count passes"),
        (("--min-delivered", "off", "--max-evs", "30"), "at least 30 EVs a day"),
        (("--agent", "uncharged"), "and 0 with No charging"),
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
        days = pd.DataFrame(days_of(count))
        nodes = {name: days[[name]].to_numpy(float) for name in days}
        return Outcome(days.index.to_numpy(), days.index.to_numpy(), nodes)

    search = Search(limits, 500, {0: played(0)}, **options)
    search.run(played)
    return search


def test_a_voltage_that_one_more_ev_lifts_again_still_binds():
    limits = [Limit("min_voltage_pu", 0.95)]

    def days_of(count):
        return [{"min_voltage_pu": 0.94 if count == 14 else 1 - count / 330}]

    assert searched(limits, days_of).capacity().evs == 16
    assert searched(limits, days_of, is_unbalanced=True).capacity().evs == 13


def test_the_start_of_an_overload_is_found_by_halving():
    limits = [Limit("overload_kw", 0)]
    search = searched(limits, lambda n: [{"overload_kw": max(n - 250, 0)}])
    assert search.capacity().evs == 250
    assert len(search.outcomes) <= 1 + 6 + 7  # Without EVs, doubling from 8, and halving 128.


def test_the_interval_follows_the_spread_between_days():
    rates = np.random.default_rng(0).normal(0.01, 0.003, 40)
    limits = [Limit("aging_rate", 1)]
    search = searched(limits, lambda n: [{"aging_rate": n * x} for x in rates])
    found, margin = search.capacity(), 1.96 * rates.std() / np.sqrt(40)
    assert found.evs == int(1 / rates.mean())
    expected = 1 / (rates.mean() + margin), 1 / (rates.mean() - margin)
    assert (found.low, found.high) == pytest.approx(expected, abs=2)


def test_a_heat_wave_of_several_days_widens_the_interval():
    rates = np.repeat(np.random.default_rng(0).normal(0.01, 0.003, 8), 8)

    def width(**options):
        days_of = lambda count: [{"aging_rate": count * rate} for rate in rates]  # noqa: E731
        found = searched([Limit("aging_rate", 1)], days_of, **options).capacity()
        return found.high - found.low

    assert width(are_dates=True) > 1.5 * width()


def test_each_transformer_is_judged_by_its_own_limit_on_temperature(capacity, tmp_path):
    network = """
ambient: 20
network:
  - {name: feeder}
  - {name: old, parent: feeder, rated_kw: 100, aging: {kind: thermal, max_hot_spot_c: 90},
     evs: {count: 1}}
  - {name: new, parent: feeder, rated_kw: 100, aging: {kind: thermal, max_hot_spot_c: 125},
     base_load: {scale: 1, floor_kw: 110, peaks: [], noise: 0}}
"""
    printed = capacity("--agent", "uncontrolled", "--max-aging-rate", "off", scenario=EVS + network)

    def hot_spot_c(evs):  # After two hours at full power from no load, by IEC 60076-7.
        idle_k, loaded_k = (55 * ((1 + 5 * (kw / 100) ** 2) / 6) ** 0.8 for kw in (0, 7 * evs))
        return 20 + loaded_k + (idle_k - loaded_k) * np.exp(-2 / 3) + 23 * (0.07 * evs) ** 1.6

    (found,) = pd.read_csv(tmp_path / "out/capacity.csv").itertuples()
    assert hot_spot_c(found.evs_per_day) <= 90 < hot_spot_c(found.evs_per_day + 1)
    assert found.node == "old"
    assert "90 °C" in printed


def test_no_control_lifts_the_sites_max_kw(capacity, tmp_path):
    capacity("--controller", "proportional", scenario=ALIKE + "ambient: -20")
    assert pd.read_csv(tmp_path / "out/side_by_side.csv")["evs_per_day"].max() == 70 * 4 // 14


def test_a_controller_aims_under_a_limit_that_rising_base_load_would_pass(write):
    # Cars heat the oil to the limit all day, and then the evening's peak comes on top.
    site = """
step_hours: 1
aging: {kind: thermal, max_hot_spot_c: 110}
transformer: {rated_kw: 100, max_kw: 200}
base_load: {scale: 1, floor_kw: 20, peaks: [{kw: 90, time: "21:00", width_hours: 0.4}], noise: 0}
evs: {arrival: "12:00", stay_hours: 20, energy_kwh: 70, max_kw: 7}
"""
    path = write(site)
    found = find(path, "llf", hot_spot_c=110, aging_rate=None)
    unaimed = rollout(
        baselines.make("llf", path), load_scenario(path, evs={"count": found.capacity.evs})
    )
    assert unaimed.heat.peak_hot_spot_c > 111
    assert found.passing.value("hot_spot_c") <= 110.05
    assert [limit.measure for limit in found.capacity.binding] == ["delivered"]


def test_drivers_on_a_network_misstate_their_plans_unless_the_scenario_says(capacity, tmp_path):
    counts = []
    for evs in (EVS, EVS.replace(", stay_error: 0", "")):
        site = evs.replace("stay_hours: 3", "stay_hours: [1, 8]") + NETWORK
        capacity("--agent", "llf", "--seeds", "0:20", "--overwrite", scenario=site)
        counts.append(pd.read_csv(tmp_path / "out/capacity.csv")["evs_per_day"][0])
    assert counts[1] < counts[0]


def test_a_growing_site_is_compared_with_its_last_four_weeks(capacity, write):
    days = pd.date_range("2025-01-06", periods=84)
    rows = [
        f"{d:%F} 18:00,{d:%F} 22:00,{14 - car / 100}"
        for n, d in enumerate(days)
        for car in range(2 if n < 56 else 12)
    ]
    write("start,end,kWh\n" + "\n".join(rows), "sessions.csv")
    site = "transformer: {rated_kw: 70, max_kw: 70}\nevs: {file: sessions.csv, max_kw: 7}"
    printed = capacity("--agent", "uncontrolled", scenario=site)
    assert "already has 12 EVs a day in its last four weeks" in printed


def test_an_interrupted_run_goes_on_without_playing_again(capacity, monkeypatch, tmp_path):
    played, measure_days = [], study_module.measure_days

    def counted(trace, *arguments):
        played.append(len(trace.episode.arrival))
        if played == [0, 0, 8, 8, 16]:
            raise KeyboardInterrupt
        return measure_days(trace, *arguments)

    monkeypatch.setattr(study_module, "measure_days", counted)
    capacity("--agent", "uncontrolled", exits=130)
    capacity("--agent", "uncontrolled", "--resume")
    assert played[5] == 16
    assert pd.read_csv(tmp_path / "out/capacity.csv")["evs_per_day"].tolist() == [70 // 7]
    assert not list(tmp_path.glob("out/unfinished/*"))
