"""The cases that a study compares, each an agent on a variant of the user's scenario.

A variant has other limits, drivers or chargers. `with_count` then gives it any number of EVs.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from evtx_bench.capacity.limits import BAND_FIELDS, HIGH_VOLTAGE, HOT_SPOT, RANGES, VOLTAGES, Limit
from evtx_bench.scoring.contenders import Contender, named
from evtx_gym import InputError, Phases, ProxyAging, ThermalAging, ThermalModel
from evtx_gym.envs.agents import traits
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.periods import Site
from evtx_gym.scenarios.places import Place, default_penalty
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.street import MOST_SINGLE_PHASE_KW
from evtx_gym.support.arrays import Array
from evtx_gym.support.limits import MAX_HOT_SPOT_C, MAX_KW, MAX_PENALTY
from evtx_gym.support.yaml_files import validate

Fields = dict[str, Any]

_RULES = ("llf", "edf", "proportional")
_IGNORE_STATEMENTS = ("uncontrolled", "proportional", "droop")  # One case serves both kinds.
_KNOWLEDGE = ("real drivers", "truthful drivers", "whole day known")
_TRUTHFUL = {"stated": "drawn", "stay_error": 0, "energy_error": 0}
# Loads over the rating: what IEC 60076-7 allows a distribution unit in normal cycles if its heat is
# watched, and the fixed limit of the paper's scenarios.
_HEAT_CONTROL_PER_UNIT, _FIXED_PER_UNIT = 1.5, 1.2
# Block descent stalls on penalties that dwarf the other costs, and ten times is enough for it.
_PAPER_PENALTY_FACTOR, _GRID_PENALTY_FACTOR = 1000, 10
_USUAL_PENALTY_PER_KWH = 2.0  # What the default life_price and overheat_price are set against.
_MOST_FAIRNESS = 0.75  # At 1, the last kWh of a charge is worth nothing at any penalty.


@dataclass(frozen=True)
class Case:
    """One agent on one variant of the scenario. A case that two tables share is played once."""

    agent: Contender
    scenario: DescribedScenario

    @cached_property
    def keeps_limit(self) -> bool:
        """Whether the agent's requests are cut to the site's limits."""
        return not traits(self.agent.make(self.scenario)).ignores_limit


# The answer's table. A cell is keyed by its row, a control or an agent, and by its column, a kind
# of drivers or chargers. It shows whichever of its cases takes the most EVs.
Cells = dict[tuple[str, str], list[Case]]


def by_chargers(scenario: DescribedScenario, agents: Sequence[Contender]) -> Cells:
    """Set single-phase beside three-phase chargers for each agent, on a network with voltage."""
    has_no_neutral = scenario.street and scenario.street.grid.no_single_phase
    phases = ("three",) if has_no_neutral else ("single", "three")
    variants = {f"{phase}-phase": _with_chargers(scenario, phase) for phase in phases}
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
        limits: What a count must keep. The limit on temperature is no higher.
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
    rules = named(controllers or _RULES)
    uncontrolled, optimum = named(["uncontrolled", "optimum"])
    # No limit acts on uncontrolled charging, and it reads no statement.
    cells: Cells = {("no control", column): [Case(uncontrolled, scenario)] for column in _KNOWLEDGE}
    for control, real in _controls(scenario, limits, fixed_kw).items():
        truthful = changed(real, evs=_TRUTHFUL)
        told = [Case(rule, real if rule.name in _IGNORE_STATEMENTS else truthful) for rule in rules]
        by_column = [Case(rule, real) for rule in rules], told, [Case(optimum, truthful)]
        cells |= {(control, c): cases for c, cases in zip(_KNOWLEDGE, by_column, strict=True)}
    return cells


def _controls(
    scenario: DescribedScenario, limits: Sequence[Limit], fixed_kw: float | None
) -> dict[str, DescribedScenario]:
    """Return the scenario under a fixed limit and under one on temperature, by their names.

    Both keep the scenario's `max_kw`, unless the user's `fixed_kw` is higher.
    """
    assert scenario.transformer is not None
    rated_kw, max_kw = scenario.transformer.rated_kw, scenario.transformer.max_kw
    aging = scenario.nodes[0].aging
    if fixed_kw is None:
        # A max_kw this high is safe only under the scenario's limit on temperature.
        is_high = isinstance(aging, ThermalAging) and max_kw >= _HEAT_CONTROL_PER_UNIT * rated_kw
        fixed_kw = _FIXED_PER_UNIT * rated_kw if is_high else max_kw
        fixed_kw = min(fixed_kw, scenario.extent.meter_max_kw[1] or fixed_kw)
    name, fixed = f"a fixed limit of {fixed_kw:g} kW", {"max_kw": fixed_kw}
    if not _can_steer_by(scenario.thermal):
        return {name: changed(scenario, transformer=fixed, aging={"kind": "none"})}
    if not isinstance(aging, ThermalAging):
        scenario = under_limits(changed(scenario, aging={"kind": "thermal"}), limits)
    heat_limit_c = getattr(scenario.nodes[0].aging, "max_hot_spot_c", MAX_HOT_SPOT_C)
    # Without a limit on temperature, planners still weigh the life lost.
    uncut = scenario.fields.as_dict()["aging"] | {"max_hot_spot_c": MAX_HOT_SPOT_C}
    fixed_limit = changed(scenario, transformer=fixed, aging=uncut)
    return {name: fixed_limit, f"a limit of {heat_limit_c:g} °C": scenario}


def under_limits(scenario: DescribedScenario, limits: Sequence[Limit]) -> DescribedScenario:
    """Tell the site's controllers the voltages that are judged, and a stricter hot spot."""
    fields = scenario.fields.as_dict()
    for limit in limits:
        if limit.measure in VOLTAGES:
            widest_pu = RANGES[limit.measure][limit.measure == HIGH_VOLTAGE]
            band = {BAND_FIELDS[limit.measure]: limit.bound or widest_pu, "ac_margin": True}
            fields["phases"] = (fields.get("phases") or {}) | band
        elif limit.measure == HOT_SPOT and limit.bound is not None and not limit.node_bounds:
            for node_fields, place in _fields_by_node(scenario, fields):
                if getattr(place.node.aging, "max_hot_spot_c", 0) > limit.bound:
                    stricter = {"kind": "thermal", "max_hot_spot_c": limit.bound}
                    node_fields["aging"] = (node_fields.get("aging") or {}) | stricter
    return _built(fields)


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


def usual_counts(scenario: DescribedScenario, last_days: int = 0) -> list[float]:
    """Return each node's arrivals a day: its `evs.count`, or else the mean of its charging file.

    With `last_days`, the mean is over only that many days at the file's end.
    """
    counts = [(place.evs.count or 0.0) if place.evs else 0.0 for place in scenario.places]
    for index, place in enumerate(scenario.places):
        if place.evs and place.evs.count is None:
            counts[index] = _arrivals(scenario)[index][-last_days:].mean()
    return counts if any(counts) else [float(place.evs is not None) for place in scenario.places]


@lru_cache(maxsize=16)
def _arrivals(scenario: DescribedScenario) -> dict[int, Array]:
    """Return each node's recorded arrivals by day. A fitted model has only their mean."""
    fitted = {node: np.array([model.mean_count]) for node, model in scenario.fitted.items()}
    return fitted | (Site(scenario, all_series_days=True).arrivals if scenario.recorded else {})


def apportioned(weights: list[float], total: int) -> list[int]:
    """Split a total by Sainte-Laguë's method, in which no share falls as the total grows."""
    quotients = np.divide.outer(weights, 2 * np.arange(total) + 1)  # As [share, EV].
    largest = np.argsort(-quotients, axis=None, kind="stable")[:total]
    return np.bincount(largest // max(total, 1), minlength=len(weights)).tolist()


def _built(fields: Fields) -> DescribedScenario:
    return DescribedScenario(validate(ScenarioFields, fields, fields["name"]))


def _fields_by_node(scenario: DescribedScenario, fields: Fields) -> list[tuple[Fields, Place]]:
    """Pair each part of `fields` that describes a node with that node's place.

    On a grid file the top level speaks for all EVs, and for the largest transformer.
    """
    if isinstance(scenario.fields.network, tuple):
        return list(zip(fields["network"], scenario.places, strict=True))
    largest = max(scenario.nodes, key=lambda node: node.rated_kw or 0)
    return [(fields, scenario.places[0].model_copy(update={"node": largest}))]
