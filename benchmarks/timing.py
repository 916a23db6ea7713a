"""Timing loops that the benchmarks share. Actions are drawn beforehand; resets are included."""

import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import median
from typing import Any

import gymnasium as gym

Loop = Callable[[], int]  # Does some work, and returns how many units of it.
_ACTIONS = 16


def vector_loop(env_id: str, num_envs: int, steps: int, **arguments: Any) -> Loop:
    envs = gym.make_vec(env_id, num_envs, "vector_entry_point", **arguments)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(_ACTIONS)]

    def loop() -> int:
        for step in range(steps):
            envs.step(actions[step % _ACTIONS])
        return steps * num_envs

    return loop


def single_loop(env: gym.Env, steps: int) -> Loop:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(_ACTIONS)]

    def loop() -> int:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % _ACTIONS])
            if terminated or truncated:
                env.reset()
        return steps

    return loop


def rates(loops: Mapping[str, Loop], rounds: int = 7) -> dict[str, float]:
    """Each loop's median units per second. They take turns, so that noise hits all alike."""
    samples: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range(1 + rounds):  # The first round compiles and warms up.
        for name, loop in loops.items():
            start = time.perf_counter()
            samples[name].append(loop() / (time.perf_counter() - start))
    return {name: median(values[1:]) for name, values in samples.items()}


def memory_mb(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1024


def added_memory_mb(work: Callable[[], object]) -> float:
    """By how much the process's resident memory peaks above its present size. Linux only."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = memory_mb("VmRSS")
    work()
    return memory_mb("VmHWM") - before


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
