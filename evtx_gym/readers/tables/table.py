"""A file as named columns of text, with a record of how it was read."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress, islice

import numpy as np

from evtx_gym.readers.hints import FileHints, hint
from evtx_gym.readers.spelling.cells import is_blank, is_number
from evtx_gym.readers.spelling.headers import words
from evtx_gym.support.errors import InputError, suggestion


@dataclass
class Table:
    """Each column is one string of NUL-separated cells: a tenth of the memory of a list."""

    source: str
    hints: FileHints
    columns: dict[str, str]
    row_numbers: np.ndarray
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    preamble: list[list[str]] = field(default_factory=list)  # The rows above the header.
    top_preamble: list[list[str]] = field(default_factory=list)  # Of a file's first table.
    value_column: str | None = None  # Where the file's form says which columns hold the series.
    filtered_out: dict[str, list[str]] = field(default_factory=dict)  # By column, from `where`.
    yearless: bool = False  # Whether its dates were given a year that only holds the place.
    stacked: str = ""  # Describes the file's tables, if it has several.

    def __len__(self) -> int:
        return len(self.row_numbers)

    def cells(self, name: str) -> list[str]:
        """A column's cells, trimmed, with full-width digits and odd spaces made plain."""
        text = unicodedata.normalize("NFKC", self.columns[name]).replace("\u2212", "-")
        return list(map(str.strip, text.split("\0")))

    def sample(self, name: str) -> list[str]:
        """The first few hundred cells that are not blank."""
        cells = (match[0].strip() for match in re.finditer("[^\0]+", self.columns[name]))
        return list(islice((cell for cell in cells if not is_blank(cell)), 200))

    def holds(self, name: str, kind: Callable[[str], bool]) -> bool:
        """Whether at least half of a column's sample is of a kind."""
        sample = self.sample(name)
        return bool(sample) and 2 * sum(map(kind, sample)) >= len(sample)

    def numeric_columns(self) -> list[str]:
        return [name for name in self.columns if self.holds(name, is_number)]

    def error(self, message: str, position: int | None = None) -> InputError:
        """An error that names the file, and the row at a position of the table."""
        row = "" if position is None else f", row {self.row_numbers[position]}"
        return InputError(f"{self.source}{row}: {message}")

    def named(self, given: str, hint_name: str) -> str:
        """The column that a hint names, whatever its letter case and punctuation."""
        if (name := self.find(given)) is None:
            advice = suggestion(given, self.columns)
            raise self.error(f"{hint(hint_name)} names no column: {given!r}. {advice}")
        return name

    def find(self, given: str) -> str | None:
        if given in self.columns:
            return given
        matches = [name for name in self.columns if _squashed(name) == _squashed(given)]
        # The unit and remarks in brackets may be left out.
        stems = {name: re.split(r"[(\[]|[ _][kM]?Wh?$", name)[0] for name in self.columns}
        matches = matches or [n for n in stems if _squashed(stems[n]) == _squashed(given) != ""]
        return matches[0] if len(matches) == 1 else None

    def only(self, candidates: Sequence[str], what: str, hint_name: str) -> str:
        """The one candidate for a role, or an error that asks for the hint."""
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            problem = f"several columns could be {what}: {listed(candidates)}"
        else:
            problem = f"found no column for {what} among {listed(self.columns)}"
            if empty := [name for name in self.columns if not self.sample(name)]:
                problem += f" (empty: {listed(empty)})"
        raise self.error(f"{problem}. Name it with {hint(hint_name)}.")

    def warnings(self) -> str:
        """The warnings so far, to end a refusal that they may explain."""
        return "".join(f" {note}" for note in self.notes if note.startswith("Warning"))

    def count_dropped(self, reason: str, rows: int) -> None:
        if rows:
            self.dropped[reason] = self.dropped.get(reason, 0) + int(rows)

    def usable(self, faults: dict[str, np.ndarray]) -> np.ndarray:
        """A mask of the rows without a fault. The others count under their first fault."""
        keep = np.ones(len(next(iter(faults.values()))), dtype=bool)
        for reason, faulty in faults.items():
            self.count_dropped(reason, (keep & faulty).sum())
            keep &= ~faulty
        if not keep.any():
            counts = ", ".join(f"{reason}: {rows}" for reason, rows in self.dropped.items())
            raise self.error(f"no row is usable ({counts}).")
        return keep

    def require_readable(self, name: str, values: np.ndarray, what: str, advice: str) -> None:
        """Refuse a column in which most of the cells that say something could not be read."""
        failed = np.flatnonzero(np.isnan(values)).tolist()
        if 2 * len(failed) > len(values):
            cells = self.cells(name)
            unread = [position for position in failed if not is_blank(cells[position])]
            if len(unread) > len(values) - len(failed):
                cell = cells[unread[0]][:60]
                raise self.error(f"{cell!r} in {name!r} is not {what}. {advice}", unread[0])

    def keep_rows(self, keep: np.ndarray) -> None:
        flags = keep.tolist()
        for name, text in self.columns.items():
            self.columns[name] = "\0".join(compress(text.split("\0"), flags))
        self.row_numbers = self.row_numbers[keep]


def listed(names: Iterable[str], most: int = 40) -> str:
    """Names in quotes, for a message."""
    shown = [repr(name[:60]) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def _squashed(name: str) -> str:
    return words(name).replace(" ", "")
