"""What batteries, a meter and phases add to the oracle's model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.voltage import PHASE_SHARES, PRICE_PER_DROP, PhaseLoads, drop_weights
from evtx_gym.support.arrays import Array

_ROWS_PER_STEP = 6  # Of each kind, in one round: those that are passed by most.


def add_batteries(model: Any, episode: GridEpisode) -> None:
    """Keep each battery in its range and under its taper, in every step."""
    model.left_kwh, model.charge = pyo.VarList(), pyo.ConstraintList()
    if (batteries := episode.batteries) is None:
        return
    deepest_kwh = batteries.deepest_kwh(episode.energy_kwh).tolist()
    full_kw, one_less_kw = (batteries.most_kw(episode.max_kw, np.array(kwh)) for kwh in (0, 1))
    for j in np.flatnonzero(~np.isnan(batteries.capacity_kwh)).tolist():
        left_kwh: Any = float(episode.energy_kwh[j])
        for t in range(episode.arrival[j], episode.departure[j] + 1):
            if full_kw[j] < episode.max_kw[j]:
                taper_kw = float(full_kw[j]) + float(one_less_kw[j] - full_kw[j]) * left_kwh
                model.charge.add(model.power_kw[j, t] <= taper_kw)
            before_kwh, left_kwh = left_kwh, model.left_kwh.add()
            left_kwh.bounds = 0, deepest_kwh[j]
            model.charge.add(left_kwh == before_kwh - gained_kwh(model, episode, j, t))


def gained_kwh(model: Any, episode: GridEpisode, j: int, t: int) -> Any:
    """By how much a step lowers what an EV lacks."""
    gain_kw = model.power_kw[j, t]
    if episode.batteries and (j, t) in model.given_kw:
        gain_kw = gain_kw - model.given_kw[j, t] / float(episode.batteries.efficiency[j]) ** 2
    return episode.step_hours * gain_kw


def net_kw(model: Any, j: int, t: int) -> Any:
    """What an EV takes, less what it gives."""
    return model.power_kw[j, t] - (model.given_kw[j, t] if (j, t) in model.givers else 0)


def battery_cost(model: Any, episode: GridEpisode) -> Any:
    """The wear, and the worth of what storage loses."""
    if episode.batteries is None:
        return 0.0
    wear = (episode.step_hours * episode.batteries.wear_per_kwh).tolist()
    return sum(wear[j] * given_kw for (j, _), given_kw in model.given_kw.items()) + sum(
        float(episode.penalty_per_kwh[j]) * (model.unmet_kwh[j] - float(episode.energy_kwh[j]))
        for j in np.flatnonzero(episode.is_storage).tolist()
    )


def meter_cost(model: Any, episode: GridEpisode) -> Any:
    """The loss on export and the charge on the peak, less those of the base load alone."""
    if (meter := episode.meter) is None:
        return 0.0
    base_kw = episode.node_load_kw.sum(axis=0)
    loss = episode.step_hours * (episode.price_per_kwh - meter.export_price_per_kwh)
    model.peak_kw = pyo.Var(bounds=(meter.peak_from_kw, None))
    model.export_kw = pyo.Var(range(episode.steps), bounds=(0, None))
    model.metering = pyo.ConstraintList()
    for t in range(episode.steps):
        load_kw = float(base_kw[t]) + (model.charging_kw[0, t] if (0, t) in model.present else 0)
        model.metering.add(model.peak_kw >= load_kw)
        model.metering.add(model.export_kw[t] >= -load_kw)
    cost = meter.peak_price_per_kw * (model.peak_kw - base_kw.max(initial=meter.peak_from_kw))
    cost += sum(float(loss[t]) * model.export_kw[t] for t in range(episode.steps))
    return cost + float(loss @ np.minimum(base_kw, 0.0))


def add_passed_rows(model: Any, episode: GridEpisode, power_kw: Array) -> None:
    """Price the voltages and phase loads that this schedule takes past their limits."""
    if (phases := episode.phases) is None:
        return
    loads, before = PhaseLoads(episode, power_kw), len(model.priced)
    for is_drop, added, (low, high), price in (
        (True, loads.charging_drop, loads.drop_room, PRICE_PER_DROP * phases.voltage_price),
        (False, loads.charging_kw, loads.load_room_kw, phases.overload_price),
    ):
        passed = abs(added - np.clip(added, low, high)) * (price > 0)
        for _, *row in (key for key in model.priced if key[0] == is_drop):
            passed[tuple(row)] = 0.0
        for t in range(episode.steps):
            for index in np.argsort(-passed[..., t], axis=None)[:_ROWS_PER_STEP].tolist():
                n, p = divmod(index, 3)
                if passed[n, p, t] <= 1e-12:
                    break
                weights = _weights(episode, n, p, is_drop)
                unit = abs(weights).max()  # Drops are tiny, so each row is scaled to kW.
                row_kw = sum(
                    float(weights[j] / unit) * net_kw(model, j, t) for j in model.present[0, t]
                )
                excess_kw = model.aging.add()
                model.tangents.add(excess_kw >= row_kw - float(high[n, p, t] / unit))
                model.tangents.add(excess_kw >= float(low[n, p, t] / unit) - row_kw)
                model.priced[is_drop, n, p, t] = (
                    float(episode.step_hours * price * unit) * excess_kw
                )
    if len(model.priced) > before:
        model.tangents.add(model.phase_cost >= sum(model.priced.values()))


def _weights(episode: GridEpisode, n: int, p: int, is_drop: bool) -> Array:
    """What a kW of each EV adds to a node's drop or load on one phase."""
    assert episode.phases is not None
    here = np.arange(len(episode.nodes)) == n
    if is_drop:
        on_path = at_or_below(episode.parents, here.astype(float))
        by_phase = on_path[:, None] * drop_weights(episode.nodes, episode.phases)[0][:, p]
    else:
        by_phase = np.outer(here, np.eye(3)[p])
    for node, parent in enumerate(episode.parents[1:], start=1):
        by_phase[node] += by_phase[parent]
    return (by_phase[episode.node] * PHASE_SHARES[episode.phases.ev_phase]).sum(axis=1)
