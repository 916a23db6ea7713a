"""`evtx-gym train`."""

from pathlib import Path
from typing import Annotated

import typer

from evtx_bench.cli.options import SCENARIO_HELP, Jobs, Out, Overwrite, Resume

_CONFIG_HELP = """A YAML of settings. [default: as configs/ppo.yaml, or what suits a --scenario
beyond the paper's]"""
_SCENARIO_HELP = f"{SCENARIO_HELP} Repeat for more. Replaces the config's scenarios."
_SEED_HELP = "The training seed; repeat it, or give 0:3, for several. [default: 0]"


def train(
    context: typer.Context,
    config: Annotated[Path | None, typer.Option(help=_CONFIG_HELP)] = None,
    scenario: Annotated[list[str] | None, typer.Option(help=_SCENARIO_HELP)] = None,
    steps: Annotated[int | None, typer.Option(help="Replaces the config's total_steps.")] = None,
    seed: Annotated[list[str] | None, typer.Option(help=_SEED_HELP)] = None,
    out: Out = None,
    jobs: Jobs = "1",
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Train a policy, then compare it with the baselines."""
    from evtx_gym.support.errors import require_extra

    require_extra("rl", "Training PPO")
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.seed_lists import parse_seeds
    from evtx_bench.training.config import load_config
    from evtx_bench.training.run import run_training

    folder = RunFolder("train", context.obj, out, overwrite, resume)
    earlier = folder.earlier_settings
    settings = load_config(config, earlier.get("config"), scenarios=scenario, total_steps=steps)
    seeds = parse_seeds(",".join(seed)) if seed else earlier.get("seeds", [0])
    run_training(settings, seeds, folder, jobs)
