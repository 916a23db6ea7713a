"""`--vary`: every combination of some values for some fields of a scenario.

Each combination is an *option*. Its scenario is named after its values, so scoring, statistics and
resuming treat it like any other scenario.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from ruamel.yaml import YAML, YAMLError

from evtx_gym import InputError, Scenario
from evtx_gym.scenarios.loading import with_fields

Vary = Mapping[str, Iterable[Any]]  # Each field's dotted path, and the values to try.

MOST_OPTIONS = 100
_SEEDS_COMPARED = range(100)  # Whose dates show whether two options play the same days.


class Option(NamedTuple):
    """One combination of values.

    Attributes:
        values: Each varied field's value as the CSV files show it: a number, or else text.
        scenario: The scenario with these values.
        base: The name of the scenario that was varied.
    """

    values: dict[str, Any]
    scenario: Scenario
    base: str


def parse_vary(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Read `--vary` options, such as "transformer.rated_kw=63,100". Values are YAML."""
    vary = {}
    for text in texts:
        field, _, values = (part.strip() for part in text.partition("="))
        if field in vary:
            raise InputError(f"--vary names {field} twice. Give all its values at once.")
        try:
            vary[field] = YAML(typ="safe").load(f"[{values}]")
        except (YAMLError, ValueError):
            raise InputError(f"--vary takes FIELD=VALUE,VALUE, and not {text!r}.") from None
    return vary


def options_of(scenario: Scenario, vary: Vary) -> list[Option]:
    """Build and check every combination. The last field changes fastest.

    With nothing to vary, the scenario itself is the only option.
    """
    if not vary:
        return [Option({}, scenario, scenario.name)]
    choices = {field: _checked_values(field, values) for field, values in vary.items()}
    if (count := math.prod(map(len, choices.values()))) > MOST_OPTIONS:
        raise InputError(f"That is {count:,} combinations, and {MOST_OPTIONS} is the most.")
    options = []
    for combination in product(*choices.values()):
        values = dict(zip(choices, combination, strict=True))
        name = f"{scenario.name} with " + ", ".join(f"{key}={values[key]}" for key in values)
        cells = {field: _as_cell(value) for field, value in values.items()}
        options.append(Option(cells, with_fields(scenario, values, name), scenario.name))
    if len({tuple(map(option.scenario.day, _SEEDS_COMPARED)) for option in options}) > 1:
        raise InputError(
            f"These values of {', '.join(vary)} give {scenario.name} different recorded days, so "
            "the options cannot be compared day by day. Run each on its own."
        )
    return options


def _checked_values(field: str, values: Iterable[Any]) -> list[Any]:
    """A field's values as a list of plain Python ones, which must be some, and all different."""
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    plain = [v.item() if isinstance(v, np.generic) else v for v in values] if is_list else []
    if not plain:
        raise InputError(f"Give {field} a list of values to try, as in --vary {field}=1,2.")
    if len({_as_cell(value) for value in plain}) < len(plain):
        raise InputError(f"A value of {field} is given twice.")
    return plain


def _as_cell(value: Any) -> float | str:
    return value if isinstance(value, int | float) else str(value)
