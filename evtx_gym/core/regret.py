"""The regret reward's terms: the change, over one step, in the worth of what is still to do."""

from evtx_gym.core.state import THERMAL, Row
from evtx_gym.support.arrays import Record
from evtx_gym.support.jit import inner_kernel


@inner_kernel
def ev_term(site: Record, ev: Record, step: int, left_kwh: float, charge_kwh: float) -> float:
    """The change in φ, the least that an EV can still cost if its energy costs its price μ."""
    step_kwh = ev.max_kw * site.step_hours
    later_kwh = step_kwh * (ev.departure - step)
    short_before_kwh = max(left_kwh - step_kwh - later_kwh, 0.0)
    short_after_kwh = max(left_kwh - charge_kwh - later_kwh, 0.0)
    value = ev.penalty / ev.energy_kwh
    surplus = value * (1.0 - site.fairness) - ev.price
    steepening = value * site.fairness / ev.energy_kwh
    if surplus < 0.0:  # At its price, the EV would rather go without some of its energy.
        chosen_kwh = -surplus / (2.0 * steepening) if steepening > 0.0 else left_kwh
        short_before_kwh = max(short_before_kwh, min(chosen_kwh, left_kwh))
        short_after_kwh = max(short_after_kwh, min(chosen_kwh, left_kwh - charge_kwh))
    surplus += steepening * (short_after_kwh + short_before_kwh)
    return surplus * (short_after_kwh - short_before_kwh) - ev.price * charge_kwh


@inner_kernel
def stored_heat_cost(row: Row, step: int) -> float:
    """What the heat that the nodes hold as this step starts will cost, at the prices ψ."""
    cost = 0.0
    for index in range(row.node_count):
        node = row.nodes[index]
        if row.on_grid and node.aging == THERMAL:
            cost += row.heat_prices[step, index, 0] * node.top_oil_c
            cost += row.heat_prices[step, index, 1] * node.winding_k
    return cost
