"""Which columns hold the load, and which of a meter's registers are left out."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from evtx_gym.readers.hints import SeriesHints, hint
from evtx_gym.readers.meters.labels import is_not_electric
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.quantities import read_numbers
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.readers.times.time_columns import date_columns
from evtx_gym.support.errors import InputError

LOAD_UNITS = headers.POWER_KW | headers.ENERGY_KWH

_NOT_ACTIVE = r"reactive|blind|varh?\b|factor|apparent|co ?2"
_NO_FLOW = r"capacit|rating|radia|per m"
_MOST_SIGNS = 100
_MOST_COMPARED = 12  # In a wider table, the other columns are other customers.


@dataclass(frozen=True)
class Term:
    """A column that is added to the load, or subtracted from it."""

    sign: int
    name: str


def measure_columns(table: Table) -> list[str]:
    """The columns of numbers that are neither times, labels nor prices."""
    dates = date_columns(table)
    return [
        name
        for name in table.numeric_columns()
        if name not in dates
        and (headers.unit_in(name, LOAD_UNITS) or not headers.says(name, headers.NOT_A_MEASURE))
        and not headers.says(name, headers.PAYMENT)
        and (not headers.says(name, "tarif") or _is_tariff_register(name))
    ]


def load_columns(names: list[str]) -> list[str]:
    """The names that say electrical load, or a unit of it."""
    return [
        name
        for name in names
        if (headers.says(name, headers.LOAD, headers.ELECTRIC) or headers.unit_in(name, LOAD_UNITS))
        and not headers.says(name, _NOT_ACTIVE, headers.NOT_ELECTRIC)
    ]


def load_terms(table: Table, hints: SeriesHints, source: list[str]) -> list[Term]:
    """The columns that make up the load: those of the hint, or else the file's only one."""
    measures = [name for name in measure_columns(table) if name not in source]
    other_kind = is_not_electric(table)
    if other_kind and not hints.column:
        raise table.error(
            f"its rows are of {other_kind!r}, not of electricity. To read them as load all the "
            f"same, name their column with {hint('column')}: {listed(measures)}."
        )
    given = hints.column or table.value_column
    terms = _parsed(table, given) if given else [Term(1, _only_load(table, measures))]
    names = [term.name for term in terms]
    for name in [*names, other_kind or ""]:
        if headers.says(name, headers.NOT_ELECTRIC):
            table.notes.append(f"Warning: {name!r} does not look like electricity.")
    _warn_of_columns_left_out(table, hints, terms, [n for n in measures if n not in names])
    _warn_of_rows_left_out(table)
    return terms


def written(terms: list[Term]) -> str:
    """The terms as the hint `column` takes them."""
    return " ".join(f"{'+-'[term.sign < 0]} {term.name}" for term in terms).removeprefix("+ ")


def _is_tariff_register(name: str) -> bool:
    """Whether a name that says tariff is of the energy under it, and not of its price or code."""
    is_load = load_columns([name]) or headers.says(name, headers.TARIFF)
    return bool(is_load) and not headers.says(name, r"\bper\b|indic|current|active tarif")


def _only_load(table: Table, measures: list[str]) -> str:
    electric = [name for name in measures if not headers.says(name, headers.NOT_ELECTRIC)]
    names = load_columns(electric)
    if all(headers.says(name, headers.FED_IN) for name in names):
        names = [n for n in electric if not headers.says(n, _NOT_ACTIVE, headers.WEATHER)] + names
        names = list(dict.fromkeys(names)) or electric
    totals = [name for name in names if not headers.says(name, "tarif")]
    if len(totals) == 1 < len(names):
        whole, *parts = (_sizes(table, n) for n in totals + [n for n in names if n not in totals])
        names = totals if np.allclose(whole, sum(parts), rtol=0.02, atol=0.002) else names
    if others := [name for name in measures if name not in electric]:
        table.notes.append(f"Not electricity, by their names: {listed(others)}.")
    if len(names) > 1:
        raise table.error(
            f"several columns could be the load: {listed(names)}. Name one with {hint('column')}, "
            "or add and subtract them, as in 'day + night - export'."
        )
    return table.only(names, "the electrical load", "column")


def _parsed(table: Table, given: str) -> list[Term]:
    """The terms of 'A + B - C'. Names may have signs of their own, so each split is tried."""
    text = given.strip()
    if text in table.columns or (not re.search(r"^-|[-+]\s*\S", text) and table.find(text)):
        return [Term(1, table.named(text, "column"))]
    signed = text if text.startswith(("+", "-")) else f"+{text}"
    cuts = [match.start() for match in re.finditer(r"[-+]|$", signed)][-_MOST_SIGNS:]

    @cache
    def terms_from(start: int, exact: bool) -> list[Term] | None:
        for stop in reversed([cut for cut in cuts if cut > start]):
            piece = signed[start + 1 : stop].strip()
            name = piece if piece in table.columns else None
            # Loose matching ignores signs, so 'a + b' would be the column 'ab'.
            if not (name or exact or re.search(r"\s[-+]\s|^[-+]", piece)):
                name = table.find(piece)
            rest = name and ([] if stop == len(signed) else terms_from(stop, exact))
            if name and isinstance(rest, list):
                return [Term(-1 if signed[start] == "-" else 1, name), *rest]
        return None

    terms = terms_from(0, True) or terms_from(0, False)
    if terms is None and " + " not in text and (name := table.find(text)):
        return [Term(1, name)]
    pieces = re.split(r"\s+[-+]\s+", text)
    unknown = next((piece for piece in pieces if not table.find(piece)), text)
    return terms or [Term(1, table.named(unknown, "column"))]


def _sizes(table: Table, name: str) -> np.ndarray:
    """A column's sizes, with 0 for blanks. One that is not used must not stop the reading."""
    try:
        return np.abs(np.nan_to_num(read_numbers(table, name)))
    except InputError:
        return np.ones(len(table))


def _are_siblings(one: str, other: str) -> bool:
    """Whether two names differ only in their tariff or phase."""

    def stem(name: str) -> list[str]:
        return re.sub(rf"{headers.TARIFF}|\d+", " ", headers.words(name)).split()

    tariffs = headers.says(one, headers.TARIFF) and headers.says(other, headers.TARIFF)
    return tariffs and stem(one) == stem(other)


def _warn_of_columns_left_out(
    table: Table, hints: SeriesHints, terms: list[Term], others: list[str]
) -> None:
    others = [name for name in others if not headers.says(name, _NOT_ACTIVE, headers.NOT_ELECTRIC)]
    if not others:
        return
    added = [term.name for term in terms if term.sign > 0]
    in_use = sum((_sizes(table, name) for name in added), np.zeros(len(table))) > 0
    siblings, exports = [], []
    for name in others:
        is_export = headers.says(name, headers.FED_IN) and not headers.says(name, _NO_FLOW)
        alike = [term for term in terms if _are_siblings(name, term.name)]
        may_take_turns = not in_use.all() and not is_export and len(others) <= _MOST_COMPARED
        if not (alike or may_take_turns or (is_export and not hints.column)):
            continue
        running = _sizes(table, name) > 0
        # A register counts while the others rest. Both may count in the step of a switch.
        takes_turns = may_take_turns and running.sum() > max(2, 4 * (running & in_use).sum())
        if running.any() and (alike or takes_turns):
            siblings.append(Term(alike[0].sign if alike else 1, name))
        elif running.any() and is_export:
            exports.append(Term(-1, name))
    for left_out, what in (
        (siblings, "another register of the same load is left out"),
        (exports, "what is fed in is not subtracted"),
    ):
        if left_out:
            table.notes.append(
                f"Warning: {what}: {listed(term.name for term in left_out)}. To count it, set "
                f"{hint('column')} to {written(terms + left_out)!r}."
            )


def _warn_of_rows_left_out(table: Table) -> None:
    for name, left_out in table.filtered_out.items():
        kept = (
            set(table.cells(name)) if any(headers.says(v, headers.TARIFF) for v in left_out) else ()
        )
        if siblings := [v for v in left_out if any(_are_siblings(v, label) for label in kept)]:
            table.notes.append(
                f"Warning: another register of the same load is left out: {listed(siblings)}. To "
                f"count it, give {hint('where')} the values {listed([*sorted(kept), *siblings])}."
            )
