"""`evtx-gym bench`."""

from typing import Annotated

import typer

from evtx_bench.commands.options import (
    AGENT_HELP,
    SCENARIO_HELP,
    Jobs,
    Out,
    Overwrite,
    Resume,
    Seeds,
)


def bench(
    context: typer.Context,
    scenario: Annotated[
        list[str] | None, typer.Option(help=f"{SCENARIO_HELP} Repeat for more. [default: S3]")
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(help=f"{AGENT_HELP} Repeat for more; urgency is added. [default: all]"),
    ] = None,
    seeds: Seeds = "0:30",
    out: Out = None,
    jobs: Jobs = "1",
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare agents on the same seeded episodes."""
    from evtx_bench.output.run_folder import RunFolder
    from evtx_bench.scoring.seed_lists import parse_seeds
    from evtx_bench.studies.bench import run_bench

    folder = RunFolder("bench", context.obj, out, overwrite, resume)
    run_bench(scenario or ["S3"], agent or [], parse_seeds(seeds), folder, jobs)
