"""The kinds of value that a scenario's sections share: amounts, ranges, clock times and files."""

import json
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from evtx_gym.problem.thermal import AMBIENT_RANGE_C
from evtx_gym.readers.hints import SeriesHints
from evtx_gym.support import limits
from evtx_gym.support.errors import InputError
from evtx_gym.support.yaml_files import Fields


def clock_hour(time: str) -> float:
    """The hour of the day of a time such as 14:30."""
    match = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?", time.strip())
    if not match:
        raise ValueError(f"{time!r} is not a clock time. Write it like 14:30")
    return (int(match[1]) + int(match[2]) / 60) % 24


def _clock_time(time: str) -> str:
    clock_hour(time)
    return time


def _by_clock_time(values: Any) -> Any:
    """Refuse anything but a table of values from distinct clock times on."""
    forms = 'Give one value, values from clock times on as {"07:00": 0.3, "22:00": 0.1}, or a file'
    if not isinstance(values, dict) or not values:
        raise ValueError(f"it cannot be {values!r}. {forms}")
    if strays := [key for key in values if ":" not in str(key)]:
        raise ValueError(f"{strays[0]!r} is neither a clock time nor beside a `file`. {forms}")
    if len({clock_hour(str(time)) for time in values}) < len(values):
        raise ValueError("two of its times are the same clock time. Keep one")
    return values


def _in_order(bounds: tuple[float, float]) -> tuple[float, float]:
    """Refuse a range whose ends are swapped."""
    if bounds[0] > bounds[1]:
        raise ValueError(f"the lower end comes first. Write [{bounds[1]:g}, {bounds[0]:g}]")
    return bounds


def as_pair(value: Any) -> Any:
    """A range as its two ends. One value stands for both."""
    pair = value if isinstance(value, list | tuple) else (value, value)
    if isinstance(value, dict) or len(pair) != 2:
        raise ValueError(f"give one value or [lowest, highest], not {value!r}")
    return pair


ClockTime = Annotated[str, AfterValidator(_clock_time)]
Count = Annotated[int, Field(ge=0, le=limits.MAX_EVS)]
Power = Annotated[float, Field(ge=1e-3, le=limits.MAX_KW)]
PowerOrZero = Annotated[float, Field(ge=0, le=limits.MAX_KW)]
SignedPower = Annotated[float, Field(ge=-limits.MAX_KW, le=limits.MAX_KW)]
Energy = Annotated[float, Field(ge=1e-3, le=limits.MAX_KWH)]
Hours = Annotated[float, Field(ge=0, le=limits.MAX_STEPS * limits.MAX_STEP_HOURS)]
Penalty = Annotated[float, Field(ge=0, le=limits.MAX_PENALTY)]
Price = Annotated[float, Field(ge=-limits.MAX_PENALTY, le=limits.MAX_PENALTY)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=0.1, le=1)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Celsius = Annotated[float, Field(ge=AMBIENT_RANGE_C[0], le=AMBIENT_RANGE_C[1])]

_Value = TypeVar("_Value")
Range = Annotated[tuple[_Value, _Value], BeforeValidator(as_pair), AfterValidator(_in_order)]


class RecordedSeries(Fields):
    """Values over time, from a file."""

    file: Path
    read: SeriesHints | None = None


class RecordedPrice(RecordedSeries):
    """Prices from a file."""

    adder_per_kwh: Price = 0


def names_a_file(section: Any) -> bool:
    """Whether a section, raw or validated, takes its data from a file."""
    if isinstance(section, dict):
        return "file" in section or "read" in section
    return hasattr(section, "file")


def read_once(reader: Callable[..., Any], path: Path, **hints: Any) -> Any:
    """Read a file, or recall it if it is unchanged, since sweeps build many scenarios from one."""
    try:
        stat = path.stat()
    except OSError as error:
        advice = "A path is taken from the scenario file's folder."
        raise InputError(f"{path}: {error.strerror}. {advice}") from None
    return _read_version(reader, path, json.dumps(hints), (stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=256)
def _read_version(reader: Callable[..., Any], path: Path, hints: str, version: object) -> Any:
    return reader(path, **json.loads(hints))


def _form(section: Any) -> str:
    """Whether a value is a file, a table or range, or a single number."""
    if names_a_file(section):
        return "<recorded>"
    return "<several>" if isinstance(section, dict | list | tuple) else "<given>"


# These pick the one form that a value is checked against, so that an error speaks of that alone.
BY_SOURCE = Discriminator(lambda section: "<recorded>" if names_a_file(section) else "<given>")
BY_FORM = Discriminator(_form)
GIVEN, SEVERAL, RECORDED = Tag("<given>"), Tag("<several>"), Tag("<recorded>")
ByClockTime = Annotated[dict[ClockTime, _Value], BeforeValidator(_by_clock_time), SEVERAL]
_PriceFile = Annotated[RecordedPrice, RECORDED]
_SeriesFile = Annotated[RecordedSeries, RECORDED]
_Limit = Annotated[PowerOrZero, GIVEN]
_CelsiusRange = Annotated[Range[Celsius], SEVERAL]

# Each of these is one number, or several, or a file.
Prices = Annotated[Annotated[Price, GIVEN] | ByClockTime[Price] | _PriceFile, BY_FORM]
Limits = Annotated[_Limit | ByClockTime[PowerOrZero | None] | _SeriesFile, BY_FORM]
Ambient = Annotated[Annotated[Celsius, GIVEN] | _CelsiusRange | _SeriesFile, BY_FORM]


def counted(number: Any, noun: str) -> str:
    """A number with its noun, as "1 day" or "1,200 days"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
