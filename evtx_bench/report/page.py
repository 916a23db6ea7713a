"""The one report: a page with nothing to fetch and no script, and its summary in the terminal.

A study's template extends `page.html.jinja`, which lists the blocks to fill. This module gives
every template the same filters and functions.
"""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure
from rich.console import Console

from evtx_bench.report.agents import AGENTS, name_and_key, plain_name
from evtx_bench.report.assumptions import assumptions_of
from evtx_bench.report.figures import figure_bytes
from evtx_bench.report.metrics import Metric, amount, counted, gap_closed, listing, number, show
from evtx_bench.report.run_folder import REPORT, RunFolder, versions
from evtx_bench.report.tables import TextTable, for_terminal, text_table
from evtx_bench.scoring.progress import tracked
from evtx_gym.rendering.style import styled
from evtx_gym.scenarios.fields import WARNING
from evtx_gym.scenarios.seeds import covered


@styled()
def publish(folder: RunFolder, template: str, notes: Sequence[str] = (), **context: Any) -> None:
    """Write report.html, and then print its verdict and its first table.

    A template draws its figures as it is filled, so they all get the same style here.

    Args:
        folder: The folder of the run.
        template: The study's template, as a path under `evtx_bench/`.
        notes: What was dropped or assumed in reading the files. Warnings stand beside the verdict.
        context: The template's variables.
    """
    page, tables = render(template, notes, command=folder.command, **context)
    folder.write(REPORT, page)  # Before any printing, so that a closed pipe loses nothing.
    console = Console(markup=False, highlight=False, emoji=False)  # Users' text is no markup.
    console.print("", *verdict_of(page), "", for_terminal(tables[0], console.width), sep="\n")


def render(template: str, notes: Sequence[str], **context: Any) -> tuple[str, list[TextTable]]:
    """Fill a template. Returns the page, and the tables on it in their order."""
    tables: list[TextTable] = []  # The page's `table` macro appends to it.
    context["warnings"] = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
    context["notes"] = [note for note in notes if not note.startswith(WARNING)]
    page = _TEMPLATES.get_template(template).render(context, tables=tables, versions=versions())
    return page, tables


def verdict_of(page: str) -> list[str]:
    """The paragraphs of a page's verdict, as plain text."""
    verdict = page.partition('<section id="verdict">')[2].partition("</section>")[0]
    paragraphs = (Markup(html).striptags() for html in verdict.split("</p>"))
    return [text for text in paragraphs if text]


def _prose(text: str) -> Markup:
    """Escape a message for HTML, and set what it has in backticks as code."""
    return Markup(re.sub(r"`([^`]*)`", r"<code>\1</code>", str(escape(text))))


def _svg_url(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(figure_bytes(figure, 'svg')).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parents[1]),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    extensions=["jinja2.ext.do"],
)
_TEMPLATES.globals.update(AGENTS=AGENTS, Metric=Metric, assumptions_of=assumptions_of)
_TEMPLATES.globals.update(text_table=text_table, tracked=tracked)
for _writer in (amount, counted, covered, gap_closed, listing, number, plain_name, show):
    _TEMPLATES.filters[_writer.__name__] = _writer
_TEMPLATES.filters.update(agent=name_and_key, prose=_prose, svg_url=_svg_url)
