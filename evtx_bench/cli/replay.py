"""`evtx-gym replay`."""

from typing import Annotated

import typer

from evtx_bench.cli.bench import Vary
from evtx_bench.cli.options import AGENT_HELP, SCENARIO_HELP, Jobs, Out, Overwrite, Resume


def replay(
    context: typer.Context,
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)],
    agent: Annotated[
        list[str] | None,
        typer.Option(help=f"{AGENT_HELP} Repeat for more. [default: uncontrolled, mpc]"),
    ] = None,
    days: Annotated[
        str,
        typer.Option(
            help="Dates such as 2024-03-01:2024-03-31, both included. [default: all that the "
            "files cover]",
            metavar="FROM:TO",
            show_default=False,
        ),
    ] = ":",
    ev_scale: Annotated[float, typer.Option(help="A factor on the number of EVs.")] = 1.0,
    load_scale: Annotated[float, typer.Option(help="A factor on the base load.")] = 1.0,
    max_starts: Annotated[
        int | None, typer.Option(help="How often one stay's charging may start. [default: no cap]")
    ] = None,
    vary: Vary = None,
    out: Out = None,
    jobs: Jobs = "1",
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Play a site's files from end to end, with heat and cars carried over from day to day.

    Each agent runs in the controller that a real site would use. --jobs plays agents side by side.
    """
    from evtx_bench.replay import run_replay
    from evtx_bench.replay.playing import Plan
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.options import options_of, parse_vary
    from evtx_bench.scoring.seed_lists import date_range
    from evtx_gym import load_scenario

    folder = RunFolder("replay", context.obj, out, overwrite, resume)
    plans = [
        Plan(option.scenario, date_range(days), ev_scale, load_scale, max_starts, option.values)
        for option in options_of(load_scenario(scenario), parse_vary(vary or []))
    ]
    run_replay(plans, agent or ["uncontrolled", "mpc"], folder, jobs)
