"""The commands `capacity`, `paper` and `gif`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from evtx_bench.cli.options import AGENT_HELP, SCENARIO_HELP, Jobs, Out, Overwrite, Resume, Seeds

_AGENTS_HELP = f"""{AGENT_HELP} Repeat for more. Naming agents leaves out the side-by-side of a
single transformer. [default: uncontrolled, llf]"""
_CONTROLLER_HELP = """An agent to share out the charging in the side-by-side. Repeat for more; the
best counts. [default: llf, edf, proportional]"""
_FIXED_KW_HELP = """The fixed limit of the side-by-side. [default: max_kw; 1.2 times the rating if a
scenario with thermal aging allows 1.5 times or more]"""
_OWN_HOT_SPOT = "aging.max_hot_spot_c, or else 140"
_DAYS_HELP = "The days to draw, such as 0:100 or 3,7. [default: 0:100; with voltage, 0:40]"


def _limit(text: str, default: str | bool = True) -> Any:
    return typer.Option(help=f"{text}, or 'off'.", metavar="NUMBER", show_default=default)


def capacity(
    context: typer.Context,
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "S2",
    agent: Annotated[list[str] | None, typer.Option(help=_AGENTS_HELP)] = None,
    controller: Annotated[list[str] | None, typer.Option(help=_CONTROLLER_HELP)] = None,
    fixed_kw: Annotated[float | None, typer.Option(help=_FIXED_KW_HELP)] = None,
    max_aging_rate: Annotated[str, _limit("Mean hours of life lost per hour")] = "1",
    max_hot_spot_c: Annotated[str | None, _limit("The highest hot spot", _OWN_HOT_SPOT)] = None,
    max_overload_kw: Annotated[str, _limit("How far charging may lift load above max_kw")] = "0",
    min_delivered: Annotated[str, _limit("The share of deliverable energy delivered")] = "0.99",
    max_evs: Annotated[int, typer.Option(help="Where the sweep stops, in EVs a day.")] = 500,
    seeds: Annotated[str | None, typer.Option(help=_DAYS_HELP)] = None,
    out: Out = None,
    jobs: Jobs = "1",
    overwrite: Overwrite = False,
    resume: Resume = False,
    min_voltage_pu: Annotated[str | None, _limit("The lowest AC voltage", "phases.min_pu")] = None,
    max_voltage_pu: Annotated[str | None, _limit("The highest", "phases.max_pu")] = None,
) -> None:
    """Find how many EVs a day a transformer or a network can take.

    For a single transformer it shows no control, a fixed limit in kW and a limit on temperature
    side by side, each with real and with truthful drivers. On a network with voltage, such as
    a grid file, it shows single-phase beside three-phase chargers.
    """
    from evtx_bench.capacity import run_capacity
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.seed_lists import parse_seeds

    limits = {
        "aging_rate": max_aging_rate,
        "hot_spot_c": max_hot_spot_c,
        "overload_kw": max_overload_kw,
        "delivered": min_delivered,
        "min_voltage_pu": min_voltage_pu,
        "max_voltage_pu": max_voltage_pu,
    }
    folder = RunFolder("capacity", context.obj, out, overwrite, resume)
    agents, controllers = agent or [], controller or []
    seed_list = [] if seeds is None else parse_seeds(seeds)
    run_capacity(scenario, agents, limits, max_evs, seed_list, folder, jobs, controllers, fixed_kw)


def paper(
    context: typer.Context,
    seeds: Seeds = "0:30",
    out: Out = None,
    jobs: Jobs = "1",
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's case study and check its claims."""
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.seed_lists import parse_seeds
    from evtx_bench.studies.paper import run_paper

    run_paper(parse_seeds(seeds), RunFolder("paper", context.obj, out, overwrite), jobs)


def gif(
    file: Annotated[Path, typer.Argument(help="The .gif file to write.")],
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "S3",
    agent: Annotated[str, typer.Option(help=AGENT_HELP)] = "urgency",
    seed: Annotated[int, typer.Option(help="The episode.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Save an agent's day as an animation."""
    import evtx_gym
    from evtx_bench.report.agents import agent_colors
    from evtx_bench.scoring.contenders import contender
    from evtx_bench.scoring.progress import progress_bar
    from evtx_gym.rendering.renderer import gif_bytes
    from evtx_gym.support.files import write_atomically

    if file.suffix.lower() != ".gif":
        raise evtx_gym.InputError(f"{file}: the name must end in .gif.")
    if file.exists() and not overwrite:
        raise evtx_gym.InputError(f"{file} exists. Choose another name, or pass --overwrite.")
    site = evtx_gym.load_scenario(scenario)
    with progress_bar("Playing"):
        trace = evtx_gym.rollout(contender(agent, agent).make(site), site, seed)
    with progress_bar("Drawing", 1) as advance:
        title, color = f"{agent} on {site.name}", agent_colors([agent])[agent]
        animation = gif_bytes(trace, title, color, on_frame=advance)
    write_atomically(file, animation, replace=overwrite)
    print(f"Wrote {file}")
