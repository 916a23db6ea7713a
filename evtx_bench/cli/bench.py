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
    Vary,
)

_SCENARIO_HELP = f"{SCENARIO_HELP} Repeat for more. [default: S3]"
_AGENT_HELP = f"""{AGENT_HELP} A folder of seeds counts as one method. 'all' is every baseline that
fits. Repeat for more; urgency is added. [default: optimum, mpc, llf, proportional, uncontrolled]"""
_DAYS_HELP = "Recorded days in place of seeds: FROM:TO with both included, or a list of dates."
_CEILING_HELP = "Also bound what an agent can score if it must go by what synthetic drivers state."
_SPLIT_HELP = "With 'validation', seeds name episodes that are kept for tuning."
_CONSTRAINT_HELP = "Score against a budget on 'life', or on the energy past the 'limits'."


def bench(
    context: typer.Context,
    scenario: Annotated[list[str] | None, typer.Option(help=_SCENARIO_HELP)] = None,
    agent: Annotated[list[str] | None, typer.Option(help=_AGENT_HELP)] = None,
    seeds: Annotated[str | None, typer.Option(help=f"{SEEDS_HELP} [default: 0:30]")] = None,
    days: Annotated[str | None, typer.Option(help=_DAYS_HELP)] = None,
    ceiling: Annotated[bool, typer.Option("--ceiling", help=_CEILING_HELP)] = False,
    vary: Vary = None,
    split: Annotated[str | None, typer.Option(help=_SPLIT_HELP)] = None,
    constraint: Annotated[str | None, typer.Option(help=_CONSTRAINT_HELP)] = None,
    out: Out = None,
    jobs: Jobs = "1",
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare agents on the same seeded episodes."""
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.comparison import load_options
    from evtx_bench.scoring.options import parse_vary
    from evtx_bench.scoring.seed_lists import episode_seeds, parse_seeds
    from evtx_bench.studies.bench import run_bench
    from evtx_gym import InputError

    if days is not None and (seeds is not None or split):
        raise InputError("Give --days, or --seeds and --split, not both.")
    if ceiling and constraint:
        raise InputError("The ceiling is not known under a constraint. Leave one of them out.")
    folder = RunFolder("bench", context.obj, out, overwrite, resume)
    chosen_seeds = episode_seeds(parse_seeds("0:30" if seeds is None else seeds), split)
    episodes = chosen_seeds if days is None else days
    options = load_options(scenario or ["S3"], parse_vary(vary or []))
    run_bench(options, agent or [], episodes, folder, jobs, ceiling, constraint)
