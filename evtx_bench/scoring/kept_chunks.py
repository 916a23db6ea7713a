"""Finished chunks of episodes on disk, so that an interrupted run can go on."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evtx_gym.support.files import write_atomically

Row = dict[str, Any]

UNFINISHED = "unfinished/"
# A float32 network rounds differently on each processor. That moves most costs by about 1e-8, but
# now and then it flips a decision, such as which charger pauses, and one day moves much further.
_MOST_DAYS_WITHIN, _TOTAL_WITHIN, _NEGLIGIBLE_COST = 1e-5, 2e-3, 1e-6


class KeptChunks:
    """One JSON file of rows for each chunk of episodes.

    Args:
        folder: The run's folder.
        claim: Is told the files' names before any of them is read or written.
    """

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
                if all(
                    label.items() <= row.items() and isinstance(row.get("cost"), float)
                    for label, row in pairs
                ):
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


def change_in_play(kept: Sequence[Row], replayed: Sequence[Row]) -> str | None:
    """Compare a chunk's costs with those of playing it again.

    Returns the largest change in words, or None if rounding explains all of the changes.
    """
    old, new = (np.array([row["cost"] for row in rows], float) for rows in (kept, replayed))
    moved = np.maximum(abs(new - old) - _NEGLIGIBLE_COST, 0.0)
    most_stayed = np.mean(moved <= _MOST_DAYS_WITHIN * abs(old)) >= 0.5
    if most_stayed and moved.sum() <= _TOTAL_WITHIN * abs(old).sum():
        return None
    worst = int(moved.argmax())
    return f"seed {kept[worst]['seed']} had cost {old[worst]} and now has {new[worst]}"


def _name(number: int) -> str:
    return f"{UNFINISHED}{number}.json"
