"""A replay: play each agent stretch by stretch, and write the tables and their report."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import baselines
from evtx_bench.replay import report, wording
from evtx_bench.replay.measures import play_and_measure
from evtx_bench.replay.plan import Plan
from evtx_bench.replay.playing import ReplayController
from evtx_bench.replay.results import Result
from evtx_bench.report.reports.page import write_report
from evtx_bench.report.run_folder import NODES, REPORT, RunFolder, csv_text, describe
from evtx_bench.report.terminal import print_table
from evtx_bench.scoring.contenders import Contender, named
from evtx_bench.scoring.kept_chunks import UNFINISHED
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.progress import progress_bar
from evtx_bench.studies.file_notes import FileNotes

_DECIMALS = 6


def run_replay(plan: Plan, names: Sequence[str], folder: RunFolder, jobs: str) -> None:
    """Play the agents through the same days."""
    site, contenders = plan.site, named(names)
    agents = [_agent(plan, one) for one in contenders]
    settings = {
        "scenarios": [describe(site.scenario)],
        "agents": [[one.name, one.fingerprint] for one in contenders],
        "days": plan.days[[0, -1]].astype("datetime64[D]").astype(str).tolist(),
        "scales": {"ev_scale": site.ev_scale, "load_scale": site.load_scale},
        "max_starts": plan.max_starts,
    }
    with workers(jobs) as pool, folder.running(settings):
        has_report = REPORT in folder.files and (folder.path / REPORT).is_file()
        if has_report and not any(name.startswith(UNFINISHED) for name in folder.files):
            print(f"The run has finished already. Its report is {folder.path / REPORT}.")
            return
        print(*FileNotes.of(site.daily.notes).others, sep="\n")
        results = [Result(plan, one.name, folder.path, n) for n, one in enumerate(contenders)]
        kept = [name for result in results for name in result.names]
        folder.claim(kept)
        _play(plan, agents, results, pool)
        _publish(plan, results, folder)
        folder.discard(kept)


def _agent(plan: Plan, contender: Contender) -> Any:
    """What the controller takes, once it is sure to take it. Only a name's horizon can roll."""
    with warnings.catch_warnings(action="ignore"):  # They are given as it plays.
        agent = contender.make(plan.site.scenario)
        if contender.name in baselines.NAMES or Path(contender.name).is_dir():
            agent = contender.name
        ReplayController(plan.site, agent, max_starts=plan.max_starts)
    return agent


def _play(plan: Plan, agents: Sequence[Any], results: Sequence[Result], pool: Workers) -> None:
    """A stretch needs the one before it, so only agents can play side by side."""
    kept = [result.count_kept() for result in results]
    days = np.cumsum([0, *(stretch.days for stretch in plan.stretches)])
    done = int(days[kept].sum())
    with progress_bar("Playing", int(days[-1]) * len(agents), done) as advance:
        for number, stretch in enumerate(plan.stretches):
            tasks = {
                n: partial(
                    play_and_measure,
                    plan,
                    agent,
                    stretch,
                    results[n].kept(number - 1) if number else None,
                )
                for n, agent in enumerate(agents)
                if number >= kept[n]
            }
            for n, measured in pool.run(tasks):
                results[n].keep(number, measured)
                done += stretch.days
                reached = np.clip(stretch.first_day + stretch.days - 1, *plan.days[[0, -1]])
                advance(done, f"to {reached.astype('datetime64[D]')}")


def _publish(plan: Plan, results: Sequence[Result], folder: RunFolder) -> None:
    """Write first, and then print: a closed pipe then loses nothing."""
    folder.write("steps.csv", _step_rows(results))
    for name, rows in (("sessions.csv", "sessions"), ("days.csv", "days"), (NODES, "nodes")):
        folder.write_csv(name, _rounded(pd.concat(getattr(one, rows) for one in results)))
    answer, tables = wording.answer(plan, results), report.main_tables(results)
    title = f"Replay of {plan.site.scenario.name}"
    write_report(folder, title, answer, report.sections(plan, results))
    for table in tables:
        print_table(table)
    print("", *answer, sep="\n\n")
    for text in dict.fromkeys(f"{one.agent}: {text}" for one in results for text in one.warnings):
        warnings.warn(text, stacklevel=2)


def _step_rows(results: Sequence[Result]) -> Iterator[str]:
    pieces = (piece for result in results for piece in result.steps())
    for number, piece in enumerate(pieces):
        yield csv_text(_rounded(piece), header=number == 0)


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """With short numbers, and times in one form even if a piece holds only midnights."""
    numbers = {name: table[name].round(_DECIMALS) + 0.0 for name in table.select_dtypes(float)}
    times = {
        name: table[name].dt.strftime("%Y-%m-%d" if "date" in name else "%Y-%m-%d %H:%M:%S")
        for name in table.select_dtypes("datetime")
    }
    return table.assign(**numbers, **times)
