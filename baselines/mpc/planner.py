"""The plan with the least expected cost, for EVs that may leave in any step.

An EV's plan is its power in each step if it is still there. The network carries the expected load,
and each possible departure pays for the shortfall by then. As in `evtx_gym.solvers.descent`, a
sweep models the nodes' costs and gives each EV in turn its best plan against that model.
"""

import numpy as np

from evtx_gym.core.state import Batch, Row, row_of
from evtx_gym.solvers.node_costs import Loads, add_charging, linearise, new_loads
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import called_kernel, inner_kernel, kernel

DEMAND = np.dtype(
    [
        ("node", "i8"),
        ("first", "i8"),  # Its first step in the plan.
        ("steps", "i8"),  # For how many it may stay.
        ("weight", "f8"),  # How many EVs it stands for.
        ("most_kw", "f8"),
        ("need_kwh", "f8"),
        ("first_worth", "f8"),  # The penalty that its next kWh avoids.
        ("last_worth", "f8"),  # The same for the kWh that fills it.
        ("price", "f8"),  # What a kWh in its first step is worth under its plan.
    ]
)

_SWEEPS = 25
_BRAKE = 4.0  # A first sweep loads a transformer with under half of its rating.
_BRAKE_FADING = 0.7
_SUDDEN = 1e3
# Per kelvin-hour and rated kW, in kWh of penalty. The env enforces the hot spot's limit whatever
# `overheat_price` is, so the plan must find overheating dearer than any shortfall.
_LEAST_OVERHEAT_KWH = 0.05
_PRICE_SEARCHES = 50
_TOLERANCE = 1e-4  # Of an EV's need.
_SLOPE, _SOFTNESS, _NEW_KW = range(3)


@kernel
def plan(batch: Batch, now: Array, demand: Array, staying: Array, worth: float) -> Array:
    """Each EV's power, as [EV, step of its stay].

    Args:
        batch: One row with the network and the series ahead.
        now: The node records with the present heat and headroom.
        demand: `DEMAND` records.
        staying: The chance that each EV is there, as [EV, step of its stay].
        worth: A typical cost of one kW for one step, which scales the limits' stiffness.
    """
    row = row_of(batch, 0)
    loads = new_loads(row)
    stiffness, heat_stiffness = np.zeros(len(now)), np.zeros(len(now))
    for n in range(len(now)):
        row.nodes[n].top_oil_c, row.nodes[n].winding_k = now[n].top_oil_c, now[n].winding_k
        heat_stiffness[n] = worth * now[n].rated_kw / 1e4
        stiffness[n] = worth / max(loads.room_kw[n].max(), 1e-9)
        loads.room_kw[n, 0] = now[n].headroom_kw
        for t in range(row.site.steps):
            loads.in_use[n, t], loads.caution[n, t] = True, 0.05
    # Where the base load alone overheats, the price of heat starts at its cap.
    linearise(row, loads, _SUDDEN * heat_stiffness)
    for node in row.nodes:
        least = _LEAST_OVERHEAT_KWH * worth / row.site.step_hours * node.rated_kw
        node.overheat_price = max(node.overheat_price, least)
    power_kw, scratch = np.zeros(staying.shape), np.empty((3, staying.shape[1]))
    for sweep in range(_SWEEPS):
        linearise(row, loads, heat_stiffness)
        # A cool transformer's slope says nothing of a hot one's, so loads first move gently.
        for n in range(len(now)):
            for t in range(row.site.steps if now[n].aging else 0):
                loads.curvature[n, t] += _BRAKE * _BRAKE_FADING**sweep * worth / now[n].rated_kw
        for j in range(len(demand)):
            _replan(row, loads, stiffness, worth, demand[j], staying[j], power_kw[j], scratch)
        for n in range(len(now)):
            for t in range(row.site.steps if stiffness[n] > 0.0 else 0):
                excess_kw = loads.charging_kw[n, t] - loads.room_kw[n, t]
                price = loads.limit_price[n, t] + stiffness[n] * excess_kw
                loads.limit_price[n, t] = max(price, 0.0)
    return power_kw


@called_kernel
def _replan(
    row: Row,
    loads: Loads,
    stiffness: Array,
    worth: float,
    ev: Record,
    staying: Array,
    power_kw: Array,
    scratch: Array,
) -> None:
    """Give one EV its best plan against the model, and bring the loads up to date."""
    hours, first, end = row.site.step_hours, ev.first, ev.first + ev.steps
    slope, softness, new_kw = scratch[_SLOPE], scratch[_SOFTNESS], scratch[_NEW_KW]
    for i in range(ev.steps):
        slope[i], softness[i] = hours * row.steps[first + i].price_per_kwh, 0.0
    n = ev.node
    while n >= 0:
        own_slope, curvature = loads.slope[n, first:end], loads.curvature[n, first:end]
        for i in range(len(own_slope)):
            slope[i] += own_slope[i]
            softness[i] += curvature[i]
        stiff = stiffness[n]
        if stiff > 0.0:
            price, room_kw = loads.limit_price[n, first:end], loads.room_kw[n, first:end]
            charging_kw = loads.charging_kw[n, first:end]
            for i in range(len(price)):
                push = price[i] + stiff * (charging_kw[i] - room_kw[i])
                reach = stiff * ev.weight * (ev.most_kw - power_kw[i])
                slope[i] += max(push, 0.0)
                softness[i] += stiff if push + reach > 0.0 else 0.0
        n = row.nodes[n].parent
    # Damping where it may leave, or an error in its price would explode along the stay.
    damping = hours * hours * (ev.first_worth - ev.last_worth) / ev.need_kwh
    least = 1e-6 * worth / ev.most_kw
    for i in range(ev.steps):
        hazard = 1.0 - staying[i + 1] / staying[i] if i + 1 < ev.steps else 0.0
        softness[i] = 1.0 / (ev.weight * softness[i] + damping * hazard + least)

    _search_price(ev, hours, staying, power_kw, slope, softness, new_kw)
    change_kw = softness
    for i in range(ev.steps):
        change_kw[i], power_kw[i] = ev.weight * staying[i] * (new_kw[i] - power_kw[i]), new_kw[i]
    add_charging(row, loads, ev.node, first, change_kw[: ev.steps])


@inner_kernel
def _search_price(
    ev: Record,
    hours: float,
    staying: Array,
    power_kw: Array,
    slope: Array,
    softness: Array,
    new_kw: Array,
) -> None:
    """Find the EV's price by Newton's method in a bracket, and leave its plan in `new_kw`.

    A kWh helps at every later departure, so each one that passes takes its part off the price. The
    right price is used up at the last departure, or just fills the EV.
    """
    fading = (ev.first_worth - ev.last_worth) / ev.need_kwh
    low, high = -np.inf, ev.first_worth
    for _ in range(_PRICE_SEARCHES):
        # Each `_growth` is a derivative by `ev.price`.
        price, price_growth, short_kwh, supply_growth = ev.price, 1.0, ev.need_kwh, 0.0
        for i in range(ev.steps):
            gain = hours / staying[i] * softness[i]
            wanted_kw = power_kw[i] - slope[i] * softness[i] + price * gain
            new_kw[i] = min(max(wanted_kw, 0.0), ev.most_kw)
            short_kwh -= new_kw[i] * hours
            supply_growth += price_growth * gain * hours if new_kw[i] == wanted_kw else 0.0
            leaving = staying[i] - (staying[i + 1] if i + 1 < ev.steps else 0.0)
            if leaving > 0.0:
                price -= leaving * (ev.last_worth + fading * short_kwh)
                price_growth += leaving * fading * supply_growth
        step = -price / price_growth
        if abs(short_kwh) <= _TOLERANCE * ev.need_kwh:
            if price <= 0.0:
                return
        else:
            step = min(step, short_kwh / supply_growth)
        settled = abs(step) * supply_growth <= _TOLERANCE * ev.need_kwh
        if settled and abs(price) <= 1e-6 * ev.first_worth and short_kwh >= 0.0:
            return
        low, high = (ev.price, high) if step > 0.0 else (low, ev.price)
        if low < ev.price + step <= high and step != 0.0:
            ev.price += step
            continue
        if low == -np.inf:
            low = min(high, 0.0)
            for i in range(ev.steps):
                low = min(low, (slope[i] - power_kw[i] / softness[i]) / hours)
        ev.price = 0.5 * (low + high)
