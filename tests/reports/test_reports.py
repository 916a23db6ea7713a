"""What the report of a comparison says, and what it says so as not to mislead."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from episodes import episode
from grids import grid
from markupsafe import Markup
from rich.console import Console

import baselines
from evtx_bench.report import comparison, page
from evtx_bench.report.agents import AGENTS
from evtx_bench.report.metrics import amount, counted, gap_closed, show
from evtx_bench.report.tables import for_terminal, text_table
from evtx_bench.scoring.comparison import load_options, pair_up
from evtx_bench.scoring.contenders import contender
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.parallel import workers
from evtx_gym import Batteries, Impedance, Meter, Node, Phases, ThermalAging, load_scenario

SITE = Path(__file__).parents[1] / "format-1/site.yaml"
HEAT = load_scenario("heat", step_hours=2)
# One EV on each cable. North's wants 32 kWh and has 3 h at 7 kW, under a limit of 5 kW.
STREETS = """
name: streets
step_hours: 1
aging: thermal
ambient: 20
price: {"00:00": 0.5, "23:00": 0.25}
evs: {arrival: "14:00", stay_hours: 2, stay_error: 0.5}
network:
  - {name: top, rated_kw: 100}
  - {name: "=north", parent: top, max_kw: 5, evs: {count: 1, energy_kwh: 32}}
  - {name: <b>south, parent: top, max_kw: 50, evs: {count: 1, energy_kwh: 8}}
"""


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They take most of a report's time. test_bench.py draws them."""
    for method in ("day_figures", "feeder_figures"):
        monkeypatch.setattr(comparison.Standing, method, lambda _: {})
    monkeypatch.setattr(comparison.Comparison, "picture", lambda _: None)
    monkeypatch.setattr(page, "figure_bytes", lambda *_: b"")


class Report:
    """The report on urgency and these agents, as text."""

    def __init__(self, scenarios, seeds=(0, 1), **agents):
        scenarios = scenarios if isinstance(scenarios, list) else [scenarios]
        contenders = [contender(*item) for item in {"urgency": "urgency", **agents}.items()]
        matches = pair_up(load_options(scenarios, {}), contenders, seeds)
        with workers(1) as pool:
            self.found = comparison.Comparison(score(matches, pool), matches)
        notes = matches[0].scenario.notes
        html, self.tables = page.render(
            comparison.TEMPLATE, notes, command="", comparison=self.found
        )
        self.verdict = page.verdict_of(html)
        self.first_screen = Markup(re.search("<header>.*</main>", html, re.DOTALL)[0]).striptags()
        self.text = Markup(html.partition("</style>")[2]).striptags()

    def cells(self, key):
        """A metric's cells in the first table that has it, by the text in the first column."""
        for table in self.tables:
            for column in table.columns:
                if column.metric.key == key:
                    return dict(zip(table.columns[0].cells, column.cells, strict=True))
        return None


def test_danger_comes_first_and_the_verdict_names_the_worst_day():
    report = Report(HEAT, range(4), llf="llf", uncontrolled="uncontrolled")
    results = report.found.results.set_index(["agent", "seed"])
    hottest, peaks = results.loc["uncontrolled", "peak_hot_spot_c"], results.loc["llf", "peak_kw"]
    danger, outcome = report.verdict
    assert danger == (
        f"Danger: under No control (uncontrolled) the hot spot reaches {hottest.max():.0f} °C "
        f"(seed {hottest.idxmax()}), past the 140 °C at which a transformer can fail at once."
    )
    assert outcome.startswith("Least laxity first (llf)")
    assert f"the load reaches {peaks.max():.1f} kW (seed {peaks.idxmax()})" in outcome
    assert f"the hot spot {results.loc['llf', 'peak_hot_spot_c'].max():.0f} °C" in outcome
    uncontrolled_kw = results.loc["uncontrolled", "peak_kw"]
    assert report.cells("peak_kw")["uncontrolled*"] == f"{uncontrolled_kw.max():.1f}"
    assert report.cells("worst_day")["uncontrolled*"] == f"seed {hottest.idxmax()}"
    assert not re.search(r"\(s\)|`|\bnan\b|None", report.text)


def test_each_transformer_is_held_to_its_own_limit():
    nodes = [Node("top"), Node("cool", "top", None, 100, ThermalAging(max_hot_spot_c=130))]
    nodes.append(Node("tender", "top", None, 100, ThermalAging(max_hot_spot_c=100)))
    danger, _ = Report(grid(nodes=nodes, base_load_kw=[[0], [10], [100]]), [0]).verdict
    assert "108 °C (seed 0, at tender), past its limit of 100 °C" in danger


def test_several_scenarios_share_one_verdict_and_one_table():
    report = Report(
        ["S1", load_scenario("S2", ambient=10, name="cold")], range(6), optimum="optimum"
    )
    (verdict,) = report.verdict
    assert "sees the future, beats urgency on S1 and cold, with a gap closed of 1.000" in verdict
    labels = [column.metric.label for column in report.tables[0].columns]
    assert labels == ["Agent", "Gap closed", "S1", "cold", "Hot spot"]
    assert report.first_screen.count("Drivers are assumed") == 1
    assert re.search(
        r"always at 30 °C.* On S1\..* always at 10 °C.* On cold\.", report.first_screen
    )


def test_the_first_screen_says_what_it_assumes_of_drivers():
    assert "assumed to state" in Report(HEAT).first_screen
    misstating = Report(load_scenario(HEAT, evs={"stay_error": 0.5})).first_screen
    assert "assumed to state" not in misstating
    assert "cannot close the whole gap" in misstating


def test_two_days_that_agree_prove_nothing():
    report = Report("S3", [0, 3], optimum="optimum")
    assert "cannot yet be told apart" in report.verdict[0]


def test_a_week_is_not_called_a_day():
    report = Report(load_scenario("heat", step_hours=2, horizon_hours=168))
    assert "One week, EV by EV" in report.text
    assert not re.search(r"\bdays?\b", report.text.partition("Terms and agents")[0])


def test_a_base_load_that_exports_past_the_limit_is_a_danger():
    report = Report(grid(nodes=[Node("cable", max_kw=120)], base_load_kw=[[0, -192, -150]]), [0])
    assert "the load reaches 192.0 kW (seed 0), past its limit of 120.0 kW" in report.verdict[0]
    assert "base load alone passes a limit, by up to 72.0 kW" in report.first_screen
    assert report.cells("hours_at_limit")["urgency"] == "2.0"


def test_a_site_without_a_transformer_has_no_heat_and_no_danger():
    report = Report(grid(), [0])
    assert not re.search("life|hot|aging|danger|alone", report.text, re.IGNORECASE)


def test_energy_across_the_cut_points_to_replay(write):
    stays = (f"2024-11-0{day} 18:00,2024-11-0{day + 1} 07:00,9" for day in range(1, 9))
    write("\n".join(["start,end,kWh", *stays]), "sessions.csv")
    for start, is_said in (("12:00", False), ("03:00", True)):
        with warnings.catch_warnings(action="ignore"):
            scenario = load_scenario(write(f"start_time: '{start}'\nevs: {{file: sessions.csv}}"))
        assert ("evtx-gym replay" in Report(scenario).first_screen) == is_said


def test_chosen_days_are_played_and_training_days_are_owned_up_to(cli, tmp_path):
    scenario = load_scenario(SITE)
    held_out = np.datetime64(scenario.day(0))
    command = ("bench", "--scenario", SITE, "--agent", "urgency", "--out", "o", "--overwrite")
    days = [str(held_out + n) for n in (-1, 0, 1)]
    printed = cli(*command, "--days", f"{days[0]},{days[1]}:{days[2]}")
    assert "2 training or validation days" in " ".join(printed.split())
    assert list(pd.read_csv(tmp_path / "o/results.csv")["day"]) == days
    assert "no benchmark" in (tmp_path / "o/table.tex").read_text()
    assert "other seeds" in cli(*command, "--days", days[1], "--resume", exits=2)
    assert "no benchmark" not in Report(scenario).first_screen
    for wrong, message in [
        (("--days", "1999-01-01:1999-02-01"), "The nearest is"),
        (("--days", f"{days[1]}:{days[0]}"), "ends before"),
        (("--days", "March"), "Write dates as"),
        (("--days", days[0], "--seeds", "0"), "not both"),
        (("--days", days[0], "--scenario", "S1"), "no recorded dates"),
    ]:
        assert message in cli(*command, *wrong, exits=2)


def test_the_terms_of_the_cost_add_up_and_drained_drivers_are_counted():
    both = Batteries(100, efficiency=1, discharge_kw=7, wear_per_kwh=0.1, stationary=[False, True])
    site = {"base_load_kw": [[-7, 9]], "price_per_kwh": 0.3, "meter": Meter(0.1, 2)}
    day = grid(arrival=[0, 0], departure=[0, 1], batteries=both, nodes=[Node("cable")], **site)
    report = Report(day, [0], drain=lambda _: [-1, -1])
    keys = ("given_kwh", "drained_evs", "storage_given_kwh")
    assert [report.cells(key)["drain"] for key in keys] == ["7.0", "1.00", "14.0"]
    terms = [one.cells[-1] for one in report.tables[1].columns if "_cost" in one.metric.key]
    assert sum(map(float, terms)) == pytest.approx(float(report.cells("cost")["drain"]), abs=0.3)


@pytest.mark.parametrize(
    ("r_ohm", "danger"),
    [
        (0.6, "0.914 pu (seed 0, at end, phase 2, 13:00), past its limit of 0.950 pu"),
        (4, "the AC power flow has no solution"),
    ],
)
def test_a_voltage_past_its_band_is_a_danger_with_where_and_when(r_ohm, danger):
    nodes = [Node("top"), Node("end", "top", impedance=Impedance(r_ohm, 0, r_ohm, 0))]
    stay = {"node": 1, "arrival": [1], "departure": 1, "base_load_kw": np.zeros((2, 2))}
    day = grid(nodes=nodes, phases=Phases(2, min_pu=0.95), **stay)
    report = Report(day, [0], mine="proportional")
    assert danger in report.verdict[0]
    assert report.cells("hours_outside_band")["mine"] == "1.00"


def test_a_bench_on_a_network_reports_each_node_the_bill_and_the_service(cli, write, tmp_path):
    command = ("--agent", "proportional", "--seeds", "0:2", "--jobs", "2", "--out", "out")
    printed = cli("bench", "--scenario", write(STREETS), *command)
    results = pd.read_csv(tmp_path / "out/results.csv").query("agent == 'proportional'").iloc[0]
    expected = {"wanted_kwh": 40, "unmet_kwh": 17, "unavoidable_unmet_kwh": 11, "price_cost": 11.5}
    expected |= {"unservable_share": 0.5, "under_half_share": 0.5, "hours_at_limit": 3}
    assert results[list(expected)].to_dict() == pytest.approx(expected)
    nodes = pd.read_csv(tmp_path / "out/nodes.csv").query("agent == 'proportional' and seed == 0")
    assert list(nodes["node"]) == ["top", "'=north", "<b>south"]
    assert list(nodes["peak_kw"]) == pytest.approx([12, 5, 7])
    assert list(nodes["hours_at_limit"]) == [0, 3, 0]
    assert list(nodes["life_lost_hours"].isna()) == [False, True, True]
    assert nodes["peak_hot_spot_c"].iloc[0] == results["peak_hot_spot_c"]

    html = (tmp_path / "out/report.html").read_text()
    assert "<b>south" not in html
    assert "&lt;b&gt;south" in html
    assert "proportional 57.5 17.0 11.0" in Markup(html).striptags()
    assert "57.5% of drivers' energy" in " ".join(printed.split())


def test_under_a_constraint_the_best_agent_within_the_budget_is_judged(cli, write, tmp_path):
    agents = ("--agent", "uncontrolled", "--agent", "llf", "--seeds", "0:2", "--out", "o")
    options = ("--constraint", "limits", "--split", "validation")
    printed = " ".join(cli("bench", "--scenario", write(STREETS), *agents, *options).split())
    # For three hours, north's EV takes 7 kW under a limit of 5 kW.
    assert re.search(r"uncontrolled .* 6\.0 ±0\.0 no –", printed)
    assert "keeps the budget of 0 kWh" in printed
    assert "2 validation days" in printed
    assert pd.read_csv(tmp_path / "o/results.csv")["seed"].min() >= 2**33
    assert "ceiling is not known" in cli("bench", *options, "--ceiling", exits=2)


def test_it_says_what_files_leave_out(write):
    write("start,end,kWh\n2024-11-04 18:00,2024-11-04 22:00,9", "sessions.csv")
    assert "EVs are the only load" in Report(write("evs: {file: sessions.csv}")).first_screen
    sunny = write("evs: {file: sessions.csv}\nsolar: {peak_kw: 5}")
    assert "sun at 50° north" in Report(sunny).first_screen


def test_a_large_network_shows_its_worst_nodes():
    nodes = [Node("top", max_kw=1e4), Node("cable", "top", max_kw=10)]
    nodes += [Node(f"t{n}", "top", None, 100, ThermalAging()) for n in range(20)]
    base_kw = [[0], [0], *([n * 7 % 20 + 50] for n in range(20))]
    shown = Report(grid(nodes=nodes, base_load_kw=base_kw, node=1), [0]).cells("limit_kw")
    assert len(shown) == 12
    assert list(shown)[:4] == ["cable", "t17", "t14", "t11"]


def test_tables_and_verdicts_mark_whatever_sees_the_future():
    report = Report("S1", mine=baselines.make("optimum", "S1"), uncontrolled="uncontrolled")
    for table in report.tables:
        assert table.columns[0].cells == ["mine†", "urgency", "uncontrolled*"]
    assert report.verdict[-1].startswith("mine, which sees the future,")
    assert Report("S1", optimum="optimum", edf="edf").found.featured == "edf"


def test_it_says_when_aging_is_the_papers_proxy():
    assert "aging: thermal" in Report("S1").first_screen
    assert "proxy" not in Report(HEAT).first_screen


def test_the_first_screen_states_the_dates_and_the_scenarios_warnings(write):
    with pytest.warns(UserWarning, match="cheapest not to charge"):
        scenario = load_scenario("tariff", price=25)
    assert "cheapest not to charge" in Report(scenario).first_screen
    write("start,end,kWh\n2024-11-04 18:00,2024-11-04 22:00,9", "sessions.csv")
    report = Report(write("evs: {file: sessions.csv}"))
    assert "from 2024-11-04 to 2024-11-04, in November only" in report.first_screen
    assert "(2024-11-04)" in report.verdict[-1]


def test_a_day_without_evs_has_a_verdict():
    empty = episode(arrival=[], departure=[], energy_kwh=[], max_kw=[], penalty=[])
    assert "100.0% of drivers' energy" in Report(empty, edf="edf").verdict[0]


def test_numbers_keep_the_digits_that_matter():
    texts = [amount(value) for value in (0, 3.04e-4, 0.92, 41.93, 1.6e7, np.nan)]
    assert texts == ["0.0", "0.00030", "0.92", "41.9", "1.6e+07", "–"]
    assert [gap_closed(0.9971, 0.0042), gap_closed(0.5, 0.0001)] == ["0.997 ±0.004", "0.50 ±0.01"]
    assert [show(0.9998, "delivered_share"), show(400, "life_years")] == [
        ">99.9%",
        "over 100 years",
    ]
    assert [counted(1, "day"), counted(1200, "day")] == ["1 day", "1,200 days"]


def test_a_terminal_leaves_out_a_column_before_it_cuts_a_number(capsys):
    rows = pd.DataFrame({"agent": ["llf"], "peak_kw": [123.4], "unmet_kwh": [567.8]})
    table = text_table(rows, rows.columns)
    for width, expected in (
        (60, "llf Least laxity first 123.4 567.8"),
        (17, "llf 123.4 The report"),
    ):
        Console(width=width).print(for_terminal(table, width))
        assert expected in " ".join(capsys.readouterr().out.split())


def test_a_notes_backticks_become_code_and_its_markup_stays_text():
    html, _ = page.render("report/page.html.jinja", ["Column `<b>` is empty."], command="")
    assert "Column <code>&lt;b&gt;</code> is empty." in html


def test_every_baseline_has_a_plain_name():
    assert set(baselines.NAMES) <= set(AGENTS)


def test_the_page_on_results_runs_and_explains_every_column(capsys):
    manual = (Path(__file__).parents[2] / "docs/results.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    assert "mine" in capsys.readouterr().out
    parts = {"batteries": Batteries(60), "meter": Meter(), "phases": Phases(), "solar_kw": [[0]]}
    found = Report(grid(**parts), [0], mine=["edf", "llf"]).found
    columns = [*found.results, *found.summary, *found.nodes]
    assert not [name for name in columns if f"`{name}`" not in manual]
