import re

import gymnasium as gym
import numpy as np
import pytest
from grids import grid
from matplotlib.figure import Figure

from evtx_bench.report.figures import feeder_figure
from evtx_gym import Batteries, Impedance, Node, Phases, Trace, load_scenario
from evtx_gym.rendering.day_plot import DayPlot
from evtx_gym.rendering.style import share_heights
from evtx_gym.rendering.text import describe_step


def drawn(day):
    figure = Figure()
    DayPlot(figure, day, "blue", temperature=True).show(
        Trace(day, np.zeros((len(day.arrival), day.steps))), "title"
    )
    labels = [axes.get_ylabel().split()[0] for axes in figure.axes if axes.get_ylabel()]
    return labels[1:], " ".join(text.get_text() for text in figure.texts)


@pytest.mark.parametrize(
    ("day", "panels"),
    [
        (lambda: load_scenario("heat").episode(0), "Load Temp."),
        (lambda: load_scenario("district").episode(0), "feeder north centre south Temp. Price"),
        (lambda: grid(price_per_kwh=0.3), "Load"),
    ],
)
def test_a_day_has_a_panel_for_each_transformer_and_for_prices_that_vary(day, panels):
    assert drawn(day())[0] == panels.split()


def test_of_many_transformers_the_most_loaded_are_shown_and_it_says_so():
    nodes = [Node("top"), *(Node(f"t{n}", "top", rated_kw=10) for n in range(1, 8))]
    day = grid(nodes=nodes, base_load_kw=[[0], [9], [1], [8], [7], [6], [2], [3]], node=2)
    panels, text = drawn(day)
    assert panels == ["t1", "t2", "t3", "t4", "Temp."]
    assert "4 of 7 transformers" in text


def test_frames_have_a_size_that_a_video_takes():
    env = gym.make("EVGrid-v0", scenario="tariff", render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().shape == (630, 640, 3)


def test_sun_batteries_and_voltage_are_drawn_as_they_were_played():
    storage = Batteries(50, efficiency=1, discharge_kw=7, stationary=[False, True])
    parts = {"batteries": storage, "phases": Phases(), "solar_kw": [[4, 0]]}
    day = grid(arrival=[0, 0], departure=1, base_load_kw=[[-1, 3]], **parts)
    trace, figure = Trace(day, np.array([[5.0, 5], [0, -2]])), Figure()
    DayPlot(figure, day, "blue", temperature=False).show(trace, "title")
    stays, load, voltage, charge, _ = figure.axes
    base, charging, sun, giving, net = (one.get_data()[0].tolist() for one in load.patches)
    assert (base, charging, sun, giving, net) == ([3, 3], [8, 8], [-4, 0], [-4, -2], [4, 6])
    car, store = (lines.get_segments()[0][:, 1] for lines in charge.collections)
    assert [*car, *store] == pytest.approx([50, 60, 70, 50, 50, 46])
    assert (stays.get_ylabel(), voltage.get_ylabel()) == ("1 EVs, by arrival", "Volt. (pu)")
    assert re.search(r"70% charged.*\nstore .* -2.0 kW +46% charged", describe_step(trace, 2, "x"))


def test_a_reports_voltages_share_a_scale():
    nodes = [Node("top", impedance=Impedance(0.6, 0, 0.6, 0))]
    day = grid(nodes=nodes, phases=Phases(1), arrival=[0], departure=1, base_load_kw=[[0, 0]])
    traces = {f"{kw} kW": Trace(day, np.array([[kw, 0.0]])) for kw in (1, 9)}
    profiles = [feeder_figure(trace.ac_flow, title).axes[0] for title, trace in traces.items()]
    share_heights(profiles)
    slight, deep = (axes.get_ylim() for axes in profiles)
    assert slight == deep
    assert deep[0] < traces["9 kW"].ac_voltage_pu.min() < 0.89
