"""What is measured on a played stretch. All of it is arrays, so that it is kept without pickle."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from baselines.live.heat import thermal_models
from evtx_bench.replay.plan import Plan, Stretch
from evtx_bench.replay.playing import Played, Session, play
from evtx_gym import GridEpisode, ThermalAging
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.power_flow import ACFlow, ac_flow
from evtx_gym.problem.thermal import Heating
from evtx_gym.problem.voltage import PhaseLoads
from evtx_gym.scenarios.recorded.timeline import BASE_LOAD, SUN
from evtx_gym.scenarios.series import AMBIENT, EXPORT_PRICE, LIMIT, PRICE
from evtx_gym.support.arrays import Array

# A key starts with its table: "step" [step, node], "node" [day, node], "day" or "session".
Measured = dict[str, Array]

_SLACK, _SLACK_K = 1e-5, 0.01  # A controller cannot land closer than this to a limit.
_VOLTAGES: dict[str, Callable[[ACFlow, PhaseLoads], float]] = {
    "lowest_pu": lambda ac, _: ac.lowest.pu,
    "lowest_node": lambda ac, _: ac.lowest.node,
    "highest_pu": lambda ac, _: ac.highest.pu,
    "highest_node": lambda ac, _: ac.highest.node,
    "hours_outside_band": lambda ac, _: ac.hours_outside_band,
    "hours_unsolved": lambda ac, _: (~ac.solved).sum() * ac.episode.step_hours,
    "unbalance": lambda ac, _: ac.most_unbalance,
    "loss_kwh": lambda ac, _: ac.loss_kwh,
    "linear_error_pu": lambda ac, own: np.nan_to_num(abs(own.voltage_pu - ac.voltage_pu)).max(),
}


def play_and_measure(plan: Plan, agent: Any, stretch: Stretch, before: Measured | None) -> Measured:
    """One agent's stretch, after the one `before`."""
    played = play(plan, agent, stretch, str(before["carry"]) if before else None)
    parents = plan.site.scenario.node_records["parent"].tolist()
    steps = {
        "base_kw": at_or_below(parents, played.series[BASE_LOAD].T).T,
        "charging_kw": at_or_below(parents, played.charging_kw.sum(axis=2).T).T,
        "ambient_c": played.series[AMBIENT],
    }
    steps["hot_spot_c"], heat = _heat(plan, steps, before)
    tables = {
        "step": steps,
        "node": heat | _loads(plan, steps, played),
        "day": _energy(plan, steps, played) | _voltages(plan, stretch, played),
        "session": _sessions(plan, played.sessions),
    }
    flat = {f"{table} {name}": one for table, own in tables.items() for name, one in own.items()}
    return flat | {"carry": np.array(played.carry), "facts": np.array(json.dumps(played.facts))}


def _by_day(plan: Plan, values: Array) -> Array:
    return values.reshape(-1, plan.site.steps_per_day, *values.shape[1:])


def _hours(plan: Plan, per_hour: Array) -> Array:
    return _by_day(plan, per_hour).sum(axis=1) * plan.site.step_hours


def _heat(plan: Plan, steps: Measured, before: Measured | None) -> tuple[Array, Measured]:
    """Each step's hot spot, and each day's figures. They are NaN but at transformers.

    The heat is followed from the start of the stretch before, which is long forgotten by this one.
    """
    scenario, own = plan.site.scenario, slice(-len(steps["base_kw"]), None)
    base_kw, charging_kw, ambient_c = (
        np.concatenate([before[f"step {name}"], values]) if before else values
        for name, values in steps.items()
    )
    hot_spot_c, peak_c, life_hours, base_hours = np.full((4, *steps["base_kw"].shape), np.nan)
    for node, model in thermal_models(scenario).items():
        rated_kw = (scenario.nodes[node].rated_kw or 0.0) * model.power_factor
        alone, heat = (
            Heating(model, kw / rated_kw, ambient_c, scenario.step_hours, "steady").heat()
            for kw in (base_kw[:, node], base_kw[:, node] + charging_kw[:, node])
        )
        hot_spot_c[:, node], peak_c[:, node] = heat.hot_spot_c[own], heat.step_peak_c[own]
        life_hours[:, node] = heat.step_life_lost_hours[own]
        base_hours[:, node] = alone.step_life_lost_hours[own]
    return hot_spot_c, {
        "peak_hot_spot_c": _by_day(plan, peak_c).max(axis=1),
        "life_lost_hours": _by_day(plan, life_hours).sum(axis=1),
        "base_life_lost_hours": _by_day(plan, base_hours).sum(axis=1),
    }


def _loads(plan: Plan, steps: Measured, played: Played) -> Measured:
    scenario, base_kw = plan.site.scenario, steps["base_kw"]
    load_kw, export_kw = base_kw + steps["charging_kw"], scenario.node_records["max_kw"]
    import_kw = np.tile(export_kw, (len(load_kw), 1))
    import_kw[:, 0] = np.minimum(import_kw[:, 0], played.series.get(LIMIT, np.inf))
    agings = [node.aging for node in scenario.nodes]
    most_c = np.array([a.max_hot_spot_c if isinstance(a, ThermalAging) else np.inf for a in agings])

    def is_past(kw: Array, slack: float) -> Array:
        return (kw > import_kw * (1 + slack) + slack) | (-kw > export_kw * (1 + slack) + slack)

    is_at_limit = is_past(load_kw, -_SLACK) | (steps["hot_spot_c"] > most_c - _SLACK_K)
    return {
        "peak_kw": _by_day(plan, load_kw.clip(0)).max(axis=1),
        "peak_export_kw": _by_day(plan, (-load_kw).clip(0)).max(axis=1),
        "hours_at_limit": _hours(plan, is_at_limit),
        "hours_overloaded": _hours(plan, is_past(load_kw, _SLACK)),
        "hours_overloaded_by_base": _hours(plan, is_past(base_kw, _SLACK)),
        "hours_too_hot": _hours(plan, steps["hot_spot_c"] > most_c + _SLACK_K),
    }


def _energy(plan: Plan, steps: Measured, played: Played) -> Measured:
    """At the first node. The bills are of the energy, less what export earns."""
    series, meter, base_kw = played.series, plan.site.scenario.meter, steps["base_kw"][:, 0]
    load_kw, price = base_kw + steps["charging_kw"][:, 0], series[PRICE]
    has_own = meter is not None and meter.export_price_per_kwh is not None
    export_price = np.minimum(series[EXPORT_PRICE], price) if has_own else price
    per_hour = {
        "charged_kwh": steps["charging_kw"][:, 0] + played.given_kw,
        "given_kwh": played.given_kw,
        "base_kwh": base_kw,
        "solar_kwh": series[SUN].sum(axis=1),
        "exported_kwh": (-load_kw).clip(0),
        "energy_bill": load_kw * np.where(load_kw > 0, price, export_price),
        "base_energy_bill": base_kw * np.where(base_kw > 0, price, export_price),
        "wear_cost": played.wear_per_hour,
    }
    totals = {name: _hours(plan, values) for name, values in per_hour.items()}
    return totals | {"base_peak_kw": _by_day(plan, base_kw.clip(0)).max(axis=1)}


def _voltages(plan: Plan, stretch: Stretch, played: Played) -> Measured:
    """By an AC power flow of each day that counts."""
    scenario, days = plan.site.scenario, stretch.first_day + np.arange(stretch.days)
    if scenario.phases is None:
        return {}
    found = np.full((stretch.days, len(_VOLTAGES)), np.nan)
    node, phase = np.nonzero(played.charging_kw.any(axis=0))  # Each stands for all its cars.
    base_kw = _by_day(plan, played.series[BASE_LOAD])
    power_kw = _by_day(plan, played.charging_kw[:, node, phase])
    phases, stay = replace(scenario.phases, ev_phase=phase + 1), np.zeros_like(node)
    for day in np.flatnonzero(np.isin(days, plan.days)):
        site = scenario.nodes, scenario.step_hours, base_kw[day].T
        episode = GridEpisode(*site, node, stay, stay, 1, 1, 0, phases=phases)
        flow, linear = ac_flow(episode, power_kw[day].T), PhaseLoads(episode, power_kw[day].T)
        found[day] = [measure(flow, linear) for measure in _VOLTAGES.values()]
    return dict(zip(_VOLTAGES, found.T, strict=True))


def _sessions(plan: Plan, sessions: list[Session]) -> Measured:
    """Those that arrived on a day that counts."""
    counts = plan.counts(np.array([one.arrival for one in sessions], np.int64))
    whole = ("node", "arrival", "end", "stated_end", "starts")
    amounts = ("energy_kwh", "stated_energy_kwh", "max_kw", "taken_kwh", "given_kwh", "left_kwh")
    return {
        name: np.array([getattr(one, name) for one in sessions], kind)[counts]
        for names, kind in ((whole, np.int64), (amounts, np.float64))
        for name in names
    }
