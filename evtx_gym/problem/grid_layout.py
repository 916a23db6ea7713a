"""Where each value stands in EVGrid-v0's observation, and what it is divided by.

The observation is a site block, a block for each node, a block for each slot, and then prices.
Released models depend on all of this.
"""

from collections import namedtuple
from typing import Any, NamedTuple

from evtx_gym.support.arrays import Array

OUTLOOK_HOURS = (0.0, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 14.0, 20.0)  # From the end of this step.
QUANTILES = (0.005, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995)
ARRIVAL_PERIODS = 8  # Of the clock, from midnight.
MOST_PRICE_STEPS = 672

# Powers of two, so that scaling loses no precision.
_KW, _KWH, _HOURS, _CELSIUS, _CHARGER_KW = 128.0, 32.0, 8.0, 128.0, 8.0
_SPANS = len(OUTLOOK_HOURS) - 1


class Block(NamedTuple):
    """A run of values. Compiled code reads `at.name` and `scale.name` as constants."""

    at: Any
    scale: Any
    length: dict[str, int]
    size: int

    def read(self, values: Array, name: str) -> Array:
        """One named value of blocks that lie along the last axis, in physical units."""
        return values[..., self._place(name)] * getattr(self.scale, name)

    def write(self, values: Array, **named: Any) -> None:
        """The inverse of `read`."""
        for name, value in named.items():
            values[..., self._place(name)] = value / getattr(self.scale, name)

    def _place(self, name: str) -> int | slice:
        first = getattr(self.at, name)
        return first if self.length[name] == 1 else slice(first, first + self.length[name])


def _block(**values: float | tuple[float, int]) -> Block:
    """Each value is its scale, or its scale and its length."""
    pairs = [value if isinstance(value, tuple) else (value, 1) for value in values.values()]
    lengths = [length for _, length in pairs]
    named: Any = namedtuple("Values", values)  # type: ignore[misc]
    at = named(*(sum(lengths[:number]) for number in range(len(lengths))))
    scales = named(*(float(scale) for scale, _ in pairs))
    return Block(at, scales, dict(zip(values, lengths, strict=True)), sum(lengths))


SITE = _block(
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

NODE = _block(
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

SLOT = _block(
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


class Shape(NamedTuple):
    """The counts that fix an observation's size. Its first three values state them."""

    nodes: int
    slots: int
    prices: int

    @property
    def first_slot(self) -> int:
        """The index at which the slots' blocks begin."""
        return SITE.size + self.nodes * NODE.size

    @property
    def size(self) -> int:
        """The number of values in one observation."""
        return self.first_slot + self.slots * SLOT.size + self.prices

    def split(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Views of the site, the nodes as [..., node, value], the slots likewise, and prices."""
        batch, first_price = values.shape[:-1], self.size - self.prices
        return (
            values[..., : SITE.size],
            values[..., SITE.size : self.first_slot].reshape(*batch, self.nodes, NODE.size),
            values[..., self.first_slot : first_price].reshape(*batch, self.slots, SLOT.size),
            values[..., first_price:],
        )


def stated_shape(values: Array) -> Shape | None:
    """The shape that observations state, if they are EVGrid-v0's and are as long as they say."""
    if values.ndim == 0 or values.shape[-1] < SITE.size or values.size == 0:
        return None
    first = values[(0,) * (values.ndim - 1)]
    counts = [float(SITE.read(first, name)) for name in ("node_count", "slot_count", "price_count")]
    if not all(count >= 1 and count.is_integer() for count in counts):
        return None
    shape = Shape(*map(int, counts))
    return shape if shape.size == values.shape[-1] else None
