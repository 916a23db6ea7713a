import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from episodes import episode
from grids import grid
from standings import standing

import baselines
from evtx_bench import compare, summarize
from evtx_bench.report.standings import boards
from evtx_bench.report.standings.nodes import by_node
from evtx_bench.report.standings.verdicts import headlines
from evtx_bench.report.tables import amount
from evtx_bench.scoring import measures
from evtx_gym import Batteries, Meter, Node, Phases, ThermalAging, load_scenario, optimum

# One EV on each cable. North's wants 30 kWh and has 3 h at 7 kW, under a limit of 5 kW.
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

    page = (tmp_path / "out/report.html").read_text()
    assert "<b>" not in page
    for text in (html.unescape(page), " ".join(printed.split())):
        assert re.search(r"57\.5% of their energy.*17\.0 kWh unmet.*h of transformer life", text)
        assert "No agent can avoid 11.0 kWh" in text
        assert "cannot close the whole gap" in text
        assert "<b>south" in text
        assert "aging h" not in text
    assert re.search(r"proportional +57\.5 +6\.0 +50 +50\.0 +11\.5", printed)


def test_a_large_network_shows_its_worst_nodes_and_says_so():
    nodes = [Node("top", max_kw=1e4), Node("full cable", "top", max_kw=10)]
    nodes += [Node(f"t{n}", "top", None, 100, ThermalAging()) for n in range(20)]
    base_kw = [[0], [0], *([n * 7 % 20 + 50] for n in range(20))]
    day = grid(nodes=nodes, base_load_kw=base_kw, node=1)
    (table,) = by_node(standing(day, [0]))
    assert "the worst 12 of 22 nodes" in table.title
    assert [row[0] for row in table.rows[:3]] == ["t17", "t14", "t11"]
    assert table.rows[8][:4] == ["full cable", "10", "10.0", "1.0"]


def test_a_site_without_a_transformer_has_no_heat_in_its_tables():
    one = standing(grid(), [0])
    tables = (boards.leaderboard(one), boards.transformers(one), boards.cost_terms(one))
    assert not re.search("life|hot|aging|nan", f"{tables}{headlines(one)}")


def test_tables_and_verdicts_mark_whatever_sees_the_future():
    one = standing("S1", mine=baselines.make("optimum", "S1"), uncontrolled="uncontrolled")
    for table in (boards.leaderboard(one), boards.drivers(one), boards.transformers(one)):
        assert [row[0] for row in table.rows] == ["mine†", "urgency", "uncontrolled*"]
    assert "mine, which sees the future," in headlines(one)[0]
    assert standing("S1", optimum="optimum", edf="edf").featured == ["edf"]


@pytest.mark.parametrize(
    ("changes", "is_said"),
    [
        ({}, True),
        ({"ambient": 70}, False),
        ({"aging": "thermal", "evs": {"penalty": None}}, False),
        ({"evs": {"penalty": 100}}, False),
    ],
)
def test_a_verdict_says_when_the_proxy_curtails_a_cool_transformer(changes, is_said):
    cool = load_scenario("S2", ambient=0, transformer={"max_kw": 500})
    sentences = headlines(standing(load_scenario(cool, **changes), optimum="optimum"))
    assert any("`aging: thermal`" in sentence for sentence in sentences) == is_said


def test_the_answer_states_the_dates_and_the_scenarios_warnings(write):
    write("start,end,kWh\n2024-11-04 18:00,2024-11-04 22:00,9", "sessions.csv")
    with pytest.warns(UserWarning, match="π stays"):
        scenario = load_scenario("S3", step_hours=1)
    assert "π stays 2" in headlines(standing(scenario))[-1]
    dates = headlines(standing(write("evs: {file: sessions.csv}")))[-1]
    assert "from 2024-11-04 to 2024-11-04, in November only" in dates


def test_each_days_bound_is_solved_once_and_compare_stays_flat(monkeypatch):
    solved = []
    monkeypatch.setattr(measures, "_bounds", {})
    monkeypatch.setattr(measures, "optimum", lambda day: solved.append(day) or optimum(day))
    results = compare(scenarios="heat", seeds=[0, 1])
    assert len(solved) == 2
    assert {"optimum", "oracle"} & set(results["agent"]) == {"optimum"}
    assert results.map(np.isscalar).all(axis=None)
    bounds = [optimum(load_scenario("heat").episode(seed)).lower_bound for seed in (0, 1)]
    assert list((results["cost"] - results["regret"]).dropna()) == pytest.approx(bounds * 6)
    best = summarize(results).iloc[1]
    assert best["above_bound_share"] == pytest.approx(best["cost"] / np.mean(bounds) - 1)


def test_a_day_without_evs_has_a_verdict():
    empty = episode(arrival=[], departure=[], energy_kwh=[], max_kw=[], penalty=[])
    assert "100.0% of their energy" in headlines(standing(empty, edf="edf"))[0]


def test_small_amounts_keep_their_digits():
    texts = [amount(value) for value in (0, 3.04e-4, 0.92, 41.93, 1.6e7, np.nan)]
    assert texts == ["0.0", "0.00030", "0.92", "41.9", "1.6e+07", "–"]


def test_the_page_on_results_runs_and_explains_every_column(capsys):
    page = (Path(__file__).parents[2] / "docs/results.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert "mine" in capsys.readouterr().out
    parts = {"batteries": Batteries(60), "meter": Meter(), "phases": Phases(), "solar_kw": [[0]]}
    one = standing(grid(**parts), [0], mine=["edf", "llf"])
    assert not [name for name in [*one.results, *one.board, *one.nodes] if f"`{name}`" not in page]
