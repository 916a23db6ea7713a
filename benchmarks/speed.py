"""The env against CartPole, start-up, and the flow solver against the oracle. One thread.

python benchmarks/speed.py [PYTHON_WITH_EV2GYM]
"""

import subprocess
import sys
from pathlib import Path

import gymnasium as gym
from timing import Loop, print_header, print_row, rates, single_loop, vector_loop

from baselines import solve_oracle
from evtx_gym import load_scenario, optimum

OURS, CARTPOLE = "EVTransformer-v0", "CartPole-v1"
FIRST_STEP = (
    "import gymnasium; e = gymnasium.make({!r}); e.reset(); e.step(e.action_space.sample())"
)


def steps_per_second(ev2gym_python: str | None) -> None:
    rate = rates(
        {
            "CartPole, 1,024 envs": vector_loop(CARTPOLE, 1024, 1940),
            "S3, 1,024 envs": vector_loop(OURS, 1024, 1940),
            "S3, 1,024 envs, regret reward": vector_loop(OURS, 1024, 291, reward="regret"),
            "CartPole, one env": single_loop(gym.make(CARTPOLE), 48_000),
            "S3, one env": single_loop(gym.make(OURS), 48_000),
        }
    )
    if ev2gym_python:
        command = [ev2gym_python, str(Path(__file__).with_name("ev2gym_speed.py"))]
        printed = subprocess.check_output(command, text=True)
        rate["EV2Gym, one env (it simulates more)"] = float(printed.split()[-1])
    print_header("Env", "Steps per second", "× CartPole")
    for name, value in rate.items():
        peer = "CartPole, 1,024 envs" if "1,024" in name else "CartPole, one env"
        print_row(name, f"{value:,.0f}", f"{value / rate[peer]:.3g}")


def start_up() -> None:
    def process(*arguments: str) -> Loop:
        command = [sys.executable, *arguments]
        return lambda: 1 + subprocess.run(command, capture_output=True, check=True).returncode

    rate = rates(
        {
            "CartPole's first step": process("-c", FIRST_STEP.format(CARTPOLE)),
            "Our first step": process("-c", FIRST_STEP.format(f"evtx_gym:{OURS}")),
            "`evtx-gym --help`": process("-m", "evtx_bench", "--help"),
        }
    )
    print_header("A new process, to", "Seconds", "× CartPole")
    cartpole = rate["CartPole's first step"]
    for name, value in rate.items():
        print_row(name, f"{1 / value:.2f}", f"{cartpole / value:.1f}")


def solvers() -> None:
    days = [load_scenario("S3").episode(seed) for seed in range(20)]
    rate = rates(
        {
            "`solve_oracle`": lambda: len([solve_oracle(day) for day in days]),
            "`optimum`": lambda: len([optimum(day) for day in days * 50]),
        },
        rounds=3,
    )
    print_header("Solver", "ms for a day of S3", "Speed-up")
    for name, value in rate.items():
        print_row(name, f"{1000 / value:.3g}", f"{value / rate['`solve_oracle`']:.0f}")


if __name__ == "__main__":
    steps_per_second(sys.argv[1] if sys.argv[1:] else None)
    start_up()
    solvers()
