"""An episode as text."""

import numpy as np

from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import NodeTrace, Trace

_BAR_WIDTH = 20


def clock_text(hour: float) -> str:
    """Hours since midnight as 14:30."""
    minutes = round(hour * 60) % 1440
    return f"{minutes // 60:02d}:{minutes % 60:02d}"


def describe_step(trace: Trace, played: int, name: str) -> str:
    """The step that was played last, with a line for each EV that was connected in it."""
    episode, step = trace.episode, max(played - 1, 0)
    lines = [
        f"{name}  {clock_text(episode.start_hour + step * episode.step_hours)}"
        f"  {played}/{episode.steps} steps played",
        *(_describe_node(one, step, len(trace.nodes) > 1) for one in trace.nodes),
    ]
    if episode.phases:
        lines.append(f"lowest voltage {trace.voltage_pu[..., step].min():.3f} pu (linear model)")
    for ev in np.flatnonzero((episode.arrival <= step) & (step <= episode.departure)):
        lines.append(_describe_ev(trace, int(ev), step))
    return "\n".join(lines) + "\n"


def _describe_ev(trace: Trace, ev: int, step: int) -> str:
    """The bar is a battery's charge, or else the share of its energy that an EV has had."""
    episode, left_kwh, soc = trace.episode, trace.shortfall_kwh[ev], trace.soc[ev, step]
    filled = round(_BAR_WIDTH * (1 - left_kwh / episode.energy_kwh[ev] if np.isnan(soc) else soc))
    state = f"[{'#' * filled:.<{_BAR_WIDTH}}] {trace.power_kw[ev, step]:z5.1f} kW"
    state += "" if np.isnan(soc) else f"  {soc:z4.0%} charged"
    if episode.is_storage[ev]:
        return f"store  {state}"
    leaves = clock_text(episode.start_hour + (episode.departure[ev] + 1) * episode.step_hours)
    critical = "  critical" if episode.critical[ev] else ""
    return f"EV {ev:3d} {state}  {left_kwh:5.1f} kWh left  leaves {leaves}{critical}"


def _describe_node(one: NodeTrace, step: int, named: bool) -> str:
    facts = [f"base {one.base_load_kw[step]:.1f}"]
    for name, level_kw in (("rating", one.node.rated_kw), ("limit", one.node.max_kw)):
        if level_kw is not None:
            facts.append(f"{name} {level_kw:g}")
    line = f"{one.node.name}: " * named + f"load {one.load_kw[step]:.1f} kW ({', '.join(facts)})"
    if isinstance(one.node.aging, ThermalAging) and one.heat is not None:
        line += f", hot spot {one.heat.hot_spot_c[step]:.0f} C"
    return line
