"""Means and 95% intervals over days and training runs.

A recorded day counts once, however many seeds picked it. Recorded days also follow each other, with
their seasons and habits, so they tell less than as many independent ones.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.fft import dct
from scipy.special import stdtrit

from evtx_bench.scoring.contenders import REFERENCE
from evtx_gym import InputError
from evtx_gym.solvers.offline import TOLERANCE
from evtx_gym.support.arrays import Array

_RESAMPLES = 1000
# The bootstrap draws blocks of days, so that its memory does not grow with them.
_MOST_BLOCKS = 250
_SAME_COST = 1e-4  # A network's rounding differs by this much between processors.


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval: NaN from fewer than two values."""

    mean: float
    margin: float


def estimate(values: ArrayLike, dates: ArrayLike | None = None) -> Estimate:
    """Student's t interval for the mean over days, or over [run, day].

    All runs play the same days. The variance is then split between runs and days, as in a two-way
    analysis of variance, and each part gets the t quantile of its own count.

    Args:
        values: One for each day, or one row of them for each training run.
        dates: The days' dates, if they were recorded. Days that are near each other are then not
            taken to be independent.
    """
    sample = np.atleast_2d(np.asarray(values, dtype=float))
    (runs, days), mean = sample.shape, float(sample.mean())
    if days < 2:
        return Estimate(mean, np.nan)
    run_means, day_means = sample.mean(axis=1, keepdims=True), sample.mean(axis=0)
    run_variance = shared_variance = 0.0
    if runs > 1:
        run_variance = run_means.var(ddof=1) / runs
        # Both variances hold the residuals' share, so it is taken out of that of the days.
        residuals = sample - run_means - day_means + mean
        shared_variance = np.square(residuals).sum() / (runs - 1) / (days - 1) / sample.size
    day_variance = max(day_means.var(ddof=1) / days - shared_variance, 0.0)
    margin = _margin(run_variance, runs, day_variance, days)
    if dates is not None:
        # The equal-weighted cosine estimator: only slow swings move a mean, so the variance comes
        # from the series' slowest cosine waves. Each counts as one degree of freedom.
        waves = _slow_waves(days)
        weights = dct(day_means[np.argsort(dates)], norm="ortho")[1 : waves + 1]
        day_variance = max(np.square(weights).mean() / days - shared_variance, 0.0)
        margin = max(margin, _margin(run_variance, runs, day_variance, waves + 1))
    return Estimate(mean, margin)


def _slow_waves(days: int) -> int:
    """The degrees of freedom of days in a row, by Lazarus, Lewis, Stock and Watson (2018)."""
    return min(max(round(0.4 * days ** (2 / 3)), 3), days - 1)


def _dates(day_names: pd.Index) -> pd.Index | None:
    """The days' names if they are recorded dates, and None if they are the seeds of drawn days."""
    return day_names if day_names.str.fullmatch(r"\d{4}-\d\d-\d\d").all() else None


def by_day(rows: pd.DataFrame) -> pd.DataFrame:
    """One agent's numbers on one scenario, with a row for each independent day."""
    numbers = rows.drop(columns=["seed", "day", "run"], errors="ignore").select_dtypes("number")
    return numbers.groupby(_days(rows)).mean()


def paired_change(rows: pd.DataFrame, before: pd.DataFrame, column: str) -> Estimate:
    """Estimate how a column differs between two results of the same training runs and days."""
    days, values = _by_run_and_day(rows, column)
    return estimate(values - _by_run_and_day(before, column)[1], _dates(days))


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """The leaderboard of `compare`'s results: a row for each scenario and agent, best first.

    It holds `days`, `runs`, the mean of every metric, `vs_urgency` (the paired difference in cost)
    and `gap_closed`. Those two, `cost` and `regret` have a `_margin`: half the width of their 95%
    interval, over days and runs together. `above_bound_share` is the mean regret as a share of the
    mean lower bound.

    Under a constraint, `keeps_budget` says whether the mean `constraint_cost`, which has a margin
    too, is within the `budget`. An agent that breaks it comes last, and has no gap closed.
    """
    summaries = []
    for scenario, rows, reference in _by_scenario(results):
        board = [
            {
                "scenario": scenario,
                "agent": agent,
                **played.loc[:, "agent":"seed"].iloc[0, 1:-1],  # The fields that `vary` set.
                "keeps_limit": bool(played["keeps_limit"].all()),
                **paired_with_urgency(played, reference),
                "sees_future": "sees_future" in played and bool(played["sees_future"].any()),
                "runs": _runs(played).nunique(),
            }
            for agent, played in rows.groupby("agent", sort=False)
        ]
        summaries += sorted(board, key=_rank)
    return pd.DataFrame(summaries)


def aggregate(results: pd.DataFrame) -> pd.DataFrame:
    """Each agent's gap closed across all scenarios of `compare`'s results, best first.

    `iqm` is the interquartile mean: that of the middle half of the scores of every run on every
    scenario (Agarwal et al., 2021). `iqm_margin` is half the width of its 95% interval, from
    resampling runs and days. Scenarios in which urgency leaves no gap do not count, and `scenarios`
    is the number that do. An agent that missed one of those, or breaks limits or a budget, has no
    `iqm`.
    """
    tasks = [(rows, urgency) for _, rows, urgency in _by_scenario(results) if _gap(urgency) > 0]
    board = []
    for agent in results["agent"].unique():
        regrets = []
        for rows, reference in tasks:
            played = rows[rows["agent"] == agent]
            days, regret = _by_run_and_day(played, "regret")
            if not _keeps_budget(played):
                regret[:] = np.nan
            blocks = _MOST_BLOCKS if _dates(days) is None else _slow_waves(len(days)) + 1
            urgency = reference["regret"].reindex(days).to_numpy()
            regrets.append((_in_blocks(regret, blocks), _in_blocks(urgency, blocks)))
        is_whole = regrets and all(own.size and np.isfinite(own).all() for own, _ in regrets)
        iqm = _interquartile_mean(regrets) if is_whole else Estimate(np.nan, np.nan)
        board.append([agent, len(tasks), *iqm])
    table = pd.DataFrame(board, columns=["agent", "scenarios", "iqm", "iqm_margin"])
    return table.sort_values("iqm", ascending=False, kind="stable", ignore_index=True)


def _by_scenario(results: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Each scenario's name, its rows, and urgency's days."""
    for scenario, joined in results.reset_index(drop=True).groupby("scenario", sort=False):
        rows = _without_repeats(joined)
        if REFERENCE not in set(rows["agent"]):
            raise InputError(f"The results hold no {REFERENCE} on {scenario} to compare with.")
        yield scenario, rows, by_day(rows[rows["agent"] == REFERENCE])


def _without_repeats(rows: pd.DataFrame) -> pd.DataFrame:
    """One scenario's rows with each episode once. It refuses what only shares a name."""
    scenario = rows["scenario"].iloc[0]
    if "site_id" in rows and rows["site_id"].nunique() > 1:
        raise InputError(
            f"These results hold different sites or problems under the one name {scenario!r}. "
            "Name each apart before joining them, as with results.assign(scenario='north')."
        )
    episodes = rows["cost"].groupby([rows["agent"], _runs(rows), rows["seed"]])
    differs = ~np.isclose(rows["cost"], episodes.transform("first"), _SAME_COST, equal_nan=True)
    if differs.any():
        agent, seed = rows.loc[differs, ["agent", "seed"]].iloc[0]
        raise InputError(
            f"{agent!r} has two different costs on seed {seed} of {scenario!r}, so these results "
            "join different runs or sites. Before joining them, label the training runs of one "
            "method with results.assign(run='seed-1'), and rename other agents or scenarios."
        )
    return rows[episodes.cumcount() == 0]


def _days(rows: pd.DataFrame) -> pd.Series:
    """Each row's recorded date or, on drawn days, its seed."""
    day = _text(rows["day"])
    return day.where(day != "", rows["seed"].astype(str))


def _runs(rows: pd.DataFrame) -> pd.Series:
    """Each row's training run, which is empty for an agent that has only one."""
    return _text(rows["run"]) if "run" in rows else pd.Series("", rows.index)


def _text(column: pd.Series) -> pd.Series:
    """A column as text. Results that were read back from CSV have NaN for an empty cell."""
    return column.astype(str).where(column.notna(), "")


def _by_run_and_day(rows: pd.DataFrame, column: str) -> tuple[pd.Index, Array]:
    """One agent's days, and its mean of a column as [run, day]."""
    run, runs = pd.factorize(_runs(rows), sort=True)
    day, days = pd.factorize(_days(rows), sort=True)
    sums, counts = np.zeros((2, len(runs), len(days)))
    np.add.at(sums, (run, day), rows[column].to_numpy())
    np.add.at(counts, (run, day), 1)
    if not counts.all():
        raise InputError(f"The runs of {rows['agent'].iloc[0]} did not all play the same days.")
    return days, sums / counts


def _gap(reference: pd.DataFrame) -> float:
    """Urgency's mean regret, or NaN if that is within the tolerance of the bound itself."""
    gap = reference["regret"].mean()
    return gap if gap > TOLERANCE * reference["cost"].abs().mean() else np.nan


def paired_with_urgency(rows: pd.DataFrame, reference: pd.DataFrame) -> dict[str, Any]:
    """One agent's means and intervals on one scenario, paired day by day with urgency's.

    Args:
        rows: The agent's results.
        reference: Urgency's, with a row for each day.
    """
    day_names, cost = _by_run_and_day(rows, "cost")
    regret = _by_run_and_day(rows, "regret")[1]
    days, reference = by_day(rows), reference.reindex(day_names)
    dates, gap = _dates(day_names), _gap(reference)
    difference = estimate(cost - reference["cost"].to_numpy(), dates)
    # The delta method, for a ratio of two paired means.
    share_left = days["regret"].mean() / gap
    margin = estimate(regret - share_left * reference["regret"].to_numpy(), dates).margin / gap
    # Where the gap itself is unsure, that method can claim a win that the costs do not show.
    if abs(difference.mean) <= difference.margin and margin < abs(1 - share_left):
        margin = difference.margin / gap
    bound = (days["cost"] - days["regret"]).mean()
    summary = {
        "days": len(days),
        "vs_urgency": difference.mean,
        "vs_urgency_margin": difference.margin,
        "gap_closed": 1 - share_left,
        "gap_closed_margin": margin,
        **days.mean(),
        "cost_margin": estimate(cost, dates).margin,
        "regret_margin": estimate(regret, dates).margin,
        "above_bound_share": days["regret"].mean() / bound if bound > 0 else np.nan,
    }
    if _is_constrained(rows):
        constraint_cost = _by_run_and_day(rows, "constraint_cost")[1]
        summary["constraint_cost_margin"] = estimate(constraint_cost, dates).margin
        summary["keeps_budget"] = _keeps_budget(rows)
        if not summary["keeps_budget"]:  # The bound does not hold for it.
            summary["gap_closed"] = summary["gap_closed_margin"] = np.nan
    return summary


def _is_constrained(rows: pd.DataFrame) -> bool:
    return "budget" in rows and bool(rows["budget"].notna().any())


def _keeps_budget(rows: pd.DataFrame) -> bool:
    """Whether an agent's mean constraint cost is within the budget. True without a constraint."""
    if not _is_constrained(rows):
        return True
    days = by_day(rows)
    return bool(days["constraint_cost"].mean() <= days["budget"].mean() * (1 + 1e-9))


def _rank(summary: dict[str, Any]) -> tuple[bool, bool, float]:
    """Sorts by cost, with the agents that break limits or a budget last."""
    return not summary["keeps_limit"], not summary.get("keeps_budget", True), summary["cost"]


def _in_blocks(values: Array, blocks: int) -> Array:
    """Sum the days, which are the last axis, into at most so many blocks of neighbours."""
    days = values.shape[-1]
    blocks = min(blocks, days)
    return np.add.reduceat(values, np.arange(blocks) * days // blocks, axis=-1)


def _interquartile_mean(regrets: Sequence[tuple[Array, Array]]) -> Estimate:
    """The interquartile mean of gap closed, with an interval from a bootstrap.

    Runs and days are resampled apart, so that each gets the t quantile of its own count.

    Args:
        regrets: For each task, the agent's regret as [run, day], and urgency's by day. A block of
            days may stand for a day.
    """

    def middle_mean(scores: Array) -> Array:
        # As scipy.stats.trim_mean, which takes half a second to load.
        cut = scores.shape[-1] // 4
        return np.sort(scores)[..., cut : -cut or None].mean(axis=-1)

    def resamples(count: int) -> Array:
        # The same for tasks of one size, which may share their models or their seeds.
        return np.random.default_rng(count).integers(count, size=(_RESAMPLES, count))

    scores, over_runs, over_days = [], [], []
    for regret, urgency in regrets:
        runs, days = regret.shape
        scores.append(1 - regret.mean(axis=1) / urgency.mean())
        over_runs.append(scores[-1][resamples(runs)])
        times_drawn = np.array([np.bincount(drawn, minlength=days) for drawn in resamples(days)])
        with np.errstate(divide="ignore", invalid="ignore"):
            over_days.append(1 - times_drawn @ regret.T / (times_drawn @ urgency)[:, None])
    iqm = float(middle_mean(np.concatenate(scores)))
    runs = min((len(regret) for regret, _ in regrets if len(regret) > 1), default=1)
    days = min(len(urgency) for _, urgency in regrets)
    if days < 2:
        return Estimate(iqm, np.nan)
    run_variance, day_variance = (
        middle_mean(np.hstack(drawn)).var() * count / max(count - 1, 1)
        for drawn, count in ((over_runs, runs), (over_days, days))
    )
    return Estimate(iqm, _margin(run_variance, runs, day_variance, days))


def _margin(run_variance: float, runs: int, day_variance: float, days: int) -> float:
    """Half a 95% interval's width, from the variances of a mean that runs and days each cause."""
    of_runs = stdtrit(runs - 1, 0.975) ** 2 * run_variance if runs > 1 else 0.0
    return float(np.sqrt(of_runs + stdtrit(days - 1, 0.975) ** 2 * day_variance))
