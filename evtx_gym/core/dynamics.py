"""The dynamics. Every env, rollout and score goes through `_advance`, which plays one step.

A step has these phases: the slots ask for power, the network grants what fits, the EVs charge and
some leave, the nodes age, and the next step opens with its headrooms and arrivals. For the
arguments `on_grid` and `equipment`, see `Batch`.
"""

from typing import Any

import numpy as np

from evtx_gym.core import aging, allocation, charger, features, regret, slots, state
from evtx_gym.core.observing import observe
from evtx_gym.core.state import NOBODY, PROXY, THERMAL, Batch, Equipment, Row, row_of
from evtx_gym.problem.trace import LIMIT_TOLERANCE
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import by_reference, inner_kernel, kernel

PAPER_INFO_KEYS = ("load_kw", "requested_kw", "delivered_kw", "aging_cost", "unmet_cost")
GRID_INFO_KEYS = (*PAPER_INFO_KEYS, "price_cost", "overheat_kelvin_hours")
# The reward, then GRID_INFO_KEYS. The costs of optional features are in `Equipment.costs`.
Outcome = tuple[float, float, float, float, float, float, float, float]
_LOAD_KW = 1 + GRID_INFO_KEYS.index("load_kw")


@kernel(allocates=False)
def start_rows(batch: Batch, rows: Array) -> None:
    """Put rows whose series and EVs are written at the start of their episodes."""
    batch = by_reference(batch)
    for number in rows:
        row = row_of(batch, number)
        site, steps = row.site, row.steps
        site.step = 0
        for slot in range(len(row.slots)):
            if row.slots[slot] != NOBODY:  # The last episode was cut short.
                slots.empty(row, slot)
                row.chargers[state.POWER_KW, slot] = 0.0
        for step in range(min(len(row.prices), site.steps)):
            row.prices[step] = steps[step].price_per_kwh
        slots.queue_arrivals(row, batch.by_step)
        steps[site.steps].ambient_c = steps[site.steps - 1].ambient_c  # For the last observation.
        for node in row.nodes[: row.node_count]:
            node.arrivals = 0
            node.end_slot = node.free_slot = node.first_slot
        _open_first_step(row, batch.on_grid, batch.equipment)


@inner_kernel
def _open_first_step(row: Row, on_grid: bool | None, equipment: Equipment | None) -> None:
    if on_grid is not None:
        start_heat(row)
    if equipment is not None:
        features.start(row, equipment)
    _open_step(row, on_grid, equipment)


@kernel(allocates=False)
def reopen_rows(batch: Batch, rows: Array) -> None:
    """Find the headrooms and admit the arrivals again, after the rows' step or state was set."""
    batch = by_reference(batch)
    for number in rows:
        _open_step(row_of(batch, number), batch.on_grid, batch.equipment)


@kernel(allocates=False)
def observe_rows(batch: Batch, rows: Array, observations: Array) -> None:
    """Write the observations of the given rows."""
    batch = by_reference(batch)
    for number in rows:
        _observe_row(batch, number, observations[number])


@kernel(allocates=False)
def take_actions(actions: Array, out: Array) -> bool:
    """Clip actions into `out`, which is a batch's `actions`, and return whether all are finite.

    Only this small kernel is compiled again for each dtype of action.
    """
    finite = True
    for index in range(actions.size):  # No early exit, so that the loop is vectorised.
        action = np.float64(actions.flat[index])
        out.flat[index] = min(max(action, -1.0), 1.0)
        finite &= bool(abs(action) < np.inf)
    return finite


@kernel(allocates=False)
def step_rows(
    batch: Batch, skip_idle: bool, observations: Array, totals: Array, ended: Array
) -> None:
    """Step every row that has not ended under `batch.actions`, and write every row's observation.

    Args:
        skip_idle: Whether a row then plays on until some action matters again.
        totals: Zeros as [the reward and the env's info keys, row], to which each step is added.
            Only `load_kw` is no sum: it is the first step's.
        ended: Gets whether each row's episode is over.
    """
    batch = by_reference(batch)
    equipment = batch.equipment
    for number, site in enumerate(batch.sites):
        first_step = site.step
        while site.step < site.steps:
            outcome = _step_row(batch, number)
            _add_outcome(batch, equipment, number, outcome, site.step == first_step + 1, totals)
            if not skip_idle or _any_action_matters(batch, equipment, number):
                break
        ended[number] = site.step == site.steps
        _observe_row(batch, number, observations[number])


@kernel(allocates=False)
def step_first_row(batch: Batch, action: Array, observation: Array) -> Outcome:
    """Take a single env's action and step it. That is faster without arrays of outcomes.

    The reward is NaN, and no step is played, if the action is not finite.
    """
    batch = by_reference(batch)
    if not take_actions(action, batch.actions):
        return np.nan, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    outcome = _step_row(batch, np.int64(0))  # A plain 0 is a type of its own to numba.
    _observe_row(batch, np.int64(0), observation)
    return outcome


@inner_kernel(inline="never")
def _observe_row(batch: Batch, number: Any, out: Array) -> None:
    observe(row_of(batch, number), batch.on_grid, batch.equipment, out)


@inner_kernel(inline="never")
def _step_row(batch: Batch, number: Any) -> Outcome:
    """This is a real call, or LLVM would keep a running address of every array for all the rows."""
    return _advance(row_of(batch, number), batch.on_grid, batch.equipment)


@inner_kernel
def _advance(row: Row, on_grid: bool | None, equipment: Equipment | None) -> Outcome:
    """Play one step under `row.action`, and open the next."""
    site, root, step = row.site, row.nodes[0], row.steps[row.site.step]
    requested_kw = allocation.request(row, equipment)
    if equipment is not None:
        for index in range(state.OVERLOAD_COST + 1):
            equipment.costs[row.number, index] = 0.0
        allocation.grant_discharge(row, equipment)
    allocation.grant(row, on_grid)
    # `potential` is the regret reward's change, over this step, in the cost that is still to come.
    unmet_cost, potential = _charge_and_release(row, on_grid, equipment)
    if on_grid is not None and site.pays_regret:
        potential -= regret.stored_cost(row, equipment, site.step)
    feature_cost = 0.0 if equipment is None else features.close_step(row, equipment)
    delivered_kw = root.floors_kw + root.above_kw
    load_kw = root.base_kw + delivered_kw
    price_cost = step.price_per_kwh * site.step_hours * delivered_kw if row.on_grid else 0.0
    aging_cost, overheat = age(row, on_grid, site.step)
    if site.constraint != state.NO_CONSTRAINT:
        site.constraint_cost = _constraint_cost(row, equipment)
    site.step += 1
    if on_grid is not None and site.pays_regret:
        potential += regret.stored_cost(row, equipment, site.step)
    if site.pays_regret:
        reward = step.optimal_loss - aging_cost - potential - price_cost - feature_cost
    else:
        reward = -aging_cost - unmet_cost - price_cost - feature_cost
    _open_step(row, on_grid, equipment)
    return reward, load_kw, requested_kw, delivered_kw, aging_cost, unmet_cost, price_cost, overheat


@inner_kernel
def _charge_and_release(
    row: Row, on_grid: bool | None, equipment: Equipment | None
) -> tuple[float, float]:
    """Give each EV the power that it was granted, and let those go whose stay ends.

    Returns:
        The cost of the energy that they leave without, and the EVs' part of the regret reward.
    """
    site = row.site
    unmet_cost = potential = 0.0
    for index in range(row.node_count):
        node = row.nodes[index]
        if node.end_slot <= node.first_slot:
            continue
        used, hours, granted = slice(node.first_slot, node.end_slot), site.step_hours, node.granted
        power_kw, left_kwh = row.chargers[state.POWER_KW, used], row.chargers[state.LEFT_KWH, used]
        if on_grid is not None and site.has_floors:
            min_kw = row.chargers[state.MIN_KW, used]
            for slot in range(len(power_kw)):
                floor_kw = charger.floor_kw(power_kw[slot], min_kw[slot])
                power_kw[slot] = floor_kw + (power_kw[slot] - floor_kw) * granted
        elif granted < 1.0:
            for slot in range(len(power_kw)):
                power_kw[slot] *= granted
        if site.pays_regret:
            potential = regret.before_charging(row, equipment, used, potential)
        energy_kwh, ends = row.chargers[state.ENERGY_KWH, used], row.labels[state.END, used]
        leavers, next_step = 0, np.float32(site.step + 1)
        for slot in range(len(power_kw)):
            taken_kwh = power_kw[slot] * hours
            left_kwh[slot] = charger.left_after_kwh(left_kwh[slot], taken_kwh, energy_kwh[slot])
            leavers += ends[slot] == next_step
        if on_grid is not None:  # What the driver's statement leaves, which is 0 once it is full.
            stated_kwh = row.chargers[state.STATED_LEFT_KWH, used]
            for slot in range(len(power_kw)):
                after_kwh = stated_kwh[slot] - power_kw[slot] * hours
                stated_kwh[slot] = after_kwh if left_kwh[slot] > 0.0 else 0.0
        if equipment is not None:
            features.deliver(row, equipment, index, used)
            if site.pays_regret:
                potential += regret.batteries_worth(row, equipment, used, site.step + 1)
        slot = 0
        for _ in range(leavers):
            while ends[slot] != next_step:
                slot += 1
            unmet_cost += slots.release(row, equipment, node, node.first_slot + slot)
    return unmet_cost, potential


@inner_kernel
def _open_step(row: Row, on_grid: bool | None, equipment: Equipment | None) -> None:
    """Find the headrooms of the step that begins, and admit its arrivals."""
    site = row.site
    ambient_c = row.steps[site.step].ambient_c
    sum_base_load(row, site.step)
    for index in range(row.node_count):
        node = row.nodes[index]
        most_kw = node.max_kw
        if on_grid is not None and node.aging == THERMAL and aging.heat_may_bind(node, ambient_c):
            most_kw = min(most_kw, aging.hottest_load_kw(node, ambient_c))
        node.headroom_kw = max(most_kw - node.base_kw, 0.0)
    if equipment is not None:
        features.open_step(row, equipment)
    while site.next_arrival == site.step:
        slots.admit(row, on_grid, equipment, site.next_ev)
        site.next_ev = row.evs[site.next_ev].next_arriving
        site.next_arrival = NOBODY if site.next_ev == NOBODY else row.evs[site.next_ev].arrival


@inner_kernel
def start_heat(row: Row) -> None:
    """Give the thermal nodes the episode's first heat, or the steady state of its first step."""
    sum_base_load(row, 0)
    for node in row.nodes[: row.node_count]:
        if node.aging == THERMAL:
            aging.start(node, node.base_kw, row.steps[0].ambient_c)


@inner_kernel
def sum_base_load(row: Row, step: int) -> None:
    """Set each node's `base_kw` to the base load at or below it in this step."""
    for index in range(row.node_count):
        row.nodes[index].base_kw = row.base_load_kw[step, index]
    for index in range(row.node_count - 1, 0, -1):
        row.nodes[row.nodes[index].parent].base_kw += row.nodes[index].base_kw


@inner_kernel
def age(row: Row, on_grid: bool | None, step: int) -> tuple[float, float]:
    """Take every node through a step at its base load plus its charging.

    Returns:
        The cost of their aging, and their kelvin-hours of overheating.
    """
    cost = overheat = 0.0
    ambient_c, hours = row.steps[step].ambient_c, row.site.step_hours
    for index in range(row.node_count):
        node = row.nodes[index]
        load_kw = node.base_kw + (node.floors_kw + node.above_kw)
        if on_grid is None or node.aging == PROXY:
            cost += aging.proxy_cost(node, load_kw)
        elif node.aging == THERMAL:
            node_cost, node_overheat = aging.heat_up(node, load_kw, ambient_c, hours)
            cost, overheat = cost + node_cost, overheat + node_overheat
    return cost, overheat


@inner_kernel
def _constraint_cost(row: Row, equipment: Equipment | None) -> float:
    """The hours of life, or the kWh past the limits, of the step that the nodes have just had."""
    per_hour = 0.0
    for index in range(row.node_count):
        node = row.nodes[index]
        if row.site.constraint == state.LIMITS:
            # Charging is net of what batteries gave, and that has widened the headroom.
            charging_kw, headroom_kw = node.floors_kw + node.above_kw, node.headroom_kw
            if equipment is not None:
                headroom_kw -= equipment.nodes[row.number, index].giving_kw
            export_room_kw = max(node.max_kw + node.base_kw, 0.0)
            excess_kw = max(charging_kw - headroom_kw, -charging_kw - export_room_kw)
            if excess_kw > LIMIT_TOLERANCE * max(abs(node.base_kw + charging_kw), 1.0):
                per_hour += excess_kw
        elif node.aging == THERMAL:
            per_hour += aging.aging_rate(node, node.top_oil_c + node.winding_k)
    return per_hour * row.site.step_hours


@inner_kernel
def _add_outcome(
    batch: Batch, equipment: Any, row: int, outcome: Outcome, is_first: bool, totals: Array
) -> None:
    """Add one step to the row's column of `totals`; see `step_rows`."""
    for index in range(1 + len(PAPER_INFO_KEYS) if batch.on_grid is None else len(outcome)):
        if is_first or index != _LOAD_KW:
            totals[index, row] += outcome[index]
    if batch.sites[row].constraint != state.NO_CONSTRAINT:
        totals[-1, row] += batch.sites[row].constraint_cost
    if equipment is not None:
        for index, cost in enumerate(equipment.costs[row]):
            totals[len(outcome) + index, row] += cost


@inner_kernel
def _any_action_matters(batch: Batch, equipment: Equipment | None, row: int) -> bool:
    """Whether any connected EV still wants energy, or can give some."""
    for node in batch.nodes[row, : batch.sites[row].node_count]:
        for slot in range(node.first_slot, node.end_slot):
            if batch.chargers[row, state.LEFT_KWH, slot] > 0.0:
                return True
            if equipment is not None and equipment.batteries[row, state.DISCHARGE_KW, slot]:
                return True
    return False
