"""A step of an episode as text, and clock times for labels."""

import numpy as np

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import NodeTrace, Trace

_BAR_CHARACTERS = 20


def clock_text(hour: float) -> str:
    """Write hours since midnight as a clock time, such as 14:30."""
    minutes = round(hour * 60) % 1440
    return f"{minutes // 60:02d}:{minutes % 60:02d}"


def clock_at_step(episode: GridEpisode, step: int) -> str:
    """Write the clock time at which a step of the episode starts."""
    return clock_text(episode.start_hour + step * episode.step_hours)


def describe_step(trace: Trace, steps_played: int, name: str) -> str:
    """Describe the last step played, with a line for each node and each connected EV."""
    episode, step = trace.episode, max(steps_played - 1, 0)
    lines = [f"{name}  {clock_at_step(episode, step)}  {steps_played}/{episode.steps} steps played"]
    for node_trace in trace.nodes:
        prefix = f"{node_trace.node.name}: " if len(trace.nodes) > 1 else ""
        lines.append(prefix + _describe_node(node_trace, step))
    if episode.phases:
        lines.append(f"lowest voltage {trace.voltage_pu[..., step].min():.3f} pu (linear model)")
    for ev in np.flatnonzero((episode.arrival <= step) & (step <= episode.departure)):
        lines.append(_describe_ev(trace, int(ev), step))
    return "\n".join(lines) + "\n"


def _describe_node(trace: NodeTrace, step: int) -> str:
    node = trace.node
    levels_kw = {"rating": node.rated_kw, "limit": node.max_kw}
    levels = "".join(f", {name} {kw:g}" for name, kw in levels_kw.items() if kw is not None)
    line = f"load {trace.load_kw[step]:.1f} kW (base {trace.base_load_kw[step]:.1f}{levels})"
    if isinstance(node.aging, ThermalAging) and trace.heat is not None:
        line += f", hot spot {trace.heat.hot_spot_c[step]:.0f} C"
    return line


def _describe_ev(trace: Trace, ev: int, step: int) -> str:
    """Draw a bar of the state of charge or, without a battery, of the share of energy delivered."""
    episode, left_kwh, soc = trace.episode, trace.shortfall_kwh[ev], trace.soc[ev, step]
    share = 1 - left_kwh / episode.energy_kwh[ev] if np.isnan(soc) else soc
    bar = ("#" * round(_BAR_CHARACTERS * share)).ljust(_BAR_CHARACTERS, ".")
    state = f"[{bar}] {trace.power_kw[ev, step]:z5.1f} kW"
    if not np.isnan(soc):
        state += f"  {soc:z4.0%} charged"
    if episode.is_storage[ev]:
        return f"store  {state}"
    leaves = clock_at_step(episode, episode.departure[ev] + 1)
    critical = "  critical" if episode.critical[ev] else ""
    return f"EV {ev:3d} {state}  {left_kwh:5.1f} kWh left  leaves {leaves}{critical}"
