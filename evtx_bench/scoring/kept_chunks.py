"""Finished chunks of episodes on disk, so that an interrupted run can go on."""

import json
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

import baselines
from evtx_bench.report import owned_files
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.report.run_record import START_OVER
from evtx_bench.scoring.parallel import Workers
from evtx_gym import InputError

Row = dict[str, Any]

# A float32 network rounds differently on each processor. That moves most costs by about 1e-8, but
# now and then it flips a decision, such as which charger pauses, and one day moves much further.
_MOST_DAYS_WITHIN, _TOTAL_WITHIN, _NEGLIGIBLE_COST = 1e-5, 2e-3, 1e-6


class Chunk(NamedTuple):
    """Some episodes of one match, which are played side by side and kept in one JSON file."""

    name: str  # Of the file.
    labels: Row
    seeds: Sequence[int]
    position: float  # The share of the match's chunks that come before it.
    play: Callable[[], list[Row]]


def kept_chunks(
    folder: RunFolder, chunks: Sequence[Chunk], workers: Workers
) -> dict[str, list[Row]]:
    """Return the rows that an interrupted run kept and that can still be used, by chunk.

    The first kept chunk of each match is played again, since no hash of files can see the weights
    that a user's function loads.
    """
    folder.claim(chunk.name for chunk in chunks)
    kept = {chunk.name: rows for chunk in chunks if (rows := _read(folder, chunk))}
    whole = (chunk for chunk in chunks if chunk.name in kept)
    by_match = [list(group) for _, group in groupby(whole, lambda chunk: chunk.labels)]
    probes = {tuple(chunk.name for chunk in group): group[0].play for group in by_match}
    usable: dict[str, list[Row]] = {}
    for names, rows in workers.run(probes, "Checking kept episodes"):
        if change := _change_in_play(kept[names[0]], rows):
            agent, scenario = rows[0]["agent"], rows[0]["scenario"]
            message = f"{agent} no longer plays {scenario} as it did: {change}."
            if agent not in baselines.NAMES:
                raise InputError(
                    f"{message} Either it or what it loads has changed, or it acts at random, and "
                    f"two agents must not share a name. Put the earlier one back, or {START_OVER}."
                )
            # A baseline cannot have been swapped, but a library that it uses can.
            warnings.warn(f"{message} Its episodes are played again.", stacklevel=2)
            owned_files.remove(folder.path, reversed(names))  # So that a kill leaves the first.
        else:
            usable |= {name: kept[name] for name in names}
    return usable


def _read(folder: RunFolder, chunk: Chunk) -> list[Row]:
    """Return a chunk's kept rows. There are none if it was not finished, or is damaged."""
    with suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
        rows = json.loads((folder.path / chunk.name).read_bytes())
        if all(
            (chunk.labels | {"seed": seed}).items() <= row.items()
            and isinstance(row.get("cost"), float)
            for seed, row in zip(chunk.seeds, rows, strict=True)
        ):
            return rows
    return []


def _change_in_play(kept: Sequence[Row], replayed: Sequence[Row]) -> str | None:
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
