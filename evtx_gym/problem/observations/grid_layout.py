"""The layout of EVGrid-v0's observation: where each value stands, and what it is divided by.

The observation is a site block, a block for each node, a block for each slot, and then prices.
A site with optional features has the blocks of `ADDED` after those. The env writes, bounds and
decodes its observation through these tables. Saved models depend on their order and scales.
"""

from collections import namedtuple
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.problem.equipment import FEATURES, NO_FEATURES
from evtx_gym.support.arrays import Array

# The edges of the spans that the forecasts cover, counted from the end of this step.
OUTLOOK_HOURS = (0.0, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 14.0, 20.0)
QUANTILES = (0.005, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995)
ARRIVAL_PERIODS = 8  # The day is cut into this many equal periods, from midnight.
MOST_PRICE_STEPS = 672

# Powers of two, so that scaling loses no precision.
_KW, _KWH, _HOURS, _CELSIUS, _CHARGER_KW = 128.0, 32.0, 8.0, 128.0, 8.0
_SPANS = len(OUTLOOK_HOURS) - 1


class Block(NamedTuple):
    """A run of named values in an observation, such as those of one slot.

    Attributes:
        at: Each value's first index in the block, as `at.name`.
        scale: What each value is divided by, as `scale.name`.
        length: How many numbers each value has.
        size: How many numbers the block has.
        dtype: The block as a NumPy record, with a float64 field for each value.
    """

    at: Any
    scale: Any
    length: dict[str, int]
    size: int
    dtype: np.dtype[np.void]

    @property
    def constants(self) -> tuple[Any, Any, int]:
        """`at`, `scale` and `size`, for compiled code, which cannot hold a whole block."""
        return self.at, self.scale, self.size

    def read(self, values: Array, name: str) -> Array:
        """Return one named value in physical units, from blocks that lie along the last axis."""
        return values[..., self._index(name)] * getattr(self.scale, name)

    def write(self, values: Array, **named: Any) -> None:
        """Scale values in physical units, and store them in blocks that lie along the last axis."""
        for name, value in named.items():
            values[..., self._index(name)] = value / getattr(self.scale, name)

    def _index(self, name: str) -> int | slice:
        first = getattr(self.at, name)
        return first if self.length[name] == 1 else slice(first, first + self.length[name])


def block_of(**values: float | tuple[float, int]) -> Block:
    """Lay values out in the order given. Each argument is a scale, or a scale and a length."""
    pairs = [value if isinstance(value, tuple) else (value, 1) for value in values.values()]
    length = {name: count for name, (_, count) in zip(values, pairs, strict=True)}
    *firsts, size = accumulate(length.values(), initial=0)
    named: Any = namedtuple("Values", values)  # type: ignore[misc]
    scale = named(*(float(scale) for scale, _ in pairs))
    fields = [(name, np.float64, () if count == 1 else (count,)) for name, count in length.items()]
    return Block(named(*firsts), scale, length, size, np.dtype(fields))


SITE = block_of(
    node_count=-16,  # Negative, which the first value of the paper's observation never is.
    slot_count=64,
    price_count=128,
    progress=1,
    clock_sin=1,
    clock_cos=1,
    step_hours=1,
    hours_to_end=32,
    ambient_c=32,
    fairness=1,
    stay_error=1,
    stay_bias=1,
    energy_error=1,
    arrivals_spread=1,
    stay_errors=(1, len(QUANTILES)),
    energy_errors=(1, len(QUANTILES)),
    usual_stay_hours=(_HOURS, ARRIVAL_PERIODS * len(QUANTILES)),
    usual_energy_kwh=(_KWH, len(QUANTILES)),
)

NODE = block_of(
    present=1,
    parent=16,
    base_load_kw=_KW,
    headroom_kw=_KW,
    top_oil_c=_CELSIUS,
    hot_spot_c=_CELSIUS,
    arrivals=32,
    has_max_kw=1,
    max_kw=_KW,
    rated_kw=_KW,
    alpha=4,
    thermal=1,
    life_price=4,
    max_hot_spot_c=_CELSIUS,
    overheat_price=128,
    top_oil_rise_k=64,
    hot_spot_rise_k=32,
    loss_ratio=8,
    oil_exponent=1,
    winding_exponent=2,
    oil_lag_hours=4,
    winding_lag_hours=1,
    plain_paper=1,
    power_factor=1,
    usual_arrivals=32,
    usual_base_load_kw=_KW,
    base_load_ahead_kw=(_KW, _SPANS),
    arriving_ahead_kw=(_KW, _SPANS),
)

SLOT = block_of(
    connected=1,
    node=16,
    hours_connected=_HOURS,
    hours_left=_HOURS,
    energy_kwh=_KWH,
    energy_left_kwh=_KWH,
    max_kw=_CHARGER_KW,
    min_kw=_CHARGER_KW,
    penalty_per_kwh=2,
)


HEADER = block_of(batteries=1, sun=1, meter=1, phases=1, export_count=128, limit_count=128)
METER = block_of(peak_price_per_kw=1, peak_from_kw=_KW, peak_kw=_KW, base_peak_kw=_KW)
PHASES = block_of(
    nominal_v=512,
    source_pu=1,
    min_pu=1,
    max_pu=1,
    power_factor=1,
    voltage_price=64,
    overload_price=16,
)
SUN = block_of(solar_kw=_KW, usual_solar_kw=_KW, solar_ahead_kw=(_KW, _SPANS))
LINE = block_of(impedance_ohm=(0.125, 4), voltage_pu=(1, 3), base_load_kw=(_KW, 3))
BATTERY = block_of(
    soc=1,
    capacity_kwh=64,
    target_soc=1,
    reserve_soc=1,
    taper_soc=1,
    efficiency=1,
    discharge_kw=_CHARGER_KW,
    wear_per_kwh=0.125,
    stationary=1,
)
DRIVERS = block_of(usual_penalty_per_kwh=2)
SLOT_PHASE = block_of(phase=1, last_kw=_CHARGER_KW)
STEP_EXPORT = block_of(export_price_per_kwh=1)
STEP_LIMIT = block_of(max_kw=_KW)  # The value -1 stands for no limit.


class Added(NamedTuple):
    """An optional block.

    Attributes:
        block: Its values.
        feature: The feature that brings it, or None if any feature does.
        counted_by: The field of `Shape` that says how often it repeats, or None for once.
    """

    block: Block
    feature: str | None
    counted_by: str | None = None


ADDED = {
    "header": Added(HEADER, None),
    "drivers": Added(DRIVERS, "batteries"),
    "meter": Added(METER, "meter"),
    "phases": Added(PHASES, "phases"),
    "sun": Added(SUN, "sun", "nodes"),
    "lines": Added(LINE, "phases", "nodes"),
    "batteries": Added(BATTERY, "batteries", "slots"),
    "slot_phases": Added(SLOT_PHASE, "phases", "slots"),
    "exports": Added(STEP_EXPORT, "meter", "exports"),
    "limits": Added(STEP_LIMIT, "meter", "limits"),
}


class Shape(NamedTuple):
    """The counts that fix an observation's size. Its first three values and `HEADER` state them.

    `prices`, `exports` and `limits` count the steps for which it shows the price, the export price
    and the meter's limit.
    """

    nodes: int
    slots: int
    prices: int
    features: frozenset[str] = NO_FEATURES
    exports: int = 0
    limits: int = 0

    @property
    def first_slot(self) -> int:
        """The index at which the slots' blocks begin."""
        return SITE.size + self.nodes * NODE.size

    @property
    def first_added(self) -> int:
        """The index at which the prices end and the optional blocks begin."""
        return self.first_slot + self.slots * SLOT.size + self.prices

    @property
    @lru_cache(maxsize=256)  # noqa: B019
    def starts(self) -> tuple[int, ...]:
        """Where each block of `ADDED` begins, and the last one ends."""
        sizes = (self.repeats(added) * added.block.size for added in ADDED.values())
        return tuple(accumulate(sizes, initial=self.first_added))

    @property
    def size(self) -> int:
        """The number of values in one observation."""
        return self.starts[-1] if self.features else self.first_added

    def split(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Views of the site, the nodes as [..., node, value], the slots likewise, and prices."""
        batch, first_price = values.shape[:-1], self.first_added - self.prices
        nodes = values[..., SITE.size : self.first_slot].reshape(*batch, self.nodes, NODE.size)
        slots = values[..., self.first_slot : first_price].reshape(*batch, self.slots, SLOT.size)
        return values[..., : SITE.size], nodes, slots, values[..., first_price : self.first_added]

    def added(self, values: Array) -> dict[str, Array]:
        """Views of the optional blocks that it has, each as [..., count, value]."""
        starts, batch = self.starts, values.shape[:-1]
        return {
            name: values[..., start:end].reshape(*batch, self.repeats(added), added.block.size)
            for (name, added), start, end in zip(ADDED.items(), starts, starts[1:], strict=False)
            if start < end <= values.shape[-1]
        }

    def repeats(self, added: Added) -> int:
        """How many times an optional block stands in the observation, which may be never."""
        if not self.features or added.feature not in (None, *self.features):
            return 0
        return 1 if added.counted_by is None else getattr(self, added.counted_by)


def stated_shape(values: Array) -> Shape | None:
    """The shape that observations state, if they are EVGrid-v0's and are as long as they say."""
    if values.ndim == 0 or values.shape[-1] < SITE.size or values.size == 0:
        return None
    first = values[(0,) * (values.ndim - 1)]
    # The counts come first. Plain floats are several times faster here than NumPy's.
    counts = [value * scale for value, scale in zip(first[:3].tolist(), SITE.scale, strict=False)]
    if not all(count >= 1 and count.is_integer() for count in counts):
        return None
    nodes, slots, prices = map(int, counts)
    shape = Shape(nodes, slots, prices)
    if len(header := first[shape.size :][: HEADER.size]) == HEADER.size:
        stated = dict(zip(HEADER.length, (header * HEADER.scale).tolist(), strict=True))
        if not all(value >= 0 and value.is_integer() for value in stated.values()):
            return None
        features = frozenset(name for name in FEATURES if stated[name])
        exports, limits = int(stated["export_count"]), int(stated["limit_count"])
        shape = Shape(nodes, slots, prices, features, exports, limits)
    return shape if shape.size == values.shape[-1] else None
