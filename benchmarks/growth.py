"""Time and memory as sites grow, and memory over ten million steps. Linux only, for /proc.

python benchmarks/growth.py
"""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.resources import files
from itertools import product
from multiprocessing import get_context

import gymnasium as gym
import yaml
from timing import (
    Loop,
    added_memory_mb,
    memory_mb,
    print_header,
    print_row,
    single_loop,
    vector_loop,
)

import baselines
from evtx_gym import Scenario, load_scenario, optimum, rollout

OURS, GRID = "EVTransformer-v0", "EVGrid-v0"
VECTOR_ENVS = 256


def s3(evs: int = 1, steps: int = 1) -> Scenario:
    """With no penalty given, the default keeps S3's trade-off."""
    return load_scenario(
        "S3",
        step_hours=0.25 / steps,
        transformer={"rated_kw": 100 * evs, "max_kw": 120 * evs},
        evs={"count": 35 * evs, "penalty": None},
        base_load={"scale": 0.85 * evs},
    )


def v2g(evs: int = 1, steps: int = 1) -> Scenario:
    """With sun and storage too."""
    return load_scenario(
        "v2g",
        step_hours=0.25 / steps,
        transformer={"rated_kw": 100 * evs, "max_kw": 150 * evs},
        evs={"count": 25 * evs},
        base_load={"scale": 1.25 * evs},
        solar={"peak_kw": 60 * evs},
        storage={"capacity_kwh": 100 * evs, "max_kw": 50 * evs},
    )


def villages(count: int = 1) -> Scenario:
    """Copies of `village` under one source."""
    own = yaml.safe_load((files("evtx_gym.scenarios") / "built_in/village.yaml").read_text())
    network = [{"name": "source"}]
    for copy, node in product(range(count), own["network"]):
        parent = f"{node['parent']}-{copy}" if "parent" in node else "source"
        network.append(node | {"name": f"{node['name']}-{copy}", "parent": parent})
    return load_scenario("village", network=network)


SITES: dict[str, Callable[[], Scenario]] = {
    "S3": s3,
    "S3, 10× EVs": partial(s3, evs=10),
    "S3, 100× EVs": partial(s3, evs=100),
    "S3, 10× steps": partial(s3, steps=10),
    "`v2g` with sun and storage": v2g,
    "The same, 10× EVs": partial(v2g, evs=10),
    "The same, 3× steps": partial(v2g, steps=3),
    "The same, 10× steps": partial(v2g, steps=10),
    "`village`": villages,
    "Ten villages": partial(villages, 10),
}


def env_loop(scenario: Scenario) -> Loop:
    """Counts days, as the others do."""
    env_id = GRID if scenario.grid_features else OURS
    loop = vector_loop(env_id, VECTOR_ENVS, scenario.steps + 1, scenario=scenario)
    return lambda: loop() // (scenario.steps + 1)


def agent_loop(name: str, scenario: Scenario) -> Loop:
    agent = baselines.make(name, scenario)
    return lambda: len([rollout(agent, scenario, 0)])


def optimum_loop(scenario: Scenario) -> Loop:
    days = [scenario.episode(seed) for seed in range(3)]
    return lambda: len([optimum(day) for day in days])


WORK: dict[str, Callable[[Scenario], Loop]] = {
    f"{VECTOR_ENVS} envs": env_loop,
    "`urgency`": partial(agent_loop, "urgency"),
    "`optimum`": optimum_loop,
    "`mpc`": partial(agent_loop, "mpc"),
}


def measured(work: str, site: str) -> str:
    """Memory is the peak above a process that has loaded the same code."""
    scenario, took_ms = SITES[site](), []
    tiny = "v2g" if scenario.features else "S1"
    WORK[work](load_scenario(tiny, step_hours=2, evs={"count": 1, "penalty": None}))()

    def play() -> None:
        loop, start = WORK[work](scenario), time.process_time()
        days = loop()
        took_ms.append(1000 * (time.process_time() - start) / days)

    added_mb = added_memory_mb(play)
    return f"{float(f'{took_ms[0]:.2g}'):,g} ms, {added_mb:.0f} MB"


def main() -> None:
    print_header("A day of", *WORK)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for site in SITES:
            print_row(site, *fresh.map(partial(measured, site=site), WORK))

    print_header("Resident MB", "after 1 million steps", "after 10 million")
    for name, loop in (
        ("one env", single_loop(gym.make(OURS), 10**6)),
        ("1,000 envs, regret reward", vector_loop(OURS, 1000, 1000, reward="regret")),
    ):
        resident = [loop() and memory_mb("VmRSS") for _ in range(10)]
        print_row(name, f"{resident[0]:.1f}", f"{resident[-1]:.1f}")


if __name__ == "__main__":
    main()
