"""An episode as text and as pictures, for the envs' render modes and for reports.

This module holds the render modes, and loads matplotlib only when a picture is drawn. The pictures
themselves are in `day_plot` and `feeder`.
"""

import io
import logging
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering.text import clock_at_step, describe_step
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

if TYPE_CHECKING:
    from evtx_gym.rendering.day_plot import DayPlot

FRAMES_PER_SECOND = 8
_FRAME_WIDTH_INCHES, _FRAME_DPI = 6.4, 100
_MOST_GIF_FRAMES, _LAST_GIF_FRAME_MS = 150, 2500


class Renderer:
    """Records the charging of an episode step by step, and shows what has been played so far.

    Args:
        mode: A Gymnasium render mode: "ansi", "rgb_array" or "human".
        name: The title of the picture or text.
        color: The colour of the charging.
    """

    def __init__(self, mode: str, name: str, color: str = "#0072B2") -> None:
        self._mode, self._name, self._color = mode, name, color
        self._episode: GridEpisode | None = None
        self._plot: DayPlot | None = None
        self._figure: Any = None

    def begin(self, episode: GridEpisode) -> None:
        """Start on a new episode."""
        self._episode, self._plot = episode, None
        self._steps_played = 0
        self._power_kw = np.zeros((len(episode.arrival), episode.steps))
        self._update_window()

    def record(self, power_kw: Array) -> None:
        """Add the next step, given each EV's power in it."""
        self._power_kw[:, self._steps_played] = power_kw
        self._steps_played += 1
        self._update_window()

    def render(self) -> Any:
        """Return text for "ansi", pixels for "rgb_array", and None for "human"."""
        if self._mode == "ansi":
            return describe_step(self._trace(), self._steps_played, self._name)
        if self._mode == "rgb_array":
            return np.array(self._draw().canvas.buffer_rgba())[..., :3].copy()
        return None

    def close(self) -> None:
        """Release the figure, and close its window if it has one."""
        if self._mode == "human" and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = self._plot = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the figure out of a copy or a pickle. It is drawn again when it is needed."""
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
        """Bring the figure up to date with the steps played, and return it."""
        from evtx_gym.rendering.day_plot import DayPlot, height_inches
        from evtx_gym.rendering.style import shortened, styled

        trace = self._trace()
        episode = trace.episode
        title = f"{shortened(self._name, 50)}, {clock_at_step(episode, self._steps_played)}"
        is_thermal = any(isinstance(node.aging, ThermalAging) for node in episode.nodes)
        with styled():
            if self._figure is None:  # Later episodes keep its size, as a video needs.
                self._figure = self._new_figure(height_inches(episode, is_thermal))
            if self._plot is None:
                self._figure.clear()
                self._plot = DayPlot(self._figure, episode, self._color, is_thermal)
            self._plot.show(trace, title, self._steps_played)
            self._figure.canvas.draw()
        return self._figure

    def _new_figure(self, height_inches: float) -> Any:
        inches = (_FRAME_WIDTH_INCHES, height_inches + 1e-6)  # Or 5.1 inches become 509 pixels.
        if self._mode == "rgb_array":
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            return FigureCanvasAgg(Figure(inches, _FRAME_DPI)).figure
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=inches, dpi=_FRAME_DPI)
        if figure.canvas.required_interactive_framework:
            figure.show()
        else:
            advice = 'Use render_mode="rgb_array" or "ansi".'
            logging.getLogger(__name__).warning("matplotlib can open no window here. %s", advice)
        return figure


def gif_bytes(trace: Trace, title: str, color: str, on_frame: Callable[[float], None]) -> bytes:
    """Animate a played episode with a frame for each step. A long episode skips steps evenly.

    Args:
        on_frame: Called after each frame with the share of the work that is done.
    """
    from PIL import Image

    renderer = Renderer("rgb_array", title, color)
    renderer.begin(trace.episode)
    steps, frames = trace.episode.steps, []
    stride = math.ceil(steps / _MOST_GIF_FRAMES)
    for step in range(steps):
        renderer.record(trace.power_kw[:, step])
        if (steps - 1 - step) % stride == 0:  # Counted from the end, so the last step is shown.
            frames.append(Image.fromarray(renderer.render()))
            on_frame((step + 1) / steps)
    frame_ms = [1000 // FRAMES_PER_SECOND] * (len(frames) - 1) + [_LAST_GIF_FRAME_MS]
    gif = io.BytesIO()
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=frame_ms, loop=0)
    return gif.getvalue()
