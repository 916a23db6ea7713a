"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SCENARIO_HELP = """A YAML file, or a built-in: the paper's S1 to S4, or one of the tasks heat,
drivers, tariff, feeder, district, v2g, solar, hub, village, homes, homes-uk, workplace and
workplace-office."""
SEEDS_HELP = "Episodes, as START:STOP without STOP itself, a list such as 3,7, or one."
AGENT_HELP = """A baseline's name, a model folder, module:callable, or your own Stable-Baselines3
.zip. A zip that needs to run its own code is named as trusted:model.zip."""
_OUT_HELP = "The folder for the results. [default: a new one under runs/]"
_JOBS_HELP = "A number of processes, -1 for one a core, or a Dask scheduler's address."
_OVERWRITE_HELP = "Replace the earlier run in --out. Your own files stay."
_VARY_HELP = """A field of the scenario and values to try, such as aging.life_price=1,3,10 or
ev_scale=1,2. Repeat it for every combination."""

Out = Annotated[Path | None, typer.Option(help=_OUT_HELP)]
Jobs = Annotated[str, typer.Option(help=_JOBS_HELP)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help=_OVERWRITE_HELP)]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the interrupted run in --out.")]
Vary = Annotated[list[str] | None, typer.Option(help=_VARY_HELP, metavar="FIELD=A,B")]
