"""The decoder: from observations of either env back to physical units.

`decode` gives NumPy records, which compiled code can read too. `decode_lazily` shows their
fields as the attributes of the documented classes below.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from evtx_gym.problem.observations import paper
from evtx_gym.problem.observations.grid_layout import (
    ADDED,
    ARRIVAL_PERIODS,
    NODE,
    SITE,
    SLOT,
    Block,
    Shape,
    stated_shape,
)
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]

# The attributes that are not floats.
_WHOLE_NUMBERS: dict[str, type] = dict.fromkeys(("connected", "thermal", "stationary"), np.bool_)
_WHOLE_NUMBERS |= dict.fromkeys(("node", "parent", "phase"), np.int64)


class Records(NamedTuple):
    """Observations as contiguous NumPy records in physical units, with the layout's field names.

    Every field is a float64, flags and indices too. A batch adds a leading axis to each array.

    Attributes:
        shape: The observations' counts of nodes, slots and prices, and their features.
        site: The site's record.
        nodes: A record for each node. `max_kw` and `headroom_kw` are inf where nothing limits it.
            In the paper's observation, the site's record is also that of its one node.
        slots: A record for each slot.
        prices: Plain numbers: the price in this step and in later ones. The paper's has none.
        values: The observations as they were given.
    """

    shape: Shape
    site: Array
    nodes: Array
    slots: Array
    prices: Array
    values: Array

    def added(self, name: str) -> Array:
        """Decode the optional block that has this name in `ADDED`, as [..., count].

        If the observations lack it, the result is zeros: one record for each node or slot if the
        block is counted by those, and otherwise one.
        """
        added = ADDED[name]
        if count := self.shape.repeats(added):
            start = self.shape.starts[list(ADDED).index(name)]
            return _records(self.values, start, added.block, count)
        count = getattr(self.shape, added.counted_by) if added.counted_by else 1
        return np.zeros((*self.site.shape, max(count, 1)), added.block.dtype)


def shape_of(observations: Array) -> Shape:
    """The shape of either env's observations. The paper's has one node, and no prices."""
    return stated_shape(observations) or Shape(1, paper.slot_count(observations.shape), 0)


def slots_in(observations: Array) -> int:
    """The number of slots in observations of either env."""
    return shape_of(observations).slots


def decode(observations: Array, shape: Shape | None = None) -> Records:
    """Turn one observation or a batch of either env into records in physical units.

    Args:
        observations: As the env gives them.
        shape: Their `shape_of`, if the caller knows it already.
    """
    shape = shape or shape_of(observations)
    prices = observations[..., shape.first_added - shape.prices : shape.first_added].astype(float)
    if shape.prices == 0:
        site = _records(observations, 0, paper.SITE, 1)
        slots = _records(observations, paper.SITE.size, paper.SLOT, shape.slots)
        return Records(shape, site[..., 0], site, slots, prices, observations)

    site = _records(observations, 0, SITE, 1)
    nodes = _records(observations, SITE.size, NODE, shape.nodes)
    slots = _records(observations, shape.first_slot, SLOT, shape.slots)
    # An observation cannot hold inf, so flags say which nodes have a limit.
    has_max_kw = nodes["has_max_kw"] > 0.5
    has_headroom = has_max_kw | (nodes["thermal"] > 0.5)
    if "meter" in shape.features:
        has_headroom[..., 0] |= nodes["headroom_kw"][..., 0] < limits.MAX_KW
    nodes["max_kw"][~has_max_kw] = np.inf
    nodes["headroom_kw"][~has_headroom] = np.inf
    return Records(shape, site[..., 0], nodes, slots, prices, observations)


def _records(observations: Array, start: int, block: Block, count: int) -> Array:
    """Decode `count` blocks that begin at index `start`, as [..., count]."""
    scales = _repeated_scales(block.scale, block.dtype, count)
    physical = np.multiply(observations[..., start : start + len(scales)], scales, order="C")
    return physical.view(block.dtype)


@lru_cache(maxsize=256)
def _repeated_scales(scale: tuple[float, ...], dtype: np.dtype[np.void], count: int) -> Array:
    """The scale of each number in `count` blocks. One long product is faster than many short."""
    return np.tile(np.array([tuple(scale)], dtype).view(np.float64), count)


class _Named:
    """Lets a dataclass below stand on records, and copy each field out when it is first read."""

    @classmethod
    def _of(cls, *blocks: Array, **derived: Any) -> Self:
        """Take `derived` attributes as they are, and the others from these records by name."""
        named = object.__new__(cls)
        named.__dict__.update(derived, _blocks=blocks)
        return named

    if not TYPE_CHECKING:  # So that a type checker still finds misspelt names.

        def __getattr__(self, name: str) -> Any:
            for block in self.__dict__.get("_blocks", ()):
                if name in block.dtype.fields:
                    values = block[name].astype(_WHOLE_NUMBERS.get(name, float), order="C")
                    self.__dict__[name] = values[()]  # This is a plain number if it has no axes.
                    return self.__dict__[name]
            raise AttributeError(f"{type(self).__name__} has no {name!r}", name=name, obj=self)


@dataclass(frozen=True, eq=False)
class Observation(_Named):
    """An observation in physical units. A batch adds a leading axis to every attribute.

    Attributes:
        progress: The share of the episode that is gone, from 0 to 1.
        clock_hour: The clock time at the start of this step, from 0 to 24.
        base_load_kw: The site's load other than charging in this step.
        headroom_kw: The most that all chargers together can draw in this step.
        arrivals: The number of EVs that have arrived so far.
        connected: Per slot, whether it holds an EV. The values below are 0 where it does not.
        energy_left_kwh: Per slot, what the EV still wants.
        hours_left: Per slot, the time until the EV leaves, this step included.
        max_kw: Per slot, the charger's power.
        energy_kwh: Per slot, what the EV wanted when it arrived.
        penalty: Per slot, the cost if the EV got nothing.
    """

    progress: Floats
    clock_hour: Floats
    base_load_kw: Floats
    headroom_kw: Floats
    arrivals: Floats
    connected: Flags
    energy_left_kwh: Floats
    hours_left: Floats
    max_kw: Floats
    energy_kwh: Floats
    penalty: Floats


class PaperObservation(Observation):
    """EVTransformer-v0's observation.

    It also has the neutral values of what a `GridObservation` adds, so that one agent plays both.
    """

    batteries = sun = meter = phases = None

    @property
    def penalty_per_kwh(self) -> Floats:
        """Per slot, the penalty that one more kWh avoids."""
        return self.penalty / np.where(self.energy_kwh > 0, self.energy_kwh, 1.0)

    node = property(lambda self: np.zeros(self.max_kw.shape, np.int64))
    min_kw = hours_connected = property(lambda self: np.zeros_like(self.max_kw))
    ambient_c = price_per_kwh = property(lambda self: np.zeros_like(self.progress))
    fairness = stay_error = stay_bias = price_per_kwh
    prices_ahead = property(lambda self: self.price_per_kwh[..., None])


@dataclass(frozen=True, eq=False)
class NodeObservation(_Named):
    """What is seen of each node. Loads and arrivals count everything at or below it.

    "Usual" and "ahead" values are means over the scenario's training days. Those ahead cover eight
    spans after this step, which end 1, 2, 3, 5, 7, 10, 14 and 20 hours later.

    Attributes:
        parent: The index of its parent; -1 for the first node.
        base_load_kw: Load other than charging in this step.
        headroom_kw: The most charging that its own limits allow in this step; inf if it has none.
        max_kw: Its limit on load; inf if it has none.
        rated_kw: Its rating; 0 if it has none.
        alpha: The exponent of its proxy aging; 0 if it ages otherwise.
        thermal: Whether it ages thermally. If not, the next five are 0.
        top_oil_c: Top-oil temperature as this step starts.
        hot_spot_c: Hot-spot temperature as this step starts.
        life_price: The cost of an hour of insulation life.
        max_hot_spot_c: The limit on the hot spot.
        overheat_price: The cost of a kelvin-hour above that limit.
        arrivals: The number of EVs that have arrived so far.
        usual_arrivals: The number that usually have by now.
        usual_base_load_kw: The usual base load in this step.
        base_load_ahead_kw: The usual base load in each span.
        arriving_ahead_kw: The energy that usually arrives in each span, per hour.
    """

    parent: Indices
    base_load_kw: Floats
    headroom_kw: Floats
    max_kw: Floats
    rated_kw: Floats
    alpha: Floats
    thermal: Flags
    top_oil_c: Floats
    hot_spot_c: Floats
    life_price: Floats
    max_hot_spot_c: Floats
    overheat_price: Floats
    arrivals: Floats
    usual_arrivals: Floats
    usual_base_load_kw: Floats
    base_load_ahead_kw: Floats
    arriving_ahead_kw: Floats


@dataclass(frozen=True, eq=False)
class BatteryObservation(_Named):
    """Each slot's battery, as `Batteries` describes it. All is 0 where a slot has none.

    Attributes:
        soc: Its state of charge as this step starts.
        usual_penalty_per_kwh: One value for the site: the drivers' mean v on training days.
    """

    soc: Floats
    capacity_kwh: Floats
    target_soc: Floats
    reserve_soc: Floats
    taper_soc: Floats
    efficiency: Floats
    discharge_kw: Floats
    wear_per_kwh: Floats
    stationary: Flags
    usual_penalty_per_kwh: Floats


@dataclass(frozen=True, eq=False)
class SunObservation(_Named):
    """The sun at or below each node. The base loads have it taken off already.

    Attributes:
        solar_kw: In this step.
        usual_solar_kw: Its mean on training days.
        solar_ahead_kw: That mean in each of `NodeObservation`'s eight spans.
    """

    solar_kw: Floats
    usual_solar_kw: Floats
    solar_ahead_kw: Floats


@dataclass(frozen=True, eq=False)
class MeterObservation(_Named):
    """The meter, as `Meter` describes it.

    Attributes:
        peak_kw: The highest load so far, and at least `peak_from_kw`.
        base_peak_kw: The same for the base load alone.
        export_prices_ahead: As `prices_ahead`, for exported energy.
        max_kw_ahead: The same for the limit on import, with inf for none.
    """

    peak_price_per_kw: Floats
    peak_from_kw: Floats
    peak_kw: Floats
    base_peak_kw: Floats
    export_prices_ahead: Floats
    max_kw_ahead: Floats


@dataclass(frozen=True, eq=False)
class PhaseObservation(_Named):
    """The phases, as `Phases` describes them.

    Attributes:
        impedance_ohm: Per node, the four values of its `Impedance`.
        voltage_pu: As [node, phase], in the last step. At first, under the base load alone.
        base_load_kw: As [node, phase], at or below the node in this step.
        phase: Per slot, 1, 2 or 3, or 0 for all three.
        last_kw: Per slot, its EV's power in the last step.
    """

    nominal_v: Floats
    source_pu: Floats
    min_pu: Floats
    max_pu: Floats
    power_factor: Floats
    voltage_price: Floats
    overload_price: Floats
    impedance_ohm: Floats
    voltage_pu: Floats
    base_load_kw: Floats
    phase: Indices
    last_kw: Floats


@dataclass(frozen=True, eq=False)
class GridObservation(Observation):
    """EVGrid-v0's observation. What it shares with `Observation` holds the drivers' statements.

    `hours_left` is 0 or negative for an EV that outstays its statement, `energy_left_kwh` is 0 once
    an EV is full, and `headroom_kw` is the first node's.

    Attributes:
        step_hours: The length of a step.
        hours_to_end: The time until the episode ends, this step included.
        ambient_c: Air temperature.
        price_per_kwh: The price in this step.
        prices_ahead: The price in this step and each later one, for up to 672 steps; 0 past the
            end. Where the price never changes, it holds that one value.
        fairness: The weight f of the squared shortfall.
        stay_error: The spread of log(stated stay / true stay).
        stay_bias: Its median, which is 0 unless the statements are recorded.
        energy_error: The root mean square of log(stated energy / true energy).
        arrivals_spread: The standard deviation of a training day's number of EVs, over its mean.
        stay_errors: The 0.5th, 3rd, 12th, 30th, 50th, 70th, 88th, 97th and 99.5th percentiles of
            log(stated stay / true stay) on training days. This and the next three are 0 if there
            are no such days.
        energy_errors: The same percentiles of log(stated energy / true energy).
        usual_stay_hours: The same of true stays, as [period, percentile]: for EVs that arrive from
            00:00, from 03:00, and so on to 21:00.
        usual_energy_kwh: The same of true energies.
        nodes: The values of each node.
        node: Per slot, the index of the node that its EV charges at.
        hours_connected: Per slot, the time since the EV arrived; 0 in its first step.
        min_kw: Per slot, the least power at which the charger runs.
        penalty_per_kwh: Per slot, v.
        batteries: This and the next three are None where the site lacks that feature.
        sun: What solar panels give.
        meter: Export prices, the limits to come, and the peak.
        phases: Voltages, and loads by phase.
    """

    step_hours: Floats
    hours_to_end: Floats
    ambient_c: Floats
    price_per_kwh: Floats
    prices_ahead: Floats
    fairness: Floats
    stay_error: Floats
    stay_bias: Floats
    energy_error: Floats
    arrivals_spread: Floats
    stay_errors: Floats
    energy_errors: Floats
    usual_stay_hours: Floats
    usual_energy_kwh: Floats
    nodes: NodeObservation
    node: Indices
    hours_connected: Floats
    min_kw: Floats
    penalty_per_kwh: Floats
    batteries: BatteryObservation | None = None
    sun: SunObservation | None = None
    meter: MeterObservation | None = None
    phases: PhaseObservation | None = None


AnyObservation = PaperObservation | GridObservation


def decode_lazily(observations: Array) -> AnyObservation:
    """`decode_observation` for our own agents: it copies only the attributes that they read."""
    records = decode(observations)
    site, slots = records.site, records.slots
    clock_hour = np.round(np.arctan2(site["clock_sin"], site["clock_cos"]) * (12 / np.pi), 5) % 24
    if records.shape.prices == 0:
        return PaperObservation._of(site, slots, clock_hour=clock_hour)
    return GridObservation._of(
        site,
        slots,
        records.nodes[..., 0][["base_load_kw", "headroom_kw", "arrivals"]],
        clock_hour=clock_hour,
        nodes=NodeObservation._of(records.nodes),
        usual_stay_hours=site["usual_stay_hours"].reshape(*site.shape, ARRIVAL_PERIODS, -1),
        price_per_kwh=records.prices[..., 0].copy(),
        prices_ahead=records.prices,
        penalty=slots["penalty_per_kwh"] * slots["energy_kwh"],
        **{feature: _optional_part(records, feature) for feature in records.shape.features},
    )


def _optional_part(records: Records, feature: str) -> _Named:
    """The attribute that a `GridObservation` has for one optional feature."""
    added = records.added
    if feature == "batteries":
        return BatteryObservation._of(added("batteries"), added("drivers")[..., 0])
    if feature == "sun":
        return SunObservation._of(added("sun"))
    if feature == "phases":
        return PhaseObservation._of(added("phases")[..., 0], added("lines"), added("slot_phases"))
    max_kw, exports = added("limits")["max_kw"], added("exports")["export_price_per_kwh"]
    max_kw[max_kw < 0] = np.inf
    meter = added("meter")[..., 0]
    return MeterObservation._of(meter, export_prices_ahead=exports, max_kw_ahead=max_kw)
