"""Draws the README's picture of one evening under three agents: python docs/day.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import baselines
import evtx_gym
from evtx_bench.report.agents import agent_colors
from evtx_gym.rendering.style import INK, MUTED, styled

TASK, SEED = "heat", 0
TITLES = {"uncontrolled": "No control", "urgency": "Simple rule (urgency)", "mpc": "Planner (mpc)"}
FIRST_HOUR, LAST_HOUR = 14, 24


def draw_day(load_axes, heat_axes, trace, color):
    """Draw the transformer's load and, below it, its hot spot."""
    episode = trace.episode
    edges = episode.start_hour + np.arange(episode.steps + 1) * episode.step_hours
    load_axes.stairs(trace.load_kw, edges, fill=True, color=color)
    load_axes.stairs(episode.base_load_kw[0], edges, fill=True, color="#cccccc")
    load_axes.text(19.5, 20, "homes", ha="center", color=INK)
    load_axes.text(17.8, 74, "EVs", ha="center", color="white", weight="bold")
    load_axes.axhline(episode.nodes[0].rated_kw, color=INK, linestyle="--", linewidth=1)

    hot_spot_c = trace.heat.hot_spot_c
    heat_axes.plot(edges[1:], hot_spot_c, color=color, linewidth=2.5)
    peak = edges[1 + hot_spot_c.argmax()], hot_spot_c.max() + 5
    heat_axes.text(*peak, f"{hot_spot_c.max():.0f} °C", ha="center", color=INK)
    delivered_share = 1 - trace.unmet_kwh / episode.energy_kwh.sum()
    heat_axes.set_xlabel(
        f"{delivered_share:.0%} of the energy delivered\n"
        f"{trace.heat.life_lost_hours:.0f} hours of life lost",
        fontsize=12,
        labelpad=8,
    )


if __name__ == "__main__":
    with styled():
        figure = Figure((9, 4.4), layout="constrained")
        loads, heats = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=(3, 2))
        for (name, title), load_axes, heat_axes in zip(TITLES.items(), loads, heats, strict=True):
            trace = evtx_gym.rollout(baselines.make(name, TASK), TASK, seed=SEED)
            draw_day(load_axes, heat_axes, trace, agent_colors(TITLES)[name])
            load_axes.set_title(title, loc="center", fontsize=13, weight="bold")
        loads[-1].text(LAST_HOUR, 103, "rating", ha="right", color=MUTED)
        loads[0].set(ylabel="Load, kW", xlim=(FIRST_HOUR, LAST_HOUR))
        heats[0].set(ylabel="Hot spot, °C", ylim=(20, 175))
        heats[0].set_xticks([15, 19, 23], ["15:00", "19:00", "23:00"])
        figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)
