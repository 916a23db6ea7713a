"""The fields of a scenario file. Their defaults are S3's values."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    model_serializer,
    model_validator,
)

from evtx_gym.problem.episode import DEFAULT_AMBIENT_C, Transformer
from evtx_gym.problem.thermal import AMBIENT_RANGE_C, ThermalModel
from evtx_gym.readers.hints import SeriesHints, SessionHints
from evtx_gym.support import limits
from evtx_gym.support.yaml_files import FORMAT, Fields, Format

WARNING = "Warning: "  # Starts those of a scenario's notes that are also raised as warnings.

# Fields that release 0.1 lacked. Unset, they stay out of a dump, so its records stay equal.
_LATER_FIELDS = {"aging", "price", "network", "penalty_per_kwh", "fairness", "min_kw"}
_LATER_FIELDS |= {"stay_error", "energy_error", "stated"}


def clock_hour(time: str) -> float:
    """The hour of the day of a time such as 14:30."""
    match = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?", time.strip())
    if not match:
        raise ValueError(f"{time!r} is not a clock time. Write it like 14:30")
    return (int(match[1]) + int(match[2]) / 60) % 24


def _clock_time(time: str) -> str:
    clock_hour(time)
    return time


def _by_clock_time(prices: Any) -> Any:
    forms = 'Give one price, prices from clock times on as {"07:00": 0.3, "22:00": 0.1}, or a file'
    if not isinstance(prices, dict) or not prices:
        raise ValueError(f"it cannot be {prices!r}. {forms}")
    if strays := [key for key in prices if ":" not in str(key)]:
        raise ValueError(f"{strays[0]!r} is neither a clock time nor beside a `file`. {forms}")
    if len({clock_hour(str(time)) for time in prices}) < len(prices):
        raise ValueError("two of its times are the same clock time. Keep one")
    return prices


def _node_list(nodes: Any) -> Any:
    if not isinstance(nodes, list | tuple) or not nodes:
        raise ValueError("give a list of nodes, each on a line such as `- {name: feeder}`")
    return nodes


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"the lower end comes first. Write [{bounds[1]:g}, {bounds[0]:g}]")
    return bounds


def _pair(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError(f"give one value or [lowest, highest], not {value!r}")
    pair = value if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise ValueError(f"give one value or [lowest, highest], not {len(pair)} values")
    return pair


ClockTime = Annotated[str, AfterValidator(_clock_time)]
Count = Annotated[int, Field(ge=0, le=limits.MAX_EVS)]
Power = Annotated[float, Field(ge=1e-3, le=limits.MAX_KW)]
SignedPower = Annotated[float, Field(ge=-limits.MAX_KW, le=limits.MAX_KW)]
Energy = Annotated[float, Field(ge=1e-3, le=limits.MAX_KWH)]
Hours = Annotated[float, Field(ge=0, le=limits.MAX_STEPS * limits.MAX_STEP_HOURS)]
Penalty = Annotated[float, Field(ge=0, le=limits.MAX_PENALTY)]
Price = Annotated[float, Field(ge=-limits.MAX_PENALTY, le=limits.MAX_PENALTY)]
HoursRange = Annotated[tuple[Hours, Hours], BeforeValidator(_pair), AfterValidator(_ordered)]
EnergyRange = Annotated[tuple[Energy, Energy], BeforeValidator(_pair), AfterValidator(_ordered)]


class _Section(Fields):
    @model_serializer(mode="wrap")
    def _without_unset_later_fields(self, dump: Any) -> dict[str, Any]:
        return {k: v for k, v in dump(self).items() if v is not None or k not in _LATER_FIELDS}


class Drivers(_Section):
    """What synthetic and recorded EVs have in common."""

    max_kw: Power = 7
    min_kw: Annotated[float, Field(ge=0, le=limits.MAX_KW)] | None = None
    penalty: Penalty | None = None
    penalty_per_kwh: Penalty | None = None
    fairness: Annotated[float, Field(ge=0, le=1)] | None = None
    stay_error: Annotated[float, Field(ge=0, le=3)] | None = None
    energy_error: Annotated[float, Field(ge=0, le=3)] | None = None
    stated: Literal["drawn", "recorded"] | None = None

    @model_validator(mode="after")
    def _one_penalty(self) -> Self:
        if self.penalty is not None and self.penalty_per_kwh is not None:
            raise ValueError("penalty and penalty_per_kwh both price a shortfall. Keep one")
        return self


class SyntheticEVs(Drivers):
    """EVs drawn from uniform ranges."""

    count: Count = 35
    arrival: Annotated[tuple[ClockTime, ClockTime], BeforeValidator(_pair)] = ("14:00", "19:00")
    stay_hours: HoursRange = (2, 5)
    energy_kwh: EnergyRange = (8, 30)
    critical_count: Count = 0
    critical_penalty: Penalty | None = None

    @model_validator(mode="after")
    def _enough_evs(self) -> Self:
        if self.critical_count > self.count:
            raise ValueError(
                f"critical_count is {self.critical_count}, but count is only {self.count}. "
                f"Lower critical_count to {self.count} or less"
            )
        return self


class RecordedEVs(Drivers):
    """EVs from a charging export."""

    file: Path
    read: SessionHints | None = None
    count: Count | None = None


class Peak(Fields):
    """A bell-shaped rise in the base load; a negative one is generation."""

    kw: SignedPower
    time: ClockTime
    width_hours: Annotated[float, Field(ge=0.01, le=24)]


class SyntheticLoad(Fields):
    """A daily shape with correlated noise."""

    scale: Annotated[float, Field(ge=0, le=1e6)] = 0.85
    floor_kw: SignedPower = 35
    peaks: Annotated[tuple[Peak, ...], Field(max_length=100)] = (
        Peak.model_construct(kw=15.0, time="07:30", width_hours=1.5),
        Peak.model_construct(kw=55.0, time="19:30", width_hours=2.0),
    )
    noise: Annotated[float, Field(ge=0, le=1)] = 0.03
    noise_correlation: Annotated[float, Field(ge=0, lt=1)] = 0.9


class RecordedLoad(Fields):
    """Base load from a meter file."""

    file: Path
    read: SeriesHints | None = None
    peak_kw: Power | None = None


class RecordedAmbient(Fields):
    """Air temperature from a weather file."""

    file: Path
    read: SeriesHints | None = None


class RecordedPrice(Fields):
    """Prices from a file."""

    file: Path
    read: SeriesHints | None = None
    adder_per_kwh: Price = 0


class Aging(Fields):
    """How a transformer ages."""

    kind: Literal["proxy", "thermal", "none"]
    alpha: float | None = None
    life_price: float | None = None
    max_hot_spot_c: float | None = None
    overheat_price: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_kind_alone(cls, given: Any) -> Any:
        return {"kind": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        for name in self.model_dump(exclude_none=True, exclude={"kind"}):
            if self.kind != (kind := "proxy" if name == "alpha" else "thermal"):
                raise ValueError(f"{name} goes with `kind: {kind}`, not {self.kind}. Remove it")
        return self


def names_a_file(section: Any) -> bool:
    """Whether a section, raw or validated, takes its data from a file."""
    if isinstance(section, dict):
        return "file" in section or "read" in section
    return hasattr(section, "file")


_BY_SOURCE = Discriminator(lambda section: "<recorded>" if names_a_file(section) else "<given>")
_GIVEN, _RECORDED = Tag("<given>"), Tag("<recorded>")
_Celsius = Annotated[float, Field(ge=AMBIENT_RANGE_C[0], le=AMBIENT_RANGE_C[1])]
_CelsiusRange = Annotated[
    tuple[_Celsius, _Celsius], BeforeValidator(_pair), AfterValidator(_ordered)
]
_Tariff = Annotated[dict[ClockTime, Price], BeforeValidator(_by_clock_time)]
_SEVERAL = Tag("<several>")
_BY_FORM = Discriminator(
    lambda section: (
        "<recorded>"
        if names_a_file(section)
        else "<several>"
        if isinstance(section, dict | list | tuple)
        else "<given>"
    )
)
EVs = Annotated[Annotated[SyntheticEVs, _GIVEN] | Annotated[RecordedEVs, _RECORDED], _BY_SOURCE]
Load = Annotated[Annotated[SyntheticLoad, _GIVEN] | Annotated[RecordedLoad, _RECORDED], _BY_SOURCE]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class NodeFields(Fields):
    """One node of a network, with its own EVs and base load."""

    name: Name
    parent: Name | None = None
    max_kw: float | None = None
    rated_kw: float | None = None
    aging: dict[str, Any] | str | None = None  # These two are checked once they have inherited.
    thermal: dict[str, Any] | None = None
    slots: Annotated[Count, Field(ge=1)] | None = None
    evs: EVs | None = None
    base_load: Load | None = None

    @model_validator(mode="before")
    @classmethod
    def _nothing_site_wide(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name == "transformer":
                raise ValueError("a node takes rated_kw and max_kw itself. Remove `transformer`")
            if name in ScenarioFields.model_fields and name not in cls.model_fields:
                raise ValueError(f"{name} holds for the whole site. Move it to the top level")
        return given


class ScenarioFields(_Section):
    """A whole scenario file, once its `base` is merged in. docs/scenarios.md explains each."""

    format: Format = FORMAT
    base: str | None = None
    name: Name
    step_hours: Annotated[float, Field(ge=1e-4, le=limits.MAX_STEP_HOURS)] = 0.25
    horizon_hours: Annotated[Hours, Field(gt=0)] = 24
    start_time: ClockTime = "12:00"
    slots: Annotated[Count, Field(ge=1)] | None = None
    transformer: Transformer = Transformer(100, 120)
    evs: EVs
    base_load: Load
    ambient: Annotated[
        Annotated[_Celsius, _GIVEN]
        | Annotated[_CelsiusRange, _SEVERAL]
        | Annotated[RecordedAmbient, _RECORDED],
        _BY_FORM,
    ] = DEFAULT_AMBIENT_C
    thermal: ThermalModel = ThermalModel()
    aging: Aging | None = None
    price: (
        Annotated[
            Annotated[Price, _GIVEN]
            | Annotated[_Tariff, _SEVERAL]
            | Annotated[RecordedPrice, _RECORDED],
            _BY_FORM,
        ]
        | None
    ) = None
    network: Annotated[tuple[NodeFields, ...], BeforeValidator(_node_list)] | None = None

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        # Five minutes can only be typed roughly, as 0.0833.
        if self.steps < 1 or abs(self.steps * self.step_hours / self.horizon_hours - 1) > 1e-3:
            steps = max(self.steps, 1)
            raise ValueError(
                f"horizon_hours ({self.horizon_hours:g}) is not a whole number of steps of "
                f"step_hours ({self.step_hours:g}). Try step_hours: "
                f"{self.horizon_hours / steps:.6g} or horizon_hours: {steps * self.step_hours:g}"
            )
        limits.check_size(max(self.evs.count or 0, self.slots or 0), self.steps)
        return self

    @property
    def steps(self) -> int:
        """The number of steps in an episode."""
        return round(self.horizon_hours / self.step_hours)

    @property
    def exact_step_hours(self) -> float:
        """The step length that divides the horizon exactly."""
        return self.horizon_hours / self.steps

    @property
    def start_hour(self) -> float:
        """The clock time at which an episode starts."""
        return clock_hour(self.start_time)

    def as_dict(self, mode: str = "python") -> dict[str, Any]:
        """The fields as plain data. Nodes inherit what they leave unset, so that stays unset."""
        return self.model_dump(mode=mode, warnings=False, exclude_unset=self.network is not None)


def file_sections(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The sections of a scenario's plain data that name a file, those of its nodes included."""
    network = fields.get("network")
    nodes = [n for n in network if isinstance(n, dict)] if isinstance(network, list | tuple) else []
    sections = [section for owner in (fields, *nodes) for section in owner.values()]
    return [section for section in sections if isinstance(section, dict) and "file" in section]
