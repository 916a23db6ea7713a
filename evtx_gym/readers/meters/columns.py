"""Which columns of a series hold load, solar power, temperature or prices.

Many meters split their load into *registers*, one for each tariff and direction. The load is then
a sum of *terms*, which the hint `column` writes as 'day + night - export'.
"""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from evtx_gym.readers.hints import SeriesHints
from evtx_gym.readers.meters.readings import WHAT_IS_METERED
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_number
from evtx_gym.readers.tables.quantities import numbers_or_nan
from evtx_gym.readers.tables.table import Column, Columns, Table, listed
from evtx_gym.readers.tables.time_columns import date_columns
from evtx_gym.support.arrays import Array

# Names of what is not active power, and of what is no flow of energy at all.
NOT_ACTIVE = r"reactive|blind|varh?\b|factor|apparent|co ?2"
NO_FLOW = r"capacit|rating|radia|per m\b|per m ?2|temp\b|temperat|voltage|spannung|frequen|\b[va]$"
MONEY_IN_CELL = re.compile(r" ?([^\d\s\0]{1,5}/[kM]Wh|[€$£¥]|\b(EUR|USD|GBP|CHF|[NSD][OEK]K)\b) ?")
_SIBLING_LEFT_OUT = "another register of the same load is left out"
_MOST_SIGNS = 100
_MOST_COMPARED = 12  # In a wider table, the other columns are other customers.


class Term(NamedTuple):
    """A column that is added to the load, or subtracted from it."""

    sign: int
    column: Column


def measures(table: Table) -> Columns:
    """Find the columns of numbers that are neither times, labels nor money."""
    numbers = (table.columns - table.time - date_columns(table)).holding(is_number)
    numbers = numbers.without(words.PAYMENT)
    labels = numbers.saying(words.NOT_A_MEASURE).where(lambda c: not c.unit(words.LOAD_UNITS))
    # A name that says tariff may be of the energy under it, or of its price or code.
    tariffs = numbers.saying("tarif")
    registers = tariffs.where(lambda column: column in loads(tariffs) or column.says(words.TARIFF))
    return numbers - labels - (tariffs - registers.without(r"\bper\b|indic|current|active tarif"))


def loads(columns: Columns) -> Columns:
    """Keep those that say electrical power or energy, or a unit of it."""
    named = columns.where(lambda c: c.says(words.LOAD, words.ELECTRIC) or c.unit(words.LOAD_UNITS))
    return named.without(NOT_ACTIVE, words.NOT_ELECTRIC)


def temperatures(columns: Columns) -> Columns:
    """Keep the best candidates for the air temperature."""
    air = columns.without(words.NOT_AIR)
    return air.best(words.TEMPERATURE) or air.where(lambda column: column.unit(("C", "F")))


def amounts(columns: Columns) -> Columns:
    """Keep those that hold numbers, with or without a currency."""
    return columns.holding(lambda cell: is_number(MONEY_IN_CELL.sub("", cell)))


def prices(columns: Columns) -> Columns:
    """Keep those that say price, or money per energy. A cost is a price times an amount."""
    money = columns.saying(words.MONEY).without(words.CONSUMED)
    named = columns.saying(words.PRICE).without("cost|kosten|amount|betrag")
    named += money.where(lambda column: words.price_unit_in(column.name))
    found = columns.where(lambda column: column in named or words.sure_price_unit(column.name))
    return found.without(r"(?<!per t )co ?2|carbon|\bgas\b")


def solar_terms(table: Table[SeriesHints]) -> list[Term]:
    """Find the solar power: the hint's columns, or what is generated, or else what is exported."""
    flows = measures(table).without(NO_FLOW, NOT_ACTIVE)
    exports = flows.saying(words.EXPORTED)
    if given := table.hints.column or (not exports and table.value_column):
        terms = _parse_terms(table, given)
    else:
        found = flows.without(words.CONSUMED, words.EXPORTED, words.NOT_ELECTRIC, "batter|grid")
        found = found.avoiding(r"forecast|progno|expect|theor|specific|kwp|\bdc\b")
        found = found.avoiding("daily|today|tages|lifetime")
        found = found.saying(words.GENERATED, r"\bac\b") or exports or found
        terms = [Term(1, table.only(loads(found) or found, "the solar power", hint="column"))]
    if len(terms) == 1 and terms[0].column in exports:
        problem = f"{terms[0].column!r} is what was fed in, which lacks what the site used itself"
        table.doubt(f"{problem}. To take it as the sun all the same, name its `column`.", "column")
    return terms


def load_terms(table: Table[SeriesHints]) -> list[Term]:
    """Find the columns that make up the load: the hint's, or else the file's only one."""
    found, other_commodity = measures(table), _other_commodity(table)
    if other_commodity and not table.hints.column:
        advice = f"To read them as load all the same, name their `column`: {listed(found)}."
        raise table.error(f"its rows are of {other_commodity!r}, not of electricity. {advice}")
    given = table.hints.column or table.value_column
    terms = _parse_terms(table, given) if given else [Term(1, _only_load(table, found))]
    used = [term.column for term in terms]
    for name in [*map(str, used), other_commodity]:
        if words.says(name, words.NOT_ELECTRIC):
            table.warn(f"{name!r} does not look like electricity.")
    if others := (found - used).without(NOT_ACTIVE, words.NOT_ELECTRIC):
        _warn_of_columns_left_out(table, terms, others)
    _warn_of_rows_left_out(table)
    return terms


def as_formula(terms: list[Term], form: str = "{}") -> str:
    """Write terms as the hint `column` takes them, with each column in a `form` such as "{!r}"."""
    signed = (f"{'-' if sign < 0 else '+'} {form.format(column)}" for sign, column in terms)
    return " ".join(signed).removeprefix("+ ")


def _parse_terms(table: Table, given: str) -> list[Term]:
    """Parse 'A + B - C'. Names may have signs of their own, so each split is tried."""
    text, by_name = given.strip(), {column.name: column for column in table.columns}
    if text in by_name or (not re.search(r"^-|[-+]\s*\S", text) and table.find(text)):
        return [Term(1, table.named(text, "column"))]
    signed = text if text.startswith(("+", "-")) else f"+{text}"
    cuts = [match.start() for match in re.finditer(r"[-+]|$", signed)][-_MOST_SIGNS:]

    @cache
    def terms_from(start: int, exact: bool) -> list[Term]:
        """Parse from the sign at `start` to the end, the longest name first. Empty on failure."""
        for stop in reversed([cut for cut in cuts if cut > start]):
            name = signed[start + 1 : stop].strip()
            column = by_name.get(name)
            # Loose matching ignores signs, so 'a + b' would be the column 'ab'.
            if not (column or exact or re.search(r"\s[-+]\s|^[-+]", name)):
                column = table.find(name)
            if column and (stop == len(signed) or terms_from(stop, exact)):
                return [Term(-1 if signed[start] == "-" else 1, column), *terms_from(stop, exact)]
        return []

    names = [text] if " + " not in text and table.find(text) else re.split(r"\s+[-+]\s+", text)
    unknown = next((name for name in names if not table.find(name)), text)
    return terms_from(0, True) or terms_from(0, False) or [Term(1, table.named(unknown, "column"))]


def _other_commodity(table: Table) -> str:
    """Find a label which says that every row is of gas, water or heat, or return ""."""
    for column in table.columns.saying(WHAT_IS_METERED):
        if column.sample and all(words.says(x, words.NOT_ELECTRIC) for x in set(column.sample)):
            return min(column.sample)
    return ""


def _only_load(table: Table, candidates: Columns) -> Column:
    """Find the one column of electrical load, or ask which to take."""
    electric = candidates.without(words.NOT_ELECTRIC)
    found = loads(electric)
    if not found.without(words.FED_IN):  # Then a column without a telling name may be the load.
        unclear = electric.without(NOT_ACTIVE, words.WEATHER)
        found = electric.where(lambda column: column in unclear or column in found) or electric
    if len(totals := found.without("tarif")) == 1 < len(found):  # A total beside its tariffs.
        parts = sum(_sizes(table, column) for column in found - totals)
        found = totals if np.allclose(_sizes(table, *totals), parts, 0.02, 0.002) else found
    if others := candidates - electric:
        table.note(f"Not electricity, by their names: {listed(others)}.")
    if len(found) > 1:  # Even if they are equal, as three phases may be.
        advice = "Name one with `column`, or add and subtract them, as in 'day + night - export'."
        raise table.error(f"several columns could be the load: {listed(found)}. {advice}")
    return table.only(found, "the electrical load", hint="column")


def _sizes(table: Table, column: Column) -> Array:
    """Read a column's absolute values, with 0 for what cannot be read."""
    return np.abs(np.nan_to_num(numbers_or_nan(table, column)))


def _are_siblings(*names: str) -> bool:
    """Whether names differ only in their tariff or phase."""
    stems = {tuple(re.sub(rf"{words.TARIFF}|\d+", " ", words.lowered(n)).split()) for n in names}
    return len(stems) == 1 and all(words.says(name, words.TARIFF) for name in names)


def _warn_of_columns_left_out(
    table: Table[SeriesHints], terms: list[Term], others: Columns
) -> None:
    """Warn of other columns that are registers of the same meter, by their names or their turns."""
    in_use = sum((_sizes(table, c) for sign, c in terms if sign > 0), np.zeros(len(table))) > 0
    siblings, exports = [], []
    for column in others:
        is_export = column.says(words.FED_IN) and not column.says(NO_FLOW)
        alike = [term for term in terms if _are_siblings(column.name, term.column.name)]
        may_take_turns = not in_use.all() and not is_export and len(others) <= _MOST_COMPARED
        if not (alike or may_take_turns or (is_export and not table.hints.column)):
            continue
        running = _sizes(table, column) > 0
        # A register counts while the others rest. Both may count in the step of a switch.
        takes_turns = may_take_turns and running.sum() > max(2, 4 * (running & in_use).sum())
        if running.any() and (alike or (takes_turns and terms[0].sign > 0)):
            siblings.append(Term(alike[0].sign if alike else 1, column))
        elif running.any() and is_export:
            exports.append(Term(-1, column))

    def advice(left_out: list[Term]) -> str:
        names, whole = listed(term.column for term in left_out), as_formula(terms + left_out)
        return f"{names}. To count it, set `column` to {whole!r}."

    if siblings:
        table.doubt(f"{_SIBLING_LEFT_OUT}: {advice(siblings)}", "column")
    if exports:
        table.warn(f"what is fed in is not subtracted: {advice(exports)}")


def _warn_of_rows_left_out(table: Table) -> None:
    """Warn if `where` keeps the rows of one tariff, and drops those of its sibling."""
    for column in table.columns.where(lambda column: column.name in table.filtered_out):
        kept = sorted(column.distinct)
        tariffs = [v for v in table.filtered_out[column.name] if words.says(v, words.TARIFF)]
        if siblings := [v for v in tariffs if any(_are_siblings(v, label) for label in kept)]:
            advice = f"To count it, give `where` the values {listed(kept + siblings)}."
            table.warn(f"{_SIBLING_LEFT_OUT}: {listed(siblings)}. {advice}")
