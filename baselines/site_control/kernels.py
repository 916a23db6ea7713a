"""SiteControl's compiled work: summarising a site, and allocating power from two numbers.

`summarize_paper` and `summarize_grid` copy decoded observations into records that are the same for
both envs, and `allocate` then reads those. Saved models depend on every number here.
docs/site-control.md defines the terms *value*, *usual value*, *worthy energy* and *capacity*.
"""

import numpy as np

from baselines.allocator import serve_one
from evtx_gym.core.aging import step_slope
from evtx_gym.core.state import THERMAL, columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import inner_kernel, kernel

# The summary's values in their order. The docstring of `SiteControl` explains each. The last three
# repeat for each of the summed prices, which are multiples of the usual value.
PROGRESS, CLOCK_SIN, CLOCK_COS, BASE_LOAD, HEADROOM, ARRIVALS, TARIFF, TARIFF_ABOVE_MEAN = range(8)
AGING_COST, AMBIENT, OIL_HEAT, HOT_SPOT_HEAT, ACCEPTABLE_POWER = range(8, 13)
URGENT_POWER, STEADY_POWER, DELIVERABLE_ENERGY = range(13, 16)
_SUMMED_PRICES = (0.0, 0.8, 1.25, 2.5)
SUMMARY_SIZE = URGENT_POWER + 3 * len(_SUMMED_PRICES)
SUMMARY_BOUND = 8.0

# The scales that bring the summary's values near 1.
_KW_PER_ARRIVAL = 4.0
_TARIFF_GAIN = 4.0
_AMBIENT_C = 32.0
_MARGIN_K = 64.0
_ENERGY_HOURS = 4.0

_TARIFF_OUTLOOK_HOURS = 8.0
# The action's price runs from a third of the middle one to three times it, in usual values.
_MIDDLE_PRICE = 0.75
_PRICE_RANGE = 3.0

SITE = record_type(
    columns("f8", "step_hours", "size_kw"),
    columns("i8", "node_count", "ev_count"),
    # These come from each observation, and stay 0 where the paper's env lacks them.
    columns("f8", "arrivals", "fairness", "ambient_c", "tariff", "mean_tariff_ahead"),
)
EV = record_type(
    columns("i8", "slot", "node"),
    columns("f8", "energy_kwh", "left_kwh", "max_kw", "min_kw", "penalty_per_kwh"),
    # How long it can be counted on to stay, with this step, and what it has been allocated so far.
    columns("f8", "hours_left", "power_kw"),
)


@kernel
def summarize_paper(sites: Array, nodes: Array, evs: Array, observed: Array, slots: Array) -> Array:
    """Fill the first three arguments from EVTransformer-v0's records, and return the summaries."""
    for row in range(len(sites)):
        site = sites[row]
        site.arrivals = observed[row].arrivals
        nodes[row, 0].base_kw = observed[row].base_load_kw
        nodes[row, 0].headroom_kw = observed[row].headroom_kw
        site.ev_count = 0
        for index in range(slots.shape[1]):
            slot = slots[row, index]
            if slot.connected > 0.5:
                ev = _add_ev(site, evs[row], index, slot, slot.hours_left)
                ev.penalty_per_kwh = slot.penalty / slot.energy_kwh
    return _summarize(sites, nodes, evs, observed)


@kernel
def summarize_grid(
    sites: Array,
    nodes: Array,
    evs: Array,
    observed: Array,
    slots: Array,
    grid: Array,
    prices: Array,
) -> Array:
    """Fill the first three arguments from EVGrid-v0's records, and return the summaries.

    The other arguments are the `site`, `slots`, `nodes` and `prices` of the decoded observations.
    """
    for row in range(len(sites)):
        site, now = sites[row], observed[row]
        site.arrivals = grid[row, 0].arrivals
        site.fairness = now.fairness
        site.ambient_c = now.ambient_c
        site.tariff = prices[row, 0]
        outlook_steps = int(min(now.hours_to_end, _TARIFF_OUTLOOK_HOURS) / site.step_hours + 0.5)
        site.mean_tariff_ahead = prices[row, : max(outlook_steps, 1)].mean()
        for index in range(site.node_count):
            node, observed_node = nodes[row, index], grid[row, index]
            node.base_kw = observed_node.base_load_kw
            node.headroom_kw = observed_node.headroom_kw
            node.top_oil_c = observed_node.top_oil_c
            node.winding_k = observed_node.hot_spot_c - observed_node.top_oil_c

        # A stated stay is shortened by one standard deviation of the drivers' errors.
        trusted_share = np.exp(-(now.stay_bias + now.stay_error))
        site.ev_count = 0
        for index in range(slots.shape[1]):
            slot = slots[row, index]
            if slot.connected > 0.5:
                trusted_hours = (slot.hours_connected + slot.hours_left) * trusted_share
                ev = _add_ev(site, evs[row], index, slot, trusted_hours - slot.hours_connected)
                ev.node = min(max(int(slot.node), 0), site.node_count - 1)  # No bounds are checked.
                ev.min_kw = slot.min_kw
                ev.penalty_per_kwh = slot.penalty_per_kwh
    return _summarize(sites, nodes, evs, observed)


@inner_kernel
def _add_ev(site: Record, evs: Array, index: int, slot: Record, hours_left: float) -> Record:
    """Append the EV in a slot to the site's list, with the values that both envs show."""
    ev = evs[site.ev_count]
    site.ev_count += 1
    ev.slot = index
    ev.energy_kwh = slot.energy_kwh
    ev.left_kwh = slot.energy_left_kwh
    ev.hours_left = max(hours_left, site.step_hours)
    ev.max_kw = slot.max_kw
    return ev


@kernel
def _summarize(sites: Array, nodes: Array, evs: Array, observed: Array) -> Array:
    """Each row's summary, as [row, value]."""
    summaries = np.zeros((len(sites), SUMMARY_SIZE), np.float32)
    for row in range(len(sites)):
        site, summary = sites[row], summaries[row]
        connected = evs[row, : site.ev_count]
        usual_value = _usual_value(site, connected)
        summary[PROGRESS] = observed[row].progress
        summary[CLOCK_SIN] = observed[row].clock_sin
        summary[CLOCK_COS] = observed[row].clock_cos
        _summarize_site(site, nodes[row, : site.node_count], usual_value, summary)
        _summarize_evs(site, connected, usual_value, summary)
        for index in range(SUMMARY_SIZE):
            summary[index] = min(max(summary[index], -SUMMARY_BOUND), SUMMARY_BOUND)
    return summaries


@inner_kernel
def _summarize_site(site: Record, nodes: Array, usual_value: float, summary: Array) -> None:
    summary[BASE_LOAD] = nodes[0].base_kw / site.size_kw
    summary[HEADROOM] = min(nodes[0].headroom_kw / site.size_kw, 2.0)
    summary[ARRIVALS] = site.arrivals * _KW_PER_ARRIVAL / site.size_kw
    summary[TARIFF] = site.tariff / usual_value
    above_mean = site.tariff - site.mean_tariff_ahead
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
        for index in range(len(_SUMMED_PRICES)):
            worthy_kwh = _worthy_kwh(site, ev, _SUMMED_PRICES[index] * usual_value)
            steady_kw = min(worthy_kwh / ev.hours_left, ev.max_kw)
            sums = summary[3 * index :]
            sums[URGENT_POWER] += _urgent_kw(site, ev, worthy_kwh) / site.size_kw
            sums[STEADY_POWER] += steady_kw / site.size_kw
            sums[DELIVERABLE_ENERGY] += steady_kw * ev.hours_left / site.size_kw / _ENERGY_HOURS


@kernel
def allocate(sites: Array, nodes: Array, evs: Array, capacity_kw: Array, controls: Array) -> Array:
    """Every slot's action, from -1 for 0 kW to 1 for full power.

    Args:
        sites: The records that were filled for the last summaries, as are the next two.
        nodes: They are left unchanged.
        evs: Their `power_kw` is overwritten.
        capacity_kw: As [row, node], each transformer's highest load target.
        controls: Each row's load target and price. They are clipped to lie from -1 to 1.
    """
    actions = np.full(evs.shape, -1.0)
    for row in range(len(sites)):
        site = sites[row]
        connected = evs[row, : site.ev_count]
        if not (np.isfinite(controls[row, 0]) and np.isfinite(controls[row, 1])):
            raise InputError("An action holds NaN or infinity. Give two numbers from -1 to 1.")
        target = min(max(controls[row, 0], -1.0), 1.0)
        multiple = _MIDDLE_PRICE * _PRICE_RANGE ** min(max(controls[row, 1], -1.0), 1.0)
        price = multiple * _usual_value(site, connected)
        limits = nodes[row, : site.node_count].copy()  # Serving uses up their headroom.
        _serve(site, limits, capacity_kw[row], connected, target, price)
        for ev in connected:
            if ev.power_kw > 0.0:
                # The env rounds a request under min_kw down, but cuts a larger one to the need.
                actions[row, ev.slot] = min(2 * max(ev.power_kw, ev.min_kw) / ev.max_kw - 1, 1.0)
    return actions


@kernel
def _serve(
    site: Record, nodes: Array, capacity_kw: Array, evs: Array, target: float, price: float
) -> None:
    """Set each EV's `power_kw`, in three rounds."""
    negated_value, laxity_hours = np.empty(len(evs)), np.empty(len(evs))
    for index in range(len(evs)):
        ev = evs[index]
        ev.power_kw = 0.0
        negated_value[index] = -_value(site, ev)
        laxity_hours[index] = ev.hours_left - _worthy_kwh(site, ev, price) / ev.max_kw
    by_value = _argsort(negated_value)

    # 1. The worthy energy that cannot wait, even past the target.
    for index in by_value:
        ev = evs[index]
        _top_up(site, nodes, ev, _urgent_kw(site, ev, _worthy_kwh(site, ev, price)))

    # From here on, each transformer's target is its limit: 0 kW at -1, the rating at 0, and the
    # capacity at 1.
    for index in range(len(nodes)):
        node = nodes[index]
        if node.rated_kw > 0.0:
            middle_kw = min(node.rated_kw, capacity_kw[index])
            span_kw = middle_kw if target < 0.0 else capacity_kw[index] - middle_kw
            node.headroom_kw = min(node.headroom_kw, middle_kw + target * span_kw - node.base_kw)

    # 2. The other worthy energy, by least laxity.
    for index in _argsort(laxity_hours):
        ev = evs[index]
        worthy_kw = _worthy_kwh(site, ev, price) / site.step_hours
        _top_up(site, nodes, ev, min(worthy_kw, _charger_target_kw(nodes, ev, target)))

    # 3. Any other energy.
    for index in by_value:
        _top_up(site, nodes, evs[index], _charger_target_kw(nodes, evs[index], target))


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
def _worthy_kwh(site: Record, ev: Record, price: float) -> float:
    """The energy that an EV can still take before its value falls under this price."""
    surplus = _value(site, ev) - price
    if surplus < 0.0:
        return 0.0
    fall_per_kwh = 2.0 * site.fairness * ev.penalty_per_kwh / ev.energy_kwh
    return min(ev.left_kwh, surplus / fall_per_kwh) if fall_per_kwh > 0.0 else ev.left_kwh


@inner_kernel
def _urgent_kw(site: Record, ev: Record, energy_kwh: float) -> float:
    """The power that an EV needs now, if it is to take this energy before it leaves."""
    later_kwh = ev.max_kw * (ev.hours_left - site.step_hours)
    return min(max(energy_kwh - later_kwh, 0.0) / site.step_hours, ev.max_kw)


@kernel
def _usual_value(site: Record, evs: Array) -> float:
    """The lower median of the EVs' positive penalties per kWh, or inf if there is none.

    Prices are measured in it, so a policy does not depend on the currency.
    """
    penalties, count = np.empty(len(evs)), 0
    for ev in evs:
        if ev.penalty_per_kwh > 0.0:
            penalties[count] = ev.penalty_per_kwh
            count += 1
    if count == 0:
        return np.inf
    median = penalties[_argsort(penalties[:count])[(count - 1) // 2]]
    return median * (1.0 - site.fairness / 2.0)


@kernel
def _argsort(keys: Array) -> Array:
    """A stable sort. All callers share this one, since each sort takes seconds to compile."""
    return np.argsort(keys, kind="mergesort")
