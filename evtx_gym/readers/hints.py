"""Hints: what a user can say about a file. Each field is a keyword argument of its reader."""

import re
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, field_validator

from evtx_gym.readers.tables import words
from evtx_gym.support.errors import InputError
from evtx_gym.support.yaml_files import Fields, validate

LoadUnit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "J"]
PriceUnit = Literal["per kWh", "per MWh", "cents per kWh", "cents per MWh"]

_CHOICE_HINTS = "date_order duration_unit energy_unit power_unit unit stamp blanks"
# From what a user may type, in lower case, to the choice that it stands for.
_SPELLINGS = {unit.lower(): unit for unit in (*words.LOAD_UNITS, *words.DEGREES)}
_SPELLINGS |= {"h": "hours", "min": "minutes", "s": "seconds", "d": "days", "°c": "C", "°f": "F"}
_SPELLINGS |= dict.fromkeys(["0.1°c", "0.1 °c", "0.1 c"], "0.1C")


class FileHints(Fields):
    """The hints that every reader takes. docs/files.md explains them."""

    where: dict[str, str | list[str]] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    sheet: str | None = None
    table: Annotated[int, Field(ge=1)] | None = None
    year: Annotated[int, Field(ge=1950, le=2100)] | None = None
    swapped: bool | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @field_validator(*_CHOICE_HINTS.split(), mode="before", check_fields=False)
    @classmethod
    def _in_standard_spelling(cls, value: object) -> object:
        """Accept a choice in any letter case, abbreviated, or with a currency, as in EUR/MWh."""
        if not isinstance(value, str):
            return value
        if words.says(value, r"\b(per|price|cents?|ct|eur|usd)\b"):
            return words.price_unit_in(value) or value
        return _SPELLINGS.get(value.lower(), value.lower())


class SessionHints(FileHints):
    """The keyword arguments of `read_sessions`."""

    arrival: str | None = None
    departure: str | None = None
    duration: str | None = None
    energy: str | None = None
    power: str | None = None
    duration_unit: Literal["seconds", "minutes", "hours", "days"] | None = None
    energy_unit: Literal["Wh", "kWh", "MWh"] | None = None
    power_unit: Literal["W", "kW", "MW"] | None = None
    stated_departure: str | None = None
    stated_energy: str | None = None
    claimed: str | None = None


class SeriesHints(FileHints):
    """The keyword arguments of the readers of series, such as `read_load`."""

    time: str | None = None
    column: str | None = None
    unit: Literal[LoadUnit, "C", "0.1C", "F", "K", PriceUnit] | None = None
    stamp: Literal["start", "end"] | None = None
    cumulative: bool | None = None
    blanks: Literal["gap", "zero", "skip"] | None = None


HintsT = TypeVar("HintsT", bound=FileHints)


def validated(model: type[HintsT], given: dict[str, Any]) -> HintsT:
    """Check a user's hints against a model, and raise an `InputError` that names a wrong one."""
    try:
        return validate(model, given, "Hints for this kind of file")
    except InputError as error:  # In backticks, a hint with a wrong value gets its flag.
        raise InputError(with_flags(re.sub(r"(\w+)(?= cannot be)", r"`\1`", str(error)))) from None


def with_flags(message: str) -> str:
    """Follow each hint that a message names with its flag: "`date_order` (--date-order)"."""
    names = "|".join(SessionHints.model_fields | SeriesHints.model_fields)
    mention = re.compile(rf"`({names})`(?! \(--)")
    return mention.sub(lambda match: f"{match[0]} (--{match[1].replace('_', '-')})", message)
