"""Means and 95% intervals. A recorded day counts once, however many seeds picked it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from evtx_bench.scoring.contenders import REFERENCE
from evtx_gym import InputError

# Of the cost, as close as a bound is proved. Below it, urgency leaves no gap to close.
_SMALLEST_GAP = 1e-4


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval: NaN from fewer than two values."""

    mean: float
    margin: float


def estimate(values: ArrayLike) -> Estimate:
    """Student's t interval for the mean of independent values."""
    sample = np.asarray(values, dtype=float)
    count = len(sample)
    if count < 2:
        return Estimate(float(sample.mean()), np.nan)
    margin = stdtrit(count - 1, 0.975) * sample.std(ddof=1) / np.sqrt(count)
    return Estimate(float(sample.mean()), float(margin))


def by_day(rows: pd.DataFrame, how: str = "mean") -> pd.DataFrame:
    """One agent's numbers on one scenario, with a row for each independent day."""
    day = rows["day"].fillna("").astype(str)
    unit = day.where(day != "", rows["seed"].astype(str))
    return rows.drop(columns=["seed", "day"]).select_dtypes("number").groupby(unit).agg(how)


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """The leaderboard of `compare`'s results: a row for each scenario and agent, best first.

    It holds `days`, the mean of every metric, `vs_urgency` (the paired difference in cost) and
    `gap_closed`. Those two, `cost` and `regret` have a `_margin`: half the width of their 95%
    interval. `above_bound_share` is the mean regret as a share of the mean lower bound.
    """
    summaries = []
    for scenario, rows in results.groupby("scenario", sort=False):
        if REFERENCE not in set(rows["agent"]):
            raise InputError(f"The results hold no {REFERENCE} on {scenario} to compare with.")
        reference = by_day(rows[rows["agent"] == REFERENCE])
        board = [
            {
                "scenario": scenario,
                "agent": agent,
                "keeps_limit": bool(own["keeps_limit"].all()),
                **_against(by_day(own), reference),
                "sees_future": "sees_future" in own and bool(own["sees_future"].any()),
            }
            for agent, own in rows.groupby("agent", sort=False)
        ]
        summaries += sorted(board, key=lambda row: (not row["keeps_limit"], row["cost"]))
    return pd.DataFrame(summaries)


def _against(days: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    reference = reference.reindex(days.index)
    difference = estimate(days["cost"] - reference["cost"])
    gap, closed = reference["regret"].mean(), Estimate(np.nan, np.nan)
    if gap > _SMALLEST_GAP * reference["cost"].abs().mean():
        # The delta method, for a ratio of two paired means.
        share_left = days["regret"].mean() / gap
        residual = estimate(days["regret"] - share_left * reference["regret"])
        closed = Estimate(1 - share_left, residual.margin / gap)
    regret, bound = estimate(days["regret"]), (days["cost"] - days["regret"]).mean()
    return {
        "days": len(days),
        "vs_urgency": difference.mean,
        "vs_urgency_margin": difference.margin,
        "gap_closed": closed.mean,
        "gap_closed_margin": closed.margin,
        **days.mean(),
        "cost_margin": estimate(days["cost"]).margin,
        "regret_margin": regret.margin,
        "above_bound_share": regret.mean / bound if bound > 0 else np.nan,
    }
