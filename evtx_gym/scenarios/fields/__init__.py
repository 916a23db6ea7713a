"""The fields of a scenario file, section by section. docs/scenarios.md explains each.

Their defaults are S3's values.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evtx_gym.problem.episode import DEFAULT_AMBIENT_C, Transformer
from evtx_gym.problem.equipment import Batteries
from evtx_gym.problem.network import Impedance
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.readers.grids.tables import located
from evtx_gym.readers.hints import SessionHints
from evtx_gym.scenarios.fields.values import (
    BY_SOURCE,
    GIVEN,
    RECORDED,
    Ambient,
    ClockTime,
    Count,
    Efficiency,
    Energy,
    Hours,
    Limits,
    Name,
    Penalty,
    Power,
    PowerOrZero,
    Prices,
    Range,
    RecordedSeries,
    Share,
    SignedPower,
    as_pair,
    clock_hour,
)
from evtx_gym.support import limits
from evtx_gym.support.yaml_files import FORMAT, Fields, Format

MOST_SCALE = 100
FITTED_KIND = "evtx-gym fitted sessions"
WARNING = "Warning: "  # Starts those of a scenario's notes that are also raised as warnings.

_Phase = Annotated[Literal["single", "three", "1", "2", "3"], BeforeValidator(str)]


class Battery(Fields):
    """What the cars' batteries are like; see `Batteries`."""

    capacity_kwh: Range[Energy] | None = None  # Needed, but a node may inherit it.
    target_soc: Annotated[float, Field(ge=0.01, le=1)] = Batteries.target_soc
    reserve_soc: Share = Batteries.reserve_soc
    taper_soc: Share = Batteries.taper_soc
    efficiency: Efficiency = Batteries.efficiency
    discharge_kw: PowerOrZero = Batteries.discharge_kw
    wear_per_kwh: Penalty = Batteries.wear_per_kwh

    @property
    def fitting_kwh(self) -> float:
        """The largest charge, at the plug, that fits every capacity."""
        assert self.capacity_kwh is not None
        return self.capacity_kwh[0] * self.target_soc / self.efficiency


class Drivers(Fields):
    """What synthetic and recorded EVs have in common."""

    max_kw: Power = 7
    min_kw: PowerOrZero | None = None
    penalty: Penalty | None = None
    penalty_per_kwh: Penalty | None = None
    fairness: Share | None = None
    stay_error: Annotated[float, Field(ge=0, le=3)] | None = None
    energy_error: Annotated[float, Field(ge=0, le=3)] | None = None
    stated: Literal["drawn", "recorded"] | None = None
    battery: Battery | None = None
    phase: _Phase | None = None

    @model_validator(mode="after")
    def _check_one_penalty(self) -> Self:
        if self.penalty is not None and self.penalty_per_kwh is not None:
            raise ValueError("penalty and penalty_per_kwh both price a shortfall. Keep one")
        return self


class SyntheticEVs(Drivers):
    """EVs drawn from uniform ranges."""

    count: Count = 35
    arrival: Annotated[tuple[ClockTime, ClockTime], BeforeValidator(as_pair)] = ("14:00", "19:00")
    stay_hours: Range[Hours] = (2, 5)
    energy_kwh: Range[Energy] = (8, 30)
    critical_count: Count = 0
    critical_penalty: Penalty | None = None

    @model_validator(mode="after")
    def _check_critical_count(self) -> Self:
        if self.critical_count > self.count:
            problem = f"critical_count is {self.critical_count}, but count is only {self.count}"
            raise ValueError(f"{problem}. Lower critical_count to {self.count} or less")
        return self


class RecordedEVs(Drivers):
    """EVs from a charging export, or from a model that `evtx-gym fit` made of one."""

    file: Path
    read: SessionHints | None = None
    count: Count | None = None


def is_fitted_file(path: Path) -> bool:
    """Whether a file holds a fitted model of sessions, which says so near its start."""
    with suppress(OSError), Path(path).open("rb") as file:
        return re.search(rf'"kind":\s*"{FITTED_KIND}"'.encode(), file.read(2**16)) is not None
    return False


EVs = Annotated[Annotated[SyntheticEVs, GIVEN] | Annotated[RecordedEVs, RECORDED], BY_SOURCE]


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


class RecordedPower(RecordedSeries):
    """Base load or sun from a meter file, scaled to `peak_kw` if that is given."""

    peak_kw: Power | None = None


class SyntheticSolar(Fields):
    """Panels under drawn weather. On dated days, the sun follows the seasons of the latitude."""

    peak_kw: PowerOrZero | None = None  # Needed, unless a grid file has generators.
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None


class Storage(Fields):
    """A stationary battery."""

    capacity_kwh: Energy
    max_kw: Power
    efficiency: Efficiency = 0.93
    wear_per_kwh: Penalty = 0.02


class MeterFields(Fields):
    """The meter at the first node; see `Meter`."""

    export_price: Prices | None = None
    peak_price_per_kw: Penalty = 0
    peak_from_kw: PowerOrZero = 0
    max_kw: Limits | None = None


class PhasesFields(Fields):
    """What all nodes share of `Phases`, which has the defaults and checks the values."""

    nominal_v: float | None = None
    source_pu: float | None = None
    min_pu: float | None = None
    max_pu: float | None = None
    power_factor: float | None = None
    voltage_price: float | None = None
    overload_price: float | None = None
    ac_margin: bool | None = None


class Aging(Fields):
    """How a transformer ages."""

    kind: Literal["proxy", "thermal", "none"]
    alpha: float | None = None
    life_price: float | None = None
    max_hot_spot_c: float | None = None
    overheat_price: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_kind(cls, given: Any) -> Any:
        return {"kind": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check_fields_fit_kind(self) -> Self:
        for name in self.model_dump(exclude_none=True, exclude={"kind"}):
            if self.kind != (kind := "proxy" if name == "alpha" else "thermal"):
                raise ValueError(f"{name} goes with `kind: {kind}`, not {self.kind}. Remove it")
        return self


def _three_shares(shares: tuple[float, ...]) -> tuple[float, ...]:
    if len(shares) != 3 or abs(sum(shares) - 1) > 0.011:
        raise ValueError("give three shares that add up to 1, one for each phase")
    return shares


BaseShares = Annotated[tuple[Share, ...], AfterValidator(_three_shares)]
Load = Annotated[Annotated[SyntheticLoad, GIVEN] | Annotated[RecordedPower, RECORDED], BY_SOURCE]
Solar = Annotated[Annotated[SyntheticSolar, GIVEN] | Annotated[RecordedPower, RECORDED], BY_SOURCE]


def _node_list(nodes: Any) -> Any:
    if not isinstance(nodes, list | tuple) or not nodes:
        nodes_form = "a list of nodes, each on a line such as `- {name: feeder}`"
        raise ValueError(f"give {nodes_form}, or a grid file as `{{file: grid.json}}`")
    return nodes


class GridFile(Fields):
    """A network from a pandapower file; see `read_grid`. `home_kw` replaces each home's power."""

    file: Annotated[Path, AfterValidator(located)]
    transformer: Any = None  # `read_grid` checks it.
    home_kw: Power | None = None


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
    solar: Solar | None = None
    storage: Storage | None = None
    impedance: Impedance | None = None
    base_shares: BaseShares | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_site_wide_fields(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name == "transformer":
                raise ValueError("a node takes rated_kw and max_kw itself. Remove `transformer`")
            if name in ScenarioFields.model_fields and name not in cls.model_fields:
                raise ValueError(f"{name} holds for the whole site. Move it to the top level")
        return given


_Nodes = Annotated[tuple[NodeFields, ...], BeforeValidator(_node_list), GIVEN]


class ScenarioFields(Fields):
    """A whole scenario file, once its `base` is merged in."""

    format: Format = FORMAT
    base: str | None = None
    name: Name
    step_hours: Annotated[float, Field(ge=1e-4, le=limits.MAX_STEP_HOURS)] = 0.25
    horizon_hours: Annotated[Hours, Field(gt=0)] = 24
    start_time: ClockTime = "12:00"
    slots: Annotated[Count, Field(ge=1)] | None = None
    ev_scale: Annotated[float, Field(ge=0, le=MOST_SCALE)] = 1
    load_scale: Annotated[float, Field(ge=0, le=MOST_SCALE)] = 1
    transformer: Transformer = Transformer(100, 120)
    evs: EVs
    base_load: Load
    ambient: Ambient = DEFAULT_AMBIENT_C
    thermal: ThermalModel = ThermalModel()
    aging: Aging | None = None
    price: Prices | None = None
    solar: Solar | None = None
    storage: Storage | None = None
    meter: MeterFields | None = None
    phases: PhasesFields | None = None
    network: Annotated[_Nodes | Annotated[GridFile, RECORDED], BY_SOURCE] | None = None

    @model_validator(mode="after")
    def _check_whole_steps(self) -> Self:
        # Five minutes can only be typed roughly, as 0.0833.
        if self.steps < 1 or abs(self.steps * self.step_hours / self.horizon_hours - 1) > 1e-3:
            steps = max(self.steps, 1)
            problem = f"horizon_hours is not a whole number of steps of {self.step_hours:g} h"
            step, horizon = self.horizon_hours / steps, steps * self.step_hours
            raise ValueError(f"{problem}. Try step_hours: {step:.6g} or horizon_hours: {horizon:g}")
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

    def drawn_count(self, count: int) -> int:
        """How many EVs to draw for a day's `count`. Some are left out again, to meet `ev_scale`."""
        return math.ceil(count * self.ev_scale - 1e-9)

    def kept_share(self, count: Any) -> float:
        """The share of the drawn EVs that `ev_scale` keeps. All stay if there is no `count`."""
        return count * self.ev_scale / drawn if (drawn := self.drawn_count(count or 0)) else 1.0

    @property
    def has_recorded_days(self) -> bool:
        """Whether it names any file with dates. A grid file and a fitted one have none."""
        dated = [part for part in file_sections(self.as_dict()) if not is_fitted_file(part["file"])]
        return len(dated) > isinstance(self.network, GridFile)

    def as_dict(self, mode: str = "python") -> dict[str, Any]:
        """The fields as plain data.

        With a network, what was left unset stays out, since nodes and grid files fill it in.
        """
        return self.model_dump(mode=mode, warnings=False, exclude_unset=self.network is not None)


def nodes_in(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The nodes that `network` lists in a scenario's plain data. A grid file lists none."""
    network = fields.get("network")
    nodes = network if isinstance(network, list | tuple) else ()
    return [node for node in nodes if isinstance(node, dict)]


def file_sections(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The sections of a scenario's plain data that name a file, those of its nodes included."""
    owners = [fields, *nodes_in(fields), fields.get("meter")]
    sections = [part for owner in owners if isinstance(owner, Mapping) for part in owner.values()]
    return [section for section in sections if isinstance(section, dict) and "file" in section]
