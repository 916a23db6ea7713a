"""The look that every figure shares, and helpers for its axes."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.rendering.text import clock_text
from evtx_gym.support.arrays import Array

INK, MUTED, FAINT, ALERT = "#222222", "#6b6b6b", "#dddddd", "#CC3311"

_STYLE: Any = {
    "text.parse_math": False,  # A user's $a_b$ stays as it was typed.
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.formatter.useoffset": False,
    "grid.color": "#eeeeee",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 1.5,
    "legend.columnspacing": 1.2,
    "svg.hashsalt": "evtx-gym",  # The same figure then gives the same bytes.
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the style. Save figures inside it too, since tick labels are made only when drawn."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def step_edges(episode: GridEpisode) -> Array:
    """Return the start of each step and the end of the last, in hours since the first midnight."""
    return episode.start_hour + np.arange(episode.steps + 1) * episode.step_hours


def clock_axis(axes: Axes, start_hour: float, hours: float) -> None:
    """Label an x axis that runs from `start_hour` for `hours` with about five clock times."""
    spacings = (0.25, 0.5, 1, 2, 3, 4, 6, 12, 24)
    spacing = next((s for s in spacings if hours / s <= 5), 24 * (hours // 120 + 1))

    def label(hour: float, _position: float) -> str:
        return clock_text(hour) + (f"\nday {int(hour // 24) + 1}" if hours > 24 else "")

    axes.set(xlabel="Clock time", xlim=(start_hour, start_hour + hours))
    axes.xaxis.set_major_locator(MultipleLocator(spacing))
    axes.xaxis.set_major_formatter(label)


def share_heights(side_by_side: Sequence[Axes]) -> None:
    """Give several axes one range of y, wide enough for each of them."""
    ends = [end for axes in side_by_side for end in axes.get_ylim()]
    for axes in side_by_side:
        axes.set_ylim(min(ends), max(ends))


def shortened(name: str, most: int = 26) -> str:
    """Cut a name to `most` characters from the front, since the end of a path says more."""
    return name if len(name) <= most else "…" + name[1 - most :]


def subtrees(parents: Sequence[int]) -> Array:
    """Tell, as [node, other], whether the other node lies at or below a node."""
    return at_or_below(parents, np.eye(len(parents), dtype=bool))
