"""The leaderboards: gap closed on 200 days, cost above the bound, and time per decision.

python benchmarks/leaderboard.py paper|grid [JOBS]
"""

import sys
import time

import numpy as np
import pandas as pd
from timing import print_header, print_row

import baselines
from evtx_bench import compare, summarize
from evtx_bench.output.tables import MISSING, interval
from evtx_bench.scoring.statistics import estimate
from evtx_gym import decode_observation, rollout
from evtx_gym.scenarios.loading import PAPER, TASKS
from evtx_gym.support.arrays import Array

RULES = ("urgency", "llf", "edf", "proportional")
BOARDS = {
    "paper": (PAPER, "S3", ("mpc", "ppo", "mpc-myopic", "ppo-grid", *RULES, "random")),
    "grid": (TASKS, "district", ("mpc", "ppo-grid", "mpc-trusting", *RULES, "cheapest")),
}
DAYS, TIMED_DAYS = 200, 5


def decision_seconds(name: str, scenario: str) -> list[float]:
    """The time of `predict` on each observation of a few days in which an EV wants energy."""
    agent, seconds = baselines.make(name, scenario), []

    def timed(observation: Array) -> Array:
        start = time.process_time()
        action, _ = agent.predict(observation)
        took = time.process_time() - start
        if decode_observation(observation).energy_left_kwh.any():
            seconds.append(took)
        return action

    vars(timed)["needs_grid"] = agent.needs_grid
    rollout(agent, scenario)  # Loads the compiled code.
    for seed in range(TIMED_DAYS):
        rollout(timed, scenario, seed)
    return seconds


def print_paired(results: pd.DataFrame, agent: str, rival: str) -> None:
    costs = results.pivot_table("cost", ["scenario", "seed"], "agent", sort=False)
    by_scenario = (costs[agent] - costs[rival]).groupby("scenario", sort=False)
    cells = (interval(*estimate(days), sign="+") for _, days in by_scenario)
    print_row(f"`{agent}`'s cost less `{rival}`'s", *cells)


def main(board: str, jobs: str = "1") -> None:
    scenarios, timed_on, online = BOARDS[board]
    results = compare(["optimum", *online], scenarios, range(DAYS), baselines=[], jobs=jobs)
    summary = summarize(results).set_index(["agent", "scenario"]).sort_index()
    rows = {agent: summary.loc[agent].loc[list(scenarios)] for agent in ("optimum", *online)}

    print_header("Gap closed", *scenarios, f"ms per decision on {timed_on}")
    for agent, own in rows.items():
        margins = own["gap_closed_margin"].where(own["gap_closed_margin"] > 1e-5)
        gaps = map(interval, own["gap_closed"], margins, [3] * len(scenarios))
        took = f"{1e3 * np.mean(decision_seconds(agent, timed_on)):.2f}" if agent in online else ""
        print_row(f"`{agent}`", *gaps, took or MISSING)

    print_header("Cost above the bound", *scenarios)
    print_row("The bound itself", *(f"{b:.1f}" for b in rows["optimum"].eval("cost - regret")))
    for agent, own in rows.items():
        print_row(f"`{agent}`", *map(interval, own["regret"], own["regret_margin"]))
    print_paired(results, "ppo-grid", "mpc")
    days = (sum(decision_seconds("mpc", scenario)) / TIMED_DAYS for scenario in scenarios)
    print_row("Seconds that `mpc` takes for a day", *(f"{seconds:.2f}" for seconds in days))


if __name__ == "__main__":
    main(*sys.argv[1:])
