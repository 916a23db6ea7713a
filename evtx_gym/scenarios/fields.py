"""The fields of a scenario file. Their defaults are S3's values."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from evtx_gym.problem.episode import AMBIENT_RANGE_C, DEFAULT_AMBIENT_C, Transformer
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.readers.hints import SeriesHints, SessionHints
from evtx_gym.support import limits
from evtx_gym.support.yaml_files import FORMAT, Fields, Format

# π · rated_kw · step_hours in S1–S4. Holding it fixed keeps the trade-off where they have it.
_PENALTY_KWH = 50.0
_CRITICAL_FACTOR = 5.0


def clock_hour(time: str) -> float:
    """The hour of the day of a time such as 14:30."""
    match = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?", time.strip())
    if not match:
        raise ValueError(f"{time!r} is not a clock time. Write it like 14:30")
    return (int(match[1]) + int(match[2]) / 60) % 24


def _clock_time(time: str) -> str:
    clock_hour(time)
    return time


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"the lower end comes first. Write [{bounds[1]:g}, {bounds[0]:g}]")
    return bounds


def _pair(value: Any) -> Any:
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
HoursRange = Annotated[tuple[Hours, Hours], BeforeValidator(_pair), AfterValidator(_ordered)]
EnergyRange = Annotated[tuple[Energy, Energy], BeforeValidator(_pair), AfterValidator(_ordered)]


class SyntheticEVs(Fields):
    """EVs drawn from uniform ranges."""

    count: Count = 35
    arrival: Annotated[tuple[ClockTime, ClockTime], BeforeValidator(_pair)] = ("14:00", "19:00")
    stay_hours: HoursRange = (2, 5)
    energy_kwh: EnergyRange = (8, 30)
    max_kw: Power = 7
    penalty: Penalty | None = None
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


class RecordedEVs(Fields):
    """EVs from a charging export."""

    file: Path
    read: SessionHints | None = None
    count: Count | None = None
    max_kw: Power = 7
    penalty: Penalty | None = None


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


def names_a_file(section: Any) -> bool:
    """Whether a section, raw or validated, takes its data from a file."""
    if isinstance(section, dict):
        return "file" in section or "read" in section
    return hasattr(section, "file")


_BY_SOURCE = Discriminator(lambda section: "<recorded>" if names_a_file(section) else "<given>")
_GIVEN, _RECORDED = Tag("<given>"), Tag("<recorded>")
_Celsius = Annotated[float, Field(ge=AMBIENT_RANGE_C[0], le=AMBIENT_RANGE_C[1])]


class ScenarioFields(Fields):
    """A whole scenario file, once its `base` is merged in. docs/scenarios.md explains each."""

    format: Format = FORMAT
    base: str | None = None
    name: Annotated[str, Field(min_length=1, max_length=200)]
    step_hours: Annotated[float, Field(ge=1e-4, le=limits.MAX_STEP_HOURS)] = 0.25
    horizon_hours: Annotated[Hours, Field(gt=0)] = 24
    start_time: ClockTime = "12:00"
    slots: Annotated[Count, Field(ge=1)] | None = None
    transformer: Transformer = Transformer(100, 120)
    evs: Annotated[Annotated[SyntheticEVs, _GIVEN] | Annotated[RecordedEVs, _RECORDED], _BY_SOURCE]
    base_load: Annotated[
        Annotated[SyntheticLoad, _GIVEN] | Annotated[RecordedLoad, _RECORDED], _BY_SOURCE
    ]
    ambient: Annotated[
        Annotated[_Celsius, _GIVEN] | Annotated[RecordedAmbient, _RECORDED], _BY_SOURCE
    ] = DEFAULT_AMBIENT_C
    thermal: ThermalModel = ThermalModel()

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

    @property
    def default_penalty(self) -> float:
        """The penalty that gives S1–S4's trade-off at this rating and step length."""
        return _PENALTY_KWH / (self.transformer.rated_kw * self.exact_step_hours)

    @property
    def penalty(self) -> float:
        """An ordinary EV's penalty."""
        return self.default_penalty if self.evs.penalty is None else self.evs.penalty

    @property
    def critical_penalty(self) -> float:
        """A critical EV's penalty."""
        given = getattr(self.evs, "critical_penalty", None)
        return min(_CRITICAL_FACTOR * self.penalty, limits.MAX_PENALTY) if given is None else given
