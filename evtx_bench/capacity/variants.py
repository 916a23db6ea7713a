"""A scenario's fields, changed for the study: another count, other drivers, another limit."""

import heapq
import math
from dataclasses import replace
from typing import Any

from evtx_gym import Phases, ProxyAging, ThermalAging
from evtx_gym.scenarios.fields import GridFile, ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.places import Place, default_penalty
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.street.site import MOST_SINGLE_PHASE_KW, Street
from evtx_gym.support.limits import MAX_PENALTY
from evtx_gym.support.yaml_files import validate

_PAPER_FACTOR = 1000
# Block descent stalls on penalties that dwarf the other costs, and ten times is enough.
_GRID_FACTOR = 10
_USUAL_PER_KWH = 2.0  # What the default life_price and overheat_price are set against.
_ROW_PRICES = ("voltage_price", "overload_price")
_MOST_FAIRNESS = 0.75  # At 1, the last kWh of a charge is worth nothing at any penalty.


def with_evs(scenario: DescribedScenario, count: int) -> ScenarioFields:
    """This many EVs a day, and penalties so high that agents serve all they can."""
    fields, per_kwh = scenario.fields.as_dict(), raised_per_kwh(scenario)
    counts = shared_out(usual_counts(scenario), count)
    # The prices of limits rise too, or a planner would pay them and break the limits.
    factor = per_kwh / _USUAL_PER_KWH
    if (phases := scenario.phases) is not None:
        usual = {name: max(getattr(phases, name), getattr(Phases, name)) for name in _ROW_PRICES}
        raised = {name: min(price * factor, MAX_PENALTY) for name, price in usual.items()}
        fields["phases"] = (fields.get("phases") or {}) | raised
    for owner, place in _owners(scenario, fields):
        owner.pop("slots", None)
        if isinstance(aging := place.node.aging, ThermalAging):
            price = max(aging.overheat_price or 0.0, place.node.rated_kw or 0.0) * factor
            raised = {"overheat_price": min(price, MAX_PENALTY)}
            owner["aging"] = {**(owner.get("aging") or {}), "kind": "thermal", **raised}
        if place.evs is None:
            continue
        evs = owner["evs"] = {**owner["evs"], "count": counts[place.index]}
        if scenario.grid_features:
            fairness = min(scenario.fairness, _MOST_FAIRNESS)
            evs |= {"penalty": None, "penalty_per_kwh": per_kwh, "fairness": fairness}
        else:
            evs["penalty"] = raised_penalty(scenario)
        if isinstance(place.evs, SyntheticEVs):
            critical = min(
                max(_PAPER_FACTOR * place.critical_penalty, evs["penalty"] or 0), MAX_PENALTY
            )
            evs["critical_penalty"] = None if scenario.grid_features else critical
            share = place.evs.critical_count / max(place.evs.count, 1)
            evs["critical_count"] = round(evs["count"] * share)
    return validate(ScenarioFields, fields, scenario.name)


def has_sessions(scenario: DescribedScenario) -> bool:
    """Whether any of its EVs come from a charging export."""
    return bool(scenario.recorded and scenario.recorded.stays)


def without_sessions(scenario: DescribedScenario) -> DescribedScenario:
    """No EVs and no charging export, so that the meter or the weather file sets the days."""
    fields: dict[str, Any] = scenario.fields.as_dict() | {"evs": {}, "price": None, "meter": None}
    for owner, _ in _owners(scenario, fields):
        owner.pop("slots", None)
        owner["evs"] = {"count": 0, "arrival": scenario.fields.start_time, "stay_hours": 0}
    return _built(fields)


def in_whole_days(scenario: DescribedScenario) -> DescribedScenario:
    """With recorded sessions, the site in episodes of 24 hours, which stretches are made of."""
    if not has_sessions(scenario) or scenario.fields.horizon_hours == 24:
        return scenario
    steps = math.ceil(24 / scenario.step_hours - 1e-6)
    return _built(scenario.fields.as_dict() | {"horizon_hours": 24, "step_hours": 24 / steps})


def with_chargers(scenario: DescribedScenario, phase: str) -> DescribedScenario:
    """All chargers on a "single" phase, at no more than it carries, or on "three"."""
    fields, most_kw = scenario.fields.as_dict(), MOST_SINGLE_PHASE_KW
    wrong = False
    for owner, place in _owners(scenario, fields):
        if evs := place.evs:
            max_kw = min(evs.max_kw, most_kw) if phase == "single" else evs.max_kw
            wrong |= (evs.phase or "three", evs.max_kw) != (phase, max_kw)
            owner["evs"] = {**owner["evs"], "phase": phase, "max_kw": max_kw}
            owner["evs"] |= {"min_kw": max_kw} if (evs.min_kw or 0) > max_kw else {}
    return _built(fields) if wrong else scenario


def changed(scenario: DescribedScenario, **sections: dict[str, Any]) -> DescribedScenario:
    """The scenario with these fields of these top-level sections replaced."""
    fields = scenario.fields.as_dict()
    for name, values in sections.items():
        fields[name] = values if name == "aging" else (fields.get(name) or {}) | values
    return _built(fields)


def homes_of(scenario: DescribedScenario) -> int:
    """How many homes its grid file has; 0 without one."""
    network = scenario.fields.network
    return len(Street(scenario.fields, network).home_node) if isinstance(network, GridFile) else 0


def usual_counts(scenario: DescribedScenario) -> list[float]:
    """Each node's own arrivals a day, as the scenario has them."""

    def count(place: Place) -> float:
        if place.evs is None or place.evs.count is not None:
            return place.evs.count or 0 if place.evs else 0
        assert scenario.recorded is not None
        return scenario.recorded.arrivals[place.index].mean() * 24 / scenario.fields.horizon_hours

    counts = [count(place) for place in scenario.places]
    return counts if any(counts) else [float(place.evs is not None) for place in scenario.places]


def shared_out(weights: list[float], total: int) -> list[int]:
    """Whole numbers in proportion, by Sainte-Laguë's method: none falls as the total grows."""
    counts = [0] * len(weights)
    claims = sorted((-weight, node) for node, weight in enumerate(weights))
    for _ in range(total):
        node = claims[0][1]
        counts[node] += 1
        heapq.heapreplace(claims, (-weights[node] / (2 * counts[node] + 1), node))
    return counts


def raised_penalty(scenario: DescribedScenario) -> float:
    """The study's π, for the paper's problem."""
    (place,) = scenario.places
    usual = default_penalty(place.node.rated_kw or 1.0, scenario.step_hours)
    return min(_PAPER_FACTOR * max(place.penalty, usual), MAX_PENALTY)


def raised_per_kwh(scenario: DescribedScenario) -> float:
    """The study's v, for a grid scenario: well above what a kWh costs in money and aging."""
    costs = [_USUAL_PER_KWH, float(scenario.extent.price_per_kwh[1])]
    costs.append(scenario.meter.peak_price_per_kw if scenario.meter else 0.0)
    for place in scenario.places:
        aging, rated_kw = place.node.aging, place.node.rated_kw or 1.0
        costs.append(place.penalty * place.per_kwh)
        if isinstance(aging, ThermalAging):
            costs.append(_USUAL_PER_KWH * (aging.life_price or 0.0) / (rated_kw / 100))
        elif isinstance(aging, ProxyAging):
            costs.append(2 * aging.alpha / (rated_kw * scenario.step_hours))
    return min(_GRID_FACTOR * max(costs), MAX_PENALTY)


def _built(fields: dict[str, Any]) -> DescribedScenario:
    return DescribedScenario(validate(ScenarioFields, fields, fields["name"]))


def _owners(
    scenario: DescribedScenario, fields: dict[str, Any]
) -> list[tuple[dict[str, Any], Place]]:
    """Each part of the fields that describes a node, with that node's place.

    On a grid file the top level speaks for all EVs, and for the largest transformer.
    """
    if isinstance(scenario.fields.network, tuple):
        return list(zip(fields["network"], scenario.places, strict=True))
    largest = max(scenario.nodes, key=lambda node: node.rated_kw or 0)
    return [(fields, replace(scenario.places[0], node=largest))]
