"""The ranges of episode seeds, which keep training apart from benchmarks."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from evtx_gym.support.errors import InputError

FIRST_TRAINING_SEED = 2**32
# Drawn seeds have bit 32 set and these do not, so no reset ever plays them by chance.
FIRST_VALIDATION_SEED = 2**33
FIRST_FORECAST_SEED = 2**34


def draw_seeds(generator: np.random.BitGenerator, count: int) -> NDArray[np.uint64]:
    """Training seeds, from the raw bits: NumPy keeps only those the same in every version."""
    return (generator.random_raw(count) >> np.uint64(1)) | np.uint64(FIRST_TRAINING_SEED)


def scattered_seeds(first: int, count: int) -> range:
    """Seeds a large prime apart, since consecutive ones pick consecutive recorded days."""
    return range(first, first + 7919 * count, 7919)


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
