"""The commands `replay`, `capacity`, `paper` and `gif`."""

from pathlib import Path
from typing import Annotated, Any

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

_REPLAYED_HELP = f"{AGENT_HELP} Repeat for more. [default: uncontrolled, mpc]"
_DATES_HELP = "Dates such as 2024-03-01:2024-03-31, both included. [default: all of the files']"
_STARTS_HELP = "How often one stay's charging may start. [default: no cap]"
_AGENTS_HELP = f"""{AGENT_HELP} Repeat for more. Naming agents leaves out the side-by-side of a
single transformer. [default: uncontrolled, llf]"""
_CONTROLLER_HELP = """An agent to share out the charging in the side-by-side. Repeat for more; the
best counts. [default: llf, edf, proportional]"""
_FIXED_KW_HELP = """The fixed limit of the side-by-side. [default: max_kw; 1.2 times the rating if a
scenario with thermal aging allows 1.5 times or more]"""
_OWN_HOT_SPOT = "aging.max_hot_spot_c, or else 140"
_DAYS_HELP = "The days to draw, such as 0:100 or 3,7. [default: 0:100; with voltage, 0:40]"


def replay(
    context: typer.Context,
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)],
    agent: Annotated[list[str] | None, typer.Option(help=_REPLAYED_HELP)] = None,
    days: Annotated[str | None, typer.Option(help=_DATES_HELP, metavar="FROM:TO")] = None,
    ev_scale: Annotated[float, typer.Option(help="A factor on the number of EVs.")] = 1.0,
    load_scale: Annotated[float, typer.Option(help="A factor on the base load.")] = 1.0,
    max_starts: Annotated[int | None, typer.Option(help=_STARTS_HELP)] = None,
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
    from evtx_bench.scoring.comparison import load_options
    from evtx_bench.scoring.options import parse_vary

    folder = RunFolder("replay", context.obj, out, overwrite, resume)
    options, dates = load_options([scenario], parse_vary(vary or [])), ":" if days is None else days
    plans = [Plan(option, dates, ev_scale, load_scale, max_starts) for option in options]
    run_replay(plans, agent or ["uncontrolled", "mpc"], folder, jobs)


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
    seeds: Annotated[str, typer.Option(help=SEEDS_HELP)] = "0:30",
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
