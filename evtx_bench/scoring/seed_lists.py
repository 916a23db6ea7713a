"""The episodes that a user asks for: benchmark seeds, or recorded dates."""

from collections.abc import Iterable, Sequence
from datetime import date
from itertools import chain, islice

from evtx_gym import InputError, Scenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED, seed_array, validation_seeds
from evtx_gym.support.errors import check_choice

MAX_SEEDS = 100_000


def benchmark_seeds(seeds: Iterable[int]) -> list[int]:
    """The seeds, once each, if all may be used for a benchmark."""
    if not isinstance(seeds, Iterable):
        raise InputError(f"seeds must be a list or a range, such as range(30), not {seeds!r}.")
    listed = list(islice(seeds, MAX_SEEDS + 1))
    if not 0 < len(listed) <= MAX_SEEDS:
        raise InputError(f"Give from 1 to {MAX_SEEDS:,} seeds, such as 0:30.")
    unique = list(dict.fromkeys(seed_array(listed).tolist()))
    if max(unique) >= FIRST_TRAINING_SEED:
        raise InputError(f"Seed {max(unique)} names a training episode. Use seeds below 2**32.")
    return unique


def episode_seeds(seeds: Sequence[int], split: str | None) -> list[int]:
    """The episodes that seeds name: the benchmark's, or with "validation" that split's."""
    check_choice("split", split, (None, "validation"))
    if split is None:
        return list(seeds)
    return validation_seeds(seed_array(seeds)).tolist()


def parse_seeds(text: str) -> list[int]:
    """Seeds written as `0:30` (the end is left out), `3,7` or `5`."""
    ranges = []
    for part in text.split(","):
        start, colon, stop = part.partition(":")
        try:
            ranges.append(range(int(start), int(stop) if colon else int(start) + 1))
        except ValueError:
            raise InputError(f"Seeds cannot be {text!r}. Write 0:30, 3,7 or 5.") from None
        if not ranges[-1]:
            raise InputError(f"The seeds {part} are an empty range: the end is left out.")
    return benchmark_seeds(chain(*ranges))


def seeds_on(scenario: Scenario, days: str) -> list[int]:
    """The seeds of a list of dates and ranges. A range may skip days that have no episode."""
    calendar = getattr(scenario, "calendar", None)
    dates = calendar.days.astype("datetime64[D]").tolist() if calendar else []
    seeds: list[int] = []
    for first, last in map(date_range, days.split(",")):
        inside = [day for day in dates if first <= day <= last]
        # Without any, the scenario says which dates it has.
        seeds += map(scenario.seed_of, inside or [last if first == date.min else first])
    return list(dict.fromkeys(seeds))


def date_range(text: str) -> tuple[date, date]:
    """The first and last day of `FROM:TO`, or of one date. An end that is left out is open."""
    start, colon, stop = (part.strip() for part in text.partition(":"))
    try:
        first = date.fromisoformat(start) if start or not colon else date.min
        last = date.fromisoformat(stop) if stop else date.max if colon else first
    except ValueError:
        raise InputError(
            f"--days cannot be {text!r}. Write dates as 2024-03-01, and a range as "
            "2024-03-01:2024-03-31, which includes both."
        ) from None
    if last < first:
        raise InputError(f"--days {text} ends before it starts. Write the earlier date first.")
    return first, last
