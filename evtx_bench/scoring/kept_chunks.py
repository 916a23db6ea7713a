"""Finished chunks of episodes on disk, so that an interrupted run can go on."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from evtx_gym.support.files import write_atomically

Row = dict[str, Any]

UNFINISHED = "unfinished/"
# Another machine or release may round differently.
_TOLERANCE = 1e-6


class KeptChunks:
    """A file for each chunk. `claim` is told of the files' names before any is read or written."""

    def __init__(self, folder: Path, claim: Callable[[Iterable[str]], None]) -> None:
        self._folder, self._claim = folder, claim
        self.names: list[str] = []

    def load(self, expected: Mapping[int, Sequence[Row]]) -> dict[int, list[Row]]:
        """The chunks that are whole, and whose rows have the labels and seeds that are expected."""
        self.names = [_name(number) for number in expected]
        self._claim(self.names)
        chunks = {}
        for number, labels in expected.items():
            try:
                rows = json.loads((self._folder / _name(number)).read_bytes())
                pairs = zip(labels, rows, strict=True)
                if all(a.items() <= b.items() and b.keys() == rows[0].keys() for a, b in pairs):
                    chunks[number] = rows
            except (FileNotFoundError, ValueError, TypeError, AttributeError):
                continue  # Not finished, or damaged: it is played again.
        return chunks

    def save(self, number: int, rows: list[Row]) -> None:
        """Keep a chunk."""
        write_atomically(self._folder / _name(number), json.dumps(rows))

    def drop(self, number: int) -> None:
        """Forget a chunk."""
        (self._folder / _name(number)).unlink(missing_ok=True)


def difference(kept: Sequence[Row], replayed: Sequence[Row]) -> str | None:
    """The first disagreement, in words, among the columns that both have."""
    for old, new in zip(kept, json.loads(json.dumps(replayed)), strict=True):
        for column in old:
            if column in new and not _agree(old[column], new[column]):
                return f"seed {old['seed']} had {column} {old[column]} and now has {new[column]}"
    return None


def _agree(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_agree(old[key], new[key]) for key in old.keys() & new.keys())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    if isinstance(old, int | float) and isinstance(new, int | float):
        both_missing = math.isnan(old) and math.isnan(new)
        return both_missing or math.isclose(old, new, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)
    return bool(old == new)


def _name(number: int) -> str:
    return f"{UNFINISHED}{number}.json"
