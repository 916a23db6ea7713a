"""Tables of metrics as text: for the page, for the terminal, and for a paper."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import pandas as pd
import rich.box
import rich.table

from evtx_bench.report.agents import plain_name
from evtx_bench.report.metrics import METRICS, MISSING, Metric, gap_closed, span
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import aggregate, summarize
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support.errors import check_choice

_STYLES = ("markdown", "latex")
_FOLD_WIDTH = 24  # In a terminal, longer text may take several lines.
# pandas' own escaping misses <, >, | and a [ or * that follows a line break.
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {"[": "{[}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"±": r"$\pm$", "†": r"$^\dagger$", MISSING: "--"}  # Our own signs.


class TextColumn(NamedTuple):
    """A metric's cells. Those of an agent's column come with the agents' keys."""

    metric: Metric
    cells: list[str]
    is_number: bool = False
    agents: Sequence[str] = ()


class TextTable(NamedTuple):
    """Columns of text, and a line that explains any marks beside the agents."""

    columns: list[TextColumn]
    legend: str


def text_table(rows: pd.DataFrame, keys: Sequence[str | Metric]) -> TextTable:
    """Write some columns of a frame as text, in the way that the catalogue gives for each.

    A key that the frame lacks, or whose column is empty, is left out, so one list of keys serves
    sites with and without a feature. A column `KEY_margin` is shown as ± beside `KEY`.
    """
    columns, legend = [], []
    for key in keys:
        metric = key if isinstance(key, Metric) else METRICS.get(key, Metric(key, key))
        if metric.key not in rows or rows[metric.key].isna().all():
            continue
        values = rows[metric.key]
        if metric.key == "agent":
            cells = [_marked(row) for _, row in rows.iterrows()]
            columns.append(TextColumn(replace(metric, label="Agent"), cells, agents=list(values)))
            continue
        margins = rows.get(f"{metric.key}_margin", [math.nan] * len(rows))
        cells = [metric.text(value, margin) for value, margin in zip(values, margins, strict=True)]
        columns.append(TextColumn(metric, cells, pd.api.types.is_numeric_dtype(values)))
    if "sees_future" in rows and rows["sees_future"].any():
        legend.append("†Sees the future.")
    if "keeps_limit" in rows and not rows["keeps_limit"].all():
        legend.append("*Ignores the limits.")
    return TextTable(columns, " ".join(legend))


def _marked(row: pd.Series) -> str:
    """An agent's key, with † if it sees the future and * if it ignores the limits."""
    future = "†" if row.get("sees_future") else ""
    return f"{row['agent']}{future}{'' if row.get('keeps_limit', True) else '*'}"


def for_terminal(table: TextTable, width: int) -> rich.table.Table:
    """Lay a table out for a terminal. Long text folds, and a column with no room is left out."""
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0))
    grid.caption, grid.caption_justify = table.legend, "left"
    headings = [f"{column.metric.label} {column.metric.unit}".strip() for column in table.columns]
    headings = [heading.replace(".", ".\n") for heading in headings]  # A field's path may break.
    widths = [
        min(max(map(len, [*heading.split(), *column.cells])), _FOLD_WIDTH)
        for heading, column in zip(headings, table.columns, strict=True)
    ]
    ends = [end + 2 * index for index, end in enumerate(accumulate(widths), 1)]  # With the gaps.
    shown = []
    for column, heading, narrowest, end in zip(table.columns, headings, widths, ends, strict=True):
        if end > width + 1:
            grid.caption = f"{table.legend} The report has more columns.".strip()
            break
        if column.is_number:
            grid.add_column(heading, justify="right", width=narrowest)
        else:
            grid.add_column(heading, overflow="fold", min_width=narrowest)
        shown.append(column.cells)
        names = [plain_name(agent) for agent in column.agents]
        if any(names) and ends[-1] + max(map(len, names)) + 1 <= width:
            grid.add_column(style="dim")
            shown.append(names)
    for row in zip(*shown, strict=True):
        grid.add_row(*row)
    return grid


def paper_table(results: pd.DataFrame, style: str = "markdown") -> str:
    """Gap closed by agent and scenario, with intervals and a caption that says how they were made.

    Args:
        results: What `compare` returned, or `results.csv`. Several may be joined by `pd.concat`.
        style: "markdown", or "latex", which needs the booktabs package.
    """
    check_choice("style", style, _STYLES)
    return paper_tables(results)[_STYLES.index(style)]


def paper_tables(results: pd.DataFrame) -> tuple[str, str]:
    """Return `paper_table` in Markdown and in LaTeX."""
    summary = summarize(results).query("keeps_limit")
    scores, caption = _gaps_closed(results, summary), _caption(results, summary)
    sides = ["left"] + ["right"] * (scores.shape[1] - 1)
    cells = scores.map(_as_markdown).rename(columns=_as_markdown)
    markdown = cells.to_markdown(index=False, disable_numparse=True, colalign=sides)
    cells, letters = scores.map(_as_latex).rename(columns=_as_latex), "".join(s[0] for s in sides)
    latex = cells.to_latex(index=False, column_format=letters, caption=_as_latex(caption))
    return f"{markdown}\n\n{caption}\n", latex.replace("\n", "\n\\centering\n", 1)


def _gaps_closed(results: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """The scores of a summary's agents as text, best first: by scenario, and then over all."""
    scenarios, table = list(summary["scenario"].unique()), []
    for overall in aggregate(results).itertuples():
        rows = summary[summary["agent"] == overall.agent].set_index("scenario")
        if rows.empty:
            continue
        runs = f" ({span(rows['runs'])} runs)" if rows["runs"].max() > 1 else ""
        scores = rows.reindex(scenarios)[["gap_closed", "gap_closed_margin"]].to_numpy().tolist()
        scores.append([overall.iqm, overall.iqm_margin])
        is_exact = overall.agent == REFERENCE  # Urgency scores 0 by definition.
        cells = [gap_closed(mean, math.nan if is_exact else margin) for mean, margin in scores]
        table.append([_marked(rows.iloc[0]) + runs, *cells])
    frame = pd.DataFrame(table, columns=["agent", *map(str, scenarios), "IQM"])
    return frame if len(scenarios) > 1 else frame.iloc[:, :-1]


def _caption(results: pd.DataFrame, summary: pd.DataFrame) -> str:
    episodes = "episode" if summary["days"].max() == 1 else "episodes"
    runs = " and, where there are several, training runs" if summary["runs"].max() > 1 else ""
    sentences = [
        "Gap closed: 0 is the urgency rule, and 1 a bound that no agent can beat.",
        f"± is a 95% interval over {span(summary['days'])} {episodes}{runs}.",
    ]
    if summary["scenario"].nunique() > 1:
        sentences.append("IQM is the mean of the middle half of all runs and scenarios.")
    if summary["sees_future"].any():
        sentences.append("†Sees the future.")
    if not results["keeps_limit"].all():
        sentences.append("Agents that ignore the limits have no score.")
    if "keeps_budget" in summary:
        sentences.append("An agent that breaks the constraint's budget has no score.")
    if (results["seed"] >= FIRST_TRAINING_SEED).any():
        sentences.append("It includes training or validation days, so this is no benchmark.")
    return " ".join(sentences)


def _as_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))


def _as_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))
    return re.sub(r"^-(?=\d)", "$-$", escaped)
