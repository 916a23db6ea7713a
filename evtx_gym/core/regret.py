"""The terms of the regret reward, which is potential-based shaping with the optimum's prices.

A state's *potential* φ is the least cost that is still to come if energy and heat cost what they do
at the optimum: μ for a kWh of each EV, and ψ for a kelvin of each transformer. A step pays its cost
plus the change in φ, less what that sum is along the optimal schedule. The solvers set the prices.
"""

from evtx_gym.core import state
from evtx_gym.core.charger import has_battery
from evtx_gym.core.state import NOBODY, THERMAL, Equipment, Row
from evtx_gym.support.arrays import Record
from evtx_gym.support.jit import inner_kernel


@inner_kernel
def ev_term(site: Record, ev: Record, step: int, left_kwh: float, charge_kwh: float) -> float:
    """The change in φ of an EV without a battery, as it takes `charge_kwh` in this step.

    φ is μ for each kWh left, plus what the energy that it will go without costs beyond μ.
    """
    step_kwh = ev.max_kw * site.step_hours
    later_kwh = step_kwh * (ev.departure - step)
    short_before_kwh = max(left_kwh - step_kwh - later_kwh, 0.0)
    short_after_kwh = max(left_kwh - charge_kwh - later_kwh, 0.0)
    # A shortfall of x kWh costs surplus · x + steepening · x² more than buying them at μ.
    surplus = ev.penalty_per_kwh * (1.0 - site.fairness) - ev.price
    steepening = ev.penalty_per_kwh * site.fairness / ev.energy_kwh
    if surplus < 0.0:  # At its price, the EV would rather go without some of its energy.
        chosen_kwh = -surplus / (2.0 * steepening) if steepening > 0.0 else left_kwh
        short_before_kwh = max(short_before_kwh, min(chosen_kwh, left_kwh))
        short_after_kwh = max(short_after_kwh, min(chosen_kwh, left_kwh - charge_kwh))
    surplus += steepening * (short_after_kwh + short_before_kwh)
    return surplus * (short_after_kwh - short_before_kwh) - ev.price * charge_kwh


@inner_kernel
def before_charging(row: Row, equipment: Equipment | None, slots: slice, potential: float) -> float:
    """Add to `potential` the change in φ of the EVs in these slots, before they charge.

    For a battery it only takes off φ as the step starts. `batteries_worth` adds the rest later.
    """
    site = row.site
    power_kw, left_kwh = row.chargers[state.POWER_KW, slots], row.chargers[state.LEFT_KWH, slots]
    for slot, number in enumerate(row.slots[slots]):
        if number != NOBODY and not has_battery(row, equipment, number):
            charge_kwh = power_kw[slot] * site.step_hours
            potential += ev_term(site, row.evs[number], site.step, left_kwh[slot], charge_kwh)
    if equipment is not None:
        potential -= batteries_worth(row, equipment, slots, site.step)
    return potential


@inner_kernel
def stored_cost(row: Row, equipment: Equipment | None, step: int) -> float:
    """What the heat that the nodes hold as this step starts will cost, at the prices ψ.

    With a meter, it adds what reaching the optimum's peak will still cost.
    """
    cost = 0.0
    for index in range(row.node_count):
        node = row.nodes[index]
        if node.aging == THERMAL:
            cost += row.heat_prices[step, index, 0] * node.top_oil_c
            cost += row.heat_prices[step, index, 1] * node.winding_k
    if equipment is not None:
        meter = equipment.sites[row.number]
        unpaid_kw = max(meter.best_peak_kw - meter.peak_kw, 0.0)
        cost += equipment.steps[row.number, step].peak_worth * unpaid_kw
    return cost


@inner_kernel
def battery_worth(row: Row, equipment: Equipment, number: int, step: int, left_kwh: float) -> float:
    """φ of a battery as a step starts: what it lacks at that step's price, and any sure shortfall.

    After its last step that is its shortfall's cost, or what storage lacks at its worth.
    """
    ev, fairness = row.evs[number], row.site.fairness
    has_left = step > ev.departure
    price = 0.0 if has_left else equipment.prices[row.number, number, step]
    if equipment.evs[row.number, number].stationary:
        return (ev.penalty_per_kwh if has_left else price) * left_kwh
    lost_kwh = max(left_kwh - ev.max_kw * row.site.step_hours * (ev.departure + 1 - step), 0.0)
    surplus = ev.penalty_per_kwh * (1.0 - fairness) - price  # As in `ev_term`.
    steepening = ev.penalty_per_kwh * fairness / ev.energy_kwh
    # The shortfall counts from where its slope passes the price.
    free_kwh = 0.0 if surplus >= 0.0 else min(-surplus / (2.0 * steepening), lost_kwh)
    return price * left_kwh + (surplus + steepening * (lost_kwh + free_kwh)) * (lost_kwh - free_kwh)


@inner_kernel
def batteries_worth(row: Row, equipment: Equipment, slots: slice, step: int) -> float:
    """The sum of φ over the batteries in these slots."""
    worth, left_kwh = 0.0, row.chargers[state.LEFT_KWH, slots]
    for slot, number in enumerate(row.slots[slots]):
        if number != NOBODY and has_battery(row, equipment, number):
            worth += battery_worth(row, equipment, number, step, left_kwh[slot])
    return worth
