import numpy as np
import pandas as pd
import pytest
from episodes import episode
from scipy import stats

import baselines
from evtx_bench import compare, summarize
from evtx_gym import InputError, rollout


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
