"""One instance of the problem: a transformer, its base load and the EVs that come."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.support import limits
from evtx_gym.support.arrays import checked_array
from evtx_gym.support.errors import InputError, checked_number

DEFAULT_AMBIENT_C = 30.0
AMBIENT_RANGE_C = (-90.0, 70.0)


@dataclass(frozen=True)
class Transformer:
    """The shared transformer.

    Args:
        rated_kw: The load at which it ages one hour per hour.
        max_kw: The limit that charging may not lift the load above.
        alpha: The exponent of the aging term `|load / rated_kw| ** alpha`; above 1.
    """

    rated_kw: float
    max_kw: float
    alpha: float = 2.0

    def __post_init__(self) -> None:
        for name, low, high in (
            ("rated_kw", 1e-3, limits.MAX_KW),
            ("max_kw", 0.0, limits.MAX_KW),
            ("alpha", 1.0, limits.MAX_ALPHA),
        ):
            object.__setattr__(self, name, checked_number(name, getattr(self, name), low, high))
        if self.alpha == 1:
            raise InputError("alpha must be above 1, so that aging is strictly convex in load.")


@dataclass(frozen=True, eq=False, init=False)
class Episode:
    """A validated, immutable episode. The arguments are also its attributes, as arrays.

    Args:
        transformer: The shared transformer.
        step_hours: The length of a step.
        base_load_kw: Load other than charging, one value per step. It may be negative.
        arrival: Per EV, the first step in which it may charge, counted from 0.
        departure: Per EV, the last step in which it may charge.
        energy_kwh: Per EV, the energy it wants.
        max_kw: Per EV, its charger's power.
        penalty: Per EV, the cost of getting nothing; a shortfall costs its share of this.
        critical: Per EV, whether metrics and plots count it as critical. It changes no cost.
        start_hour: The clock time at which step 0 starts.
        ambient_c: Air temperature, per step. Only the thermal measurements use it.

    One number may stand for a whole array of `energy_kwh` to `critical`, and of `ambient_c`.
    """

    transformer: Transformer
    step_hours: float
    base_load_kw: NDArray[np.float64]
    arrival: NDArray[np.int64]
    departure: NDArray[np.int64]
    energy_kwh: NDArray[np.float64]
    max_kw: NDArray[np.float64]
    penalty: NDArray[np.float64]
    critical: NDArray[np.bool_]
    start_hour: float
    ambient_c: NDArray[np.float64]

    def __init__(
        self,
        transformer: Transformer,
        step_hours: float,
        base_load_kw: ArrayLike,
        arrival: ArrayLike,
        departure: ArrayLike,
        energy_kwh: ArrayLike,
        max_kw: ArrayLike,
        penalty: ArrayLike,
        critical: ArrayLike = False,
        start_hour: float = 12.0,
        ambient_c: ArrayLike = DEFAULT_AMBIENT_C,
    ) -> None:
        if not isinstance(transformer, Transformer):
            raise InputError(f"transformer must be a Transformer, not {transformer!r}.")
        steps, evs = _length("base_load_kw", base_load_kw), _length("arrival", arrival)
        if steps == 0:
            raise InputError("base_load_kw is empty. Give one value for each step.")
        limits.check_size(evs, steps)
        tiny, most_kw = limits.SMALLEST_AMOUNT, limits.MAX_KW
        vars(self).update(
            transformer=transformer,
            step_hours=checked_number("step_hours", step_hours, 1e-4, limits.MAX_STEP_HOURS),
            base_load_kw=checked_array("base_load_kw", base_load_kw, steps, -most_kw, most_kw),
            arrival=checked_array("arrival", arrival, evs, 0, steps - 1, np.int64),
            departure=checked_array("departure", departure, evs, 0, steps - 1, np.int64),
            energy_kwh=checked_array("energy_kwh", energy_kwh, evs, tiny, limits.MAX_KWH),
            max_kw=checked_array("max_kw", max_kw, evs, tiny, most_kw),
            penalty=checked_array("penalty", penalty, evs, 0, limits.MAX_PENALTY),
            critical=checked_array("critical", critical, evs, 0, 1, np.bool_),
            start_hour=checked_number("start_hour", start_hour, 0, 24),
            ambient_c=checked_array("ambient_c", ambient_c, steps, *AMBIENT_RANGE_C),
        )
        if (early := self.departure < self.arrival).any():
            ev = early.argmax()
            raise InputError(
                f"departure[{ev}] is step {self.departure[ev]}, before its arrival in step "
                f"{self.arrival[ev]}. For a one-step stay, make them equal."
            )

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.base_load_kw)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Episode) and all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash((self.transformer, self.steps, self.energy_kwh.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies go through the constructor, so that their arrays are read-only too.
        return Episode, tuple(getattr(self, field.name) for field in fields(self))


def slots_needed(arrival: NDArray[np.integer], departure: NDArray[np.integer]) -> int:
    """The most EVs that are connected in any one step."""
    if len(arrival) == 0:
        return 0
    size = int(departure.max()) + 2
    change = np.bincount(arrival, minlength=size) - np.bincount(departure + 1, minlength=size)
    return int(change.cumsum().max())


def _length(name: str, values: Any) -> int:
    try:
        return len(values)
    except TypeError:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.") from None
