"""The one error that bad input raises, and helpers for its messages."""

import difflib
from collections.abc import Iterable
from numbers import Real


class InputError(ValueError):
    """Bad input. The message names the file, field or row, and says what to do."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid choice and lists them all."""
    valid = list(choices)
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(valid)}."


def checked_number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float, if it is a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)
