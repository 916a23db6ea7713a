"""One instance of the problem: a network, its base load and the EVs that come."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.problem.checked import Checked, CheckedArrays, Values, Within
from evtx_gym.problem.equipment import Batteries, Meter, Phases
from evtx_gym.problem.network import Impedance, Node, ProxyAging, ThermalAging, parents_of
from evtx_gym.problem.thermal import AMBIENT_RANGE_C, ThermalModel, ThermalState
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array, checked_array
from evtx_gym.support.errors import InputError, check_choice
from evtx_gym.support.limits import MAX_KW, MAX_KWH, MAX_PENALTY, MAX_STATED_STEP, SMALLEST_AMOUNT

DEFAULT_AMBIENT_C = 30.0
ONLY_NODE = "transformer"  # The name of the node of a site that has no network.
# Each optional feature, and the attribute of an episode that holds it.
_FEATURES = {"batteries": "batteries", "meter": "meter", "phases": "phases", "sun": "solar_kw"}
_Indices = Annotated[Values, Within(0, MAX_STATED_STEP, "ev", np.int64)]  # Of a node or a step.


@dataclass(frozen=True)
class Transformer(Checked):
    """The shared transformer.

    Args:
        rated_kw: The load at which it ages one hour per hour.
        max_kw: The limit that charging may not lift the load above.
        alpha: The exponent of the aging term `|load / rated_kw| ** alpha`; above 1.
    """

    rated_kw: Annotated[float, Within(1e-3, MAX_KW)]
    max_kw: Annotated[float, Within(0, MAX_KW)]
    alpha: Annotated[float, Within(1, limits.MAX_ALPHA)] = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        ProxyAging(self.alpha)  # Refuses an alpha of exactly 1.


@dataclass(frozen=True, eq=False)
class GridEpisode(CheckedArrays):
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

    nodes: Annotated[Any, Sequence]  # Of `Node`s. It is stored as a tuple.
    step_hours: Annotated[float, Within(1e-4, limits.MAX_STEP_HOURS)]
    base_load_kw: Annotated[Values, Within(-MAX_KW, MAX_KW, "node_step")]
    node: _Indices
    arrival: _Indices
    departure: _Indices
    energy_kwh: Annotated[Values, Within(SMALLEST_AMOUNT, MAX_KWH, "ev")]
    max_kw: Annotated[Values, Within(SMALLEST_AMOUNT, MAX_KW, "ev")]
    penalty_per_kwh: Annotated[Values, Within(0, MAX_PENALTY, "ev")]
    min_kw: Annotated[Values, Within(0, MAX_KW, "ev")] = 0.0
    stated_departure: _Indices = None
    stated_energy_kwh: Annotated[Values, Within(0, MAX_KWH, "ev")] = None
    fairness: Annotated[float, Within(0, 1)] = 0.0
    price_per_kwh: Annotated[Values, Within(-MAX_PENALTY, MAX_PENALTY, "step")] = 0.0
    ambient_c: Annotated[Values, Within(*AMBIENT_RANGE_C, "step")] = DEFAULT_AMBIENT_C
    critical: Annotated[Values, Within(0, 1, "ev", np.bool_)] = False
    start_hour: Annotated[float, Within(0, 24)] = 12.0
    batteries: Batteries | None = None
    meter: Meter | None = None
    phases: Phases | None = None
    solar_kw: Annotated[Values, Within(0, MAX_KW, "node_step")] = None
    start_heat: ThermalState | None = None

    def __post_init__(self) -> None:
        # The sizes come first, so that nothing too large is ever copied.
        nodes, steps, evs = len(self.parents), self._given_steps(), _length("arrival", self.arrival)
        if steps == 0:
            raise InputError("base_load_kw is empty. Give one value for each step.")
        limits.check_network(nodes, steps)
        limits.check_size(evs, steps)
        self._set("nodes", tuple(self.nodes))
        for name, count in (("node", nodes), ("arrival", steps), ("departure", steps)):
            checked_array(name, getattr(self, name), evs, 0, count - 1, np.int64)
        self._check_fields({"ev": evs, "step": steps, "node_step": (nodes, steps)})
        for name in ("departure", "energy_kwh"):
            if getattr(self, f"stated_{name}") is None:
                self._set(f"stated_{name}", getattr(self, name))
        self._check_order("departure", "arrival", "For a one-step stay, make them equal.")
        self._check_order("max_kw", "min_kw", "Lower min_kw to the charger's power or less.")
        self._check_order("stated_departure", "arrival", "For a one-step stay, make them equal.")
        self._check_order("stated_energy_kwh", "energy_kwh", "No EV takes more than it asks for.")
        self._set("batteries", self.batteries and self.batteries.fitted(self))
        self._set("meter", self.meter and self.meter.fitted(self.price_per_kwh))
        self._set("phases", self.phases and self.phases.fitted(nodes, evs))
        self._set("start_heat", self.start_heat and self.start_heat.spread(node=nodes))

    def _given_steps(self) -> int:
        """The number of steps in `base_load_kw`, which has not been checked yet."""
        try:
            return len(self.base_load_kw[0])
        except (TypeError, LookupError):
            advice = f"one list of steps for each node, {len(self.nodes)} in all"
            raise InputError(f"base_load_kw must be [node, step]: {advice}.") from None

    def _check_order(self, larger: str, smaller: str, advice: str) -> None:
        """Refuse the first EV whose field `larger` is less than its field `smaller`."""
        high, low = getattr(self, larger), getattr(self, smaller)
        if (wrong := high < low).any():
            ev = wrong.argmax()
            relation = "before" if smaller == "arrival" else "less than"
            problem = f"{larger}[{ev}] is {high[ev]:g}, {relation} its {smaller} of {low[ev]:g}"
            raise InputError(f"{problem}. {advice}")

    @property
    def node_load_kw(self) -> NDArray[np.float64]:
        """`base_load_kw` as [node, step], also for an `Episode`, which takes it as one series."""
        return self.base_load_kw.reshape(len(self.nodes), -1)

    @cached_property
    def features(self) -> frozenset[str]:
        """Which it has of "batteries", "meter", "phases" and "sun"."""
        return frozenset(name for name, at in _FEATURES.items() if getattr(self, at) is not None)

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

    def budget(self, constraint: str) -> float:
        """The most `info["cost"]` that an episode may have on average, under an env's `constraint`.

        For "life" it is normal aging: an hour of life for each hour and each thermal transformer.
        For "limits" it is 0.
        """
        check_constraint(constraint, self.nodes)
        transformers = sum(isinstance(node.aging, ThermalAging) for node in self.nodes)
        return transformers * self.steps * self.step_hours if constraint == "life" else 0.0

    def at_life_price(self, price: float) -> "GridEpisode":
        """A copy in which an hour of life has this price at every thermal transformer."""
        check_constraint("life", self.nodes)
        nodes = list(self.nodes)
        for index, node in enumerate(nodes):
            if isinstance(node.aging, ThermalAging):
                nodes[index] = replace(node, aging=replace(node.aging, life_price=price))
        return replace(self, nodes=nodes)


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
        start_heat: The transformer's heat as step 0 starts. Like the air, it changes no cost.

    One number may stand for a whole array of `energy_kwh` to `critical`, and of `ambient_c`.
    """

    transformer: Transformer = field(kw_only=True)
    base_load_kw: Annotated[Values, Within(-MAX_KW, MAX_KW, "step")]
    penalty: Annotated[Values, Within(0, MAX_PENALTY, "ev")] = field(kw_only=True)
    # These follow from the arguments, so `dataclasses.replace` must not pass them on.
    nodes: Any = field(init=False, repr=False)
    node: Values = field(init=False, repr=False)
    penalty_per_kwh: Values = field(init=False, repr=False)
    min_kw: Values = field(init=False, repr=False)
    stated_departure: Values = field(init=False, repr=False)
    stated_energy_kwh: Values = field(init=False, repr=False)
    price_per_kwh: Values = field(init=False, repr=False)
    solar_kw: Values = field(init=False, repr=False)
    fairness: float = field(init=False, repr=False)
    batteries: None = field(init=False, repr=False)
    meter: None = field(init=False, repr=False)
    phases: None = field(init=False, repr=False)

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
        self._set("transformer", transformer)
        self._set("penalty", penalty)
        aging = ProxyAging(transformer.alpha)
        nodes = [Node(ONLY_NODE, None, transformer.max_kw, transformer.rated_kw, aging)]
        # Every EV is at node 0. Its v is 0 for now, and follows once its energy has been checked.
        evs = 0, arrival, departure, energy_kwh, max_kw, 0.0
        named: Any = {"critical": critical, "ambient_c": ambient_c, "start_heat": start_heat}
        super().__init__(nodes, step_hours, base_load_kw, *evs, start_hour=start_hour, **named)
        self._set("penalty_per_kwh", self.penalty / self.energy_kwh)
        self.penalty_per_kwh.flags.writeable = False

    def _given_steps(self) -> int:
        return _length("base_load_kw", self.base_load_kw)


def check_episode(episode: object) -> None:
    """Refuse anything but an episode, such as the scenario that a user meant to draw one from."""
    if not isinstance(episode, GridEpisode):
        wanted = "an Episode or a GridEpisode, such as load_scenario('S3').episode(seed=0)"
        raise InputError(f"This takes {wanted}, not {episode!r}.")


def check_constraint(constraint: object, nodes: Sequence[Node]) -> None:
    """Refuse a `constraint` that is unknown, or that this network cannot have. None is allowed."""
    check_choice("constraint", constraint, ("life", "limits", None))
    if constraint == "life" and not any(isinstance(node.aging, ThermalAging) for node in nodes):
        advice = 'Give the scenario `aging: thermal` and play it in EVGrid-v0, or use "limits".'
        raise InputError(f'constraint="life" needs a transformer with thermal aging. {advice}')


def at_or_below(parents: Sequence[int], by_node: Array) -> Array:
    """Sum values over subtrees: each node gets its own plus those of all nodes below it.

    Args:
        parents: Each node's parent, which comes before it.
        by_node: The values, with the nodes as the first axis.
    """
    total = by_node.copy()
    for node in range(len(parents) - 1, 0, -1):
        total[parents[node]] += total[node]
    return total


def slots_needed(arrival: Array, departure: Array) -> int:
    """The most EVs that are connected at once, from the first and last step or time of each."""
    # The count is highest at some arrival: those that have come by then, less those that have left.
    came = np.arange(1, len(arrival) + 1)
    return int((came - np.sort(departure).searchsorted(np.sort(arrival))).max(initial=0))


def _length(name: str, values: Any) -> int:
    try:
        return len(values)
    except TypeError:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.") from None


def episode_dict(part: Any) -> Any:
    """Turn an episode, or any part of one, into data that fits in JSON.

    Each dataclass becomes a dict of its arguments, which names its class under "kind".
    """
    if is_dataclass(part):
        arguments = {f.name: episode_dict(getattr(part, f.name)) for f in fields(part) if f.init}
        return {"kind": type(part).__name__, **arguments}
    if isinstance(part, tuple):
        return [episode_dict(item) for item in part]
    return part.tolist() if isinstance(part, np.ndarray | np.generic) else part


def episode_from(data: Any) -> GridEpisode:
    """Build the episode that `episode_dict` turned into this data."""
    try:
        episode = _built(data)
    except (KeyError, TypeError) as error:
        raise InputError(f"episode is not one that an env's spec stored ({error}).") from None
    if not isinstance(episode, GridEpisode):
        raise InputError(f"episode must describe an Episode or a GridEpisode, not {data!r}.")
    return episode


_CLASSES = (Episode, GridEpisode, Transformer, Node, ProxyAging, ThermalAging, Impedance)
_PARTS = (ThermalModel, ThermalState, Batteries, Meter, Phases)
_KINDS = {kind.__name__: kind for kind in (*_CLASSES, *_PARTS)}  # All that stored data may build.


def _built(data: Any) -> Any:
    if isinstance(data, Mapping):
        arguments = {name: _built(value) for name, value in data.items() if name != "kind"}
        return _KINDS[data["kind"]](**arguments)
    return [_built(item) for item in data] if isinstance(data, list) else data
