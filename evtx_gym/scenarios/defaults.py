"""The defaults that depend on the rest of a scenario, and those that earlier releases had.

Everything here works on plain data, as a file gives it, since only that tells a field that was left
out from one that was given its default value.
"""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from evtx_gym.problem.network import ThermalAging
from evtx_gym.scenarios.fields import GridFile, RecordedEVs, ScenarioFields, SyntheticEVs, nodes_in
from evtx_gym.scenarios.fields.values import clock_hour, names_a_file
from evtx_gym.scenarios.places import listed_nodes
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_USUAL_STEP_HOURS, _FINE_STEP_HOURS = 0.25, 1 / 12
_MOST_ROUNDED_OFF = 0.1  # The share of drivers' time that usual steps may round off.
_USUAL = {"start_time": "12:00", "step_hours": _USUAL_STEP_HOURS, "ev_scale": 1}


def with_aging(given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, with the kind of aging filled in where the rest of `aging` is given."""
    aging = given.get("aging")
    if isinstance(aging, dict) and "kind" not in aging:
        return {**given, "aging": aging | {"kind": "proxy" if uses_proxy(given) else "thermal"}}
    return dict(given)


def with_defaults(given: Mapping[str, Any], valid: ScenarioFields) -> dict[str, Any]:
    """The fields with their defaults written out, so that a dump of them keeps its meaning.

    Args:
        given: The fields as they were given.
        valid: The same, validated.
    """
    fields = copy.deepcopy(dict(given))
    nodes = valid.network if isinstance(valid.network, tuple) else ()
    if valid.aging is None and (not nodes or any(node.rated_kw for node in nodes)):
        fields["aging"] = "proxy" if uses_proxy(given) or _needs_the_proxy(valid) else "thermal"
    if isinstance(valid.evs, RecordedEVs) and not valid.network and not given.get("base_load"):
        fields["base_load"] = {"scale": 0}  # A user's site gets no load that the user did not give.
    _add_electrical_defaults(fields, valid)
    has_sessions = any(isinstance(owner.evs, RecordedEVs) for owner in nodes or [valid])
    return _USUAL | (_defaults_from_sessions(fields, valid) if has_sessions else {}) | fields


def migrated(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a dump or a file, with the defaults of release 0.3.0 and before written out.

    A dump of a later release has them all already. It is known by its `ev_scale`.
    """
    if "ev_scale" in stored:
        return dict(stored)
    fields, nodes = _USUAL | copy.deepcopy(dict(stored)), nodes_in(stored)
    if not stored.get("aging") and (not nodes or any(node.get("rated_kw") for node in nodes)):
        fields["aging"] = "thermal" if names_a_file(stored.get("network")) else "proxy"
    if names_a_file(stored.get("network")):
        fields["phases"] = {"ac_margin": False} | (stored.get("phases") or {})
        fields["thermal"] = {"power_factor": 1} | (stored.get("thermal") or {})
    for owner in nodes_in(fields) or [fields]:
        if names_a_file(evs := owner.get("evs") or {}) and not stored.get("evs", {}).get("stated"):
            evs["stated"] = evs.get("stated") or "drawn"
    return fields


def is_dump(fields: Mapping[str, Any]) -> bool:
    """Whether these fields are what `as_dict` wrote, as in an env's spec, and not a user's own."""
    is_whole = {"format", "name", "evs", "base_load"} <= fields.keys() and not fields.get("base")
    return is_whole and ("slots" in fields or "network" in fields)


def uses_proxy(given: Mapping[str, Any]) -> bool:
    """Whether these fields ask for the paper's aging proxy, by its name or by giving its alpha."""
    aging = given.get("aging")
    if kind := aging.get("kind") if isinstance(aging, dict) else aging:
        return bool(kind == "proxy")
    sections = [given.get("transformer"), aging, *(node.get("aging") for node in nodes_in(given))]
    return any(isinstance(section, dict) and "alpha" in section for section in sections)


def carry_penalties(base: Mapping[str, Any], changes: Mapping[str, Any], merged: Any) -> None:
    """Adapt, in `merged`, the penalties that it inherits from a base with the aging proxy.

    π weighs against the proxy of one rating and one step length. It is rescaled so that the balance
    stays, or dropped for its default where the site has become a network or ages in another way.
    """
    if not uses_proxy(base):
        return
    is_same_kind = uses_proxy(merged) and bool(base.get("network")) == bool(merged.get("network"))
    inheriting = [] if "network" in changes else nodes_in(merged)
    # Validation names any value that is not a number.
    with suppress(AttributeError, TypeError, ValueError, ZeroDivisionError):
        factor = _rated_kwh_per_step(base) / _rated_kwh_per_step(merged)
        for owner in (merged, *inheriting):
            evs = owner.get("evs") or {}
            for name in ("penalty", "critical_penalty"):
                is_new = owner is merged and name in changes.get("evs", {})
                if evs.get(name) is not None and not is_new:
                    evs[name] = round(float(evs[name]) * factor, 12) if is_same_kind else None


def _rated_kwh_per_step(given: Mapping[str, Any]) -> float:
    rated_kw = (given.get("transformer") or {}).get("rated_kw", 100)
    return float(rated_kw) * float(given.get("step_hours", _USUAL_STEP_HOURS))


def _needs_the_proxy(valid: ScenarioFields) -> bool:
    """Whether thermal aging refuses the thermal model, as it does one with k21 above 1."""
    with suppress(InputError):
        return not ThermalAging(model=valid.thermal)
    return not isinstance(valid.network, GridFile)  # That has no proxy, so its error is wanted.


def _add_electrical_defaults(fields: dict[str, Any], valid: ScenarioFields) -> None:
    """Give heat and voltage one power factor, and keep a grid file's voltage by the AC flow."""
    phases, thermal = fields.get("phases") or {}, fields.get("thermal") or {}
    power_factor = phases.get("power_factor")
    has_impedance = any(node.get("impedance") for node in nodes_in(fields))
    if isinstance(valid.network, GridFile):
        from evtx_gym.scenarios.street import Street  # It loads pandas.

        fields["phases"] = {"ac_margin": True} | phases
        power_factor = round(Street(valid, valid.network).phases.power_factor, 4)
    elif "power_factor" in thermal and (valid.phases or has_impedance):
        fields["phases"] = {"power_factor": thermal["power_factor"]} | phases
    if power_factor is not None:
        fields["thermal"] = {"power_factor": power_factor} | thermal


def _defaults_from_sessions(fields: dict[str, Any], valid: ScenarioFields) -> dict[str, Any]:
    """Mark in `fields` the files whose statements are used, and choose the start and the step."""
    from evtx_gym.scenarios.recorded import read_files  # It loads pandas.
    from evtx_gym.scenarios.recorded.fitted import FittedSessions
    from evtx_gym.scenarios.recorded.series import clock_hours
    from evtx_gym.scenarios.recorded.sessions import statements_in

    nodes, stays = listed_nodes(valid), []
    sections, (exports, _) = [node.evs for node in nodes], read_files(valid, nodes)
    for node, (evs, given) in enumerate(zip(sections, nodes_in(fields) or [fields], strict=True)):
        if not isinstance(evs, RecordedEVs):
            continue
        table = exports[node].content if node in exports else FittedSessions.read(evs.file).sample()
        times = clock_hours(table["arrival"]), clock_hours(table["departure"])
        stays.append([*times, table["energy_kwh"].to_numpy()])
        # A stay_error of 0 asks for truthful drivers.
        if evs.stated is None and evs.stay_error != 0 and statements_in(table, evs).count().any():
            given["evs"]["stated"] = "recorded"
    begin, end, energy_kwh = np.hstack(stays)
    hours = np.maximum(end - begin, _USUAL_STEP_HOURS / 100)
    rounded_off = np.average((hours + 0.01) % _USUAL_STEP_HOURS / hours, weights=energy_kwh)
    is_fine = rounded_off > _MOST_ROUNDED_OFF
    chosen: dict[str, Any] = {"step_hours": _FINE_STEP_HOURS} if is_fine else {}
    if valid.horizon_hours % 24 == 0:  # Otherwise the start says which hours are played at all.
        starts = [hour for hour in range(24) if _can_start_at(hour, valid, sections)] or [12]
        chosen["start_time"] = f"{_quietest_hour(starts, begin, end, energy_kwh):02}:00"
    return chosen


def _can_start_at(hour: int, valid: ScenarioFields, sections: list[Any]) -> bool:
    """Whether steps from this hour meet those from midnight, and each drawn stay fits after it."""
    for evs in (evs for evs in sections if isinstance(evs, SyntheticEVs)):
        opens, closes = ((clock_hour(time) - hour) % 24 for time in evs.arrival)
        if closes < opens or closes + evs.stay_hours[1] >= valid.horizon_hours:
            return False
    steps = hour / valid.exact_step_hours
    return abs(steps - round(steps)) < 1e-6


def _quietest_hour(hours: list[int], begin: Array, end: Array, energy_kwh: Array) -> int:
    """The hour whose crossing stays hold the least energy. Of equals, noon or else near 03:00."""

    def crossing_kwh(hour: int) -> float:
        return energy_kwh[np.ceil((end - hour) / 24) - np.floor((begin - hour) / 24) > 1].sum()

    return min(hours, key=lambda hour: (crossing_kwh(hour), hour != 12, abs((hour + 9) % 24 - 12)))
