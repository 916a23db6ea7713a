"""Draws the README's picture: python docs/day.py"""

from pathlib import Path

from matplotlib.figure import Figure

import baselines
from evtx_bench.report.agents import agent_colors
from evtx_gym import rollout
from evtx_gym.rendering.day_plot import DayPlot
from evtx_gym.rendering.style import styled

AGENTS = ("uncontrolled", "urgency", "ppo")

if __name__ == "__main__":
    with styled():
        figure, plots = Figure((15, 5.6)), []
        for name, panel in zip(AGENTS, figure.subfigures(1, len(AGENTS)), strict=True):
            trace = rollout(baselines.make(name, "S4"), "S4", seed=0)
            title = (
                f"{name}: cost {trace.cost:.1f}, {trace.unmet_kwh:.0f} kWh short, "
                f"{trace.heat.life_lost_hours:.0f} h of life lost"
            )
            color = agent_colors(AGENTS)[name]
            plots.append(DayPlot(panel, trace.episode, color, temperature=True))
            plots[-1].show(trace, title)
        DayPlot.share_scales(plots)
        figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
