import tracemalloc

import numpy as np
import pandas as pd
import pytest
from episodes import episode
from scipy import signal, stats

import baselines
from evtx_bench import aggregate, compare, paper_table, summarize
from evtx_bench.scoring.statistics import estimate
from evtx_gym import InputError, load_scenario, rollout


def test_every_agent_plays_the_same_episodes():
    results = compare({"mine": lambda _: np.ones(35)}, scenarios=["S1", "S3"], seeds=[4, 2])
    first = ["scenario", "agent", "seed", "cost", "aging_hours", "unmet_kwh", "peak_kw", "regret"]
    assert list(results)[:8] == first
    rows = results.set_index(["agent", "scenario", "seed"]).sort_index()
    pd.testing.assert_frame_equal(rows.loc["mine"], rows.loc["proportional"])
    assert rows.cost["urgency", "S3", 2] == rollout(baselines.make("urgency"), "S3", 2).cost
    assert rows.regret["oracle"].abs().max() < 1e-4
    assert rows.regret["uncontrolled"].isna().all()
    assert rows.peak_kw["uncontrolled", "S3"].min() > 120 >= rows.peak_kw["mine"].max() - 1e-9


def table(days, **costs):
    """Results in which the optimum costs 10 every day."""
    rows = [
        {"agent": agent, "seed": seed, "day": day, "cost": cost, "regret": cost - 10}
        for agent, values in costs.items()
        for seed, (day, cost) in enumerate(zip(days, values, strict=True))
    ]
    return pd.DataFrame(rows).assign(scenario="X", keeps_limit=True)


def test_the_interval_is_the_paired_t_interval():
    urgency, mine = [14, 12, 18, 16], [11, 10.5, 12, 12.5]
    best = summarize(table([""] * 4, urgency=urgency, mine=mine)).iloc[0]
    low, high = stats.ttest_rel(mine, urgency).confidence_interval()
    assert best["agent"] == "mine"
    assert (best.vs_urgency, best.vs_urgency_margin) == pytest.approx((-3.5, (high - low) / 2))
    assert best.gap_closed == pytest.approx(3.5 / 5)


def test_the_interval_on_gap_closed_covers_the_truth():
    random, covered = np.random.default_rng(0), 0
    for _ in range(100):
        gap = random.gamma(8, 0.5, 30)
        results = table([""] * 30, urgency=10 + gap, mine=10 + 0.1 * gap + random.gamma(4, 0.1, 30))
        best = summarize(results).iloc[0]
        covered += abs(best.gap_closed - 0.8) < best.gap_closed_margin
    assert 88 <= covered <= 99


@pytest.mark.parametrize(("days", "correlation"), [(30, 0.5), (91, 0.0), (91, 0.5), (365, 0.8)])
def test_the_interval_on_recorded_days_allows_for_their_following_each_other(days, correlation):
    random = np.random.default_rng(0)
    series = signal.lfilter([1], [1, -correlation], random.normal(size=(1000, days + 50)))[:, 50:]
    order = random.permutation(days)  # Seeds need not take the dates in order.
    found = [estimate(values[order], dates=order) for values in series]
    assert 0.9 <= np.mean([abs(mean) < margin for mean, margin in found]) < 0.99


def test_a_season_widens_the_intervals_of_recorded_days_only():
    mine = 12 + np.sin(np.arange(60) / 10)
    dates = pd.date_range("2024-01-01", periods=60, freq="4D").strftime("%F")
    recorded, drawn = (table(days, urgency=[20] * 60, mine=mine) for days in (dates, [""] * 60))
    for function, column in ((summarize, "gap_closed_margin"), (aggregate, "iqm_margin")):
        assert function(recorded)[column][0] > 2 * function(drawn)[column][0]


def test_the_memory_of_the_bootstrap_does_not_grow_with_the_seeds():
    regret = np.random.default_rng(0).random(20_000)
    results = table([""] * len(regret), urgency=[11] * len(regret), mine=10 + regret)
    tracemalloc.start()
    best = aggregate(results).iloc[0]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 60e6
    assert best.iqm_margin == pytest.approx(1.96 * stats.sem(regret), rel=0.2)


def test_joined_results_never_merge_different_runs_or_sites():
    def played(level, seeds, **fields):
        site = load_scenario("S1", name="site", **fields)
        return compare({"mine": lambda _: np.full(35, level)}, site, seeds, baselines=[])

    first, other_run = played(1, [0, 1]), played(-0.5, [0, 1])
    whole = summarize(played(1, [0, 1, 2]))
    pd.testing.assert_frame_equal(summarize(pd.concat([first, played(1, [1, 2])])), whole)
    with pytest.raises(InputError, match="'mine' has two different costs on seed 0"):
        summarize(pd.concat([first, other_run]))
    with pytest.raises(InputError, match="different sites"):
        aggregate(pd.concat([first, played(1, [2, 3], evs={"count": 5})]))
    labelled = summarize(pd.concat([first.assign(run="a"), other_run.assign(run="b")]))
    assert labelled.set_index("agent").loc["mine", "runs"] == 2


def test_a_day_counts_once():
    once = summarize(table("abc", urgency=[14, 12, 18], mine=[11, 11, 12]))
    again = summarize(table("abcab", urgency=[14, 12, 18, 14, 12], mine=[11, 11, 12, 11, 11]))
    pd.testing.assert_frame_equal(once, again)
    alone = summarize(compare(["edf"], episode(), range(5), baselines=[]))
    assert alone["vs_urgency_margin"].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": [2**32]}, "training episode"),
        ({"seeds": range(10**12)}, "100,000 seeds"),
        ({"seeds": [-1]}, "whole number"),
        ({"agents": {"urgency": np.sin}}, "baseline's name"),
        ({"agents": {"mine": 3}}, "predict"),
        ({"agents": {"mine": lambda _: [1]}}, "mine on S3: The action has shape"),
        ({"agents": ["no_such_module:act"]}, "no_such_module"),
        ({"scenarios": [episode(), episode(penalty=1)]}, "Two scenarios are named"),
        ({"jobs": 0}, "jobs cannot be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        compare(**{"seeds": [0], "baselines": [], **arguments})


def runs_table(urgency, runs, scenario="X"):
    days = [""] * len(urgency)
    parts = [table(days, mine=one).assign(run=f"run-{n}") for n, one in enumerate(runs)]
    return pd.concat([table(days, urgency=urgency), *parts]).assign(scenario=scenario)


def test_several_runs_are_one_method():
    runs = [lambda _, level=level: np.full(35, level) for level in (0, 0.5, 1)]
    apart = summarize(compare(dict(zip("abc", runs, strict=True)), "S1", range(3), baselines=[]))
    results = compare({"mine": runs}, "S1", range(3), baselines=[])
    assert list(results["run"].unique()) == ["run-0", "run-1", "run-2", ""]
    mine = summarize(results).set_index("agent").loc["mine"]
    gaps = apart.query("agent != 'urgency'")["gap_closed"]
    assert (mine["runs"], mine["days"], mine["gap_closed"]) == (3, 3, pytest.approx(gaps.mean()))
    assert mine["gap_closed_margin"] >= stats.t.ppf(0.975, 2) * gaps.sem()
    with pytest.raises(InputError, match="same days"):
        summarize(results.iloc[1:])
    with pytest.raises(InputError, match="one run twice"):
        compare({"mine": runs[:1] * 2}, "S1", [0], baselines=[])


@pytest.mark.parametrize(("of_runs", "of_days"), [(1, 0.1), (0.1, 1), (0.3, 1), (0, 0)])
def test_the_interval_over_five_runs_and_their_days_covers_the_truth(of_runs, of_days):
    random = np.random.default_rng(0)
    shapes = ((5, 1), (30,), (5, 30))
    runs, days, rest = (random.gamma(4, 0.5, (500, *shape)) - 2 for shape in shapes)
    found = map(estimate, of_runs * runs + of_days * days[:, None] + 0.3 * rest)
    assert 0.9 <= np.mean([abs(mean) < margin for mean, margin in found]) < 0.995


def test_the_interquartile_mean_is_that_of_the_middle_runs_on_all_tasks():
    def task(name, *gaps_closed):
        return runs_table([12, 14], [[12 - 2 * gap, 14 - 4 * gap] for gap in gaps_closed], name)

    solved = runs_table([10, 10], [[11, 11]] * 4, "no gap")
    results = pd.concat([task("X", -9, 0.2, 0.5, 1), task("Y", 0, 0.3, 0.6, 0.9), solved])
    mine, urgency = aggregate(results).itertuples()
    assert (mine.scenarios, mine.iqm) == (2, pytest.approx(0.4))
    assert mine.iqm_margin > 0.3
    assert (urgency.iqm, urgency.iqm_margin) == pytest.approx((0, 0))
    missed = results[(results["agent"] != "mine") | (results["scenario"] != "Y")]
    assert aggregate(missed).set_index("agent")["iqm"].isna()["mine"]


def test_a_table_for_a_paper_keeps_names_as_text():
    tasks = [runs_table([12, 14], [[11, 12], [12, 14]], name) for name in ("a|b", "50%")]
    results = pd.concat(tasks).replace({"agent": {"mine": "[my_$]"}})
    header, _, *rows = (" ".join(line.split()) for line in paper_table(results).splitlines())
    assert header == r"| agent | a\|b | 50% | IQM |"
    assert rows[0].startswith(r"| \[my\_\$\] (2 runs) | 0.25 ±3.18 |")
    latex = paper_table(results, "latex").splitlines()
    assert r"agent & a\textbar{}b & 50\% & IQM \\" in latex
    assert latex[7].startswith(r"{[}my\_\$] (2 runs) & 0.25 $\pm$3.18 &")
    assert all(line.isascii() for line in latex)


def test_gap_closed_is_never_surer_than_the_difference_in_cost():
    urgency = np.array([10.1, 10.2, 10.1, 10.3, 30])
    best = summarize(table([""] * 5, urgency=urgency, mine=10 + (urgency - 10) / 1000)).iloc[0]
    assert abs(best.vs_urgency) < best.vs_urgency_margin
    assert 0.99 < best.gap_closed < best.gap_closed_margin
