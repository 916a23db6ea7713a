"""SiteControl's compiled work: summarising a site, and allocating power from two numbers.

Summarising copies decoded observations into records that are the same for both envs, and `allocate`
then reads those. Saved models depend on every number here.
docs/site-control.md defines the terms *value*, *usual value*, *worthy energy* and *capacity*. An EV
under no transformer gets up to (target + 1) / 2 of its charger, beyond what cannot wait.
"""

import numpy as np

from baselines.allocator import serve_one, sort_by_key
from evtx_gym.core.aging import step_slope
from evtx_gym.core.state import THERMAL, columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import inner_kernel, kernel

# The summary's values in their order. The docstring of `SiteControl` explains each. The last three
# repeat for each of the summed thresholds, which are multiples of the usual value.
PROGRESS, CLOCK_SIN, CLOCK_COS, BASE_LOAD, HEADROOM, ARRIVALS, TARIFF, TARIFF_ABOVE_MEAN = range(8)
AGING_COST, AMBIENT, OIL_HEAT, HOT_SPOT_HEAT, ACCEPTABLE_POWER = range(8, 13)
URGENT_POWER, STEADY_POWER, DELIVERABLE_ENERGY = range(13, 16)
_SUMMED_THRESHOLDS = (0.0, 0.8, 1.25, 2.5)
SUMMARY_SIZE = URGENT_POWER + 3 * len(_SUMMED_THRESHOLDS)
SUMMARY_BOUND = 8.0

# The scales that bring the summary's values near 1.
_KW_PER_ARRIVAL = 4.0
_TARIFF_GAIN = 4.0
_AMBIENT_C = 32.0
_MARGIN_K = 64.0
_ENERGY_HOURS = 4.0

_TARIFF_OUTLOOK_HOURS = 8.0
# The value threshold runs from a third of the middle one to three times it, in usual values.
_MIDDLE_THRESHOLD = 0.75
_THRESHOLD_RANGE = 3.0

SITE = record_type(
    columns("f8", "step_hours", "size_kw"),
    columns("i8", "node_count", "ev_count"),
    # These come from each observation, and stay 0 where the paper's env lacks them.
    columns("f8", "arrivals", "fairness", "ambient_c", "tariff", "mean_tariff", "usual_value"),
)
EV = record_type(
    columns("i8", "slot", "node", "order", "by_value"),  # The last two, and `key`, are for sorting.
    columns("f8", "energy_kwh", "left_kwh", "max_kw", "min_kw", "penalty_per_kwh"),
    # How long it can be counted on to stay, with this step, and what it has been allocated so far.
    columns("f8", "hours_left", "power_kw", "key"),
)
Records = tuple[Array, Array, Array]


@kernel(allocates=False)
def summarize_paper(records: Records, observed: Array, slots: Array, out: Array) -> None:
    """Fill the records from EVTransformer-v0's observations, and write each row's summary.

    Args:
        records: The `SITE`, node and `EV` records, whose first axis is the row.
        observed: The decoded observations' `site`.
        slots: Their `slots`.
        out: Zeros, as [row, value].
    """
    for row, now in enumerate(observed):
        site, nodes, evs = records[0][row], records[1][row], records[2][row]
        site.arrivals, site.ev_count = now.arrivals, 0
        nodes[0].base_kw, nodes[0].headroom_kw = now.base_load_kw, now.headroom_kw
        for index, slot in enumerate(slots[row]):
            if slot.connected > 0.5:
                evs[site.ev_count].penalty_per_kwh = slot.penalty / slot.energy_kwh
                _add_ev(site, evs, index, slot, slot.hours_left)
        _summarize(now, site, nodes, evs, out[row])


@kernel(allocates=False)
def summarize_grid(
    records: Records, observed: Array, slots: Array, grid: Array, prices: Array, out: Array
) -> None:
    """Like `summarize_paper`, for EVGrid-v0, whose `nodes` and `prices` are given too."""
    for row, now in enumerate(observed):
        site, nodes, evs = records[0][row], records[1][row], records[2][row]
        site.arrivals, site.ev_count = grid[row, 0].arrivals, 0
        site.fairness, site.ambient_c, site.tariff = now.fairness, now.ambient_c, prices[row, 0]
        outlook_steps = int(min(now.hours_to_end, _TARIFF_OUTLOOK_HOURS) / site.step_hours + 0.5)
        site.mean_tariff = prices[row, : max(outlook_steps, 1)].mean()
        for index in range(site.node_count):
            node, seen = nodes[index], grid[row, index]
            node.base_kw, node.headroom_kw = seen.base_load_kw, seen.headroom_kw
            node.top_oil_c, node.winding_k = seen.top_oil_c, seen.hot_spot_c - seen.top_oil_c

        # A stated stay is shortened by one standard deviation of the drivers' errors.
        trusted_share = np.exp(-(now.stay_bias + now.stay_error))
        for index, slot in enumerate(slots[row]):
            if slot.connected > 0.5:
                ev = evs[site.ev_count]
                ev.penalty_per_kwh, ev.min_kw = slot.penalty_per_kwh, slot.min_kw
                ev.node = min(max(int(slot.node), 0), site.node_count - 1)  # Nothing checks it.
                trusted_hours = (slot.hours_connected + slot.hours_left) * trusted_share
                _add_ev(site, evs, index, slot, trusted_hours - slot.hours_connected)
        _summarize(now, site, nodes, evs, out[row])


@inner_kernel
def _add_ev(site: Record, evs: Array, index: int, slot: Record, hours_left: float) -> None:
    """Append the EV in a slot to the site's list, with the values that both envs show."""
    ev = evs[site.ev_count]
    site.ev_count += 1
    ev.slot, ev.max_kw, ev.hours_left = index, slot.max_kw, max(hours_left, site.step_hours)
    ev.energy_kwh, ev.left_kwh = slot.energy_kwh, slot.energy_left_kwh


@inner_kernel
def _summarize(now: Record, site: Record, nodes: Array, evs: Array, summary: Array) -> None:
    site.usual_value = _usual_value(site, evs[: site.ev_count])
    summary[PROGRESS] = now.progress
    summary[CLOCK_SIN], summary[CLOCK_COS] = now.clock_sin, now.clock_cos
    _summarize_site(site, nodes[: site.node_count], site.usual_value, summary)
    _summarize_evs(site, evs[: site.ev_count], site.usual_value, summary)
    for index in range(SUMMARY_SIZE):
        summary[index] = min(max(summary[index], -SUMMARY_BOUND), SUMMARY_BOUND)


@inner_kernel
def _summarize_site(site: Record, nodes: Array, usual_value: float, summary: Array) -> None:
    summary[BASE_LOAD] = nodes[0].base_kw / site.size_kw
    summary[HEADROOM] = min(nodes[0].headroom_kw / site.size_kw, 2.0)
    summary[ARRIVALS] = site.arrivals * _KW_PER_ARRIVAL / site.size_kw
    summary[TARIFF] = site.tariff / usual_value
    above_mean = site.tariff - site.mean_tariff
    summary[TARIFF_ABOVE_MEAN] = above_mean / usual_value * _TARIFF_GAIN
    # Of aging and heat, it shows the node that is worst off.
    for node in nodes:
        per_kwh = step_slope(node, node.rated_kw, site.ambient_c, site.step_hours) / site.step_hours
        summary[AGING_COST] = max(summary[AGING_COST], min(per_kwh / usual_value, 2.0))
        if node.aging == THERMAL:
            oil_heat = 2.0 - (node.max_hot_spot_c - node.top_oil_c) / _MARGIN_K
            hot_spot_heat = oil_heat + node.winding_k / _MARGIN_K
            summary[AMBIENT] = site.ambient_c / _AMBIENT_C
            summary[OIL_HEAT] = max(summary[OIL_HEAT], oil_heat)
            summary[HOT_SPOT_HEAT] = max(summary[HOT_SPOT_HEAT], hot_spot_heat)


@inner_kernel
def _summarize_evs(site: Record, evs: Array, usual_value: float, summary: Array) -> None:
    for ev in evs:
        summary[ACCEPTABLE_POWER] += _acceptable_kw(site, ev) / site.size_kw
        if usual_value == np.inf:  # No EV has a penalty, so no energy is worth anything.
            continue
        for index in range(len(_SUMMED_THRESHOLDS)):
            worthy_kwh = _worthy_kwh(site, ev, _SUMMED_THRESHOLDS[index] * usual_value)
            steady_kw = min(worthy_kwh / ev.hours_left, ev.max_kw)
            sums = summary[3 * index :]
            sums[URGENT_POWER] += _urgent_kw(site, ev, worthy_kwh) / site.size_kw
            sums[STEADY_POWER] += steady_kw / site.size_kw
            sums[DELIVERABLE_ENERGY] += steady_kw * ev.hours_left / site.size_kw / _ENERGY_HOURS


@kernel
def allocate(records: Records, capacity_kw: Array, controls: Array, actions: Array) -> None:
    """Write the action of each EV that gets power, up to 1 for full power.

    Args:
        records: As the last summary filled them. The nodes are left unchanged.
        capacity_kw: As [row, node], each transformer's highest load target.
        controls: Each row's load target and value threshold. They are clipped to lie from -1 to 1.
        actions: As [row, slot], filled with -1.
    """
    for row, site in enumerate(records[0]):
        if not (np.isfinite(controls[row, 0]) and np.isfinite(controls[row, 1])):
            raise InputError("An action holds NaN or infinity. Give two numbers from -1 to 1.")
        target = min(max(controls[row, 0], -1.0), 1.0)
        multiple = _MIDDLE_THRESHOLD * _THRESHOLD_RANGE ** min(max(controls[row, 1], -1.0), 1.0)
        nodes = records[1][row, : site.node_count].copy()  # Serving uses up their headroom.
        evs = records[2][row, : site.ev_count]
        _serve(site, nodes, capacity_kw[row], evs, target, multiple * site.usual_value)
        for ev in evs:
            if ev.power_kw > 0.0:
                # The env rounds a request under min_kw down, but cuts a larger one to the need.
                actions[row, ev.slot] = min(2 * max(ev.power_kw, ev.min_kw) / ev.max_kw - 1, 1.0)


@inner_kernel(inline="never")
def _serve(
    site: Record, nodes: Array, capacity_kw: Array, evs: Array, target: float, threshold: float
) -> None:
    """Set each EV's `power_kw`, in three rounds."""
    for ev in evs:
        ev.power_kw, ev.key = 0.0, -_value(site, ev)
    sort_by_key(evs)

    # 1. The worthy energy that cannot wait, even past the target.
    for place in evs:
        ev, place.by_value = evs[place.order], place.order
        worthy_kwh = _worthy_kwh(site, ev, threshold)
        _top_up(site, nodes, ev, _urgent_kw(site, ev, worthy_kwh))
        ev.key = ev.hours_left - worthy_kwh / ev.max_kw

    # From here on, each transformer's target is its limit: 0 kW at -1, the rating at 0, and the
    # capacity at 1.
    for index, node in enumerate(nodes):
        if node.rated_kw > 0.0:
            middle_kw = min(node.rated_kw, capacity_kw[index])
            span_kw = middle_kw if target < 0.0 else capacity_kw[index] - middle_kw
            node.headroom_kw = min(node.headroom_kw, middle_kw + target * span_kw - node.base_kw)

    # 2. The other worthy energy, by least laxity.
    sort_by_key(evs)
    for place in evs:
        ev = evs[place.order]
        worthy_kw = _worthy_kwh(site, ev, threshold) / site.step_hours
        _top_up(site, nodes, ev, min(worthy_kw, _charger_target_kw(nodes, ev, target)))

    # 3. Any other energy.
    for place in evs:
        ev = evs[place.by_value]
        _top_up(site, nodes, ev, _charger_target_kw(nodes, ev, target))


@inner_kernel(inline="never")
def _top_up(site: Record, nodes: Array, ev: Record, wanted_kw: float) -> None:
    """Raise an EV towards this power, unless its energy is worth less than it costs right now."""
    if wanted_kw <= 0.0:
        return
    most_kw = _acceptable_kw(site, ev)
    floor_kw = min(ev.min_kw, most_kw)
    more_kw = min(max(wanted_kw, floor_kw), most_kw) - ev.power_kw
    benefit = site.step_hours * (_value(site, ev) - site.tariff)
    least_kw = floor_kw - ev.power_kw
    ev.power_kw += serve_one(
        nodes, ev.node, more_kw, least_kw, benefit, site.ambient_c, site.step_hours, True
    )


@inner_kernel
def _charger_target_kw(nodes: Array, ev: Record, target: float) -> float:
    """The most that an EV may get. With no transformer above it, the target scales its charger."""
    node = ev.node
    while node >= 0 and nodes[node].rated_kw == 0.0:
        node = nodes[node].parent
    return ev.max_kw if node >= 0 else ev.max_kw * (target + 1.0) / 2.0


@inner_kernel
def _acceptable_kw(site: Record, ev: Record) -> float:
    """The most that an EV can take in this step."""
    return min(ev.max_kw, ev.left_kwh / site.step_hours)


@inner_kernel
def _value(site: Record, ev: Record) -> float:
    """The penalty that an EV's next kWh avoids. With fairness, it falls as the EV fills."""
    return ev.penalty_per_kwh * (1.0 + site.fairness * (2.0 * ev.left_kwh / ev.energy_kwh - 1.0))


@inner_kernel
def _worthy_kwh(site: Record, ev: Record, threshold: float) -> float:
    """The energy that an EV can still take before its value falls under this threshold."""
    surplus = _value(site, ev) - threshold
    if surplus < 0.0:
        return 0.0
    fall_per_kwh = 2.0 * site.fairness * ev.penalty_per_kwh / ev.energy_kwh
    return min(ev.left_kwh, surplus / fall_per_kwh) if fall_per_kwh > 0.0 else ev.left_kwh


@inner_kernel
def _urgent_kw(site: Record, ev: Record, energy_kwh: float) -> float:
    """The power that an EV needs now, if it is to take this energy before it leaves."""
    later_kwh = ev.max_kw * (ev.hours_left - site.step_hours)
    return min(max(energy_kwh - later_kwh, 0.0) / site.step_hours, ev.max_kw)


@inner_kernel
def _usual_value(site: Record, evs: Array) -> float:
    """The lower median of the EVs' positive penalties per kWh, or inf if there is none.

    Value thresholds are measured in it, so a policy does not depend on the currency.
    """
    count = 0
    for ev in evs:
        ev.key = ev.penalty_per_kwh if ev.penalty_per_kwh > 0.0 else np.inf
        count += ev.key < np.inf
    sort_by_key(evs)
    return evs[evs[(count - 1) // 2].order].key * (1.0 - site.fairness / 2.0) if count else np.inf
