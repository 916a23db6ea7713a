"""`evtx-gym gif`."""

from pathlib import Path
from typing import Annotated

import typer

from evtx_bench.cli.options import AGENT_HELP, SCENARIO_HELP


def gif(
    file: Annotated[Path, typer.Argument(help="The .gif file to write.")],
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "S3",
    agent: Annotated[str, typer.Option(help=AGENT_HELP)] = "urgency",
    seed: Annotated[int, typer.Option(help="The episode.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Save an agent's day as an animation."""
    from evtx_bench.studies.animation import save_gif

    save_gif(file, scenario, agent, seed, overwrite)
    print(f"Wrote {file}")
