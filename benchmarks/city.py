"""A city of 100 transformers and 5,000 EVs against `district`, per EV. Linux only, for /proc.

python benchmarks/city.py
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

from timing import Loop, added_memory_mb, print_header, print_row, rates, vector_loop

import baselines
from evtx_gym import Scenario, load_scenario, optimum
from evtx_gym.envs.rollouts import rollouts

CITY_EVS = 5000
STEP_EVS = 140_000  # In all envs together: about 1,024 districts.


def city() -> Scenario:
    """Ten feeders of ten transformers, each with two cables, loaded like those of `district`."""
    network: list[dict[str, Any]] = [{"name": "station", "max_kw": 13_000}]
    for number in range(100):
        feeder, name = f"feeder-{number // 10}", f"t{number}"
        if number % 10 == 0:
            network.append({"name": feeder, "parent": "station", "max_kw": 1400})
        network.append({"name": name, "parent": feeder, "rated_kw": 115, "max_kw": 172})
        for side, max_kw, scale, count in (("a", 80, 0.39, 28), ("b", 125, 0.58, 22)):
            own = {"max_kw": max_kw, "base_load": {"scale": scale}, "evs": {"count": count}}
            network.append({"name": name + side, "parent": name, **own})
    return load_scenario("district", name="city", network=network)


def step_loop(scenario: Scenario) -> Loop:
    """Counts EV-days, as the others do."""
    envs = STEP_EVS // scenario.slots
    loop = vector_loop("EVGrid-v0", envs, scenario.steps + 1, scenario=scenario)
    return lambda: loop() * scenario.slots // scenario.steps


def agent_loop(name: str, scenario: Scenario) -> Loop:
    """As many days side by side as hold a city's EVs."""
    agent, seeds = baselines.make(name, scenario), range(round(CITY_EVS / scenario.slots))
    return lambda: len(rollouts(agent, scenario, seeds)) * scenario.slots


def optimum_loop(scenario: Scenario) -> Loop:
    days = [scenario.episode(seed) for seed in range(round(2 * CITY_EVS / scenario.slots))]
    return lambda: len([optimum(day) for day in days]) * scenario.slots


WORK: dict[str, Callable[[Scenario], Loop]] = {
    "Stepping": step_loop,
    "`urgency`": partial(agent_loop, "urgency"),
    "`optimum`": optimum_loop,
    "`ppo-grid`": partial(agent_loop, "ppo-grid"),
}


def kb_per_ev(work: str, in_city: bool) -> float:
    for name in ("urgency", "optimum", "ppo-grid"):  # Loads the code.
        rollouts(baselines.make(name, "heat"), "heat", [0])
    vector_loop("EVGrid-v0", 1, 1)()
    scenario, done = city() if in_city else load_scenario("district"), []
    added_mb = added_memory_mb(lambda: done.append(WORK[work](scenario)()))
    return 1024 * added_mb / done[0]


def main() -> None:
    sites = {"district": load_scenario("district"), "city": city()}
    print_header(
        "Per EV", "µs a day, `district`", "City", "Ratio", "kB, `district`", "City", "Ratio"
    )
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for work, make in WORK.items():
            rate = rates({name: make(site) for name, site in sites.items()}, rounds=2)
            cells = []
            for small, large in (
                [1e6 / value for value in rate.values()],
                fresh.map(partial(kb_per_ev, work), (False, True)),
            ):
                cells += [f"{small:.3g}", f"{large:.3g}", f"{large / small:.2f}"]
            print_row(work, *cells)


if __name__ == "__main__":
    main()
