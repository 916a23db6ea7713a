"""Rows of docs/leaderboard.md: gap closed on seeds 0 to 199.

python benchmarks/leaderboard.py [--jobs N] [--tasks paper|grid|site|NAME ...] -- ROW ...

A row is `ceiling`, or an agent as `evtx-gym bench --agent` takes it. The last row gives the mean
cost of the bound and of `urgency`.
"""

import argparse

import numpy as np
from timing import print_header, print_row

import baselines
from evtx_bench import ceiling, compare, summarize
from evtx_bench.report.metrics import MISSING, gap_closed
from evtx_bench.scoring.contenders import installed
from evtx_gym import load_scenario
from evtx_gym.scenarios.loading import PAPER, SITE_TASKS, TASKS

BOARDS = {"paper": PAPER, "grid": TASKS, "site": SITE_TASKS}
SEEDS, COSTS = range(200), "Cost of the bound; of urgency"


def column(task: str, rows: list[str], jobs: str) -> dict[str, str]:
    """One task's cells by row. A baseline that cannot play the task has none."""
    named = [row for row in rows if row in baselines.NAMES]
    others = [row for row in rows if row not in (*named, "ceiling")]
    agents = [*installed(named, [load_scenario(task)]), *others]
    results = compare(agents, task, SEEDS, baselines=[], jobs=jobs)
    board = summarize(results).set_index("agent")
    cells = {
        agent: gap_closed(score["gap_closed"], score["gap_closed_margin"])
        for agent, score in board.iterrows()
    }
    cost, regret = board.loc["urgency", ["cost", "regret"]]
    cells[COSTS] = f"{cost - regret:.1f}; {cost:.1f}"
    if "ceiling" in rows:
        top = ceiling(task, SEEDS, jobs=jobs, progress=True)
        cells["ceiling"] = gap_closed(top.gap_closed, top.margin or np.nan)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("rows", nargs="+")
    parser.add_argument("--tasks", nargs="+", default=["grid", "site"])
    parser.add_argument("--jobs", default="1")
    given = parser.parse_args()
    tasks = [task for name in given.tasks for task in BOARDS.get(name, [name])]
    columns = [column(task, given.rows, given.jobs) for task in tasks]
    print_header("Gap closed", *tasks)
    for row in (*given.rows, COSTS):
        print_row(row, *(cells.get(row, MISSING) for cells in columns))


if __name__ == "__main__":
    main()
