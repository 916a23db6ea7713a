"""Rows of docs/leaderboard.md: gap closed on seeds 0 to 199.

python benchmarks/leaderboard.py [--jobs N] [--tasks paper|grid|site|NAME ...] -- ROW ...

A row is `ceiling`, `costs`, or an agent as `evtx-gym bench --agent` takes it. An agent's last cell
is its time for one decision on the last task.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from timing import print_header, print_row

import baselines
from evtx_bench import ceiling, compare, summarize
from evtx_bench.report.tables import MISSING, gap_closed
from evtx_bench.scoring.contenders import contender, installed
from evtx_gym import decode_observation, load_scenario, rollout
from evtx_gym.envs.agents import traits
from evtx_gym.scenarios.loading import PAPER, SITE_TASKS, TASKS
from evtx_gym.support.arrays import Array

BOARDS = {"paper": PAPER, "grid": TASKS, "site": SITE_TASKS}
SEEDS, TIMED_DAYS = range(200), 3


def decision_ms(name: str, task: str) -> float:
    """The mean time of `predict` on single observations in which an EV wants energy."""
    agent, seconds = contender(name, name).make(load_scenario(task)), []

    def timed(observation: Array) -> Array:
        start = time.process_time()
        action, _ = agent.predict(observation)
        took = time.process_time() - start
        if decode_observation(observation).energy_left_kwh.any():
            seconds.append(took)
        return action

    vars(timed)["needs_grid"] = traits(agent).needs_grid
    for seed in range(TIMED_DAYS):
        rollout(timed, task, seed)
    return 1e3 * float(np.mean(seconds))


def cells(row: str, tasks: list[str], jobs: str) -> Iterator[str]:
    if row not in ("ceiling", "costs"):
        contender(row, row)  # Refuses a name that is mistyped.
    for task in tasks:
        if row == "ceiling":
            top = ceiling(task, SEEDS, jobs=jobs, progress=True)
            yield gap_closed(top.gap_closed, top.margin or np.nan)
        elif row == "costs":
            usual = summarize(compare([], task, SEEDS, baselines=[], jobs=jobs)).iloc[0]
            yield f"{usual['cost'] - usual['regret']:.1f}, {usual['cost']:.1f}"
        elif row not in baselines.NAMES or installed([row], [load_scenario(task)]):
            board = summarize(compare([row], task, SEEDS, baselines=[], jobs=jobs))
            own = board.set_index("agent").loc[row]
            yield gap_closed(own["gap_closed"], own["gap_closed_margin"])
            if task == tasks[-1] and own["runs"] == 1 and not own["sees_future"]:
                yield f"{decision_ms(row, task):.2f}"
        else:
            yield MISSING


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("rows", nargs="+")
    parser.add_argument("--tasks", nargs="+", default=["grid", "site"])
    parser.add_argument("--jobs", default="1")
    given = parser.parse_args()
    tasks = [task for name in given.tasks for task in BOARDS.get(name, [name])]
    print_header("Gap closed", *tasks, "ms")
    for row in given.rows:
        print_row(f"`{row}`", *cells(row, tasks, given.jobs))


if __name__ == "__main__":
    main()
