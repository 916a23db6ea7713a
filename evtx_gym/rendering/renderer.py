"""The env's render modes."""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering.text import clock_text, describe_step
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

if TYPE_CHECKING:
    from evtx_gym.rendering.day_plot import DayPlot

FRAMES_PER_SECOND = 8
_FRAME_INCHES, _FRAME_DPI = 6.4, 100


class Renderer:
    """Keeps the episode's charging so far, and shows it."""

    def __init__(self, mode: str, name: str, color: str = "#0072B2") -> None:
        self._mode, self._name, self._color = mode, name, color
        self._episode: GridEpisode | None = None
        self._plot: DayPlot | None = None
        self._figure: Any = None

    def begin(self, episode: GridEpisode) -> None:
        """Start on a new episode."""
        self._episode, self._plot, self._played = episode, None, 0
        self._power_kw = np.zeros((len(episode.arrival), episode.steps))
        self._update_window()

    def record(self, power_kw: Array) -> None:
        """Add a step: each EV's power."""
        self._power_kw[:, self._played] = power_kw[: len(self._power_kw)]
        self._played += 1
        self._update_window()

    def render(self) -> Any:
        """Text for "ansi", pixels for "rgb_array", and None for "human", which draws itself."""
        if self._mode == "ansi":
            return describe_step(self._trace(), self._played, self._name)
        if self._mode == "rgb_array":
            return np.array(self._draw().canvas.buffer_rgba())[..., :3].copy()
        return None

    def close(self) -> None:
        """Let go of the figure."""
        if self._mode == "human" and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = self._plot = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_figure": None, "_plot": None}

    def _trace(self) -> Trace:
        if self._episode is None:
            raise InputError("There is nothing to render yet. Call reset() first.")
        return Trace(self._episode, self._power_kw)

    def _update_window(self) -> None:
        if self._mode == "human":
            canvas = self._draw().canvas
            if canvas.required_interactive_framework:
                canvas.start_event_loop(1 / FRAMES_PER_SECOND)

    def _draw(self) -> Any:
        from evtx_gym.rendering.day_plot import DayPlot, height_inches
        from evtx_gym.rendering.style import shortened, styled

        trace = self._trace()
        episode = trace.episode
        clock = clock_text(episode.start_hour + self._played * episode.step_hours)
        is_thermal = any(isinstance(node.aging, ThermalAging) for node in episode.nodes)
        with styled():
            if self._figure is None:  # Later episodes keep its size, as a video needs.
                self._figure = self._new_figure((_FRAME_INCHES, height_inches(episode, is_thermal)))
            if self._plot is None:
                self._figure.clear()
                self._plot = DayPlot(self._figure, episode, self._color, is_thermal)
            self._plot.show(trace, f"{shortened(self._name, 50)}, {clock}", self._played)
            self._figure.canvas.draw()
        return self._figure

    def _new_figure(self, inches: tuple[float, float]) -> Any:
        inches = (inches[0], inches[1] + 1e-6)  # Or 5.1 inches are cut to 509 pixels.
        if self._mode == "rgb_array":
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            return FigureCanvasAgg(Figure(inches, _FRAME_DPI)).figure
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=inches, dpi=_FRAME_DPI)
        if figure.canvas.required_interactive_framework:
            figure.show()
        else:
            logging.getLogger(__name__).warning(
                'matplotlib can open no window here. Use render_mode="rgb_array" or "ansi".'
            )
        return figure
