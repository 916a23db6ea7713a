"""One instance of the problem: a network, its base load and the EVs that come."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.problem.equipment import Batteries, Meter, Phases
from evtx_gym.problem.frozen import Frozen
from evtx_gym.problem.network import Node, ProxyAging, keep_number, parents_of
from evtx_gym.problem.thermal import AMBIENT_RANGE_C, ThermalState
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array, checked_array
from evtx_gym.support.errors import InputError, checked_number
from evtx_gym.support.limits import (
    MAX_KW,
    MAX_KWH,
    MAX_PENALTY,
    MAX_STATED_STEP,
    MAX_STEP_HOURS,
    SMALLEST_AMOUNT,
)

DEFAULT_AMBIENT_C = 30.0
ONLY_NODE = "transformer"  # The name of the node of a site that has no network.
_PARTS = {"batteries": "batteries", "meter": "meter", "phases": "phases", "sun": "solar_kw"}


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
        keep_number(self, "rated_kw", 1e-3, MAX_KW)
        keep_number(self, "max_kw", 0.0, MAX_KW)
        object.__setattr__(self, "alpha", ProxyAging(self.alpha).alpha)


@dataclass(frozen=True, eq=False, init=False)
class GridEpisode(Frozen):
    """A validated, immutable episode on a network. Its arguments are its attributes.

    Args:
        nodes: One tree, listed parents first.
        step_hours: The length of a step.
        base_load_kw: Each node's own load other than charging, as [node, step]. It may be negative.
        node: Per EV, the index of the node that it charges at.
        arrival: Per EV, the first step in which it may charge, counted from 0.
        departure: Per EV, the last step in which it may charge.
        energy_kwh: Per EV, the energy that fills it.
        max_kw: Per EV, its charger's power.
        penalty_per_kwh: Per EV, v. Getting nothing costs v times its energy.
        min_kw: Per EV, the least power at which its charger runs.
        stated_departure: Per EV, the last step that its driver states; it may lie past the
            episode's end. By default, the truth.
        stated_energy_kwh: Per EV, the energy that its driver asks for; at least the true one.
        fairness: f, from 0 to 1. Leaving a share s of its energy E unmet costs an EV
            `v * E * ((1 - f) * s + f * s ** 2)`, so a higher f spreads a shortage wider.
        price_per_kwh: The price of charging, per step. It may be negative.
        ambient_c: Air temperature, per step.
        critical: Per EV, whether metrics and plots count it as critical. It changes no cost.
        start_hour: The clock time at which step 0 starts.
        batteries: The EVs' batteries, and which of them are storage.
        meter: Export prices, a charge on the peak, and a limit that changes through the day.
        phases: Which phase each load is on, and the limits on voltage.
        solar_kw: The sun at each node, as [node, step], for observations and reports.
            `base_load_kw` must have it taken off already.
        start_heat: The transformers' heat as step 0 starts. By default, the steady state of the
            first step's base load and air.

    One number may stand for any array except `base_load_kw` and `arrival`.
    """

    nodes: tuple[Node, ...]
    step_hours: float
    base_load_kw: NDArray[np.float64]
    node: NDArray[np.int64]
    arrival: NDArray[np.int64]
    departure: NDArray[np.int64]
    energy_kwh: NDArray[np.float64]
    max_kw: NDArray[np.float64]
    penalty_per_kwh: NDArray[np.float64]
    min_kw: NDArray[np.float64]
    stated_departure: NDArray[np.int64]
    stated_energy_kwh: NDArray[np.float64]
    fairness: float
    price_per_kwh: NDArray[np.float64]
    ambient_c: NDArray[np.float64]
    critical: NDArray[np.bool_]
    start_hour: float
    batteries: Batteries | None
    meter: Meter | None
    phases: Phases | None
    solar_kw: NDArray[np.float64] | None
    start_heat: ThermalState | None

    def __init__(
        self,
        nodes: Sequence[Node],
        step_hours: float,
        base_load_kw: ArrayLike,
        node: ArrayLike,
        arrival: ArrayLike,
        departure: ArrayLike,
        energy_kwh: ArrayLike,
        max_kw: ArrayLike,
        penalty_per_kwh: ArrayLike,
        min_kw: ArrayLike = 0.0,
        stated_departure: ArrayLike | None = None,
        stated_energy_kwh: ArrayLike | None = None,
        fairness: float = 0.0,
        price_per_kwh: ArrayLike = 0.0,
        ambient_c: ArrayLike = DEFAULT_AMBIENT_C,
        critical: ArrayLike = False,
        start_hour: float = 12.0,
        batteries: Batteries | None = None,
        meter: Meter | None = None,
        phases: Phases | None = None,
        solar_kw: ArrayLike | None = None,
        start_heat: ThermalState | None = None,
    ) -> None:
        parents_of(nodes)  # Refuses anything but one tree.
        steps, evs = _steps_by_node(base_load_kw, len(nodes)), _length("arrival", arrival)
        if steps == 0:
            raise InputError("base_load_kw is empty. Give one value for each step.")
        limits.check_network(len(nodes), steps)
        limits.check_size(evs, steps)
        self._set("nodes", tuple(nodes))
        self._set("step_hours", checked_number("step_hours", step_hours, 1e-4, MAX_STEP_HOURS))
        self._set("start_hour", checked_number("start_hour", start_hour, 0, 24))
        self._set("fairness", checked_number("fairness", fairness, 0, 1))

        by_node = (len(nodes), steps)
        self._set_array("base_load_kw", base_load_kw, by_node, -MAX_KW, MAX_KW)
        self._set_array("price_per_kwh", price_per_kwh, steps, -MAX_PENALTY, MAX_PENALTY)
        self._set_array("ambient_c", ambient_c, steps, *AMBIENT_RANGE_C)
        self._set("solar_kw", None)
        if solar_kw is not None:
            self._set_array("solar_kw", solar_kw, by_node, 0, MAX_KW)

        self._set_array("node", node, evs, 0, len(nodes) - 1, np.int64)
        self._set_array("arrival", arrival, evs, 0, steps - 1, np.int64)
        self._set_array("departure", departure, evs, 0, steps - 1, np.int64)
        self._set_array("energy_kwh", energy_kwh, evs, SMALLEST_AMOUNT, MAX_KWH)
        self._set_array("max_kw", max_kw, evs, SMALLEST_AMOUNT, MAX_KW)
        self._set_array("min_kw", min_kw, evs, 0, MAX_KW)
        self._set_array("penalty_per_kwh", penalty_per_kwh, evs, 0, MAX_PENALTY)
        self._set_array("critical", critical, evs, 0, 1, np.bool_)
        if stated_departure is None:
            stated_departure = self.departure
        if stated_energy_kwh is None:
            stated_energy_kwh = self.energy_kwh
        self._set_array("stated_departure", stated_departure, evs, 0, MAX_STATED_STEP, np.int64)
        self._set_array("stated_energy_kwh", stated_energy_kwh, evs, 0, MAX_KWH)
        self._check_order("departure", "arrival", "For a one-step stay, make them equal.")
        self._check_order("max_kw", "min_kw", "Lower min_kw to the charger's power or less.")
        self._check_order("stated_departure", "arrival", "For a one-step stay, make them equal.")
        self._check_order("stated_energy_kwh", "energy_kwh", "No EV takes more than it asks for.")

        for kind, part in ((Batteries, batteries), (Meter, meter), (Phases, phases)):
            if not isinstance(part, kind | None):
                name = kind.__name__
                raise InputError(f"{name.lower()} must be {name}(...) or None, not {part!r}.")
        self._set("batteries", batteries and batteries.fitted(self))
        self._set("meter", meter and meter.fitted(self.price_per_kwh))
        self._set("phases", phases and phases.fitted(len(nodes), evs))
        if not isinstance(start_heat, ThermalState | None):
            raise InputError(f"start_heat must be ThermalState(...) or None, not {start_heat!r}.")
        self._set("start_heat", start_heat and start_heat.fitted(len(nodes)))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)  # The only way into a frozen dataclass.

    def _set_array(
        self,
        name: str,
        values: ArrayLike,
        shape: int | tuple[int, int],
        low: float,
        high: float,
        dtype: type = np.float64,
    ) -> None:
        self._set(name, checked_array(name, values, shape, low, high, dtype))

    def _check_order(self, larger: str, smaller: str, advice: str) -> None:
        high, low = getattr(self, larger), getattr(self, smaller)
        if (wrong := high < low).any():
            ev = wrong.argmax()
            relation = "before" if smaller == "arrival" else "less than"
            raise InputError(
                f"{larger}[{ev}] is {high[ev]:g}, {relation} its {smaller} of {low[ev]:g}. {advice}"
            )

    @property
    def node_load_kw(self) -> NDArray[np.float64]:
        """`base_load_kw` as [node, step], also for an `Episode`, which takes it as one series."""
        return self.base_load_kw.reshape(len(self.nodes), -1)

    @cached_property
    def features(self) -> frozenset[str]:
        """Which it has of "batteries", "meter", "phases" and "sun"."""
        return frozenset(name for name, part in _PARTS.items() if getattr(self, part) is not None)

    @cached_property
    def limit_kw(self) -> NDArray[np.float64]:
        """Each node's `max_kw`, or inf."""
        return np.array([np.inf if node.max_kw is None else node.max_kw for node in self.nodes])

    @cached_property
    def is_storage(self) -> NDArray[np.bool_]:
        """Per EV, whether it is stationary, and so has no driver."""
        return self.batteries.stationary if self.batteries else np.zeros(len(self.arrival), bool)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.node_load_kw.shape[1]

    @cached_property
    def parents(self) -> list[int]:
        """Each node's parent, as an index; -1 for the first."""
        return parents_of(self.nodes)

    @cached_property
    def penalty(self) -> NDArray[np.float64]:
        """Per EV, the cost of getting nothing."""
        return self.penalty_per_kwh * self.energy_kwh


@dataclass(frozen=True, eq=False, init=False)
class Episode(GridEpisode):
    """An episode of the paper's problem: a `GridEpisode` with one node and truthful drivers.

    Its arguments are its attributes, and it has those of a `GridEpisode` too.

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
        start_heat: The transformer's heat as step 0 starts. The same holds for it.

    One number may stand for a whole array of `energy_kwh` to `critical`, and of `ambient_c`.
    """

    transformer: Transformer
    penalty: NDArray[np.float64]
    # These follow from the arguments, so `dataclasses.replace` must not pass them on.
    nodes: tuple[Node, ...] = field(init=False, repr=False)
    node: NDArray[np.int64] = field(init=False, repr=False)
    penalty_per_kwh: NDArray[np.float64] = field(init=False, repr=False)
    min_kw: NDArray[np.float64] = field(init=False, repr=False)
    stated_departure: NDArray[np.int64] = field(init=False, repr=False)
    stated_energy_kwh: NDArray[np.float64] = field(init=False, repr=False)
    fairness: float = field(init=False, repr=False)
    price_per_kwh: NDArray[np.float64] = field(init=False, repr=False)
    batteries: Batteries | None = field(init=False, repr=False)
    meter: Meter | None = field(init=False, repr=False)
    phases: Phases | None = field(init=False, repr=False)
    solar_kw: NDArray[np.float64] | None = field(init=False, repr=False)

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
        start_heat: ThermalState | None = None,
    ) -> None:
        if not isinstance(transformer, Transformer):
            raise InputError(f"transformer must be a Transformer, not {transformer!r}.")
        steps = _length("base_load_kw", base_load_kw)
        limits.check_size(_length("arrival", arrival), steps)
        load_kw = checked_array("base_load_kw", base_load_kw, steps, -MAX_KW, MAX_KW)
        aging = ProxyAging(transformer.alpha)
        super().__init__(
            [Node(ONLY_NODE, None, transformer.max_kw, transformer.rated_kw, aging)],
            step_hours,
            load_kw[None],
            node=0,
            arrival=arrival,
            departure=departure,
            energy_kwh=energy_kwh,
            max_kw=max_kw,
            penalty_per_kwh=0.0,  # It follows below, from the energy once that is checked.
            ambient_c=ambient_c,
            critical=critical,
            start_hour=start_hour,
            start_heat=start_heat,
        )
        self._set("transformer", transformer)
        self._set("base_load_kw", load_kw)
        self._set_array("penalty", penalty, len(self.arrival), 0, MAX_PENALTY)
        per_kwh = self.penalty / self.energy_kwh
        self._set_array("penalty_per_kwh", per_kwh, len(self.arrival), 0, np.inf)


def check_episode(episode: object) -> None:
    """Refuse anything but an episode, such as the scenario that a user meant to draw one from."""
    if not isinstance(episode, GridEpisode):
        raise InputError(
            "This takes an Episode or a GridEpisode, such as load_scenario('S3').episode(seed=0), "
            f"not {episode!r}."
        )


def at_or_below(parents: Sequence[int], own: Array) -> Array:
    """Each node's own values plus those of all nodes below it. Nodes are the first axis."""
    total = own.copy()
    for node in range(len(parents) - 1, 0, -1):
        total[parents[node]] += total[node]
    return total


def slots_needed(arrival: NDArray[np.integer], departure: NDArray[np.integer]) -> int:
    """The most EVs that are connected in any one step."""
    if len(arrival) == 0:
        return 0
    size = int(departure.max()) + 2
    change = np.bincount(arrival, minlength=size) - np.bincount(departure + 1, minlength=size)
    return int(change.cumsum().max())


def _steps_by_node(base_load_kw: Any, nodes: int) -> int:
    try:
        return len(base_load_kw[0])
    except (TypeError, LookupError):
        raise InputError(
            f"base_load_kw must be [node, step]: one list of steps for each node, {nodes} in all."
        ) from None


def _length(name: str, values: Any) -> int:
    try:
        return len(values)
    except TypeError:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.") from None
