"""A file as named columns of text, with a record of how it was read."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, filterfalse, islice
from typing import Generic

import numpy as np
import pandas as pd

from evtx_gym.readers.formats import Row
from evtx_gym.readers.hints import HintsT, with_flags
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_blank
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, suggestion

CellTest = Callable[[str], object]


class Column:
    """A name and its cells.

    The cells are kept as one string, `text`, with NUL between them. That takes a tenth of the
    memory of a list, and lets one regular expression run over the whole column.
    """

    def __init__(self, name: str, text: str) -> None:
        self.name, self.text = name, text
        self._holds: dict[CellTest, bool] = {}

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> "Column":
        """Make a column, with full-width digits, odd spaces and minus signs made plain."""
        return cls(name, unicodedata.normalize("NFKC", "\0".join(cells)).replace("\u2212", "-"))

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return repr(self.name)

    def says(self, *patterns: str) -> bool:
        """Whether its name has a word of any of these vocabularies."""
        return words.says(self.name, *patterns)

    def unit(self, units: Container[str]) -> str | None:
        """Which of these units its name mentions, if any."""
        return words.unit_in(self.name, units)

    def cells(self) -> list[str]:
        return self.text.split("\0")

    @cached_property
    def sample(self) -> list[str]:
        """The first 200 cells that are not blank."""
        cells = (match[0] for match in re.finditer("[^\0]+", self.text))
        return list(islice(filterfalse(is_blank, cells), 200))

    def holds(self, test: CellTest) -> bool:
        """Whether at least half of the sample passes a test, such as `is_number`."""
        if test not in self._holds:
            self._holds[test] = 2 * len([*filter(test, self.sample)]) >= len(self.sample) > 0
        return self._holds[test]

    @cached_property
    def coded(self) -> tuple[Array, Array]:
        """The column factorized: each row's index into the distinct cells, and those cells."""
        # Many columns repeat one cell, which is far quicker to check than to factorize.
        first, rows = self.text[:100].partition("\0")[0] + "\0", self.text.count("\0") + 1
        if len(self.text) + 1 == rows * len(first) and f"{self.text}\0" == first * rows:
            return np.zeros(rows, dtype=np.int8), np.array([first[:-1]], dtype=object)
        return pd.factorize(np.array(self.cells(), dtype=object))

    @property
    def distinct(self) -> Array:
        return self.coded[1]

    def map(self, function: CellTest, dtype: type | None = None) -> Array:
        """Apply a function to each row's cell. It is called once for each distinct cell."""
        return np.array([function(cell) for cell in self.distinct], dtype=dtype)[self.coded[0]]


class Columns(list[Column]):
    """Candidates for a role. Each method narrows them down, by their names or their cells."""

    def __sub__(self, others: Container[Column]) -> "Columns":
        return self.where(lambda column: column not in others)

    def where(self, test: Callable[[Column], object]) -> "Columns":
        return Columns(filter(test, self))

    def holding(self, *tests: CellTest) -> "Columns":
        """Keep those whose cells mostly pass any of the tests."""
        return self.where(lambda column: any(map(column.holds, tests)))

    def saying(self, *patterns: str) -> "Columns":
        """Keep those whose name has a word of any of the vocabularies."""
        return self.where(lambda column: column.says(*patterns))

    def without(self, *patterns: str) -> "Columns":
        """Drop those whose name has a word of any of the vocabularies."""
        return self - self.saying(*patterns)

    def avoiding(self, *patterns: str) -> "Columns":
        """Drop those that say each vocabulary in turn, unless that would leave none."""
        return (self.without(patterns[0]) or self).avoiding(*patterns[1:]) if patterns else self

    def best(self, role: words.Role) -> "Columns":
        """Keep those that say the surest of a role's vocabularies that any of them says."""
        return next(filter(None, map(self.saying, role)), Columns())


@dataclass
class Table(Generic[HintsT]):
    """The columns of a file, the user's hints, and the notes that reading them has produced.

    Messages name a hint in backticks, and `error`, `note` and `warn` add its command-line flag.
    """

    source: str  # The file's name, for messages.
    hints: HintsT
    notes: list[str]
    separator: str | None  # None unless the file is CSV.
    value_column: str | None  # Where the file's form says which columns hold the series.
    preamble: list[Row]  # The rows above the header, and the format's metadata.
    top_preamble: list[Row] = field(default_factory=list)  # Of the first table, if this is another.
    stacked: str = ""  # Describes the file's tables, if it has several.
    columns: Columns = field(default_factory=Columns)
    row_numbers: Array = field(default_factory=lambda: np.empty(0))  # In the file, from 1.
    dropped: dict[str, int] = field(default_factory=dict)  # Rows, by reason.
    filtered_out: dict[str, list[str]] = field(default_factory=dict)  # By column, from `where`.
    time: list[Column] = field(default_factory=list)  # A series' date and time, once found.
    zone: str | None = None  # As the hint `timezone` takes it, once the times prove to be exact.
    partial_days: bool = False  # Whether a series keeps the rest of a day with a long gap.
    yearless: bool = False  # Whether its dates were given a year that only holds the place.

    def __len__(self) -> int:
        return len(self.row_numbers)

    def error(self, message: str, position: int | None = None) -> InputError:
        """Make an error that names the file, and the row at a position of the table."""
        row = "" if position is None else f", row {self.row_numbers[position]}"
        return InputError(f"{self.source}{row}: {with_flags(message)}")

    def note(self, message: str) -> None:
        """Record a step of the reading for the user."""
        if (line := with_flags(message)) not in self.notes:
            self.notes.append(line)

    def warn(self, message: str) -> None:
        self.note(f"Warning: {message}")

    def doubt(self, message: str, hint: str) -> None:
        """Refuse what looks wrong. If the user has given the hint that says so, only warn."""
        if getattr(self.hints, hint) is None:
            raise self.error(message)
        self.warn(message)

    @contextmanager
    def asking_for_all(self, *trials: Callable[["Table"], object]) -> Iterator[None]:
        """If the block refuses the file, add what these trial readings still need.

        A user can then give all missing hints at once. A trial's refusal is added only if it names
        a hint that none before it did.
        """
        try:
            yield
        except InputError as error:
            message = str(error)
            for trial in trials:
                try:
                    trial(self.silent())
                except InputError as other:
                    if any(hint not in message for hint in re.findall(r"`\w+` \(--", str(other))):
                        message += f"\n{other}"
            raise InputError(message) from None

    def silent(self) -> "Table[HintsT]":
        """A view of the table whose notes are thrown away, for a trial reading."""
        return replace(self, notes=[])

    def find(self, given: str) -> Column | None:
        """Find the one column that a user's text names, by the strictest comparison that any fits.

        Letter case and punctuation do not matter, and units and remarks may be left out.
        """
        found = (
            self.columns.where(lambda column: column.name == given)
            or self.columns.where(lambda c: re.sub(r" ?[(\[][^(\[]*[)\]]$", "", c.name) == given)
            or self.columns.where(lambda c: words.squashed(c.name) == words.squashed(given))
            or self.columns.where(lambda column: words.answers_to(column.name, given))
        )
        return found[0] if len(found) == 1 else None

    def named(self, given: str, hint: str) -> Column:
        """Find the column that the text of a hint names, or refuse."""
        if (column := self.find(given)) is None:
            advice = suggestion(given, map(str, self.columns))
            raise self.error(f"`{hint}` names no column: {given!r}. {advice}")
        return column

    def choose(self, candidates: list[Column], what: str, hint: str) -> Column:
        """Take the column that a hint names, or the file's form, or else the only candidate."""
        given = getattr(self.hints, hint) or (hint == "column" and self.value_column)
        return self.named(given, hint) if given else self.only(candidates, what, hint)

    def only(self, candidates: list[Column], what: str, hint: str) -> Column:
        """Take the only candidate for `what`, such as "the price", or ask for the hint."""
        # Columns with the same cells are one candidate, unless their names give them other units.
        if len({(column.text, column.unit(words.LOAD_UNITS)) for column in candidates}) == 1:
            return candidates[0]
        problem = f"several columns could be {what}: {listed(candidates)}"
        if not candidates:
            problem = f"found no column for {what} among {listed(self.columns)}"
            if empty := self.columns.where(lambda column: not column.sample):
                problem += f" (empty: {listed(empty)})"
        raise self.error(f"{problem}. Name it with `{hint}`.")

    def put(self, name: str, cells: Iterable[str], *replaced: Column) -> Column:
        """Add a column, in the place of those that it was made from."""
        index = min(map(self.columns.index, replaced), default=len(self.columns))
        self.columns -= replaced
        self.columns.insert(index, column := Column.of(name, cells))
        return column

    def keep_rows(self, keep: Array) -> None:
        """Cut every column down to the rows of a mask."""
        flags = keep.tolist()
        self.row_numbers = self.row_numbers[keep]
        self.columns = Columns(Column.of(c.name, compress(c.cells(), flags)) for c in self.columns)

    def count_dropped(self, reason: str, rows: int) -> None:
        if rows:
            self.dropped[reason] = self.dropped.get(reason, 0) + int(rows)

    def usable(self, faults: dict[str, Array]) -> Array:
        """Return a mask of the rows without a fault. The others are counted by their first one."""
        keep = np.ones(len(self), dtype=bool)
        for reason, faulty in faults.items():
            self.count_dropped(reason, (keep & faulty).sum())
            keep &= ~faulty
        if not keep.any():
            counts = ", ".join(f"{reason}: {rows}" for reason, rows in self.dropped.items())
            raise self.error(f"no row is usable ({counts}).")
        return keep

    def require_readable(self, column: Column, values: Array, what: str, advice: str) -> None:
        """Refuse a column if most of its cells that are not blank have NaN among the `values`."""
        if 2 * (failed := np.isnan(values)).sum() > len(values):
            unread = np.flatnonzero(failed & ~column.map(is_blank))
            if len(unread) > (~failed).sum():
                cell = column.cells()[unread[0]][:60]
                raise self.error(f"{cell!r} in {column!r} is not {what}. {advice}", unread[0])


def listed(names: Iterable[object], most: int = 40) -> str:
    """Quote names for a message. They stay whole, so that a hint can repeat them."""
    shown = [repr(str(name)[:500]) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")
