"""Tables and sentences of plain text, for the terminal and the reports alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from evtx_bench.scoring.contenders import REFERENCE

MISSING = "–"


@dataclass(frozen=True)
class Table:
    """Cells of text. The first `text_columns` are aligned left, and the rest right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1


def number(value: float, decimals: int = 2, sign: str = "") -> str:
    """A number that stays short, and is never -0.00."""
    if math.isnan(value):
        return MISSING
    if abs(value) >= 1e6:
        return f"{value:{sign}.1e}"
    return f"{value:{sign}z.{0 if abs(value) >= 1000 else decimals}f}"


def interval(mean: float, margin: float, decimals: int = 2, sign: str = "") -> str:
    """A mean with its margin, where there is one."""
    text = number(mean, decimals, sign)
    return text if math.isnan(margin) else f"{text} ±{number(margin, decimals)}"


def leaderboard(board: pd.DataFrame) -> Table:
    """One scenario's rows of `summarize`: how each agent scores."""
    header = ["agent", "cost", "vs urgency", "regret", "gap closed", "aging h", "unmet kWh"]
    rows = [
        [
            _marked(row),
            number(row.cost),
            MISSING
            if row.agent == REFERENCE
            else interval(row.vs_urgency, row.vs_urgency_margin, sign="+"),
            number(row.regret),
            interval(row.gap_closed, math.nan if row.agent == REFERENCE else row.gap_closed_margin),
            number(row.aging_hours),
            number(row.unmet_kwh, 1),
        ]
        for row in board.itertuples()
    ]
    days = board["days"].iloc[0]
    note = "± is a 95% interval over paired days. Gap closed: 0 is urgency, 1 is the optimum."
    if not board["keeps_limit"].all():
        note += " * Breaks the limit, so it has no regret."
    title = f"{board['scenario'].iloc[0]}: means of {days} day{'' if days == 1 else 's'}"
    return Table(title, header, rows, note)


def effects(board: pd.DataFrame) -> Table:
    """One scenario's rows of `summarize`: what each agent does to drivers and the transformer."""
    header = ["agent", "EVs served %", "critical unmet kWh", "peak kW", "h above rating"]
    header += ["peak hot spot °C", "life lost h"]
    rows = [
        [
            _marked(row),
            number(100 * row.served_share, 0),
            number(row.critical_unmet_kwh, 1),
            number(row.peak_kw, 1),
            number(row.hours_above_rating, 1),
            number(row.peak_hot_spot_c, 1),
            number(row.life_lost_hours, 2 if row.life_lost_hours >= 0.1 else 4),
        ]
        for row in board.itertuples()
    ]
    return Table(f"{board['scenario'].iloc[0]}: drivers and transformer", header, rows)


def verdict(row: pd.Series) -> str:
    """How one row of `summarize` stands against urgency, in a sentence."""
    difference, margin = row["vs_urgency"], row["vs_urgency_margin"]
    if math.isnan(margin):
        standing = "has too few days for an interval against urgency"
    elif abs(difference) <= margin:
        standing = "cannot be told apart from urgency"
    else:
        standing = "beats urgency" if difference < 0 else "loses to urgency"
    gap = "" if math.isnan(row["gap_closed"]) else f", gap closed {number(row['gap_closed'])}"
    cost = interval(difference, margin, sign="+")
    return f"On {row['scenario']}, {row['agent']} {standing}: cost {cost} per episode{gap}."


def _marked(row: pd.Series) -> str:
    return str(row.agent) if row.keeps_limit else f"{row.agent}*"
