"""The rules of one charger and its EV's battery: requests, floors, taper, losses and wear.

An EV's state is `left_kwh`, the energy at the plug that would bring it to its target. A battery
*takes* power when it charges, and *gives* it when it discharges.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core import state
from evtx_gym.core.state import GIVEN_KW, ROUND_TRIP, Equipment, Row
from evtx_gym.problem.equipment import TAPER_FALL
from evtx_gym.problem.observations.grid_layout import BATTERY
from evtx_gym.support.arrays import Record
from evtx_gym.support.jit import inner_kernel

_AT, _SCALE, _BLOCK_SIZE = BATTERY.constants
_ROUNDING = 1e-14  # The share of an EV's energy below which what is left is rounding error.
_IDLE = 1e-7  # Of a two-way charger's range. A float32 action cannot come closer to 0 kW.


class Battery(NamedTuple):
    """A battery in terms of `left_kwh`. It takes at most `taper_kw + taper_per_hour * left_kwh`."""

    discharge_kw: float
    deepest_kwh: float  # The most that `left_kwh` may become by giving.
    taper_kw: float
    taper_per_hour: float
    round_trip: float  # η²: what it gives, over what it then needs to take again.
    wear_per_kwh: float


@inner_kernel
def battery_of(given: Record, energy_kwh: float, max_kw: float) -> Battery:
    """Make the battery of an `EV_EQUIPMENT` record. If it has none, the values change nothing."""
    if not given.capacity_kwh > 0.0:
        return Battery(0.0, energy_kwh, max_kw, 0.0, 1.0, 0.0)
    full_kwh = given.capacity_kwh / given.efficiency
    fall_kw = TAPER_FALL * max_kw / (1.0 - given.taper_soc) if given.taper_soc < 1.0 else 0.0
    return Battery(
        given.discharge_kw,
        max((given.target_soc - given.reserve_soc) * full_kwh, energy_kwh),
        max_kw - fall_kw * (given.target_soc - given.taper_soc),
        fall_kw / full_kwh,
        given.efficiency * given.efficiency,
        given.wear_per_kwh,
    )


@inner_kernel
def asked_kw(action: float, max_kw: float) -> float:
    """What an action from -1 to 1 asks of a charger that only takes."""
    return (action + 1.0) * 0.5 * max_kw


@inner_kernel
def _asked_both_ways_kw(action: float, max_kw: float, discharge_kw: float) -> float:
    """What an action asks of a charger whose range runs from giving `discharge_kw` to `max_kw`."""
    range_kw = max_kw + discharge_kw
    power_kw = asked_kw(action, range_kw) - discharge_kw
    return 0.0 if (discharge_kw > 0.0) & (abs(power_kw) < _IDLE * range_kw) else power_kw


@inner_kernel
def runnable_kw(power_kw: float, min_kw: float) -> float:
    """Round a request to what a charger can do: 0 under half of `min_kw`, else that or more."""
    return max(power_kw, min_kw) * (power_kw >= 0.5 * min_kw)


@inner_kernel
def floor_kw(power_kw: float, min_kw: float) -> float:
    """The part of a request that can be paused, but not scaled."""
    return min(power_kw, min_kw)


@inner_kernel
def left_after_kwh(left_kwh: float, taken_kwh: float, energy_kwh: float) -> float:
    """What an EV still wants after it has taken some energy. Rounding error counts as nothing."""
    after_kwh = left_kwh - taken_kwh
    return after_kwh if after_kwh > _ROUNDING * energy_kwh else 0.0


@inner_kernel
def shortfall_cost(penalty: float, energy_kwh: float, fairness: float, left_kwh: float) -> float:
    """The cost of a driver who leaves `left_kwh` short. Getting nothing would cost `penalty`."""
    cost = penalty * left_kwh / energy_kwh
    return cost * (1.0 - fairness + fairness * left_kwh / energy_kwh) if fairness else cost


@inner_kernel
def has_battery(row: Row, equipment: Equipment | None, number: int) -> bool:
    """Whether the EV with this index has a battery."""
    if equipment is None:
        return False
    return equipment.evs[row.number, number].capacity_kwh > 0.0


@inner_kernel
def plug_in_battery(row: Row, equipment: Equipment, number: int) -> None:
    """Write an EV's battery, and its block of the observation, into the slot that it just took."""
    ev, given = row.evs[number], equipment.evs[row.number, number]
    for index, value in enumerate(battery_of(given, ev.energy_kwh, ev.max_kw)):
        equipment.batteries[row.number, index, ev.slot] = value
    if given.capacity_kwh > 0.0:
        block = equipment.battery_blocks[row.number, ev.slot]
        block[_AT.capacity_kwh] = given.capacity_kwh / _SCALE.capacity_kwh
        block[_AT.discharge_kw] = given.discharge_kw / _SCALE.discharge_kw
        block[_AT.wear_per_kwh] = given.wear_per_kwh / _SCALE.wear_per_kwh
        block[_AT.target_soc], block[_AT.reserve_soc] = given.target_soc, given.reserve_soc
        block[_AT.taper_soc], block[_AT.efficiency] = given.taper_soc, given.efficiency
        block[_AT.stationary] = given.stationary


@inner_kernel
def unplug_battery(row: Row, equipment: Equipment, slot: int) -> bool:
    """Clear a slot's battery, and return whether it was storage."""
    was_storage = equipment.battery_blocks[row.number, slot, _AT.stationary] > 0.0
    for index in range(GIVEN_KW + 1):  # The round trip becomes 1, since `discharge` divides by it.
        equipment.batteries[row.number, index, slot] = 1.0 if index == ROUND_TRIP else 0.0
    for index in range(_BLOCK_SIZE):
        equipment.battery_blocks[row.number, slot, index] = 0.0
    return was_storage


@inner_kernel
def request_both_ways(row: Row, equipment: Equipment, slots: slice) -> float:
    """Write what these slots ask to take into POWER_KW, and what they ask to give into GIVEN_KW.

    An action of -1 asks for `discharge_kw`. The loops are kept apart, since one loop over many
    arrays is not vectorised.

    Returns:
        The sum of what they ask to give.
    """
    battery, steps_per_hour = equipment.batteries[row.number], 1.0 / row.site.step_hours
    action, power_kw = row.action[slots], row.chargers[state.POWER_KW, slots]
    max_kw, min_kw = row.chargers[state.MAX_KW, slots], row.chargers[state.MIN_KW, slots]
    discharge_kw = battery[state.DISCHARGE_KW, slots]
    for slot in range(len(action)):  # From the action to a signed power.
        wanted_kw = _asked_both_ways_kw(action[slot], max_kw[slot], discharge_kw[slot])
        power_kw[slot] = np.copysign(runnable_kw(abs(wanted_kw), min_kw[slot]), wanted_kw)
    left_kwh, given_kw = row.chargers[state.LEFT_KWH, slots], battery[GIVEN_KW, slots]
    deepest_kwh, round_trip = battery[state.DEEPEST_KWH, slots], battery[ROUND_TRIP, slots]
    for slot in range(len(action)):  # Giving stops at the reserve, where `left_kwh` is deepest.
        spare_kw = (deepest_kwh[slot] - left_kwh[slot]) * round_trip[slot] * steps_per_hour
        given_kw[slot] = min(max(0.0, -power_kw[slot]), spare_kw)
    taper_kw, taper_per_hour = battery[state.TAPER_KW, slots], battery[state.TAPER_PER_HOUR, slots]
    for slot in range(len(action)):  # Taking stops at the target, and tapers before it.
        need_kwh = left_kwh[slot]
        most_kw = min(need_kwh * steps_per_hour, taper_kw[slot] + taper_per_hour[slot] * need_kwh)
        power_kw[slot] = min(max(0.0, power_kw[slot]), most_kw)
    giving_kw = 0.0
    for slot in range(len(action)):
        giving_kw += given_kw[slot]
    return giving_kw


@inner_kernel
def discharge(row: Row, equipment: Equipment, node: int, slots: slice) -> None:
    """Take what was granted out of a node's batteries, and charge their wear.

    Its slots' power is then the net power. The loops are kept apart as in `request_both_ways`.
    """
    battery, hours = equipment.batteries[row.number], row.site.step_hours
    granted, given_kw = equipment.nodes[row.number, node].granted, battery[GIVEN_KW, slots]
    power_kw, left_kwh = row.chargers[state.POWER_KW, slots], row.chargers[state.LEFT_KWH, slots]
    deepest_kwh, round_trip = battery[state.DEEPEST_KWH, slots], battery[ROUND_TRIP, slots]
    for slot in range(len(power_kw)):
        lost_kwh = given_kw[slot] * granted * hours / round_trip[slot]
        left_kwh[slot] = min(left_kwh[slot] + lost_kwh, deepest_kwh[slot])
    stated_kwh = row.chargers[state.STATED_LEFT_KWH, slots]
    for slot in range(len(power_kw)):  # A battery reports its true charge.
        now_kwh, before_kwh = left_kwh[slot], stated_kwh[slot]
        stated_kwh[slot] = now_kwh if given_kw[slot] > 0.0 else before_kwh
    for slot in range(len(power_kw)):
        power_kw[slot] -= given_kw[slot] * granted
    wear_per_kwh, wear_per_hour = battery[state.WEAR_PER_KWH, slots], 0.0
    for slot in range(len(power_kw)):
        wear_per_hour += given_kw[slot] * wear_per_kwh[slot]
    equipment.costs[row.number, state.WEAR_COST] += wear_per_hour * granted * hours
