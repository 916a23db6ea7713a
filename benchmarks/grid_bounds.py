"""`optimum` on 500 days of each task, and the mean costs of the simple rules on them.

python benchmarks/grid_bounds.py [TASK ...]

A gap is a share of the cost, or of 1% of all penalties if that is more.
"""

import sys
import time
from unittest import mock

import numpy as np
from timing import print_header, print_row

import baselines
from evtx_gym import load_scenario, optimum
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.loading import SITE_TASKS, TASKS
from evtx_gym.solvers import oracle
from evtx_gym.solvers.offline import SMALLEST_SITE_COST

RULES = ("urgency", "proportional", "cheapest")
SEEDS = range(500)

if __name__ == "__main__":
    solving = ("Worst gap", "Days left to the oracle", "Mean ms", "Slowest ms", "Mean bound")
    print_header("Task", *solving, *(f"`{name}`" for name in RULES))
    for task in sys.argv[1:] or (*TASKS, *SITE_TASKS):
        scenario, rows = load_scenario(task), []
        optimum(scenario.episode(0))  # Loads the compiled code.
        with mock.patch.object(oracle, "solve_within", wraps=oracle.solve_within) as fallback:
            for seed in SEEDS:
                day, start = scenario.episode(seed), time.process_time()
                best = optimum(day)
                took_ms = 1000 * (time.process_time() - start)
                scale = max(abs(best.cost), SMALLEST_SITE_COST * day.penalty.sum())
                rows.append(((best.cost - best.lower_bound) / scale, took_ms, best.lower_bound))
        gaps, times_ms, bounds = np.array(rows).T
        played = (rollouts(baselines.make(name, scenario), scenario, SEEDS) for name in RULES)
        means = [bounds.mean(), *(np.mean([trace.cost for trace in days]) for days in played)]
        solved = f"{gaps.max():.3g}", fallback.call_count, f"{times_ms.mean():.1f}"
        print_row(f"`{task}`", *solved, f"{times_ms.max():.0f}", *(f"{m:.0f}" for m in means))
