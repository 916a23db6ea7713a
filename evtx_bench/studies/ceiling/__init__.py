"""The ceiling: the highest score that an agent can expect if it sees only what drivers state.

`evtx_gym.solvers.ceiling` bounds the cost of each day. This module turns those bounds into the
leaderboard's score, the share of urgency's regret that an agent avoids ("gap closed").
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

import baselines
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.seed_lists import benchmark_seeds
from evtx_bench.scoring.statistics import by_day, paired_with_urgency, summarize
from evtx_bench.studies.ceiling.beliefs import beliefs_of, hides_the_truth
from evtx_gym import Scenario, load_scenario, optimum, rollout
from evtx_gym.scenarios.loading import ScenarioLike
from evtx_gym.solvers.ceiling import online_bound

CEILING = "ceiling"


@dataclass(frozen=True, eq=False)
class Ceiling:
    """What `ceiling` finds.

    Attributes:
        gap_closed: No agent that sees only statements and keeps the limits can expect more. It is
            1 where drivers tell the truth, and NaN where urgency leaves no gap.
        margin: Half the width of its 95% interval.
        cost: The mean cost at that score.
        days: Its `cost` and `regret` for each seed, as rows of `compare`'s results. They include
            each day's luck, to pair with agents' rows, so only their mean is a bound. `open_gap`
            is about how much cost the solver left unproved.
    """

    gap_closed: float
    margin: float
    cost: float
    days: pd.DataFrame = field(repr=False)


def ceiling(
    scenario: ScenarioLike,
    seeds: Iterable[int] = range(200),
    *,
    jobs: int | str = 1,
    progress: bool = True,
) -> Ceiling:
    """Bound the gap closed of every agent that does not know drivers' true stays and energies.

    It assumes that all else is known in advance, so real agents may fall short of it.

    Args:
        scenario: Anything that `load_scenario` takes. Drivers who misreport must be synthetic.
        seeds: The episodes, each below 2**32.
        jobs: A number of processes, or the address of a Dask scheduler.
        progress: Whether to show progress, as `compare` does.
    """
    with workers(jobs) as pool:
        return _find_ceiling(load_scenario(scenario), benchmark_seeds(seeds), pool, progress)


def ceiling_tables(
    scenarios: Sequence[Scenario], results: pd.DataFrame, pool: Workers
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Find each scenario's ceiling on the days of a benchmark's results.

    Returns:
        The rows of ceiling.csv, and a leaderboard. For each scenario, that has a row for the
        ceiling and then the rows of `left_to_win`.
    """
    days, boards = [], []
    for scenario in scenarios:
        played = results[results["scenario"] == scenario.name]
        top = _find_ceiling(scenario, played["seed"].unique().tolist(), pool, progress=True)
        score = {"agent": CEILING, "gap_closed": top.gap_closed, "gap_closed_margin": top.margin}
        boards += [pd.DataFrame([{"scenario": scenario.name, **score}]), left_to_win(top, played)]
        days.append(top.days)
    return pd.concat(days), pd.concat(boards, ignore_index=True)


def left_to_win(top: Ceiling, results: pd.DataFrame) -> pd.DataFrame:
    """Each agent's gap closed on one scenario, and its distance to the ceiling, paired by day.

    Agents that see the future or ignore the limits are left out, since they can pass the ceiling.
    """
    board = summarize(results).query("keeps_limit and not sees_future")
    urgency = by_day(results[results["agent"] == REFERENCE])
    # With the ceiling's regret taken off each day, the gap that an agent leaves is its distance.
    shifted, unavoidable = results.copy(), results["seed"].map(top.days.set_index("seed")["regret"])
    shifted[["cost", "regret"]] = results[["cost", "regret"]].sub(unavoidable, axis=0)
    for row, agent in board["agent"].items():
        paired = paired_with_urgency(shifted[shifted["agent"] == agent], urgency)
        board.loc[row, "left_to_win"] = 1 - paired["gap_closed"]
        board.loc[row, "left_to_win_margin"] = paired["gap_closed_margin"]
    return board.filter(regex="^(scenario|agent|gap_closed|left_to_win)")


def _find_ceiling(scenario: Scenario, seeds: list[int], pool: Workers, progress: bool) -> Ceiling:
    """Bound each day on the pool's workers, and score the bounds as if they were an agent's."""
    misreport = hides_the_truth(scenario)
    tasks = {seed: partial(_day_results, scenario, seed, misreport) for seed in seeds}
    rows_by_seed = dict(pool.run(tasks, f"Ceiling of {scenario.name}" if progress else None))
    results = pd.DataFrame([row for seed in seeds for row in rows_by_seed[seed]])
    score = summarize(results).set_index("agent").loc[CEILING]
    days = results[results["agent"] == CEILING].reset_index(drop=True)
    gap_closed = min(float(score["gap_closed"]), 1.0)  # Luck alone can lift it past 1.
    # With truthful drivers the ceiling is the bound itself, however few the days.
    margin = float(score["gap_closed_margin"]) if misreport else 0.0
    return Ceiling(gap_closed, margin, float(score["cost"]), days)


def _day_results(scenario: Scenario, seed: int, misreport: bool) -> list[dict[str, Any]]:
    """The ceiling's and urgency's rows for one day, in the form of `compare`'s results."""
    urgency = rollout(baselines.make(REFERENCE, scenario), scenario, seed)
    bound = optimum(urgency.episode).lower_bound
    ceiling_cost, open_gap = bound, 0.0
    if misreport:
        found = online_bound(urgency.episode, beliefs_of(scenario, urgency.episode))
        ceiling_cost, open_gap = found.cost + found.luck, found.open_gap
    day = {"seed": seed, "day": scenario.day(seed) or "", "keeps_limit": True, "open_gap": open_gap}
    return [
        {"scenario": scenario.name, "agent": agent, **day, "cost": cost, "regret": cost - bound}
        for agent, cost in ((CEILING, ceiling_cost), (REFERENCE, urgency.cost))
    ]
