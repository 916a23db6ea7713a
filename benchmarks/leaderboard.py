"""The README's leaderboard: gap closed on 200 days of each scenario, and time per decision.

python benchmarks/leaderboard.py
"""

import time

import numpy as np
from timing import print_header, print_row

import baselines
from evtx_bench import compare, summarize
from evtx_bench.output.tables import MISSING, interval
from evtx_gym import decode_observation, rollout
from evtx_gym.support.arrays import Array

SCENARIOS = ("S1", "S2", "S3", "S4")
ONLINE = ("mpc", "ppo", "mpc-myopic", "urgency", "llf", "edf", "proportional", "random")


def decision_ms(name: str) -> float:
    """The mean time of `predict` on one observation of S3 in which an EV wants energy."""
    agent, seconds = baselines.make(name, "S3"), []

    def timed(observation: Array) -> Array:
        start = time.perf_counter()
        action, _ = agent.predict(observation)
        took = time.perf_counter() - start
        if decode_observation(observation).energy_left_kwh.any():
            seconds.append(took)
        return action

    for seed in range(50):
        rollout(timed, "S3", seed)
    return 1000 * float(np.mean(seconds[1:]))


if __name__ == "__main__":
    summary = summarize(compare(["optimum", *ONLINE], SCENARIOS, range(200), baselines=[]))
    print_header("Agent", *SCENARIOS, "Cost on S3", "ms per decision")
    for agent in ("optimum", *ONLINE):
        rows = summary[summary["agent"] == agent].set_index("scenario")
        margins = rows["gap_closed_margin"].where(rows["gap_closed_margin"] > 1e-5)
        gaps = map(interval, rows["gap_closed"], margins, [3] * len(SCENARIOS))
        took = f"{decision_ms(agent):.2f}" if agent in ONLINE else MISSING
        print_row(f"`{agent}`", *gaps, f"{rows.loc['S3', 'cost']:.2f}", took)
