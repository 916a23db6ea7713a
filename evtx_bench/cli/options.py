"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SCENARIO_HELP = (
    "A YAML file, or a built-in: the paper's S1 to S4, or one of the tasks heat, drivers, "
    "tariff, feeder, district, v2g, solar, hub, village, homes, homes-uk, workplace and "
    "workplace-office."
)
SEEDS_HELP = "Episodes, as START:STOP without STOP itself, a list such as 3,7, or one."
AGENT_HELP = (
    "A baseline's name, a model folder, module:callable, or your own Stable-Baselines3 .zip. "
    "A zip that needs to run its own code is named as trusted:model.zip."
)

Out = Annotated[
    Path | None, typer.Option(help="The folder for the results. [default: a new one under runs/]")
]
Seeds = Annotated[str, typer.Option(help=SEEDS_HELP)]
Jobs = Annotated[
    str,
    typer.Option(help="A number of processes, -1 for one a core, or a Dask scheduler's address."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the earlier run in --out. Your own files stay.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the interrupted run in --out.")]
