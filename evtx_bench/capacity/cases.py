"""The cases that a study compares, each an agent on a variant of the user's scenario.

A variant has other limits, drivers or chargers. `with_count` then gives it any number of EVs.
"""

import heapq
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from evtx_bench.capacity.limits import HOT_SPOT, Limit
from evtx_bench.scoring.contenders import Contender, named
from evtx_gym import InputError, Phases, ProxyAging, ThermalAging, ThermalModel
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.periods import Site
from evtx_gym.scenarios.places import Place, default_penalty
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.street import MOST_SINGLE_PHASE_KW
from evtx_gym.support.limits import MAX_HOT_SPOT_C, MAX_KW, MAX_PENALTY
from evtx_gym.support.yaml_files import validate

Fields = dict[str, Any]

_RULES = ("llf", "edf", "proportional")
_IGNORE_STATEMENTS = ("uncontrolled", "proportional", "droop")  # One case serves both kinds.
_TYPICAL_ERRORS = {"stay_error": 0.5, "energy_error": 0.6}  # About those of ACN-Data's drivers.
# The load that each control allows, over the rating: what IEC 60076-7 allows a distribution unit in
# normal cycles, and the fixed limit of the paper's scenarios.
_HEAT_CONTROL_PER_UNIT, _FIXED_PER_UNIT = 1.5, 1.2
_MARGIN_K = 5.0  # Rising base load can heat warm oil further after charging has been cut.
# Block descent stalls on penalties that dwarf the other costs, and ten times is enough for it.
_PAPER_PENALTY_FACTOR, _GRID_PENALTY_FACTOR = 1000, 10
_USUAL_PENALTY_PER_KWH = 2.0  # What the default life_price and overheat_price are set against.
_MOST_FAIRNESS = 0.75  # At 1, the last kWh of a charge is worth nothing at any penalty.


@dataclass(frozen=True)
class Case:
    """One agent on one variant of the scenario."""

    agent: Contender = field(hash=False)
    scenario: DescribedScenario


# The answer's table. A cell is keyed by its row, a control or an agent, and by its column, a kind
# of drivers or chargers. It shows whichever of its cases takes the most EVs.
Cells = dict[tuple[str, str], list[Case]]


def by_chargers(scenario: DescribedScenario, agents: Sequence[Contender]) -> Cells:
    """Set single-phase beside three-phase chargers for each agent, on a network with voltage."""
    variants = {f"{phase}-phase": _with_chargers(scenario, phase) for phase in ("single", "three")}
    return {
        (agent.name, column): [Case(agent, variant)]
        for agent in agents
        for column, variant in variants.items()
    }


def by_control(
    scenario: DescribedScenario,
    limits: Sequence[Limit],
    controllers: Sequence[str],
    fixed_kw: float | None,
) -> Cells:
    """Set three kinds of control beside three levels of knowledge, for a single transformer.

    Args:
        scenario: The site.
        limits: What a count must keep. The limit on temperature stays under that on the hot spot.
        controllers: The agents that share out the power, by default three simple rules.
        fixed_kw: The fixed limit, if the user gave one.
    """
    if scenario.transformer is None:
        raise InputError(
            f"--controller and --fixed-kw are for a single transformer, and {scenario.name} has a "
            "network. Use --agent, and set each node's limits in the scenario."
        )
    if fixed_kw is not None and not 0 < fixed_kw <= MAX_KW:
        raise InputError(f"--fixed-kw must be a power above 0, not {fixed_kw:g}.")
    judged_c = next((limit.bound for limit in limits if limit.measure == HOT_SPOT), None)
    rules = named(controllers or _RULES)
    uncontrolled, optimum = named(["uncontrolled", "optimum"])
    evs = scenario.fields.evs
    truthful_evs: Fields = {"stay_error": 0, "energy_error": 0, "stated": None}
    real_evs = {}
    if not any(scenario.errors) and evs.stated != "recorded":
        # A battery reports its charge, so its driver can misstate only the stay.
        real_evs = _TYPICAL_ERRORS | ({"energy_error": 0} if evs.battery else {})

    cells: Cells = {}
    for control, sections in _controls(scenario, judged_c, fixed_kw).items():
        truthful = changed(scenario, **sections, evs=truthful_evs)
        real = changed(scenario, **sections, evs=real_evs)
        is_controlled = control != "no control"
        agents, planner = (rules, optimum) if is_controlled else ([uncontrolled], uncontrolled)
        cells[control, "real drivers"] = [
            Case(agent, truthful if agent.name in _IGNORE_STATEMENTS else real) for agent in agents
        ]
        cells[control, "truthful drivers"] = [Case(agent, truthful) for agent in agents]
        cells[control, "whole day known"] = [Case(planner, truthful)]
    return cells


def _controls(
    scenario: DescribedScenario, judged_c: float | None, fixed_kw: float | None
) -> dict[str, Fields]:
    """Return each kind of control's name and its changes to the scenario, no control first.

    `judged_c` is the hot spot that a count must keep, and `fixed_kw` the user's fixed limit.
    """
    assert scenario.transformer is not None
    rated_kw, max_kw = scenario.transformer.rated_kw, scenario.transformer.max_kw
    aging = scenario.nodes[0].aging
    heat_control_kw = min(max(max_kw, _HEAT_CONTROL_PER_UNIT * rated_kw), MAX_KW)
    if fixed_kw is None:
        # A max_kw this high is safe only under the scenario's limit on temperature.
        needs_heat_limit = isinstance(aging, ThermalAging) and max_kw == heat_control_kw
        fixed_kw = _FIXED_PER_UNIT * rated_kw if needs_heat_limit else max_kw
    aging = aging if isinstance(aging, ThermalAging) else ThermalAging()
    limit_c = aging.max_hot_spot_c
    if judged_c is not None:
        limit_c = min(limit_c, max(judged_c - _MARGIN_K, 0))

    # Without a limit on temperature, planners still weigh the life lost.
    thermal = {"kind": "thermal", "life_price": aging.life_price, "max_hot_spot_c": MAX_HOT_SPOT_C}
    no_heat_limit = {"aging": thermal if _can_steer_by(scenario.thermal) else {"kind": "none"}}
    controls: dict[str, Fields] = {
        "no control": no_heat_limit,
        f"a fixed limit of {fixed_kw:g} kW": {"transformer": {"max_kw": fixed_kw}, **no_heat_limit},
    }
    if _can_steer_by(scenario.thermal):
        heat_limit = thermal | {"max_hot_spot_c": limit_c}
        sections = {"transformer": {"max_kw": heat_control_kw}, "aging": heat_limit}
        controls[f"a limit of {limit_c:g} °C"] = sections
    return controls


def _can_steer_by(model: ThermalModel) -> bool:
    """Tell whether `ThermalAging` accepts a model. Some, such as k21 above 1, can only judge."""
    with suppress(InputError):
        return bool(ThermalAging(model=model))
    return False


def changed(scenario: DescribedScenario, **sections: Fields) -> DescribedScenario:
    """Replace some fields of these top-level sections. `aging` is replaced as a whole."""
    fields = scenario.fields.as_dict()
    for name, values in sections.items():
        fields[name] = values if name == "aging" else (fields.get(name) or {}) | values
    return _built(fields)


def without_sessions(scenario: DescribedScenario) -> DescribedScenario:
    """Drop the EVs and their files, so that the meter or the weather file sets the days."""
    fields: Fields = scenario.fields.as_dict() | {"evs": {}, "price": None, "meter": None}
    for node_fields, _ in _fields_by_node(scenario, fields):
        node_fields.pop("slots", None)
        node_fields["evs"] = {"count": 0, "arrival": scenario.fields.start_time, "stay_hours": 0}
    return _built(fields)


def _with_chargers(scenario: DescribedScenario, phase: str) -> DescribedScenario:
    """Put all chargers on "three" phases, or on a "single" one at no more than it carries."""
    fields, is_changed = scenario.fields.as_dict(), False
    for node_fields, place in _fields_by_node(scenario, fields):
        if evs := place.evs:
            max_kw = min(evs.max_kw, MOST_SINGLE_PHASE_KW) if phase == "single" else evs.max_kw
            is_changed |= (evs.phase or "three", evs.max_kw) != (phase, max_kw)
            node_fields["evs"] = {**node_fields["evs"], "phase": phase, "max_kw": max_kw}
            if (evs.min_kw or 0) > max_kw:
                node_fields["evs"]["min_kw"] = max_kw
    return _built(fields) if is_changed else scenario  # The same cases are played only once.


def with_count(scenario: DescribedScenario, count: int) -> DescribedScenario:
    """Give the site this many EVs a day, and penalties so high that agents serve all they can."""
    fields, penalty = scenario.fields.as_dict(), _raised_penalty(scenario)
    counts = apportioned(usual_counts(scenario), count)
    # The prices of limits rise too, or a planner would pay them and break the limits.
    price_factor = penalty / _USUAL_PENALTY_PER_KWH
    if scenario.phases:
        for name in ("voltage_price", "overload_price"):
            price = price_factor * max(getattr(scenario.phases, name), getattr(Phases, name))
            fields["phases"] = (fields.get("phases") or {}) | {name: min(price, MAX_PENALTY)}
    for node_fields, place in _fields_by_node(scenario, fields):
        node_fields.pop("slots", None)
        if isinstance(aging := place.node.aging, ThermalAging):
            price = price_factor * max(aging.overheat_price or 0.0, place.node.rated_kw or 0.0)
            raised = {"kind": "thermal", "overheat_price": min(price, MAX_PENALTY)}
            node_fields["aging"] = (node_fields.get("aging") or {}) | raised
        if place.evs is None:
            continue
        evs = node_fields["evs"] = {**node_fields["evs"], "count": counts[place.index]}
        if scenario.grid_features:
            fairness = min(scenario.fairness, _MOST_FAIRNESS)
            evs |= {"penalty": None, "penalty_per_kwh": penalty, "fairness": fairness}
        else:
            evs["penalty"] = penalty
        if isinstance(place.evs, SyntheticEVs):
            critical = max(_PAPER_PENALTY_FACTOR * place.critical_penalty, penalty)
            evs["critical_penalty"] = None if scenario.grid_features else min(critical, MAX_PENALTY)
            critical_share = place.evs.critical_count / max(place.evs.count, 1)
            evs["critical_count"] = round(evs["count"] * critical_share)
    return _built(fields)


def _raised_penalty(scenario: DescribedScenario) -> float:
    """Return a penalty for unmet energy that is well above what charging costs in money and aging.

    It is for each EV on the paper's problem, and for each kWh on any other.
    """
    if not scenario.grid_features:
        (place,) = scenario.places
        usual = default_penalty(place.node.rated_kw or 1.0, scenario.step_hours)
        return min(_PAPER_PENALTY_FACTOR * max(place.penalty, usual), MAX_PENALTY)
    costs_per_kwh = [_USUAL_PENALTY_PER_KWH, float(scenario.extent.price_per_kwh[1])]
    costs_per_kwh.append(scenario.meter.peak_price_per_kw if scenario.meter else 0.0)
    for place in scenario.places:
        aging, rated_kw = place.node.aging, place.node.rated_kw or 1.0
        costs_per_kwh.append(place.penalty if place.per_kwh else 0.0)
        if isinstance(aging, ThermalAging):
            costs_per_kwh.append(_USUAL_PENALTY_PER_KWH * (aging.life_price or 0) * 100 / rated_kw)
        elif isinstance(aging, ProxyAging):
            costs_per_kwh.append(2 * aging.alpha / (rated_kw * scenario.step_hours))
    return min(_GRID_PENALTY_FACTOR * max(costs_per_kwh), MAX_PENALTY)


def usual_counts(scenario: DescribedScenario) -> list[float]:
    """Return each node's arrivals a day: its `evs.count`, or else the mean of its charging file."""
    arrivals = Site(scenario).arrivals if scenario.recorded else {}
    counts = [0.0] * len(scenario.places)
    for index, place in enumerate(scenario.places):
        if place.evs:
            counts[index] = arrivals[index].mean() if place.evs.count is None else place.evs.count
    return counts if any(counts) else [float(place.evs is not None) for place in scenario.places]


def apportioned(weights: list[float], total: int) -> list[int]:
    """Split a total by Sainte-Laguë's method, in which no share falls as the total grows."""
    counts = [0] * len(weights)
    claims = sorted((-weight, node) for node, weight in enumerate(weights))
    for _ in range(total):
        _, node = claims[0]
        counts[node] += 1
        heapq.heapreplace(claims, (-weights[node] / (2 * counts[node] + 1), node))
    return counts


def _built(fields: Fields) -> DescribedScenario:
    return DescribedScenario(validate(ScenarioFields, fields, fields["name"]))


def _fields_by_node(scenario: DescribedScenario, fields: Fields) -> list[tuple[Fields, Place]]:
    """Pair each part of `fields` that describes a node with that node's place.

    On a grid file the top level speaks for all EVs, and for the largest transformer.
    """
    if isinstance(scenario.fields.network, tuple):
        return list(zip(fields["network"], scenario.places, strict=True))
    largest = max(scenario.nodes, key=lambda node: node.rated_kw or 0)
    return [(fields, replace(scenario.places[0], node=largest))]
