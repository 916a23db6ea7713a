"""A replay: play each agent stretch by stretch, and write the tables and their report."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import baselines
from baselines.live.estimate import billing_days
from evtx_bench.replay import figures, options
from evtx_bench.replay.playing import Carry, Plan, ReplayController, Stretch, play
from evtx_bench.replay.tables import Measured, Result, measure_stretch
from evtx_bench.report.page import publish
from evtx_bench.report.run_folder import UNFINISHED, RunFolder, csv_text, describe
from evtx_bench.scoring.contenders import Contender, named
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.progress import progress_bar, tracked
from evtx_gym import InputError, ProxyAging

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
    runs = [(plan, contender) for plan in plans for contender in contenders]
    agents = [(plan, _checked_agent(plan, contender)) for plan, contender in runs]
    settings = {
        "scenarios": [describe(plan.scenario) for plan in plans],
        "agents": [[contender.name, contender.fingerprint] for contender in contenders],
        "days": first.days[[0, -1]].astype("datetime64[D]").astype(str).tolist(),
        "scales": {"ev_scale": first.site.ev_scale, "load_scale": first.site.load_scale},
        "max_starts": first.max_starts,
    }
    with workers(jobs) as pool, folder.running(settings):
        kept = [
            [f"{UNFINISHED}{run}-{number}.npz" for number in range(len(plan.stretches))]
            for run, (plan, _) in enumerate(runs)
        ]
        folder.claim(chain(*kept))
        _play_all(agents, kept, folder, pool)
        results = [Result(plan, each.name, folder, kept[n]) for n, (plan, each) in enumerate(runs)]
        _write_tables(results, folder)
        if first.varied:
            context = options.report_context(results)
            _write_report(results[: len(contenders)], folder, "replay/options.html.jinja", context)
        else:
            _write_report(results, folder, "replay/report.html.jinja", {})


def _checked_agent(plan: Plan, contender: Contender) -> Any:
    """The agent to give the controller. A bad one is refused here, before anything is written."""
    with warnings.catch_warnings(action="ignore"):  # The report gives them.
        agent = contender.make(plan.scenario)
        if contender.name in baselines.NAMES or Path(contender.name).is_dir():
            agent = contender.name  # The controller can roll the horizon only of what it makes.
        ReplayController(plan, agent)
    return agent


def _play_all(
    agents: list[tuple[Plan, Any]], kept: list[list[str]], folder: RunFolder, pool: Workers
) -> None:
    """Play each agent's stretches that are not in the folder yet, and keep them under these names.

    A stretch needs the one before it, so only agents run in parallel.
    """
    whole = [len(list(takewhile(folder.has_kept, names))) for names in kept]
    days = [[stretch.days for stretch in plan.stretches] for plan, _ in agents]
    done = sum(sum(lengths[:count]) for lengths, count in zip(days, whole, strict=True))
    with progress_bar("Playing", sum(map(sum, days)), done) as advance:
        for number in range(max(map(len, days))):
            tasks = {}
            for run, (plan, agent) in enumerate(agents):
                if whole[run] <= number < len(plan.stretches):
                    before = (
                        Carry.of(folder.kept(kept[run][number - 1], "carry")) if number else None
                    )
                    tasks[run] = partial(
                        play_and_measure, plan, agent, plan.stretches[number], before
                    )
            for run, measured in pool.run(tasks):
                folder.keep(kept[run][number], measured)
                advance(done := done + days[run][number])


def play_and_measure(plan: Plan, agent: Any, stretch: Stretch, before: Carry | None) -> Measured:
    """A worker's task: one agent's stretch."""
    return measure_stretch(plan, stretch, play(plan, agent, stretch, before))


def _write_tables(results: Sequence[Result], folder: RunFolder) -> None:
    """Write the CSV files. Each varied field is a last column."""
    steps = (piece.assign(**each.plan.varied) for each in results for piece in each.steps())
    total = sum(len(each.plan.stretches[1:-1]) for each in results)  # The ends have no steps.
    pieces = enumerate(tracked(steps, "Writing steps.csv", total))
    folder.write("steps.csv", (csv_text(_for_csv(piece), header=n == 0) for n, piece in pieces))
    for name in ("sessions", "days", "nodes"):
        table = pd.concat(getattr(each, name).assign(**each.plan.varied) for each in results)
        folder.write_csv(
            f"{name}.csv", _for_csv(table.drop(columns=["ev", "day"], errors="ignore"))
        )


def _for_csv(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its files' column names, short numbers, and times in one form.

    Left to itself, pandas would write a piece that holds only midnights as dates.
    """
    table = table.drop(columns=["peak_kw", "peak_kw_date"], errors="ignore")
    table = table.rename(columns=_CSV_NAMES)
    for name in table.select_dtypes(float):
        table[name] = table[name].round(_DECIMALS) + 0.0  # Adding 0 turns -0.0 into 0.0.
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%d" if "date" in name else "%Y-%m-%d %H:%M:%S")
    return table


def _write_report(
    results: Sequence[Result], folder: RunFolder, template: str, context: dict[str, Any]
) -> None:
    """Fill a template from one plan's results, and from any further `context`."""
    plan = results[0].plan
    site, sessions, dates = plan.site, results[0].sessions, results[0].days["date"]
    since = dates.iloc[-_RECENT_DAYS:].iloc[0]
    publish(
        folder,
        template,
        site.notes,
        plan=plan,
        results={result.agent: result for result in results},
        summary=pd.DataFrame(result.summary() for result in results),
        nodes=pd.concat((result.nodes for result in results), ignore_index=True),
        days=pd.concat((result.days for result in results), ignore_index=True),
        sessions=sessions,
        recent_days=_RECENT_DAYS,
        recent_since=since.date(),
        recent_kwh=sessions["energy_kwh"][sessions["arrival"] >= since].sum() / _RECENT_DAYS,
        ages_by_proxy=any(isinstance(node.aging, ProxyAging) for node in site.scenario.nodes),
        billing_days=billing_days(site),
        figures=figures,
        **context,
    )
