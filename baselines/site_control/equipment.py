"""What `SiteControl(equipment=True)` adds to the summary, and what its three numbers mean."""

import numpy as np

from baselines.agent import discharge_kw, is_storage
from baselines.shaving import PeakShaving, cheaper_share, shave, stored_share
from evtx_gym.problem.observations.decoding import GridObservation
from evtx_gym.support.arrays import Array

ADDED_VALUES = 9
_MARGIN_PU = 0.05


def added_summary(obs: GridObservation, size_kw: Array) -> Array:
    """The values that follow the cars' summary, as [row, value]. `SiteControl` lists them."""
    none = np.zeros(len(obs.progress))
    usual_arrivals, margin_pu = obs.nodes.usual_arrivals[:, 0], none
    if obs.phases is not None:
        voltage_pu = np.where(obs.phases.voltage_pu > 0, obs.phases.voltage_pu, np.inf)
        margin_pu = voltage_pu.min(axis=(1, 2)) - obs.phases.min_pu
    values = [
        stored_share(obs),
        (~is_storage(obs) * discharge_kw(obs)).sum(axis=1) / size_kw,
        obs.meter.peak_kw / size_kw if obs.meter else none,
        obs.sun.solar_kw[:, 0] / size_kw if obs.sun else none,
        obs.price_per_kwh / np.maximum(np.abs(obs.prices_ahead).max(axis=1), 1e-9),
        cheaper_share(obs),
        obs.nodes.base_load_ahead_kw[:, 0, :3].mean(axis=1) / size_kw,
        margin_pu / _MARGIN_PU,
        2 * (obs.arrivals - usual_arrivals) / np.sqrt(1 + usual_arrivals),
    ]
    return np.column_stack(values)


def slot_actions(rule: PeakShaving, obs: GridObservation, controls: Array, size_kw: Array) -> Array:
    """Every slot's action under peak shaving, with its thresholds moved by the controls.

    Two choices keep an agent's exploration cheap, so that what it learns with noise also holds
    without. Storage is steered by one number at a time, since noise in both would cycle it. And no
    threshold passes a billed peak, which the highest draw of the day's noise would else set.

    Args:
        rule: The rule for the rows' scenario. Controls of 0 leave it as it is.
        obs: The rows' observations.
        controls: Each row's charge, store and discharge, each from -1 to 1.
        size_kw: The site's size, and then the capacity of each other node.
    """
    charge, store, discharge = controls.T
    is_expensive = cheaper_share(obs) > rule.settings.expensive_share
    shifts = charge, store * ~is_expensive, -discharge * is_expensive
    thresholds = rule.thresholds(obs, rule.settings)
    highest_kw = np.full_like(thresholds.cap_kw, np.inf)
    if obs.meter is not None and obs.meter.peak_price_per_kw.any():
        highest_kw[:, 0] = np.maximum(rule.settings.threshold_kw, obs.meter.peak_kw)
    for level_kw, shift in zip(thresholds[:3], shifts, strict=True):
        level_kw[:] = np.clip(level_kw + np.outer(shift, size_kw / 2), 0, highest_kw)
    return shave(rule.scenario, obs, thresholds)
