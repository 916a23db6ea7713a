"""A scenario's fields, changed for the study: another count, other drivers, another limit."""

import heapq
from typing import Any

from evtx_gym import ProxyAging, ThermalAging
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.places import Place, default_penalty
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.limits import MAX_PENALTY
from evtx_gym.support.yaml_files import validate

_PAPER_FACTOR = 1000
# Block descent stalls on penalties that dwarf the other costs, and ten times is enough.
_GRID_FACTOR = 10
_USUAL_PER_KWH = 2.0  # What the default life_price and overheat_price are set against.
_MOST_FAIRNESS = 0.75  # At 1, the last kWh of a charge is worth nothing at any penalty.


def with_evs(scenario: DescribedScenario, count: int) -> ScenarioFields:
    """This many EVs a day, and penalties so high that agents serve all they can."""
    fields, per_kwh = scenario.fields.as_dict(), raised_per_kwh(scenario)
    counts = shared_out(usual_counts(scenario), count)
    for owner, place, own in zip(_owners(fields), scenario.places, counts, strict=True):
        owner.pop("slots", None)
        if isinstance(aging := place.node.aging, ThermalAging):
            # Or a planner would buy overheating that the env then refuses it.
            usual = max(aging.overheat_price or 0.0, place.node.rated_kw or 0.0)
            raised = {"overheat_price": min(usual * per_kwh / _USUAL_PER_KWH, MAX_PENALTY)}
            owner["aging"] = {**(owner.get("aging") or {}), "kind": "thermal", **raised}
        if place.evs is None:
            continue
        evs = owner["evs"] = {**owner["evs"], "count": own}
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
            evs["critical_count"] = round(own * place.evs.critical_count / max(place.evs.count, 1))
    return validate(ScenarioFields, fields, scenario.name)


def without_sessions(scenario: DescribedScenario) -> ScenarioFields:
    """No EVs and no charging export, so that the meter or the weather file sets the days."""
    fields: dict[str, Any] = scenario.fields.as_dict() | {"evs": {}, "price": None}
    for owner in _owners(fields):
        owner.pop("slots", None)
        owner["evs"] = {"count": 0, "arrival": scenario.fields.start_time, "stay_hours": 0}
    return validate(ScenarioFields, fields, scenario.name)


def changed(scenario: DescribedScenario, **sections: dict[str, Any]) -> DescribedScenario:
    """A single transformer's scenario, with these fields of these sections replaced."""
    fields = scenario.fields.as_dict()
    for name, values in sections.items():
        fields[name] = values if name == "aging" else fields[name] | values
    return DescribedScenario(validate(ScenarioFields, fields, scenario.name))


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
    for place in scenario.places:
        aging, rated_kw = place.node.aging, place.node.rated_kw or 1.0
        costs.append(place.penalty * place.per_kwh)
        if isinstance(aging, ThermalAging):
            costs.append(_USUAL_PER_KWH * (aging.life_price or 0.0) / (rated_kw / 100))
        elif isinstance(aging, ProxyAging):
            costs.append(2 * aging.alpha / (rated_kw * scenario.step_hours))
    return min(_GRID_FACTOR * max(costs), MAX_PENALTY)


def _owners(fields: dict[str, Any]) -> list[dict[str, Any]]:
    """The part of the fields that describes each node."""
    return list(fields.get("network") or [fields])
