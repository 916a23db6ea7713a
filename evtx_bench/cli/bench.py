"""`evtx-gym bench`."""

from typing import Annotated

import typer

from evtx_bench.cli.options import (
    AGENT_HELP,
    SCENARIO_HELP,
    SEEDS_HELP,
    Jobs,
    Out,
    Overwrite,
    Resume,
)


def bench(
    context: typer.Context,
    scenario: Annotated[
        list[str] | None, typer.Option(help=f"{SCENARIO_HELP} Repeat for more. [default: S3]")
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            help=f"{AGENT_HELP} A folder of seeds counts as one method. Repeat for more; "
            "urgency is added. [default: all baselines that fit]"
        ),
    ] = None,
    seeds: Annotated[str | None, typer.Option(help=f"{SEEDS_HELP} [default: 0:30]")] = None,
    days: Annotated[
        str | None,
        typer.Option(
            help="Recorded days in place of seeds: FROM:TO with both included, or a list of "
            "dates such as 2024-03-01,2024-03-05."
        ),
    ] = None,
    ceiling: Annotated[
        bool,
        typer.Option(
            "--ceiling",
            help="Also bound what an agent can score if it must go by what drivers state. "
            "Drivers who misreport must be synthetic.",
        ),
    ] = False,
    out: Out = None,
    jobs: Jobs = "1",
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare agents on the same seeded episodes."""
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.seed_lists import parse_seeds
    from evtx_bench.studies.bench import run_bench
    from evtx_gym import InputError

    if seeds is not None and days is not None:
        raise InputError("Give --seeds or --days, not both.")
    folder = RunFolder("bench", context.obj, out, overwrite, resume)
    chosen = parse_seeds("0:30" if seeds is None else seeds)
    run_bench(scenario or ["S3"], agent or [], chosen, folder, jobs, days, ceiling)
