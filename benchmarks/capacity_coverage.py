"""Whether `capacity` can be trusted: how often its interval holds, and whether a heat wave shows.

python benchmarks/capacity_coverage.py [EXPORTS [FIRST_SEED]]

The population is the process behind the example site's files, and its answer is that of a
four-year export.
"""

import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_header, print_row

from evtx_bench.capacity.cases import Case
from evtx_bench.capacity.limits import AGING, DELIVERED, HOT_SPOT, OVERLOAD, Limit
from evtx_bench.capacity.search import Capacity
from evtx_bench.capacity.study import Study
from evtx_bench.scoring.contenders import named
from evtx_bench.scoring.parallel import Workers, workers
from evtx_gym import load_scenario
from evtx_gym.scenarios.loading import with_usual_errors
from evtx_gym.scenarios.scenario import DescribedScenario

EXAMPLE = Path(__file__).parents[1] / "configs/site"
GENERATOR = runpy.run_path(str(EXAMPLE / "generate.py"))
SECTIONS = {"evs": "sessions", "base_load": "meter", "ambient": "weather"}
AGENTS = ("uncontrolled", "urgency", "llf")
LIMITS = [Limit(AGING, 1), Limit(HOT_SPOT, 140), Limit(OVERLOAD, 0), Limit(DELIVERED, 0.99)]
EXPORT_DAYS, POPULATION_DAYS = 56, 1461


def drawn(seed: int, days: int) -> list[pd.DataFrame]:
    """The sessions, meter and weather of one export."""
    GENERATOR["sessions"].__globals__["DAYS"] = pd.date_range("2025-06-02", periods=days)
    random = np.random.default_rng(seed)
    return [GENERATOR["sessions"](random), *GENERATOR["meter_and_weather"](random)]


def study_of(tables: list[pd.DataFrame], pool: Workers, seeds: int = 100) -> Study:
    """The study of a site with these files."""
    fields: dict[str, object] = {"transformer": {"rated_kw": 50, "max_kw": 60}}
    folder = Path(tempfile.mkdtemp(dir=SCRATCH.name))
    for (section, name), table in zip(SECTIONS.items(), tables, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False, date_format="%Y-%m-%d %H:%M")
        fields[section] = {"file": folder / f"{name}.csv"}
    site = load_scenario(fields)
    assert isinstance(site, DescribedScenario)
    return Study(with_usual_errors(site), LIMITS, 500, range(seeds), pool)


def capacities(study: Study) -> list[Capacity]:
    """Each agent's answer."""
    cases = [Case(agent, study.scenario) for agent in named(AGENTS)]
    for case in cases:
        study.find(case)
    return [study.findings[case].capacity for case in cases]


def coverage(pool: Workers, exports: int = 12, first_seed: int = 1) -> None:
    """Print each export's answers, and how many of their intervals hold the population's."""
    print_header("Export", *AGENTS)
    truths = capacities(study_of(drawn(0, POPULATION_DAYS), pool))
    print_row("Population", *(f"{x.evs}, by {x.binding[0].measure}" for x in truths))
    held = np.zeros(len(AGENTS), int)
    for seed in range(first_seed, first_seed + exports):
        found = capacities(study_of(drawn(seed, EXPORT_DAYS), pool))
        held += [x.low <= truth.evs <= x.high for x, truth in zip(found, truths, strict=True)]
        print_row(str(seed), *(f"{x} ({x.low} to {x.high})" for x in found))
    print_row("Intervals that hold it", *(f"{times} of {exports}" for times in held))


def heat_waves(pool: Workers) -> None:
    """Move a three-day heat wave over the example site, and judge it with fewer seeds than days."""
    shown, starts = 0, range(0, EXPORT_DAYS - 2, 3)
    for start in starts:
        files = [pd.read_csv(EXAMPLE / f"synthetic-{name}.csv") for name in SECTIONS.values()]
        wave = slice(24 * start, 24 * (start + 3))
        files[1].iloc[wave, 1] *= 2.2
        files[2].iloc[wave, 1] += 15
        shown += all(x.evs < 0 for x in capacities(study_of(files, pool, seeds=5)))
    print(f"\nA heat wave left no count passing in {shown} of {len(starts)} places.")


if __name__ == "__main__":
    with workers(1) as processes, (SCRATCH := tempfile.TemporaryDirectory()):
        coverage(processes, *map(int, sys.argv[1:]))
        heat_waves(processes)
