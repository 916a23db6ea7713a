"""A scenario's fields, worked out for each node. A site without a `network` is one node."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.draws import ANY_PHASE, DRIVERS, EQUIPMENT_RECIPE
from evtx_gym.problem.episode import ONLY_NODE
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.network import Node, ProxyAging, ThermalAging, parents_of
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.scenarios.fields import (
    Aging,
    Drivers,
    NodeFields,
    RecordedEVs,
    ScenarioFields,
    SyntheticEVs,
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
# Where one of these fields of `evs` is given, it takes the place of those that it would inherit.
DISPLACED = {"penalty": ("penalty_per_kwh",), "penalty_per_kwh": ("penalty", "critical_penalty")}


class _Heat(Fields):
    """A node's `aging` and `thermal`, which can be checked only once they have inherited."""

    aging: Aging
    thermal: ThermalModel


class Errors(NamedTuple):
    """How drivers' statements stray from the truth; see `GridObservation`."""

    stay_error: float = 0.0
    stay_bias: float = 0.0
    energy_error: float = 0.0


USUAL_ERRORS = Errors(0.5, 0.0, 0.6)  # About those of ACN-Data's drivers.


class Place(NodeFields):
    """A node's fields, with its sections inherited from the top level, and its EVs' penalties.

    Attributes:
        index: Its position in the network.
        node: Its limits and how it ages, with the inherited `aging` and `thermal`.
        penalty: What an ordinary EV's shortfall costs: v if `per_kwh`, and else π.
        critical_penalty: The same for a critical EV.
        per_kwh: Whether the penalties are per kWh, and not for a whole charge.
    """

    index: int
    node: Node
    penalty: float = 0.0
    critical_penalty: float = 0.0
    per_kwh: bool = False

    @property
    def states_as_recorded(self) -> bool:
        """Whether its drivers state what a file says that they stated."""
        return isinstance(self.evs, RecordedEVs) and self.evs.stated == "recorded"

    def drivers(self, measured: Errors | None = None) -> Array:
        """The `draws.DRIVERS` record of its EVs.

        Where statements are recorded, the `measured` errors stand in for those that are not given.
        """
        assert self.evs is not None
        evs, usual = self.evs, measured if measured and self.states_as_recorded else Errors()
        stay_error = usual.stay_error if evs.stay_error is None else evs.stay_error
        energy_error = usual.energy_error if evs.energy_error is None else evs.energy_error
        if evs.battery is not None:  # A battery reports its charge.
            energy_error = 0.0
        record = self.index, stay_error, energy_error, evs.min_kw or 0.0, self.per_kwh
        return np.array([record], DRIVERS)

    def recipe(self) -> Array:
        """The `EQUIPMENT_RECIPE` record from which its EVs' batteries and phases are drawn."""
        assert self.evs is not None
        recipe = np.zeros(1, EQUIPMENT_RECIPE)
        recipe["node"], recipe["phase"] = self.index, _PHASES[self.evs.phase or "three"]
        for name, value in self.evs.battery or [("efficiency", 1.0)]:
            recipe[name] = value
        return recipe


def places_of(fields: ScenarioFields, from_grid_file: Sequence[NodeFields] = ()) -> list[Place]:
    """Each node of a scenario, or each that its grid file gives, with what it inherits."""
    listed = from_grid_file or listed_nodes(fields)
    sections = [given.evs for given in listed if given.evs is not None]
    is_stated = any(evs.stated == "recorded" for evs in (fields.evs, *sections))
    if is_stated and not any(map(names_a_file, sections)):
        raise InputError("evs.stated is `recorded`, but no EVs come from a file. Leave it out.")
    nodes = [_node(fields, given) for given in listed]
    parents, places = parents_of(nodes), []
    for index, (given, node) in enumerate(zip(listed, nodes, strict=True)):
        aging = index  # The nearest node at or above this one that ages sets the default penalty.
        while nodes[aging].aging is None and parents[aging] >= 0:
            aging = parents[aging]
        with naming_node(fields, given.name):
            _check_chargers(given.evs)
            penalties = _penalties(given.evs, nodes[aging], fields.exact_step_hours)
        places.append(Place.model_construct(index=index, node=node, **vars(given), **penalties))
    return places


def naming_node(fields: ScenarioFields, name: str) -> AbstractContextManager[None]:
    """Put a node's name in front of any error, if the scenario lists its nodes."""
    return prefixing(f"Node {name!r}: " if isinstance(fields.network, tuple) else "")


@contextmanager
def prefixing(prefix: str) -> Iterator[None]:
    """Say where an `InputError` comes from, by putting this text in front of its message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def errors_of(places: Sequence[Place]) -> Errors:
    """The drivers' errors that the fields give. Cars with a battery have none in their energy."""
    guessing = [place for place in places if place.evs and place.evs.battery is None]
    stay_error = _site_wide(places, "stay_error") or 0.0
    return Errors(stay_error, 0.0, _site_wide(guessing, "energy_error") or 0.0)


def fairness_of(places: Sequence[Place]) -> float:
    """The weight f of the squared shortfall."""
    if (given := _site_wide(places, "fairness")) is not None:
        return given
    is_thermal = any(isinstance(place.node.aging, ThermalAging) for place in places)
    return _THERMAL_FAIRNESS if is_thermal else 0.0


def _site_wide(places: Sequence[Place], name: str) -> float | None:
    """A field of `evs` that all nodes must agree on; None if it is not given."""
    values = {getattr(place.evs, name) for place in places if place.evs is not None}
    if len(values) > 1:
        raise InputError(f"evs.{name} differs between nodes. Give it once, in the top-level `evs`.")
    return next(iter(values), None)


def phases_of(fields: ScenarioFields, places: Sequence[Place]) -> Phases | None:
    """The site's phases, if any field speaks of them."""
    wired = (at.base_shares or at.node.impedance or (at.evs and at.evs.phase) for at in places)
    if fields.phases is None and not any(wired):
        return None
    shares = np.array([place.base_shares or (1, 1, 1) for place in places], float)
    given = fields.phases.model_dump(exclude_none=True) if fields.phases else {}
    return Phases(base_shares=shares / shares.sum(axis=1)[:, None], **given).fitted(len(places), 0)


def default_penalty(rated_kw: float, step_hours: float) -> float:
    """The π that gives S1–S4's trade-off at this rating and step length."""
    return _PENALTY_KWH / (rated_kw * step_hours)


def listed_nodes(fields: ScenarioFields) -> list[NodeFields]:
    """The nodes under `network`, or else the one node that the top-level fields describe."""
    if isinstance(fields.network, tuple):
        limits.check_network(len(fields.network), fields.steps)
        _refuse_unused_sections(fields, fields.network)
        first, *others = (_inheriting(fields, node) for node in fields.network)
    else:
        sections = {name: getattr(fields, name) for name in ("slots", "evs", "base_load")}
        sections |= {name: getattr(fields.transformer, name) for name in ("rated_kw", "max_kw")}
        first, others = NodeFields.model_construct(name=ONLY_NODE, **sections), []
    # Sun and storage at the top level stand at the first node, behind the meter.
    given = {name: value for name in ("solar", "storage") if (value := getattr(fields, name))}
    for name in given:
        if getattr(first, name) is not None:
            problem = f"{name} at the top level stands at the first node"
            raise InputError(f"{problem}, but {first.name!r} has its own. Keep one.")
    return [first.model_copy(update=given), *others]


def _refuse_unused_sections(fields: ScenarioFields, network: Sequence[NodeFields]) -> None:
    """Refuse top-level fields that a network would silently ignore."""
    has_load = any(node.base_load is not None for node in network)
    is_unused = {
        "transformer": "transformer" in fields.model_fields_set,
        "slots": fields.slots is not None,
        "evs.count": "count" in fields.evs.model_fields_set,
        "evs.critical_count": "critical_count" in fields.evs.model_fields_set,
        "evs.file": names_a_file(fields.evs),
        "base_load.file": names_a_file(fields.base_load),
        "base_load": bool(fields.base_load.model_fields_set) and not has_load,
    }
    for name in filter(is_unused.get, is_unused):
        advice = "Give it under that node in `network`."
        raise InputError(f"With a network, {name} belongs to a node. {advice}")
    if all(node.evs is None for node in network):
        raise InputError("No node of the network has `evs`. Add some, such as `evs: {count: 20}`.")


def _inheriting(fields: ScenarioFields, node: NodeFields) -> NodeFields:
    """The node, with the top-level `evs` and `base_load` as the defaults of its sections."""
    changes: dict[str, Any] = {}
    for name in ("evs", "base_load"):
        if (section := getattr(node, name)) is not None:
            given = section.model_dump(exclude_unset=True, warnings=False)
            shared = getattr(fields, name).model_dump(exclude_unset=True, warnings=False)
            merged = {field: shared[field] for field in shared if inherits(section, field)} | given
            if given.get("battery") and shared.get("battery"):
                merged["battery"] = shared["battery"] | given["battery"]
            changes[name] = validate(type(section), merged, f"Node {node.name!r}, {name}")
    if isinstance(node.evs, SyntheticEVs) and node.evs.stated == "recorded":
        raise InputError(f"Node {node.name!r}: evs.stated is `recorded`, so evs needs a `file`.")
    return node.model_copy(update=changes)


def inherits(section: Fields, field: str) -> bool:
    """Whether a node's `evs` or `base_load` takes this field from the top-level section."""
    given = section.model_fields_set
    valued = [name for name in given if getattr(section, name) is not None]
    displaced = any(field in DISPLACED.get(name, ()) for name in valued)
    return field in type(section).model_fields and field not in given and not displaced


def _node(fields: ScenarioFields, given: NodeFields) -> Node:
    """A node's limits and aging. It inherits the top-level `aging` if that is of its own kind."""
    aging_fields = {"kind": given.aging} if isinstance(given.aging, str) else given.aging or {}
    shared: Any = fields.aging.model_dump(exclude_none=True) if fields.aging else {"kind": "proxy"}
    if shared["kind"] == "proxy":
        shared.setdefault("alpha", fields.transformer.alpha)
    if given.rated_kw is None and not aging_fields:
        shared = {"kind": "none"}
    elif aging_fields.get("kind", shared["kind"]) != shared["kind"]:
        shared = {}
    thermal_fields = asdict(fields.thermal) | (given.thermal or {})
    source = "aging" if fields.network is None else f"Node {given.name!r}"
    heat = validate(_Heat, {"aging": shared | aging_fields, "thermal": thermal_fields}, source)
    settings = heat.aging.model_dump(exclude_none=True, exclude={"kind"})
    aging: ProxyAging | ThermalAging | None = None
    with prefixing(f"{source}: "):
        if heat.aging.kind == "thermal":
            aging = ThermalAging(**settings, model=heat.thermal)
        elif given.thermal is not None:
            raise InputError("a node's own `thermal` needs `aging: {kind: thermal}`.")
        elif heat.aging.kind == "proxy":
            aging = ProxyAging(**settings)
    return Node(given.name, given.parent, given.max_kw, given.rated_kw, aging, given.impedance)


def _check_chargers(evs: Drivers | None) -> None:
    """Refuse fields that contradict each other, once a node has inherited them."""
    if evs is not None and (evs.min_kw or 0) > evs.max_kw:
        problem = f"evs.min_kw is {evs.min_kw:g}, above the chargers' max_kw of {evs.max_kw:g}"
        raise InputError(f"{problem}. Lower min_kw, or raise max_kw.")
    if evs is None or (battery := evs.battery) is None:
        return
    if battery.capacity_kwh is None:
        raise InputError("evs.battery needs a capacity_kwh: one value, or [lowest, highest].")
    if evs.energy_error:
        problem = f"evs.energy_error is {evs.energy_error:g}, but a battery reports its charge"
        raise InputError(f"{problem}. Set evs.energy_error to 0, or leave evs.battery out.")
    if 0 < battery.discharge_kw < (evs.min_kw or 0):
        problem = f"evs.battery.discharge_kw is {battery.discharge_kw:g}, under the chargers'"
        raise InputError(f"{problem} min_kw of {evs.min_kw:g}. Raise it, or make it 0.")
    if isinstance(evs, SyntheticEVs) and evs.energy_kwh[1] > battery.fitting_kwh * (1 + 1e-12):
        raise InputError(
            f"evs.energy_kwh reaches {evs.energy_kwh[1]:g}, which puts the charge at arrival below "
            f"0: a battery of {battery.capacity_kwh[0]:g} kWh takes {battery.fitting_kwh:.4g} kWh "
            "from empty to its target_soc. Lower energy_kwh, or raise evs.battery.capacity_kwh."
        )


def _penalties(evs: Drivers | None, above: Node, step_hours: float) -> dict[str, Any]:
    """An ordinary and a critical EV's penalty, and whether they are per kWh, as `Place` has them.

    The default is π if the transformer `above` the EVs ages by the proxy, or if the critical EVs
    have a π. Otherwise it is v.
    """
    if evs is None:
        return {}
    critical = getattr(evs, "critical_penalty", None)
    has_critical = critical is not None and getattr(evs, "critical_count", 0) > 0
    if evs.penalty is not None:
        penalty, per_kwh = evs.penalty, False
    elif evs.penalty_per_kwh is not None:
        penalty, per_kwh = evs.penalty_per_kwh, True
    elif above.rated_kw and (isinstance(above.aging, ProxyAging) or has_critical):
        penalty, per_kwh = default_penalty(above.rated_kw, step_hours), False
    else:
        penalty, per_kwh = _PENALTY_PER_KWH, True
    if has_critical and per_kwh:
        problem = "evs.critical_penalty is for a whole charge, but these EVs' penalty is per kWh"
        raise InputError(f"{problem}. Give evs.penalty too, or leave it out for five times theirs.")
    if critical is None or per_kwh:
        critical = min(_CRITICAL_FACTOR * penalty, limits.MAX_PENALTY)
    return {"penalty": penalty, "critical_penalty": critical, "per_kwh": per_kwh}
