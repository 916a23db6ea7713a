import gymnasium as gym
import numpy as np
import pytest
from grids import grid
from matplotlib.figure import Figure

from evtx_gym import Node, Trace, load_scenario
from evtx_gym.rendering.day_plot import DayPlot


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
