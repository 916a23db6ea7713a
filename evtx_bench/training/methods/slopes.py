"""The slope of a played episode's cost with respect to what each EV takes and gives in each step.

It is found in one pass backwards through time, with the policy's later eagerness held as it was.
The pass carries the price of all that a step hands on: each EV's energy, the heat, and the peak.
Where a policy cannot be improved, the slopes average to zero, or point out of the action's box.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.learned.site import gauges as g
from baselines.learned.site.clearing import CAN_GIVE_KW, CAN_TAKE_KW, GIVE, TAKE, Cleared
from baselines.learned.site.gauges import HIGH, LOW, Gauges, Plugs
from baselines.learned.site.reading import Chargers
from evtx_bench.training.methods import prices
from evtx_gym.core.state import Batch
from evtx_gym.support.arrays import Array

_MOST_METER_PRICE = 8.0  # In units of v.
# At a kink of the meter, shifting all EVs alike changes nothing, so no slope says when to pass it.
# This share of the price there is replaced by what the shift stands for, which makes them agree.
_CALIBRATION = 0.05


class Move(NamedTuple):
    """One step, as the rows that were still running played it."""

    running: Array
    value: Array  # Per running row, v.
    gauges: Gauges
    plugs: Plugs
    chargers: Chargers
    powers_kw: Array
    cleared: Cleared
    evs: Array  # Each one's index in its episode.
    leeway: Array  # [EV, TAKE or GIVE], from 0 to 1: how far its power gives way to a shift.
    drawn_kw: Array
    is_full: Array  # After the step.

    @property
    def rows(self) -> Array:
        """Each EV's place among the running rows."""
        return np.repeat(np.arange(len(self.running)), np.diff(self.plugs.starts))


def cost_slopes(batch: Batch, moves: Sequence[Move]) -> list[Array]:
    """For each move, per kWh, as [EV, TAKE or GIVE]. The batch cannot be played on afterwards."""
    own_kw = np.zeros((len(moves), *batch.nodes.shape))
    for loads_kw, move in zip(own_kw, moves, strict=True):
        np.add.at(loads_kw, (move.running[move.rows], move.plugs.nodes), move.drawn_kw)
    backwards = _Backwards(batch, prices.replay(batch, own_kw))
    return [backwards.step(t, moves[t]) for t in reversed(range(len(moves)))][::-1]


class _Backwards:
    """The prices of what the step at hand leaves to those after it."""

    def __init__(self, batch: Batch, played: Array) -> None:
        self._batch, self._played = batch, played
        self._lags = np.zeros((*batch.nodes.shape, 2))  # Per kelvin of oil and of winding.
        self._decays = np.dstack([batch.nodes["oil_decay"], batch.nodes["winding_decay"]])
        self._peak = np.zeros(len(batch.sites))  # Per kW.
        evs, fairness = batch.evs, batch.sites["fairness"][:, None]
        energy_kwh = np.maximum(evs["energy_kwh"], 1e-12)
        steepness = 1 + fairness * (2 * evs["left_kwh"] / energy_kwh - 1)
        self._worth = steepness * evs["penalty_per_kwh"]  # Per kWh that an EV lacks.
        if (equipment := batch.equipment) is not None:
            self._peak[:] = equipment.sites["peak_price_per_kw"]
            is_storage = equipment.evs["stationary"] > 0
            self._worth[is_storage] = evs["penalty_per_kwh"][is_storage]

    def step(self, t: int, move: Move) -> Array:
        running, rows, own = move.running, move.rows, move.chargers
        played, hours = self._played[t, running], self._batch.sites["step_hours"][running]
        lags = self._lags[running] * self._decays[running] + played[..., [prices.PER_KELVIN]]
        aging = played[..., prices.OWN_SLOPE] + (lags * played[..., prices.LAG_SLOPES :]).sum(2)
        aging = g.summed_down(move.gauges.parents, aging[..., None])[rows, move.plugs.nodes, 0]
        price = self._batch.steps["price_per_kwh"][running[rows], t] + aging / hours[rows]

        worth = self._worth[running[rows], move.evs]
        by_lane = np.column_stack([worth, worth / own.round_trip + own.wear_per_kwh])
        asked_kw = move.cleared.asked_kw
        fills, empties = move.is_full & (asked_kw > 0), -asked_kw > move.powers_kw[:, CAN_GIVE_KW]
        weights = move.leeway * move.powers_kw[:, :2] * ~(fills | empties)[:, None]
        outside = move.gauges.price.copy()
        outside[:, 0, g.METER, HIGH] = self._peak[running] / hours
        shadows, by_limits = prices.shadow_prices(
            move.gauges, move.plugs, *_bounds(move, outside), by_lane - price[:, None], weights
        )
        price += by_limits

        # Earlier heat narrows a headroom, and an earlier peak widens the room under it.
        by_heat = shadows[..., g.LOAD].clip(min=0) * played[..., prices.KW_PER_KELVIN]
        self._lags[running] = lags + (by_heat * hours[:, None])[..., None]
        push, at_meter = move.cleared.pushes[:, 0, g.METER], shadows[:, 0, g.METER]
        reach = np.maximum(move.gauges.reach[:, 0, g.METER], 1e-12)
        is_held = (push > 0) & (push < reach[:, HIGH])
        is_new = played[:, 0, prices.CHARGING_KW] > move.gauges.room_kw[:, 0, g.METER, HIGH]
        self._peak[running] = np.where(
            is_held, self._peak[running] - at_meter * hours, self._peak[running] * ~is_new
        )
        self._worth[running[rows], move.evs] = _worth_before(
            move, hours[rows], price, worth, fills, empties
        )

        stands_for = outside[:, 0, g.METER] * push[:, None] / reach
        stands_for = np.where(push > 0, stands_for[:, HIGH], stands_for[:, LOW])
        price += _CALIBRATION * (stands_for - at_meter)[rows]
        slopes = (price[:, None] - by_lane) * [1, -1]
        slopes[move.is_full & (own.discharge_kw == 0), TAKE] = 0
        slopes[own.discharge_kw == 0, GIVE] = 0
        return slopes


def _bounds(move: Move, outside: Array) -> tuple[Array, Array]:
    """The least and the most that each gauge's price can be. Past its reach, the price is known."""
    pushes, reach = move.cleared.pushes, move.gauges.reach
    low, high = -outside[..., LOW], outside[..., HIGH]
    least, most = np.where(pushes < 0, low, 0), np.where(pushes > 0, high, 0)
    loads = pushes[..., g.LOAD]
    least[..., g.LOAD], most[..., g.LOAD] = (
        np.where(loads < 0, -np.inf, 0),
        np.where(loads > 0, np.inf, 0),
    )
    most[:, 0, g.METER] = _MOST_METER_PRICE * move.value * (pushes[:, 0, g.METER] != 0)
    least[:, 0, g.METER] = -most[:, 0, g.METER]
    is_past = (pushes != 0) & ((pushes >= reach[..., HIGH]) | (pushes <= -reach[..., LOW]))
    known = np.where(pushes > 0, high, low)
    return np.where(is_past, known, least), np.where(is_past, known, most)


def _worth_before(
    move: Move, hours: Array, price: Array, worth: Array, fills: Array, empties: Array
) -> Array:
    """Where a battery's state caps its power, a kWh more or less is bought or sold in this step."""
    own, asked_kw = move.chargers, move.cleared.asked_kw
    share = np.abs(asked_kw) / np.maximum(
        np.where(asked_kw > 0, own.top_kw, own.discharge_kw), 1e-9
    )
    tapers = (asked_kw > 0) & (own.top_kw < own.max_kw)
    bought = share * tapers * own.taper_per_hour * hours
    # At its very end a battery has a slope only one way, which counts as far as it asks.
    bought = np.where(fills, np.where(move.powers_kw[:, CAN_TAKE_KW] > 0, 1, share), bought)
    bought[move.is_full & (own.discharge_kw == 0)] = 1
    sold = empties * np.where(move.powers_kw[:, CAN_GIVE_KW] > 1e-4 * own.discharge_kw, 1, share)
    earned = own.round_trip * (price - own.wear_per_kwh)
    return worth + bought * (price - worth) + sold * (earned - worth)
