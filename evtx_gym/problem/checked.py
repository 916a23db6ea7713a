"""Frozen dataclasses that check their own fields, since compiled code trusts every value.

A field states what it takes in its annotation: `Annotated[float, Within(0, 1)]`,
`Annotated[Values, Within(0, 1, per="ev")]`, or a plain class such as `Meter | None`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from inspect import signature
from types import NoneType
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from evtx_gym.support.arrays import checked_array
from evtx_gym.support.errors import InputError, checked_number

Values = Any  # One number or a list of them when given, and a read-only array once checked.


class Within(NamedTuple):
    """A field that holds a number from `low` to `high`, or with `per` an array of such numbers.

    Attributes:
        per: What it has one value for, such as "ev" or "step". One number may stand for all.
        dtype: How the array is stored.
        also: NaN or infinity, if that is allowed in the array too.
    """

    low: float
    high: float
    per: str = ""
    dtype: type = np.float64
    also: float | None = None


@dataclass(frozen=True, eq=False, init=False)
class Checked:
    """The base of a frozen dataclass whose fields are checked against their annotations."""

    def __post_init__(self) -> None:
        self._check_fields({})

    def _check_fields(self, shapes: Mapping[str, Any]) -> None:
        """Refuse the first bad field, and store the others as floats and read-only arrays.

        Args:
            shapes: The length or shape behind each `Within.per`. Other arrays may have any.
        """
        for name, (rule, is_optional) in _rules(type(self)).items():  # type: ignore[arg-type]
            value, label = getattr(self, name), self._label(name)
            if value is None and is_optional:
                continue
            if isinstance(rule, Within):
                low, high, per, dtype, also = rule
                if per:
                    value = checked_array(label, value, shapes.get(per), low, high, dtype, also)
                self._set(name, value if per else checked_number(label, value, low, high))
            elif not isinstance(value, rule):
                kinds = get_args(rule) or [rule]
                wanted = (_IN_WORDS.get(kind, f"{kind.__name__}(...)") for kind in kinds)
                raise InputError(f"{label} must be {' or '.join(wanted)}, not {value!r}.")

    def _label(self, name: str) -> str:
        """What messages call a field."""
        return name

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)  # The only way into a frozen dataclass.


_IN_WORDS = {str: "text", bool: "true or false", NoneType: "None"}


@cache
def _rules(kind: type) -> dict[str, tuple[Any, bool]]:
    """For each argument of a dataclass and of its bases, its rule and whether it may be None."""
    return {
        field.name: (getattr(field.type, "__metadata__", [field.type])[0], field.default is None)
        for base in reversed(kind.__mro__)
        if is_dataclass(base)
        for field in fields(base)
        if field.init
    }


class CheckedArrays(Checked):
    """A checked dataclass that holds arrays, and still compares, hashes and copies by value."""

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in signature(type(self)).parameters)

    def _comparable(self) -> Iterator[Any]:
        """Its arguments, with arrays as bytes in which all zeros are alike, as are all NaN."""
        for value in self._arguments():
            yield np.fmin(value + 0.0, np.inf).tobytes() if isinstance(value, np.ndarray) else value

    def __eq__(self, other: Any) -> bool:
        return type(self) is type(other) and [*self._comparable()] == [*other._comparable()]

    def __hash__(self) -> int:
        return hash(tuple(self._comparable()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies go through the constructor, so that their arrays are read-only too.
        return type(self), self._arguments()


class EpisodePart(CheckedArrays):
    """An optional part of an episode, which is made before the episode's sizes are known."""

    def _label(self, name: str) -> str:
        return f"{type(self).__name__.lower()}.{name}"

    def spread(self, **shapes: Any) -> Self:
        """A copy whose arrays have these lengths or shapes, as in `spread(ev=35)`."""
        copy = replace(self)
        copy._check_fields(shapes)
        return copy
