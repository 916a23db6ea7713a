"""The one error that bad input raises, and the checks and messages that many places share."""

import difflib
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from numbers import Real

# The modules that each optional extra of the package brings.
_EXTRAS = {
    "fit": ("sklearn",),
    "rl": ("stable_baselines3", "torch"),
    "dask": ("distributed",),
    "pettingzoo": ("pettingzoo",),
    "parquet": ("pyarrow",),
}


class InputError(ValueError):
    """Bad input. The message names the file, field or row, and says what to do."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid choice and lists them all."""
    valid = list(choices)
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(valid)}."


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Refuse an option that is none of its choices, and suggest the nearest."""
    if value not in choices:
        advice = suggestion(str(value), map(str, choices))
        raise InputError(f"{name} cannot be {value!r}. {advice}")


def checked_number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float, if it is a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def has_extra(extra: str) -> bool:
    """Whether an extra's packages are installed."""
    return all(find_spec(module) for module in _EXTRAS[extra])


def require_extra(extra: str, purpose: str) -> None:
    """Raise an error with the install command unless the extra is installed."""
    if not has_extra(extra):
        raise InputError(
            f'{purpose} needs the `{extra}` extra. Run: pip install "evtx-gym[{extra}]"\n'
            f'Or, in a checkout: pip install ".[{extra}]"'
        )
