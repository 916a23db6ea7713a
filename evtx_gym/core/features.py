"""Where the optional features join the dynamics: at a reset, and as each step opens and closes.

The meter's few rules are here. `charger.py` has those of batteries, and `phases.py` of phases.
"""

from evtx_gym.core import charger, phases, state
from evtx_gym.core.state import NOBODY, Equipment, Row
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel


@inner_kernel(inline="source")
def lines_of(row: Row, equipment: Equipment) -> Array:
    """Return the row's `LINE` records, which are none if its site has no phases."""
    count = row.node_count if equipment.sites[row.number].has_phases else 0
    return equipment.lines[row.number, :count]


@inner_kernel
def start(row: Row, equipment: Equipment) -> None:
    """Unplug all batteries, find the voltages under the first base load, and reset the meter.

    The meter then knows what an exported kWh loses against the price in each step.
    """
    for slot in range(len(row.slots)):
        charger.unplug_battery(row, equipment, slot)
    phases.load_base(
        lines_of(row, equipment), row.base_load_kw[0], equipment.solar_kw[row.number, 0]
    )
    phases.settle(lines_of(row, equipment))
    meter = equipment.sites[row.number]
    meter.peak_kw = meter.base_peak_kw = meter.peak_from_kw
    for step in range(row.site.steps):
        tariff = equipment.steps[row.number, step]
        # A price from a file may dip under a fixed export price, which is then lowered to it.
        loss_per_kwh = max(row.steps[step].price_per_kwh - tariff.export_price_per_kwh, 0.0)
        tariff.export_loss_per_kwh = loss_per_kwh if meter.has_export_price else 0.0


@inner_kernel
def _bill_meter(row: Row, equipment: Equipment, step: int, base_kw: float, load_kw: float) -> None:
    """Add what a step's export and peak cost at this load, less their cost at the base load."""
    meter, costs = equipment.sites[row.number], equipment.costs[row.number]
    loss_per_kw = equipment.steps[row.number, step].export_loss_per_kwh * row.site.step_hours
    costs[state.EXPORT_COST] += loss_per_kw * (min(base_kw, 0.0) - min(load_kw, 0.0))
    rise_kw = max(load_kw - meter.peak_kw, 0.0) - max(base_kw - meter.base_peak_kw, 0.0)
    costs[state.PEAK_COST] += meter.peak_price_per_kw * rise_kw
    meter.peak_kw = max(meter.peak_kw, load_kw)
    meter.base_peak_kw = max(meter.base_peak_kw, base_kw)


@inner_kernel
def open_step(row: Row, equipment: Equipment) -> None:
    """Lower the first node's headroom to the meter's limit, and split the base load by phase."""
    root, limit_kw = row.nodes[0], equipment.steps[row.number, row.site.step].max_kw
    root.headroom_kw = min(root.headroom_kw, max(limit_kw - root.base_kw, 0.0))
    if equipment.sites[row.number].has_phases:
        solar_kw = equipment.solar_kw[row.number, row.site.step]
        phases.load_base(lines_of(row, equipment), row.base_load_kw[row.site.step], solar_kw)


@inner_kernel
def deliver(row: Row, equipment: Equipment, node: int, slots: slice) -> None:
    """Discharge a node's batteries, and put its slots' net power on their phases.

    It runs after the node's EVs have charged, and before any of them leaves.
    """
    if equipment.nodes[row.number, node].giving_kw > 0.0:
        charger.discharge(row, equipment, node, slots)
    if equipment.sites[row.number].has_phases:
        line, power_kw = equipment.lines[row.number, node], row.chargers[state.POWER_KW, slots]
        for slot, ev in enumerate(row.slots[slots]):
            if ev != NOBODY:
                phases.plug(line, equipment.evs[row.number, ev].phase, power_kw[slot])


@inner_kernel
def close_step(row: Row, equipment: Equipment) -> float:
    """Make the nodes' charging net of what was given, and complete `equipment.costs`.

    Returns:
        What the reward pays for them. Under regret, the potential already holds storage's cost.
    """
    site, root, costs = row.site, row.nodes[0], equipment.costs[row.number]
    for index in range(row.node_count):
        row.nodes[index].above_kw -= equipment.nodes[row.number, index].giving_kw
    load_kw = root.base_kw + (root.floors_kw + root.above_kw)
    _bill_meter(row, equipment, site.step, root.base_kw, load_kw)
    if equipment.sites[row.number].has_phases:
        voltage_cost, overload_cost = phases.settle(lines_of(row, equipment))
        costs[state.VOLTAGE_COST] += site.step_hours * voltage_cost
        costs[state.OVERLOAD_COST] += site.step_hours * overload_cost
    if site.step == site.steps - 1:  # Storage pays for what it has lost since the start.
        for number, ev in enumerate(row.evs[: site.ev_count]):
            if equipment.evs[row.number, number].stationary:
                costs[state.STORAGE_COST] += ev.penalty_per_kwh * (ev.left_kwh - ev.energy_kwh)
    paid = -costs[state.STORAGE_COST] if site.pays_regret else 0.0
    for cost in costs:  # `costs.sum()` takes long to compile.
        paid += cost
    return paid
