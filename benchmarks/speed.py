"""The envs against CartPole, and `optimum` against the oracle. One thread.

python benchmarks/speed.py [PYTHON_WITH_EV2GYM]
"""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
from timing import Loop, print_header, print_row, rates, single_loop, vector_loop

from baselines import solve_oracle
from evtx_gym import load_scenario, optimum
from evtx_gym.problem.episode import GridEpisode

OURS, GRID, CARTPOLE = "EVTransformer-v0", "EVGrid-v0", "CartPole-v1"
STEPS = {"heat": 582, "tariff": 582, "v2g": 388, "district": 97, "village": 97}  # Whole days.


def steps_per_second(ev2gym_python: str | None) -> None:
    rate = rates(
        {
            "CartPole, 1,024 envs": vector_loop(CARTPOLE, 1024, 1940),
            "S3, 1,024 envs": vector_loop(OURS, 1024, 1940),
            "S3, 1,024 envs, regret reward": vector_loop(OURS, 1024, 291, reward="regret"),
            **{
                f"`{task}`, 1,024 envs": vector_loop(GRID, 1024, steps, scenario=task)
                for task, steps in STEPS.items()
            },
            "CartPole, one env": single_loop(gym.make(CARTPOLE), 48_000),
            "S3, one env": single_loop(gym.make(OURS), 48_000),
            "`v2g`, one env": single_loop(gym.make(GRID, scenario="v2g"), 48_000),
            "`district`, one env": single_loop(gym.make(GRID, scenario="district"), 24_000),
        }
    )
    if ev2gym_python:
        command = [ev2gym_python, str(Path(__file__).with_name("ev2gym_speed.py"))]
        printed = subprocess.check_output(command, text=True)
        rate["EV2Gym, one env"] = float(printed.split()[-1])
    print_header("Env", "Steps per second", "× CartPole")
    for name, value in rate.items():
        peer = "CartPole, 1,024 envs" if "1,024" in name else "CartPole, one env"
        print_row(name, f"{value:,.0f}", f"{value / rate[peer]:.3g}")


def solvers() -> None:
    print_header("A day of", "`solve_oracle`, ms", "`optimum`, ms", "Speed-up")
    for name, count in (("S3", 24), ("heat", 8), ("v2g", 4)):
        days = [load_scenario(name).episode(seed) for seed in range(count)]
        loops = {"slow": solving(solve_oracle, days), "fast": solving(optimum, days * 10)}
        slow, fast = rates(loops, rounds=3).values()
        print_row(name, f"{1000 / slow:.3g}", f"{1000 / fast:.3g}", f"{fast / slow:.0f}")


def solving(solve: Callable[[GridEpisode], object], days: list[GridEpisode]) -> Loop:
    return lambda: len([solve(day) for day in days])


if __name__ == "__main__":
    steps_per_second(sys.argv[1] if sys.argv[1:] else None)
    solvers()
