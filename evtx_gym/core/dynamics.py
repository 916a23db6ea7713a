"""The dynamics. Every env, rollout and score goes through `_advance`."""

import numpy as np

from evtx_gym.core.state import NOBODY
from evtx_gym.problem.observation import (
    ARRIVALS_SCALE,
    CHARGER_SCALE_KW,
    ENERGY_SCALE_KWH,
    LOAD_SCALE_KW,
    PENALTY_SCALE,
    SITE_VALUES,
    SLOT_VALUES,
    TIME_SCALE_HOURS,
)
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import lean_kernel

INFO_KEYS = ("load_kw", "requested_kw", "delivered_kw", "aging_cost", "unmet_cost")
Outcome = tuple[float, float, float, float, float, float]  # The reward, then INFO_KEYS.

_ROUNDING = 1e-14  # The share of an EV's energy below which what is left is rounding error.


@lean_kernel
def start_rows(sites: Array, steps: Array, evs: Array, slots: Array, rows: Array) -> None:
    """Put rows whose base load and EVs are written at the start of their episodes."""
    for row in rows:
        site = sites[row]
        site.step = site.arrivals = site.slots_in_use = 0
        slots[row, :] = NOBODY
        for step in steps[row]:
            step.first_arriving = NOBODY
        # Backwards, so that EVs that arrive together are listed in the order of their index.
        for index in range(site.ev_count - 1, -1, -1):
            ev = evs[row, index]
            ev.left_kwh, ev.power_kw = ev.energy_kwh, 0.0
            ev.next_arriving = steps[row, ev.arrival].first_arriving
            steps[row, ev.arrival].first_arriving = index
        _admit(site, steps[row], evs[row], slots[row])


@lean_kernel
def observe_rows(
    sites: Array, steps: Array, evs: Array, slots: Array, rows: Array, observations: Array
) -> None:
    """Write the observations of the given rows."""
    for row in rows:
        _observe(sites[row], steps[row], evs[row], slots[row], observations[row])


@lean_kernel
def step_rows(
    sites: Array,
    steps: Array,
    evs: Array,
    slots: Array,
    actions: Array,
    observations: Array,
    outcomes: Array,
    ended: Array,
) -> bool:
    """Step every row that has not ended. False, with nothing changed, if an action is not finite.

    `outcomes` is [Outcome, row]; it is zero for a row that had ended.
    """
    if not _all_finite(actions):
        return False
    last = steps.shape[1] - 1
    for row in range(len(sites)):
        site = sites[row]
        outcome = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        if site.step < last:
            outcome = _advance(site, steps[row], evs[row], slots[row], actions[row])
            if site.skips_idle:
                outcome = _skip_idle(site, steps[row], evs[row], slots[row], actions[row], outcome)
        for index in range(len(outcome)):
            outcomes[index, row] = outcome[index]
        ended[row] = site.step == last
        _observe(site, steps[row], evs[row], slots[row], observations[row])
    return True


@lean_kernel
def step_first_row(
    sites: Array, steps: Array, evs: Array, slots: Array, action: Array, observation: Array
) -> Outcome:
    """`step_rows` for one running row, without its arrays. A NaN reward rejects the action."""
    if not _all_finite(action):
        return np.nan, 0.0, 0.0, 0.0, 0.0, 0.0
    outcome = _advance(sites[0], steps[0], evs[0], slots[0], action)
    _observe(sites[0], steps[0], evs[0], slots[0], observation)
    return outcome


@lean_kernel
def aging_cost(site: Record, load_kw: float) -> float:
    """The aging term of one step."""
    load_pu = abs(load_kw / site.rated_kw)
    return load_pu * load_pu if site.alpha == 2.0 else load_pu**site.alpha


@lean_kernel
def _advance(site: Record, steps: Array, evs: Array, slots: Array, action: Array) -> Outcome:
    step = steps[site.step]
    requested_kw = _request(site, evs, slots, action)
    headroom_kw = max(site.max_kw - step.base_load_kw, 0.0)
    delivered_kw, granted = requested_kw, 1.0
    if requested_kw > headroom_kw and not site.ignores_limit:
        delivered_kw, granted = headroom_kw, headroom_kw / requested_kw
    unmet_cost, ev_regret = _charge_and_release(site, evs, slots, granted)
    load_kw = step.base_load_kw + delivered_kw
    aging = aging_cost(site, load_kw)
    reward = step.optimal_loss - aging - ev_regret if site.pays_regret else -aging - unmet_cost
    site.step += 1
    _admit(site, steps, evs, slots)
    return reward, load_kw, requested_kw, delivered_kw, aging, unmet_cost


@lean_kernel
def _request(site: Record, evs: Array, slots: Array, action: Array) -> float:
    """Set each EV's power to what the action asks for it, and return the total."""
    steps_per_hour = 1.0 / site.step_hours
    total_kw = 0.0
    for slot in range(site.slots_in_use):
        if slots[slot] != NOBODY:
            ev = evs[slots[slot]]
            share = (min(max(np.float64(action[slot]), -1.0), 1.0) + 1.0) * 0.5
            ev.power_kw = min(share * ev.max_kw, ev.left_kwh * steps_per_hour)
            total_kw += ev.power_kw
    return total_kw


@lean_kernel
def _charge_and_release(
    site: Record, evs: Array, slots: Array, granted: float
) -> tuple[float, float]:
    """Deliver a share of each request. Returns the leavers' penalties and the EVs' regret terms."""
    unmet_cost = regret = 0.0
    slots_in_use = 0
    for slot in range(site.slots_in_use):
        if slots[slot] == NOBODY:
            continue
        ev = evs[slots[slot]]
        ev.power_kw *= granted
        charge_kwh = ev.power_kw * site.step_hours
        if site.pays_regret:
            regret += _regret(site, ev, charge_kwh)
        left_kwh = ev.left_kwh - charge_kwh
        ev.left_kwh = left_kwh if left_kwh > _ROUNDING * ev.energy_kwh else 0.0
        if ev.departure == site.step:
            unmet_cost += ev.penalty * ev.left_kwh / ev.energy_kwh
            slots[slot] = NOBODY
        else:
            slots_in_use = slot + 1
    site.slots_in_use = slots_in_use
    return unmet_cost, regret


@lean_kernel
def _regret(site: Record, ev: Record, charge_kwh: float) -> float:
    """An EV's terms of the step's regret: shortfall made certain, less the energy's price."""
    step_kwh = ev.max_kw * site.step_hours
    later_kwh = step_kwh * (ev.departure - site.step)
    lost_before_kwh = max(ev.left_kwh - step_kwh - later_kwh, 0.0)
    lost_after_kwh = max(ev.left_kwh - charge_kwh - later_kwh, 0.0)
    surplus = ev.penalty / ev.energy_kwh - ev.price
    return surplus * (lost_after_kwh - lost_before_kwh) - ev.price * charge_kwh


@lean_kernel
def _admit(site: Record, steps: Array, evs: Array, slots: Array) -> None:
    """Give the lowest free slots to the EVs that arrive in this step."""
    index = steps[site.step].first_arriving
    slot = 0
    while index != NOBODY:
        while slots[slot] != NOBODY:
            slot += 1
        slots[slot] = index
        site.arrivals += 1
        site.slots_in_use = max(site.slots_in_use, slot + 1)
        index = evs[index].next_arriving


@lean_kernel
def _skip_idle(
    site: Record, steps: Array, evs: Array, slots: Array, action: Array, outcome: Outcome
) -> Outcome:
    """Play on while no action can matter, adding up the reward and the cost terms."""
    reward, load_kw, requested_kw, delivered_kw, aging, unmet_cost = outcome
    while site.step < len(steps) - 1 and not _anyone_wants_energy(site, evs, slots):
        idle = _advance(site, steps, evs, slots, action)
        reward += idle[0]
        aging += idle[4]
    return reward, load_kw, requested_kw, delivered_kw, aging, unmet_cost


@lean_kernel
def _anyone_wants_energy(site: Record, evs: Array, slots: Array) -> bool:
    for slot in range(site.slots_in_use):
        if slots[slot] != NOBODY and evs[slots[slot]].left_kwh > 0.0:
            return True
    return False


@lean_kernel
def _observe(site: Record, steps: Array, evs: Array, slots: Array, out: Array) -> None:
    step = steps[site.step]
    for index in range(len(out)):
        out[index] = 0.0
    out[0] = site.step / (len(steps) - 1)
    out[1] = step.clock_sin
    out[2] = step.clock_cos
    out[3] = step.base_load_kw / LOAD_SCALE_KW
    out[4] = max(site.max_kw - step.base_load_kw, 0.0) / LOAD_SCALE_KW
    out[5] = site.arrivals / ARRIVALS_SCALE
    for slot in range(site.slots_in_use):
        if slots[slot] != NOBODY:
            ev = evs[slots[slot]]
            start = SITE_VALUES + slot * SLOT_VALUES
            out[start] = 1.0
            out[start + 1] = ev.left_kwh / ENERGY_SCALE_KWH
            out[start + 2] = (ev.departure - site.step + 1) * site.step_hours / TIME_SCALE_HOURS
            out[start + 3] = ev.max_kw / CHARGER_SCALE_KW
            out[start + 4] = ev.energy_kwh / ENERGY_SCALE_KWH
            out[start + 5] = ev.penalty / PENALTY_SCALE


@lean_kernel
def _all_finite(values: Array) -> bool:
    finite = True
    for index in range(values.size):  # No early exit, so that the loop is vectorised.
        finite &= abs(values.flat[index]) < np.inf
    return finite
