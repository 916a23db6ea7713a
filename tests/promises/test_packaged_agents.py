"""The packaged agents score what the leaderboard says, within the interval of a shorter run."""

import pytest

from evtx_bench import compare, summarize

ROUNDING = 0.005  # The leaderboard shows two decimals.


@pytest.mark.parametrize(
    ("agent", "task", "published"),
    [
        ("ppo", "S3", 0.99),
        ("ppo-grid", "S3", 0.95),
        ("ppo-grid", "drivers", 0.69),
        ("ppo-site", "solar", 0.94),
        ("ppo-site", "village", 0.67),
    ],
)
def test_gap_closed(agent, task, published):
    board = summarize(compare([agent], [task], range(25), baselines=[])).set_index("agent")
    gap_closed, margin = board.loc[agent, ["gap_closed", "gap_closed_margin"]]
    assert margin < 0.08
    assert gap_closed == pytest.approx(published, abs=margin + ROUNDING)
