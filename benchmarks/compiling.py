"""The CPU time of a first use, when nothing is compiled, and of the same use a second time.

python benchmarks/compiling.py

It uses public names only, so with PYTHONPATH it can also time another release.
"""

import os
import resource
import subprocess
import sys
import tempfile

from timing import print_header, print_row

FIRST_STEP = """
import gymnasium
env = gymnasium.make("evtx_gym:EVTransformer-v0")
env.reset()
env.step(env.action_space.sample())
"""
EVERY_KERNEL = """
import baselines, evtx_gym
models = {"S3": "ppo", "heat": "ppo-grid", "v2g": "ppo-site", "village": "ppo-site"}
for task, model in models.items():
    for name in ("optimum", "mpc", "urgency", "peak-shaving", "random", model):
        evtx_gym.rollout(baselines.make(name, task), task)
"""
BENCH = "bench --scenario v2g --seeds 0:2"
USES = {
    "A first step of `EVTransformer-v0`": ["-c", FIRST_STEP],
    f"`evtx-gym {BENCH}`": ["-m", "evtx_bench", *BENCH.split()],
    "Each kind of agent on each kind of task": ["-c", EVERY_KERNEL],
}


def cpu_seconds(arguments: list[str], folder: str) -> float:
    """Run Python in a folder that also holds its cache of compiled code."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


if __name__ == "__main__":
    print_header("CPU seconds", "With nothing compiled", "The second time")
    for name, arguments in USES.items():
        with tempfile.TemporaryDirectory() as empty:
            print_row(name, *(f"{cpu_seconds(arguments, empty):.1f}" for _ in range(2)))
