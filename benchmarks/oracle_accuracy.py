"""The oracle on 1,000 days: its played cost against its bound, and against the flow solver.

python benchmarks/oracle_accuracy.py
"""

import time

from timing import print_header, print_row

from baselines import make, solve_oracle
from evtx_gym import load_scenario, optimum, rollout

if __name__ == "__main__":
    print_header("250 days of", "Worst played / bound − 1", "Worst gap to `optimum`", "Slowest, s")
    for name in ("S1", "S2", "S3", "S4"):
        scenario, agent, rows = load_scenario(name), make("oracle", name), []
        for seed in range(250):
            day, start = scenario.episode(seed), time.perf_counter()
            solution = solve_oracle(day)
            seconds = time.perf_counter() - start
            played = rollout(agent, scenario, seed).cost / solution.lower_bound - 1
            rows.append((abs(played), abs(solution.cost / optimum(day).cost - 1), seconds))
        print_row(name, *(f"{max(column):.2g}" for column in zip(*rows, strict=True)))
