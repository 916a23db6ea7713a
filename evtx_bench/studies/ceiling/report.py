"""What a benchmark says of the ceiling."""

import math
from collections.abc import Sequence

import pandas as pd

from evtx_bench.report.reports.page import Section
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.report.tables import MISSING, Table, gap_closed, interval
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.parallel import Workers
from evtx_bench.scoring.statistics import summarize
from evtx_bench.studies.ceiling import CEILING, Ceiling
from evtx_bench.studies.ceiling import _find_ceiling as find_ceiling
from evtx_gym import Scenario

_NOTE = (
    "The ceiling is the most that an agent can expect without knowing drivers' true stays and "
    "energies. It is told the future in all else, so no real agent need reach it. Left to win is "
    "the distance to it, paired over the same days. ± is a 95% interval."
)
_TRUTHFUL = " These drivers state the truth, so it is the bound itself."


def ceiling_section(
    scenarios: Sequence[Scenario], results: pd.DataFrame, pool: Workers, folder: RunFolder
) -> Section:
    """Find each scenario's ceiling on the days of these results, and write ceiling.csv.

    Its text belongs in the report's answer.
    """
    tables, days, sentences = [], [], []
    for scenario in scenarios:
        own = results[results["scenario"] == scenario.name]
        top = find_ceiling(scenario, own["seed"].unique().tolist(), pool, progress=True)
        tables.append(_table(scenario.name, top, left_to_win(top, own)))
        days.append(top.days)
        if top.margin > 0:  # Else drivers are truthful, or one day's luck decides it.
            sentences.append(
                f"On {scenario.name}, the ceiling is {gap_closed(top.gap_closed, top.margin)}: no "
                "agent that goes by drivers' statements can expect to close more of the gap."
            )
    folder.write_csv("ceiling.csv", pd.concat(days))
    return Section("The ceiling", sentences, tables)


def left_to_win(top: Ceiling, results: pd.DataFrame) -> pd.DataFrame:
    """`summarize` of one scenario's real agents, with their distance `left` and its margin."""
    board = summarize(results).set_index("agent")
    # Less the ceiling's regret on each day, what an agent leaves of the gap is its distance.
    unavoidable = results["seed"].map(top.days.set_index("seed")["regret"])
    shifted = results.assign(
        agent=results["agent"] + " ",
        cost=results["cost"] - unavoidable,
        regret=results["regret"] - unavoidable,
    )
    paired = summarize(pd.concat([shifted, results[results["agent"] == REFERENCE]]))
    paired = paired.set_index("agent").loc[board.index + " "].set_index(board.index)
    board = board.assign(left=1 - paired["gap_closed"], left_margin=paired["gap_closed_margin"])
    return board[board["keeps_limit"] & ~board["sees_future"]]


def _table(name: str, top: Ceiling, board: pd.DataFrame) -> Table:
    rows = [[CEILING, gap_closed(top.gap_closed, top.margin or math.nan), MISSING]]
    for agent, row in board.iterrows():
        margin = math.nan if agent == REFERENCE else row["gap_closed_margin"]
        left = interval(row["left"], row["left_margin"])
        rows.append([str(agent), gap_closed(row["gap_closed"], margin), left])
    note = _NOTE + _TRUTHFUL * (not top.days["regret"].any())
    return Table(f"{name}: what is left to win", ["agent", "gap closed", "left to win"], rows, note)
