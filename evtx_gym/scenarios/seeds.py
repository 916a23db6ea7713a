"""The ranges of episode seeds, which keep training apart from benchmarks."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evtx_gym.support.errors import InputError, suggestion

FIRST_TRAINING_SEED = 2**32
# Drawn seeds have bit 32 set and these do not, so no reset ever plays them by chance.
FIRST_VALIDATION_SEED = 2**33
FIRST_FORECAST_SEED = 2**34

_SCATTER = 7919
# Vector envs and Minari pass their own options on to a single env.
_RESET_OPTIONS = ("day", "reset_mask", "minari_autoseed")


def draw_seeds(generator: np.random.BitGenerator, count: int) -> NDArray[np.uint64]:
    """Training seeds, from the raw bits: NumPy keeps only those the same in every version."""
    return (generator.random_raw(count) >> np.uint64(1)) | np.uint64(FIRST_TRAINING_SEED)


def scattered_seeds(first: int, count: int) -> range:
    """Seeds a large prime apart, since consecutive ones pick consecutive recorded days."""
    return range(first, first + _SCATTER * count, _SCATTER)


def validation_seeds(numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    """The seeds of the validation episodes with these numbers, counted from 0."""
    return (FIRST_VALIDATION_SEED + _SCATTER * numbers).astype(np.uint64)


def mixed_seeds(seed: object, count: int) -> list[int]:
    """A seed for each of many envs. Two seeds, however near, share none."""
    return np.random.SeedSequence(int(seed_array([seed])[0])).generate_state(count, "u8").tolist()


def checked_split(split: str | None, choices: Sequence[str | None] = (None, "train")) -> str | None:
    """The split, if it is one of the choices."""
    if split not in choices:
        advice = suggestion(str(split), map(str, choices))
        raise InputError(f"split cannot be {split!r}. {advice}")
    return split


def day_asked(options: Mapping[str, Any] | None) -> Any:
    """The `day` in the options of a reset, or None. It warns of options that do nothing."""
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise InputError(
            f"options must be a dict such as {{'day': '2024-03-01'}}, not {options!r}."
        )
    for name in options:
        if name not in _RESET_OPTIONS:
            warnings.warn(
                f"reset() ignores the option {name!r}. It takes 'day', and on a vector env "
                "'reset_mask'. Choose an episode with reset(seed=...), and all else in gym.make.",
                stacklevel=3,
            )
    return options.get("day")


def seed_array(seeds: Iterable[object]) -> NDArray[np.uint64]:
    """The seeds as an array, if all are valid."""
    listed = list(seeds)
    for seed in listed:
        if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64:
            raise InputError(f"A seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return np.array([int(seed) for seed in listed], np.uint64)  # type: ignore[call-overload]


class SeedStreams:
    """For each of many envs, the seeds that a single env would draw from its `np_random`."""

    _BLOCK = 32  # Drawn ahead, so that a reset rarely calls into each env's generator.

    def __init__(self, envs: int) -> None:
        self._generators: list[np.random.PCG64 | None] = [None] * envs
        self._ahead = np.zeros((envs, self._BLOCK), np.uint64)
        self._used = np.full(envs, self._BLOCK)

    def seed(self, rows: NDArray[np.int64], seeds: NDArray[np.uint64]) -> None:
        """Restart the rows' streams, as `Env.reset(seed=...)` restarts `np_random`."""
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            self._generators[row] = np.random.PCG64(seed)
        self._refill(rows)

    def draw(self, rows: NDArray[np.int64]) -> NDArray[np.uint64]:
        """The next seed of each row."""
        self._refill(rows[self._used[rows] == self._BLOCK])
        seeds = self._ahead[rows, self._used[rows]]
        self._used[rows] += 1
        return seeds

    def _refill(self, rows: NDArray[np.int64]) -> None:
        for row in rows.tolist():
            generator = self._generators[row] = self._generators[row] or np.random.PCG64()
            self._ahead[row] = draw_seeds(generator, self._BLOCK)
        self._used[rows] = 0
