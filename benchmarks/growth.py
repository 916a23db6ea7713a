"""Time and memory as S3 grows, and memory over ten million steps. Linux only, for /proc.

python benchmarks/growth.py
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import gymnasium as gym
from timing import (
    Loop,
    added_memory_mb,
    memory_mb,
    print_header,
    print_row,
    rates,
    single_loop,
    vector_loop,
)

import baselines
from evtx_gym import Scenario, load_scenario, optimum, rollout

OURS = "EVTransformer-v0"
SIZES = {"S3": (1, 1), "10× EVs": (10, 1), "100× EVs": (100, 1), "10× steps": (1, 10)}
VECTOR_ENVS = 256


def grown(evs: int, steps: int) -> Scenario:
    """With no penalty given, the default keeps S3's trade-off."""
    return load_scenario(
        "S3",
        step_hours=0.25 / steps,
        transformer={"rated_kw": 100 * evs, "max_kw": 120 * evs},
        evs={"count": 35 * evs, "penalty": None},
        base_load={"scale": 0.85 * evs},
    )


def env_loop(scenario: Scenario) -> Loop:
    return vector_loop(OURS, VECTOR_ENVS, scenario.steps + 1, scenario=scenario)


def agent_loop(name: str, scenario: Scenario) -> Loop:
    agent = baselines.make(name, scenario)
    return lambda: len([rollout(agent, scenario, seed) for seed in range(2)])


def optimum_loop(scenario: Scenario) -> Loop:
    days = [scenario.episode(seed) for seed in range(5)]
    return lambda: len([optimum(day) for day in days])


WORK: dict[str, Callable[[Scenario], Loop]] = {
    f"{VECTOR_ENVS} envs": env_loop,
    "urgency": partial(agent_loop, "urgency"),
    "optimum": optimum_loop,
    "mpc": partial(agent_loop, "mpc"),
}


def memory_of(work: str, size: str) -> float:
    """The peak above a process that has loaded the same code."""
    WORK[work](load_scenario("S1", step_hours=4, evs={"count": 1, "penalty": None}))()
    return added_memory_mb(lambda: WORK[work](grown(*SIZES[size]))())


def main() -> None:
    scenarios = {size: grown(*factors) for size, factors in SIZES.items()}
    print_header("", *SIZES)
    loops = {size: single_loop(gym.make(OURS, scenario=s), 9600) for size, s in scenarios.items()}
    cells = (f"{1e9 / rate / scenarios[size].slots:.1f}" for size, rate in rates(loops).items())
    print_row("one env, ns per slot and step", *cells)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for work, make in WORK.items():
            rate = rates({size: make(scenario) for size, scenario in scenarios.items()}, rounds=3)
            if make is env_loop:
                cells = (f"{1e9 / rate[size] / scenarios[size].slots:.1f}" for size in SIZES)
                print_row(f"{work}, ns per slot and step", *cells)
            else:
                print_row(f"{work}, ms a day", *(f"{1000 / rate[size]:.4g}" for size in SIZES))
            added = fresh.map(partial(memory_of, work), SIZES)
            print_row(f"{work}, MB added", *(f"{mb:.0f}" for mb in added))

    print_header("Resident MB", "after 1 million steps", "after 10 million")
    for name, loop in (
        ("one env", single_loop(gym.make(OURS), 10**6)),
        ("1,000 envs, regret reward", vector_loop(OURS, 1000, 1000, reward="regret")),
    ):
        resident = [loop() and memory_mb("VmRSS") for _ in range(10)]
        print_row(name, f"{resident[0]:.1f}", f"{resident[-1]:.1f}")


if __name__ == "__main__":
    main()
