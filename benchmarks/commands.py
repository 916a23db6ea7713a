"""The CPU time of each command and public function of evtx_bench, on a small and a large input.

python benchmarks/commands.py [NAME ...]

The large input is about ten times the usual. A command runs in a new process, so its time includes
the imports. After a change to the kernels run this twice, since the first run compiles them.
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_header, print_row

import evtx_bench

# Each command, and the options that make it small and large.
COMMANDS = {
    "bench": ("bench", "--seeds 0:2", "--seeds 0:300"),
    "replay": ("replay --scenario heat", "--days 2025-01-01", "--days 2025-01-01:2025-10-07"),
    "capacity": ("capacity", "--seeds 0:2", "--seeds 0:1000"),
    "paper": ("paper", "--seeds 0:2", "--seeds 0:300"),
    "gif": ("gif day.gif", "--scenario 24.yaml", "--scenario 960.yaml"),
    "inspect": ("inspect", "1000.csv", "100000.csv"),
    "fit": ("fit", "1000.csv", "100000.csv"),
    "train": ("train --scenario S3", "--steps 4096", "--steps 16000000"),
}
SLOW = ("paper", "train")  # These take minutes, so they run only if they are named.
FEW_SEEDS, MANY_SEEDS = 2, 300


@cache
def results(seeds: int) -> pd.DataFrame:
    return evtx_bench.compare({}, ["S1", "S2", "S3", "S4"], range(seeds), baselines=["llf", "edf"])


# Each takes a number of seeds, and prepares the call to time.
FUNCTIONS: dict[str, Callable[[int], Callable[[], object]]] = {
    "compare": lambda seeds: partial(evtx_bench.compare, {}, "S3", range(seeds)),
    "ceiling": lambda seeds: partial(evtx_bench.ceiling, "drivers", range(seeds)),
    "summarize": lambda seeds: partial(evtx_bench.summarize, results(seeds)),
    "aggregate": lambda seeds: partial(evtx_bench.aggregate, results(seeds)),
    "paper_table": lambda seeds: partial(evtx_bench.paper_table, results(seeds)),
    "Validation": lambda seeds: partial(evtx_bench.Validation, "heat", seeds),
    "Validation.score": lambda seeds: partial(evtx_bench.Validation("heat", seeds).score, "llf"),
}


def sessions(rows: int) -> pd.DataFrame:
    """Make up an export of charging sessions, spread over a year."""
    random = np.random.default_rng(0)
    start = pd.Timestamp("2025-01-01") + pd.to_timedelta(random.integers(525_600, size=rows), "min")
    end = start + pd.to_timedelta(random.integers(180, 720, rows), "min")
    return pd.DataFrame({"start": start, "end": end, "kWh": random.uniform(2, 20, rows).round(2)})


def command_seconds(command: str) -> float:
    """Run a command in an empty folder, and return its CPU time."""
    with tempfile.TemporaryDirectory() as folder:
        for steps in (24, 960):
            Path(folder, f"{steps}.yaml").write_text(f"base: S3\nstep_hours: {24 / steps}")
        for rows in (1000, 100_000):
            sessions(rows).to_csv(Path(folder, f"{rows}.csv"), index=False)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        words = [sys.executable, "-m", "evtx_bench", *command.split()]
        subprocess.run(words, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def function_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def main(names: list[str]) -> None:
    print_header("Name", "Small", "CPU s", "Large", "CPU s")
    for name in names:
        if name in COMMANDS:
            command, *inputs = COMMANDS[name]
            seconds = [command_seconds(f"{command} {options}") for options in inputs]
        else:
            FUNCTIONS[name](1)()  # It loads the libraries and the kernels.
            inputs = [f"{seeds} seeds" for seeds in (FEW_SEEDS, MANY_SEEDS)]
            seconds = [function_seconds(FUNCTIONS[name](n)) for n in (FEW_SEEDS, MANY_SEEDS)]
        print_row(name, inputs[0], f"{seconds[0]:.2f}", inputs[1], f"{seconds[1]:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or [name for name in (*COMMANDS, *FUNCTIONS) if name not in SLOW])
