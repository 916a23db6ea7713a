"""The leaderboard across scenarios, as a table for a paper."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from evtx_bench.report.tables import MISSING, Table, gap_closed
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import aggregate, summarize
from evtx_gym import InputError
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support.errors import suggestion

_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, it would open an argument.
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    MISSING: "--",
}


def paper_table(results: pd.DataFrame, style: str = "markdown") -> str:
    """Gap closed by agent and scenario, with intervals and a caption that says how they were made.

    Args:
        results: What `compare` returned, or `results.csv`. Several may be joined by `pd.concat`.
        style: "markdown", or "latex", which needs the booktabs package.
    """
    writers = {"markdown": as_markdown, "latex": as_latex}
    if style not in writers:
        raise InputError(f"style cannot be {style!r}. {suggestion(str(style), writers)}")
    return writers[style](across_scenarios(results))


def across_scenarios(results: pd.DataFrame) -> Table:
    """A row for each agent that keeps the limits, best first."""
    summary = summarize(results).query("keeps_limit")
    scenarios = list(summary["scenario"].unique())
    rows = []
    for overall in aggregate(results).itertuples():
        own = summary[summary["agent"] == overall.agent].set_index("scenario")
        if own.empty:
            continue
        scores = own.reindex(scenarios)[["gap_closed", "gap_closed_margin"]].to_numpy().tolist()
        scores += [[overall.iqm, overall.iqm_margin]] * (len(scenarios) > 1)
        name = f"{overall.agent}{'†' * own['sees_future'].any().item()}"
        if own["runs"].max() > 1:
            name += f" ({_span(own['runs'])} runs)"
        is_exact = overall.agent == REFERENCE
        rows.append(
            [name, *(gap_closed(mean, math.nan if is_exact else by) for mean, by in scores)]
        )
    note = (
        "Gap closed: 0 is the urgency rule, and 1 a bound that no agent can beat. ± is a 95% "
        f"interval over {_span(summary['days'])} episode(s)"
    )
    note += " and, where there are several, training runs." if summary["runs"].max() > 1 else "."
    if len(scenarios) > 1:
        note += " IQM is the interquartile mean: that of the middle half of all runs and scenarios."
    if summary["sees_future"].any():
        note += " †Sees the future."
    if not results["keeps_limit"].all():
        note += " Agents that ignore the limits have no score."
    if (results["seed"] >= FIRST_TRAINING_SEED).any():
        note += " It includes training days, so this is no benchmark."
    header = ["agent", *map(str, scenarios), *["IQM"] * (len(scenarios) > 1)]
    return Table("Gap closed on each scenario", header, rows, note)


def as_markdown(table: Table) -> str:
    """The table and its note. Names stay text."""

    def line(cells: Sequence[str]) -> str:
        texts = (re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(cell.split())) for cell in cells)
        return f"| {' | '.join(texts)} |"

    rule = ["---"] * table.text_columns + ["--:"] * (len(table.header) - table.text_columns)
    return "\n".join([*map(line, [table.header, rule, *table.rows]), "", table.note, ""])


def as_latex(table: Table) -> str:
    """A floating table, with its note as the caption."""

    def text(cell: str) -> str:
        escaped = "".join(_LATEX.get(sign, sign) for sign in " ".join(cell.split()))
        return re.sub(r"^-(?=\d)", "$-$", escaped)

    header, *rows = (" & ".join(map(text, row)) + r" \\" for row in [table.header, *table.rows])
    columns = "l" * table.text_columns + "r" * (len(table.header) - table.text_columns)
    start = [r"\begin{table}", r"\centering", rf"\caption{{{text(table.note)}}}"]
    body = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows]
    return "\n".join([*start, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _span(counts: pd.Series) -> str:
    return f"{counts.min()}" + f" to {counts.max()}" * (counts.nunique() > 1)
