"""The page that every report shares: one file, with nothing to fetch and no script."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from evtx_bench.report.run_folder import REPORT, RunFolder, versions
from evtx_bench.report.tables import Table
from evtx_gym.rendering.style import styled

_NO_DATES = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


@dataclass(frozen=True)
class Section:
    """A heading, then text, tables, figures by their descriptions, and terms with meanings."""

    title: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figures: Sequence[tuple[str, Figure]] = ()
    terms: Sequence[tuple[str, str]] = ()
    side_by_side: bool = False  # Its tables, where the page is wide enough.


def figure_bytes(figure: Figure, kind: str) -> bytes:
    """A figure as "svg", "pdf" or "png"."""
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=160, metadata=_NO_DATES[kind])
    return buffer.getvalue()


def write_report(
    folder: RunFolder, title: str, answer: Sequence[str], sections: Sequence[Section]
) -> None:
    """Write report.html: the answer first, and the command and versions last."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["svg"] = lambda fig: base64.b64encode(figure_bytes(fig, "svg")).decode()
    source = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        title=title, answer=answer, sections=sections, command=folder.command, versions=versions()
    )
    folder.write(REPORT, page)
