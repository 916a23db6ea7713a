"""What the immutable dataclasses that hold arrays do with their fields."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, init=False)
class Frozen:
    """Equal by value. It keeps each argument of its constructor as an attribute of that name."""

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in signature(type(self)).parameters)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Frozen)
            and type(self) is type(other)
            and all(map(_same, self._values(), other._values()))
        )

    def __hash__(self) -> int:
        # Adding 0 turns -0.0, which is equal to 0.0, into it.
        return hash(
            tuple((v + 0).tobytes() if isinstance(v, np.ndarray) else v for v in self._values())
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies go through the constructor, so that their arrays are read-only too.
        return type(self), self._values()


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return type(one) is type(other) and one == other
