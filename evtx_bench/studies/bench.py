"""A benchmark run: play, print, and write the results and their report."""

import shutil
from collections.abc import Sequence

import pandas as pd

import baselines
from evtx_bench.output import tables
from evtx_bench.output.reports.comparison import comparison_sections, headlines
from evtx_bench.output.reports.page import Section, write_report
from evtx_bench.output.run_folder import RESULTS, SUMMARY, RunFolder, describe
from evtx_bench.output.terminal import print_table
from evtx_bench.scoring.comparison import load_scenarios, pair_up
from evtx_bench.scoring.contenders import REFERENCE, installed, named
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.statistics import summarize
from evtx_gym import Scenario

_UNFINISHED = "unfinished"


def run_bench(
    scenario_names: Sequence[str],
    agents: Sequence[str],
    seeds: Sequence[int],
    folder: RunFolder,
    jobs: str,
) -> None:
    """Compare the agents, or every baseline if there are none."""
    scenarios = load_scenarios(scenario_names)
    contenders = named([*agents, REFERENCE] if agents else installed(baselines.NAMES))
    matches = pair_up(scenarios, contenders)
    settings = {
        "scenarios": [describe(scenario) for scenario in scenarios],
        "agents": [[one.name, one.fingerprint] for one in contenders],
        "seeds": list(seeds),
    }
    with workers(jobs) as pool, folder.running(settings, [_UNFINISHED]):
        print_notes(scenarios)
        results = score(matches, seeds, pool, progress="Playing", keep_in=folder.path / _UNFINISHED)
        publish("Benchmark", results, matches, folder)
        shutil.rmtree(folder.path / _UNFINISHED)


def print_notes(scenarios: Sequence[Scenario]) -> None:
    """Say what was dropped or left out of recorded scenarios."""
    for scenario in scenarios:
        for note in scenario.notes:
            print(f"{scenario.name}: {note}")


def publish(
    title: str,
    results: pd.DataFrame,
    matches: Sequence[Match],
    folder: RunFolder,
    extra_sections: Sequence[Section] = (),
) -> None:
    """Write the results and their report, then print them: a closed pipe then loses nothing."""
    summary = summarize(results)
    folder.write_csv(RESULTS, results)
    folder.write_csv(SUMMARY, summary)
    answer = headlines(summary)
    write_report(
        folder, title, answer, comparison_sections(results, summary, matches, extra_sections)
    )
    for _, board in summary.groupby("scenario", sort=False):
        print_table(tables.leaderboard(board))
        print_table(tables.effects(board))
    for section in extra_sections:
        for table in section.tables:
            print_table(table)
    print("", *answer, sep="\n")
