"""A replay: play each agent stretch by stretch, and write the tables and their report."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import product, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import baselines
from baselines.live.estimate import billing_days
from evtx_bench.replay import figures, options
from evtx_bench.replay.playing import Plan, ReplayController, Run
from evtx_bench.replay.tables import Result, play_and_measure
from evtx_bench.report.page import publish
from evtx_bench.report.run_folder import UNFINISHED, RunFolder, csv_text, describe
from evtx_bench.scoring.contenders import Contender, named
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.progress import progress_bar, tracked
from evtx_gym import InputError

_DECIMALS = 6
_RECENT_DAYS = 56  # Whole weeks, and enough of them to outweigh a holiday.
# The names that some of the measure's columns have in days.csv and nodes.csv. There, `peak_kw` is
# the highest import, and stands beside `peak_export_kw`.
_CSV_NAMES = {
    "peak_import_kw": "peak_kw",
    "peak_import_kw_date": "peak_kw_date",
    "lowest_voltage_pu": "lowest_pu",
    "lowest_voltage_node": "lowest_node",
    "highest_voltage_pu": "highest_pu",
    "highest_voltage_node": "highest_node",
    "most_unbalance": "unbalance",
}


def run_replay(plans: Sequence[Plan], names: Sequence[str], folder: RunFolder, jobs: str) -> None:
    """Play the named agents through the same days, or go on with an interrupted run.

    There is one plan, or with `--vary` one for each option.
    """
    first, contenders = plans[0], named(names)
    if not all(np.array_equal(plan.days, first.days) for plan in plans):
        raise InputError("These options cover different days. Give --days that all of them have.")
    runs = []
    for number, (plan, contender) in enumerate(product(plans, contenders)):
        files = [f"{UNFINISHED}{number}-{n}.npz" for n in range(len(plan.stretches))]
        runs.append(Run(plan, contender.name, _checked_agent(plan, contender), files))
    settings = {
        "scenarios": [describe(plan.scenario) for plan in plans],
        "agents": [[contender.name, contender.fingerprint] for contender in contenders],
        "days": first.days[[0, -1]].astype("datetime64[D]").astype(str).tolist(),
        "scales": {"ev_scale": first.site.ev_scale, "load_scale": first.site.load_scale},
        "max_starts": first.max_starts,
    }
    with workers(jobs) as pool, folder.running(settings):
        _play_all(runs, folder, pool)
        results = [Result(run, folder) for run in runs]
        _write_tables(results, folder)
        context = _report_context(results[: len(contenders)])
        if first.varied:
            context |= options.report_context(results)
        template = "replay/options.html.jinja" if first.varied else "replay/report.html.jinja"
        publish(folder, template, first.site.notes, **context)


def _checked_agent(plan: Plan, contender: Contender) -> Any:
    """The agent to give the controller. A bad one is refused here, before anything is written."""
    with warnings.catch_warnings(action="ignore"):  # The report gives them.
        agent = contender.make(plan.scenario)
        if contender.name in baselines.NAMES or Path(contender.name).is_dir():
            agent = contender.name  # The controller can roll the horizon only of what it makes.
        ReplayController(plan, agent)
    return agent


def _play_all(runs: Sequence[Run], folder: RunFolder, pool: Workers) -> None:
    """Play and keep each stretch that is not in the folder yet.

    A stretch needs the one before it, so only runs go in parallel.
    """
    days = {run.files[n]: s.days for run in runs for n, s in enumerate(run.plan.stretches)}
    folder.claim(days)
    kept = {name for run in runs for name in takewhile(folder.has_kept, run.files)}
    done = sum(days[name] for name in kept)
    with progress_bar("Playing", sum(days.values()), done) as advance:
        for number in range(max(len(run.files) for run in runs)):
            tasks = {}
            for run in runs:
                if number < len(run.files) and (name := run.files[number]) not in kept:
                    before = folder.kept(run.files[number - 1], "carry") if number else {}
                    tasks[name] = partial(play_and_measure, run, run.plan.stretches[number], before)
            for name, measured in pool.run(tasks):
                folder.keep(name, measured)
                advance(done := done + days[name])


def _write_tables(results: Sequence[Result], folder: RunFolder) -> None:
    """Write the CSV files. Each varied field is a last column."""
    steps = (piece.assign(**each.plan.varied) for each in results for piece in each.steps())
    total = sum(len(each.plan.stretches[1:-1]) for each in results)  # The ends have no steps.
    pieces = enumerate(tracked(steps, "Writing steps.csv", total))
    folder.write("steps.csv", (csv_text(_for_csv(piece), header=n == 0) for n, piece in pieces))
    for name in ("sessions", "days", "nodes"):
        table = pd.concat(getattr(each, name).assign(**each.plan.varied) for each in results)
        folder.write_csv(f"{name}.csv", _for_csv(table))


def _for_csv(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its files' column names, short numbers, and times in one form.

    Left to itself, pandas would write a piece that holds only midnights as dates.
    """
    table = table.drop(columns=["ev", "day", "peak_kw", "peak_kw_date"], errors="ignore")
    table = table.rename(columns=_CSV_NAMES)
    for name in table.select_dtypes(float):
        table[name] = table[name].round(_DECIMALS) + 0.0  # Adding 0 turns -0.0 into 0.0.
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%d" if "date" in name else "%Y-%m-%d %H:%M:%S")
    return table


def _report_context(results: Sequence[Result]) -> dict[str, Any]:
    """The variables of `report.html.jinja`, from each agent's results on one plan."""
    plan, sessions = results[0].plan, results[0].sessions
    since = results[0].days["date"].iloc[-_RECENT_DAYS:].iloc[0]
    recent_kwh = sessions["energy_kwh"][sessions["arrival"] >= since].sum() / _RECENT_DAYS
    return {
        "plan": plan,
        "results": {result.agent: result for result in results},
        "summary": pd.DataFrame(result.summary() for result in results),
        "nodes": pd.concat((result.nodes for result in results), ignore_index=True),
        "days": pd.concat((result.days for result in results), ignore_index=True),
        "sessions": sessions,
        "recent": {"days": _RECENT_DAYS, "since": since.date(), "daily_kwh": recent_kwh},
        "billing_days": billing_days(plan.site),
        "figures": figures,
    }
