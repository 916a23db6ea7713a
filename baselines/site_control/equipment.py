"""What `SiteControl(equipment=True)` adds to the summary, and what its three numbers mean."""

import numpy as np

from baselines.agent import discharge_kw, is_storage
from baselines.shaving import PeakShaving, cheaper_share, shave, stored_share
from evtx_gym.problem.observations.decoding import GridObservation
from evtx_gym.support.arrays import Array

ADDED_VALUES = 8
ACTION_VALUES = 3
_MARGIN_PU = 0.05


def added_summary(obs: GridObservation, size_kw: float, step_hours: float) -> Array:
    """The values that follow the cars' summary, as [row, value]. `SiteControl` lists them."""
    none = np.zeros(len(obs.progress))
    giving_kw = obs.connected * discharge_kw(obs)
    margin_pu = none
    if obs.phases is not None:
        voltage_pu = np.where(obs.phases.voltage_pu > 0, obs.phases.voltage_pu, np.inf)
        margin_pu = voltage_pu.min(axis=(1, 2)) - obs.phases.min_pu
    values = [
        stored_share(obs),
        np.where(is_storage(obs), 0.0, giving_kw).sum(axis=1) / size_kw,
        obs.meter.peak_kw / size_kw if obs.meter else none,
        obs.sun.solar_kw[:, 0] / size_kw if obs.sun else none,
        obs.price_per_kwh / np.maximum(np.abs(obs.prices_ahead).max(axis=1), 1e-9),
        cheaper_share(obs, step_hours),
        obs.nodes.base_load_ahead_kw[:, 0, :3].mean(axis=1) / size_kw,
        margin_pu / _MARGIN_PU,
    ]
    return np.column_stack(values)


def slot_actions(rule: PeakShaving, obs: GridObservation, controls: Array, size_kw: Array) -> Array:
    """Every slot's action under peak shaving, with its thresholds moved by the controls.

    Args:
        rule: The rule for the rows' scenario. Controls of 0 leave it as it is.
        obs: The rows' observations.
        controls: Each row's target, discharge and charge, each from -1 to 1.
        size_kw: The site's size, and then the capacity of each other node.
    """
    target, discharge, charge = controls.T
    threshold_kw = rule.settings.threshold_kw + target * size_kw[0] / 4
    thresholds = rule.thresholds(obs, rule.settings._replace(threshold_kw=threshold_kw))
    thresholds.discharge_kw[:] -= np.outer(discharge, size_kw / 2)
    thresholds.charge_kw[:] += np.outer(charge, size_kw / 2)
    return shave(rule.scenario, obs, thresholds)
