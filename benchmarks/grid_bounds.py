"""`optimum` on 1,000 days of each task, and the mean costs of the simple rules on 400.

python benchmarks/grid_bounds.py
"""

import time
from unittest import mock

import numpy as np
from timing import print_header, print_row

import baselines
from evtx_gym import load_scenario, optimum
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.loading import TASKS
from evtx_gym.solvers import oracle

RULES = ("urgency", "proportional", "cheapest")

if __name__ == "__main__":
    solving = ("Worst gap", "Days left to the oracle", "Mean ms", "Slowest ms", "Mean bound")
    print_header("Task", *solving, *(f"`{name}`" for name in RULES))
    for task in TASKS:
        scenario, rows = load_scenario(task), []
        optimum(scenario.episode(0))  # Loads the compiled code.
        with mock.patch.object(oracle, "solve_oracle", wraps=oracle.solve_oracle) as fallback:
            for seed in range(1000):
                day, start = scenario.episode(seed), time.process_time()
                best = optimum(day)
                took_ms = 1000 * (time.process_time() - start)
                rows.append((1 - best.lower_bound / best.cost, took_ms, best.lower_bound))
        gaps, times_ms, bounds = np.array(rows).T
        played = (rollouts(baselines.make(name, scenario), scenario, range(400)) for name in RULES)
        means = [bounds.mean(), *(np.mean([trace.cost for trace in days]) for days in played)]
        solved = f"{gaps.max():.3g}", fallback.call_count, f"{times_ms.mean():.1f}"
        print_row(f"`{task}`", *solved, f"{times_ms.max():.0f}", *(f"{m:.0f}" for m in means))
