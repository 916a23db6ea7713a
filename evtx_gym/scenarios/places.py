"""A scenario's fields, worked out for each node. A site without a `network` is one node."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.draws import ANY_PHASE, DRIVERS, GEAR
from evtx_gym.problem.episode import ONLY_NODE
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.network import Node, ProxyAging, ThermalAging, parents_of
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.scenarios.fields import NodeFields, ScenarioFields
from evtx_gym.scenarios.fields.evs import Drivers, RecordedEVs, SyntheticEVs
from evtx_gym.scenarios.fields.site import (
    Aging,
    RecordedPower,
    Storage,
    SyntheticLoad,
    SyntheticSolar,
)
from evtx_gym.scenarios.fields.values import names_a_file
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.yaml_files import Fields, validate

# π · rated_kw · step_hours in S1–S4. Holding it fixed keeps the trade-off where they have it.
_PENALTY_KWH = 50.0
_PENALTY_PER_KWH = 2.0
_THERMAL_FAIRNESS = 0.75
_CRITICAL_FACTOR = 5.0
_PHASES = {"single": ANY_PHASE, "three": 0, "1": 1, "2": 2, "3": 3}
_COUNTS = ("count", "critical_count")
# What a field of `evs` takes the place of, where it is given on top of others.
DISPLACED = {"penalty": ("penalty_per_kwh",), "penalty_per_kwh": ("penalty", "critical_penalty")}


class _Heat(Fields):
    aging: Aging
    thermal: ThermalModel


class Errors(NamedTuple):
    """How drivers' statements stray from the truth; see `GridObservation`."""

    stay_error: float = 0.0
    stay_bias: float = 0.0
    energy_error: float = 0.0


@dataclass(frozen=True)
class Place:
    """A node with its own EVs and base load. The penalties are v if `per_kwh`, and else π."""

    index: int
    node: Node
    slots: int | None
    evs: SyntheticEVs | RecordedEVs | None
    base_load: SyntheticLoad | RecordedPower | None
    penalty: float
    critical_penalty: float
    per_kwh: bool
    solar: SyntheticSolar | RecordedPower | None = None
    storage: Storage | None = None
    base_shares: tuple[float, ...] | None = None

    @property
    def states_as_recorded(self) -> bool:
        """Whether its drivers state what a file says that they stated."""
        return isinstance(self.evs, RecordedEVs) and self.evs.stated == "recorded"

    @property
    def cars_give(self) -> bool:
        """Whether its cars can discharge."""
        return bool(self.evs and self.evs.battery and self.evs.battery.discharge_kw)

    def drivers(self, measured: Errors | None = None) -> Array:
        """The `draws.DRIVERS` record of its EVs.

        Where statements are recorded, the `measured` errors stand in for those that are not given.
        """
        assert self.evs is not None
        evs, usual = self.evs, measured if measured and self.states_as_recorded else Errors()
        stay_error = usual.stay_error if evs.stay_error is None else evs.stay_error
        energy_error = usual.energy_error if evs.energy_error is None else evs.energy_error
        energy_error *= evs.battery is None
        return np.array(
            [(self.index, stay_error, energy_error, evs.min_kw or 0.0, self.per_kwh)], DRIVERS
        )

    def gear(self) -> Array:
        """The record of its EVs' batteries and phases."""
        assert self.evs is not None
        gear = np.zeros(1, GEAR)
        gear["node"], gear["phase"] = self.index, _PHASES[self.evs.phase or "three"]
        for name, value in self.evs.battery or {"efficiency": 1.0}.items():
            gear[name] = value
        return gear


def _listed(fields: ScenarioFields) -> list[NodeFields]:
    if isinstance(fields.network, tuple):
        limits.check_network(len(fields.network), fields.steps)
        _check_shared_sections(fields, fields.network)
        listed = [_inheriting(fields, node) for node in fields.network]
    else:
        listed = [_only_node(fields)]
    return [_with_top_level_equipment(fields, listed[0]), *listed[1:]]


def places_of(fields: ScenarioFields, of_a_file: Sequence[NodeFields] = ()) -> list[Place]:
    """Each node of a scenario or of its grid file, with what it inherits filled in."""
    listed = of_a_file or _listed(fields)
    sections = [one.evs for one in listed if one.evs is not None]
    stating = [evs for evs in (fields.evs, *sections) if evs.stated == "recorded"]
    if stating and not any(map(names_a_file, sections)):
        raise InputError("evs.stated is `recorded`, but no EVs come from a file. Leave it out.")
    nodes = [_node(fields, one) for one in listed]
    parents = parents_of(nodes)
    places = []
    for index, (one, node) in enumerate(zip(listed, nodes, strict=True)):
        path = [index]
        while parents[path[-1]] >= 0:
            path.append(parents[path[-1]])
        with naming_node(fields, node.name):
            _check_chargers(one.evs)
            penalties = _penalties(fields, one.evs, [nodes[above] for above in path])
        equipment = one.solar, one.storage, one.base_shares
        places.append(Place(index, node, one.slots, one.evs, one.base_load, *penalties, *equipment))
    return places


@contextmanager
def naming_node(fields: ScenarioFields, name: str) -> Iterator[None]:
    """Put a node's name in front of any error, if the scenario lists its nodes."""
    try:
        yield
    except InputError as error:
        if not isinstance(fields.network, tuple):
            raise
        raise InputError(f"Node {name!r}: {error}") from None


def site_wide(places: Sequence[Place], name: str) -> float | None:
    """A field of `evs` that all nodes must agree on; None if it is not given."""
    values = {getattr(place.evs, name) for place in places if place.evs is not None}
    if len(values) > 1:
        raise InputError(f"evs.{name} differs between nodes. Give it once, in the top-level `evs`.")
    return next(iter(values), None)


def errors_of(places: Sequence[Place]) -> Errors:
    """The errors that the fields give. Cars with a battery have none in their energy."""
    guessing = [place for place in places if place.evs and place.evs.battery is None]
    stay_error, energy_error = site_wide(places, "stay_error"), site_wide(guessing, "energy_error")
    return Errors(stay_error or 0.0, 0.0, energy_error or 0.0)


def phases_of(fields: ScenarioFields, places: Sequence[Place]) -> Phases | None:
    """The site's phases, if any field speaks of them."""
    if fields.phases is None and not any(
        place.base_shares or place.node.impedance or (place.evs and place.evs.phase)
        for place in places
    ):
        return None
    shares = np.array([place.base_shares or (1, 1, 1) for place in places], float)
    given = fields.phases.model_dump(exclude_none=True) if fields.phases else {}
    return Phases(base_shares=shares / shares.sum(axis=1)[:, None], **given).fitted(len(places), 0)


def fairness_of(places: Sequence[Place]) -> float:
    """The weight f of the squared shortfall."""
    if (given := site_wide(places, "fairness")) is not None:
        return given
    thermal = any(isinstance(place.node.aging, ThermalAging) for place in places)
    return _THERMAL_FAIRNESS if thermal else 0.0


def default_penalty(rated_kw: float, step_hours: float) -> float:
    """The π that gives S1–S4's trade-off at this rating and step length."""
    return _PENALTY_KWH / (rated_kw * step_hours)


def _only_node(fields: ScenarioFields) -> NodeFields:
    transformer, aging = fields.transformer, fields.aging or Aging.model_construct(kind="proxy")
    has_alpha = aging.kind != "proxy" or aging.alpha is not None
    return NodeFields.model_construct(
        name=ONLY_NODE,
        max_kw=transformer.max_kw,
        rated_kw=transformer.rated_kw,
        aging=None if has_alpha else {"alpha": transformer.alpha},
        slots=fields.slots,
        evs=fields.evs,
        base_load=fields.base_load,
    )


def _with_top_level_equipment(fields: ScenarioFields, first: NodeFields) -> NodeFields:
    """Sun and storage at the top level stand at the first node, behind the meter."""
    given = {name: value for name in ("solar", "storage") if (value := getattr(fields, name))}
    for name in given:
        if getattr(first, name) is not None:
            raise InputError(
                f"{name} at the top level stands at the first node, but {first.name!r} has its "
                "own. Keep one."
            )
    return first.model_copy(update=given)


def _check_shared_sections(fields: ScenarioFields, network: Sequence[NodeFields]) -> None:
    """Refuse what would be silently unused beside a network."""
    unused = ["transformer"] if "transformer" in fields.model_fields_set else []
    unused += ["slots"] if fields.slots else []
    unused += [f"evs.{name}" for name in _COUNTS if name in fields.evs.model_fields_set]
    unused += [
        f"{name}.file" for name in ("evs", "base_load") if names_a_file(getattr(fields, name))
    ]
    if fields.base_load.model_fields_set:
        unused += ["base_load"] * all(node.base_load is None for node in network)
    if unused:
        raise InputError(
            f"With a network, {unused[0]} belongs to a node. Give it under that node in `network`."
        )
    if all(node.evs is None for node in network):
        raise InputError("No node of the network has `evs`. Add some, such as `evs: {count: 20}`.")


def _inheriting(fields: ScenarioFields, node: NodeFields) -> NodeFields:
    """The node, with the top-level sections as the defaults of its own."""
    changes: dict[str, Any] = {}
    for name in ("evs", "base_load"):
        if (own := getattr(node, name)) is not None:
            given = own.model_dump(exclude_unset=True, warnings=False)
            shared = getattr(fields, name).model_dump(exclude_unset=True, warnings=False)
            merged = {field: shared[field] for field in shared if inherits(own, field)} | given
            if given.get("battery") and shared.get("battery"):
                merged["battery"] = shared["battery"] | given["battery"]
            changes[name] = validate(type(own), merged, f"Node {node.name!r}, {name}")
    if getattr(node.evs, "stated", None) == "recorded" and not names_a_file(node.evs):
        raise InputError(f"Node {node.name!r}: evs.stated is `recorded`, so evs needs a `file`.")
    return node.model_copy(update=changes)


def inherits(section: Fields, field: str) -> bool:
    """Whether a node's `evs` or `base_load` takes this field from the top-level section."""
    given = section.model_fields_set
    valued = [name for name in given if getattr(section, name) is not None]
    displaced = any(field in DISPLACED.get(name, ()) for name in valued)
    return field in type(section).model_fields and field not in given and not displaced


def _node(fields: ScenarioFields, one: NodeFields) -> Node:
    owner = "aging" if fields.network is None else f"Node {one.name!r}"
    given = {"kind": one.aging} if isinstance(one.aging, str) else one.aging or {}
    shared = fields.aging.model_dump(exclude_none=True) if fields.aging else {"kind": "proxy"}
    if one.rated_kw is None and not given:
        shared = {"kind": "none"}
    elif given.get("kind", shared["kind"]) != shared["kind"]:
        shared = {}
    merged = {"aging": shared | given, "thermal": asdict(fields.thermal) | (one.thermal or {})}
    heat = validate(_Heat, merged, owner)
    settings = heat.aging.model_dump(exclude_none=True, exclude={"kind"})
    aging: ProxyAging | ThermalAging | None = None
    try:
        if heat.aging.kind == "thermal":
            aging = ThermalAging(**settings, model=heat.thermal)
        elif one.thermal is not None:
            raise InputError("a node's own `thermal` needs `aging: {kind: thermal}`.")
        elif heat.aging.kind == "proxy":
            aging = ProxyAging(**settings)
    except InputError as error:
        raise InputError(f"{owner}: {error}") from None
    return Node(one.name, one.parent, one.max_kw, one.rated_kw, aging, one.impedance)


def _check_chargers(evs: Drivers | None) -> None:
    """Refuse fields that contradict each other, once a node has inherited them."""
    if evs is not None and (evs.min_kw or 0) > evs.max_kw:
        raise InputError(
            f"evs.min_kw is {evs.min_kw:g}, above the chargers' max_kw of {evs.max_kw:g}. "
            "Lower min_kw, or raise max_kw."
        )
    if evs is None or (battery := evs.battery) is None:
        return
    if battery.capacity_kwh is None:
        raise InputError("evs.battery needs a capacity_kwh: one value, or [lowest, highest].")
    if evs.energy_error:
        raise InputError(
            f"evs.energy_error is {evs.energy_error:g}, but a battery reports its charge, so no "
            "driver misstates it. Set evs.energy_error to 0, or leave evs.battery out."
        )
    if 0 < battery.discharge_kw < (evs.min_kw or 0):
        raise InputError(
            f"evs.battery.discharge_kw is {battery.discharge_kw:g}, under the chargers' min_kw of "
            f"{evs.min_kw:g}. Raise it, or make it 0."
        )
    if isinstance(evs, SyntheticEVs) and evs.energy_kwh[1] > battery.fitting_kwh * (1 + 1e-12):
        raise InputError(
            f"evs.energy_kwh reaches {evs.energy_kwh[1]:g}, which puts the charge at arrival below "
            f"0: a battery of {battery.capacity_kwh[0]:g} kWh takes {battery.fitting_kwh:.4g} kWh "
            "from empty to its target_soc. Lower energy_kwh, or raise evs.battery.capacity_kwh."
        )


def _penalties(
    fields: ScenarioFields, evs: Drivers | None, path: Sequence[Node]
) -> tuple[float, float, bool]:
    """An ordinary and a critical EV's penalty, and whether they are per kWh."""
    if evs is None:
        return 0.0, 0.0, False
    aging = next((node for node in path if node.aging is not None), path[0])
    if evs.penalty is not None:
        penalty, per_kwh = evs.penalty, False
    elif evs.penalty_per_kwh is not None:
        penalty, per_kwh = evs.penalty_per_kwh, True
    elif isinstance(aging.aging, ProxyAging) and aging.rated_kw:
        penalty, per_kwh = default_penalty(aging.rated_kw, fields.exact_step_hours), False
    else:
        penalty, per_kwh = _PENALTY_PER_KWH, True
    critical = getattr(evs, "critical_penalty", None)
    if critical is not None and per_kwh and getattr(evs, "critical_count", 0) > 0:
        raise InputError(
            "evs.critical_penalty is for a whole charge, but these EVs' penalty is per kWh. "
            "Give evs.penalty too, or leave it out to have five times penalty_per_kwh."
        )
    if critical is None or per_kwh:
        critical = min(_CRITICAL_FACTOR * penalty, limits.MAX_PENALTY)
    return penalty, critical, per_kwh
