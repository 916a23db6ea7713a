"""Tables and numbers as plain text, for the terminal and the reports alike."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

MISSING = "–"
_ROUNDING = 1e-9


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
    decimals = 0 if abs(mean) >= 1000 else decimals
    text = number(mean, decimals, sign)
    if margin > _ROUNDING:
        margin = max(margin, 10.0**-decimals)  # ±0.00 would claim certainty.
    return text if math.isnan(margin) else f"{text} ±{number(margin, decimals)}"


def gap_closed(mean: float, margin: float) -> str:
    """A score, with a third decimal where two would hide how far it is from 1."""
    return interval(mean, margin, 3 if mean > 0.98 and not margin >= 0.02 else 2)


def amount(value: float) -> str:
    """A number that may be of any size, with at least two digits that count."""
    if 0 < abs(value) < 1e-4:
        return f"{value:.0e}"
    decimals = 1 - math.floor(math.log10(abs(value))) if 0 < abs(value) < 1 else 1
    return number(value, decimals)


def listing(items: Iterable[str]) -> str:
    """As "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
