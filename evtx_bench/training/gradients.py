"""Training the grid policy on the gradients of its own episodes' costs.

PPO sees one reward for a whole fleet, so its signal fades as fleets grow. A gradient belongs to one
EV in one step. It comes from one pass backwards through time (the adjoint method), with the
policy's later eagerness held as it was. The pass carries the marginal cost of all that a step hands
on: each EV's energy, the heat, and the peak. No teacher and no solver is involved.

Where a policy cannot be improved, the gradients average to zero, or point out of the action's box.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit

from baselines.learned.graph import Graph, graph_of
from baselines.learned.grid_policy import GIVE, TAKE
from baselines.learned.market import LOAD, METER, Market, path_sums, weigh
from baselines.learned.step import Step
from evtx_gym.core import aging
from evtx_gym.core.dynamics import start_heat, sum_base_load
from evtx_gym.core.state import (
    LEFT_KWH,
    POWER_KW,
    PROXY,
    THERMAL,
    Batch,
    columns,
    record_type,
    row_of,
)
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import WritableScenario
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

_UPDATES = 16  # Per batch of episodes.
_MOST_GRADIENT = 4.0  # In units of v. Overheating makes rare, huge ones.
_MOST_WEIGHT = 4.0  # Of one charger against the site's mean one.
_EDGE = 0.3  # The softness of the action box's edge.
_TAIL = 0.15  # How much of the gradient still reaches an action just outside the box.
# Eagerness beyond its usual range is pulled back, since the market's shifts would hide a drift of
# all EVs together. With equipment the range is wider, so that an EV can pass the meter's bounds.
_PULL, _USUAL_EAGERNESS, _EQUIPPED_EAGERNESS = 0.003, (-2.5, 3.5), (-5.0, 6.0)
_MOST_METER_PRICE = 8.0  # In units of v.
# At a bound of the meter, shifting all EVs alike changes nothing, so no gradient says when to pass
# it. This share of its shadow price is replaced by the price that its multiplier stands for.
_CALIBRATION = 0.05
_AT_LIMIT_K, _PAST_LIMIT_K = 0.2, 0.01  # From the hot-spot limit.
_SWEEPS = 20

# A node in a played step: its EVs' load, and the derivatives of its aging. `kelvin_per_kw` is for
# the oil and the winding. `kw_per_kelvin` is 0 unless it ended the step at its hot-spot limit.
_HEAT = record_type(
    columns("f8", "charging_kw proxy_per_kw cost_per_kelvin kelvin_per_kw*2 kw_per_kelvin")
)


class PlayedStep(NamedTuple):
    """One step, as the episodes that were still running played it.

    Attributes:
        running: Those episodes' rows in the simulator's batch.
        value: For each of them, the drivers' penalty per kWh, v.
        market: The cleared market. Each EV's `drawn_kw` is what the env granted.
        rows: Each EV's place in `running`.
        indices: Each EV's index in its episode.
        is_full: Per EV, whether it was full after the step.
        graph: What the network read.
        actions: As [EV, TAKE or GIVE], the eagerness after the noise and the market's shift.
        offsets: The same, less the network's output.
    """

    running: Array
    value: Array
    market: Market
    rows: Array
    indices: Array
    is_full: Array
    graph: Graph
    actions: Array
    offsets: Array

    @property
    def range_kw(self) -> Array:
        """As [EV, TAKE or GIVE], the power that the highest eagerness asks for."""
        return np.column_stack([self.market.evs["top_kw"], self.market.evs["discharge_kw"]])


def train_on(
    policy: Any, scenarios: Sequence[WritableScenario], seeds: Array, noise: float, rate: float
) -> int:
    """Play an episode for each seed with this much noise, and update the policy at this rate.

    Returns the number of steps in which some EV had a choice.
    """
    simulator = Simulator(scenarios, len(seeds), grid=True)
    simulator.reset(np.arange(len(seeds)), seeds)
    steps, batch, samples = play(simulator, policy, noise), simulator.batch, []
    mean_kw = batch.evs["max_kw"].sum(axis=1) / np.maximum(batch.sites["ev_count"], 1)
    for step, per_kwh in zip(steps, cost_gradients(batch, steps), strict=True):
        if len(rows := step.rows):
            weights = np.minimum(step.range_kw / mean_kw[step.running[rows], None], _MOST_WEIGHT)
            in_v = np.clip(per_kwh / step.value[rows, None], -_MOST_GRADIENT, _MOST_GRADIENT)
            samples.append((step.graph, step.offsets, weights * in_v))
    policy.optimizer.param_groups[0]["lr"] = rate
    for minibatch in torch.randperm(len(samples)).tensor_split(_UPDATES):
        if len(minibatch):
            graphs, offsets, gradients = zip(*(samples[index] for index in minibatch), strict=True)
            _update(policy, _joined(graphs), np.concatenate(offsets), np.concatenate(gradients))
    return sum(len(np.unique(step.rows)) for step in steps)


def play(simulator: Simulator, policy: Any, noise: float) -> list[PlayedStep]:
    """Play all of a simulator's episodes to the end, with Gaussian noise on the eagerness."""
    batch, steps = simulator.batch, []
    running = np.arange(len(batch.sites))
    observations = simulator.observe(running)
    while len(running):
        step = Step(observations[running])
        with torch.no_grad():
            means = policy.network(graph := graph_of(step))[0].numpy()
        eagerness = means + noise * torch.randn(means.shape).numpy()
        rows, slots = running[step.rows], step.slots
        indices, by_slot = batch.slots[rows, slots], np.full(simulator.action_shape, -1.0)
        by_slot[rows, slots] = step.clear(eagerness)
        observations, _, ended = simulator.step(by_slot)
        step.evs.drawn_kw = batch.chargers[rows, POWER_KW, slots]
        in_slot_kwh, gone_kwh = batch.chargers[rows, LEFT_KWH, slots], batch.evs["left_kwh"]
        has_stayed = batch.slots[rows, slots] == indices
        is_full = np.where(has_stayed, in_slot_kwh, gone_kwh[rows, indices]) <= 0
        actions = eagerness + step.evs.shift[:, None] * [-1, 1]
        played = running, step.value, step.market, step.rows, indices, is_full
        steps.append(PlayedStep(*played, graph, actions, actions - means))
        running = np.flatnonzero(~ended)
    return steps


def _update(policy: Any, graph: Graph, offsets: Array, gradients: Array) -> None:
    """Take one optimiser step that moves each EV's eagerness against its gradient."""
    outputs = policy.network(graph)[0]
    means = outputs.detach().numpy()
    # The long tail lets a battery that has learnt not to give unlearn it.
    actions = means + offsets
    gradients = gradients * np.maximum(_inside(actions), _TAIL / np.maximum(np.abs(actions), 1))
    usual = _EQUIPPED_EAGERNESS if policy.features else _USUAL_EAGERNESS
    gradients += _PULL * (means - means.clip(*usual))
    policy.optimizer.zero_grad()
    outputs.backward(torch.from_numpy(gradients / len(means)).float())
    torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
    policy.optimizer.step()


def _inside(actions: Array) -> Array:
    """How far an action lies within -1 to 1, where it moves the power, with a soft edge."""
    return expit((1 - np.abs(actions)) / _EDGE)


def _joined(graphs: Sequence[Graph]) -> Graph:
    """Join graphs into one, numbering the nodes of each after those of the one before."""
    firsts = np.cumsum([0, *(len(graph.nodes) for graph in graphs)])
    moved = [
        part._replace(homes=part.homes + first, lower=part.lower + first, upper=part.upper + first)
        for part, first in zip(graphs, firsts, strict=False)
    ]
    return Graph(*map(np.concatenate, zip(*moved, strict=True)))


def cost_gradients(batch: Batch, steps: Sequence[PlayedStep]) -> list[Array]:
    """For each step, what a kWh more adds to its episode's cost, as [EV, TAKE or GIVE].

    The batch is the one that played the steps. It cannot be played on afterwards.
    """
    heat = np.zeros((len(steps), *batch.nodes.shape), _HEAT)
    for loads_kw, step in zip(heat["charging_kw"], steps, strict=True):
        evs = step.market.evs
        np.add.at(loads_kw, (step.running[step.rows], evs["node"]), evs["drawn_kw"])
    _replay_heat(batch, heat)
    adjoint = _Adjoint(batch)
    return [adjoint.step_back(t, steps[t], heat[t]) for t in reversed(range(len(steps)))][::-1]


class _Adjoint:
    """The marginal costs of what one step leaves to those after it, from the episodes' ends on."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._per_kelvin = np.zeros((*batch.nodes.shape, 2))  # Of the oil and of the winding.
        self._decays = np.dstack([batch.nodes["oil_decay"], batch.nodes["winding_decay"]])
        self._per_peak_kw = np.zeros(len(batch.sites))
        evs, fairness = batch.evs, batch.sites["fairness"][:, None]
        short_share = evs["left_kwh"] / np.maximum(evs["energy_kwh"], 1e-12)
        self._per_lacking_kwh = (1 + fairness * (2 * short_share - 1)) * evs["penalty_per_kwh"]
        if (equipment := batch.equipment) is not None:
            self._per_peak_kw[:] = equipment.sites["peak_price_per_kw"]
            is_storage = equipment.evs["stationary"] > 0
            self._per_lacking_kwh[is_storage] = evs["penalty_per_kwh"][is_storage]

    def step_back(self, t: int, step: PlayedStep, heat: Array) -> Array:
        """Return the gradients of step `t`, and move the marginal costs to its start."""
        running, rows, evs = step.running, step.rows, step.market.evs.view(np.recarray)
        heat, hours = heat[running], self._batch.sites["step_hours"][running]

        # A kWh costs its price, and the aging that it causes now and later at every node above.
        per_kelvin = self._per_kelvin[running] * self._decays[running]
        per_kelvin += heat["cost_per_kelvin"][..., None]
        per_kw = heat["proxy_per_kw"] + (per_kelvin * heat["kelvin_per_kw"]).sum(axis=2)
        per_kw = path_sums(step.market.lines, per_kw[..., None])[rows, evs.node, 0]
        price = self._batch.steps["price_per_kwh"][running[rows], t] + per_kw / hours[rows]
        worth = self._per_lacking_kwh[running[rows], step.indices]
        worth_each_way = np.column_stack([worth, worth / evs.round_trip + evs.wear_per_kwh])

        # It also costs the shadow prices of the binding constraints, since others must give way.
        fills, empties = step.is_full & (evs.asked_kw > 0), -evs.asked_kw > evs.can_give_kw
        leeway_kw = _inside(step.actions) * step.range_kw * ~(fills | empties)[:, None]
        meter = step.market.constraints[:, 0, METER]
        meter["penalty_above"] = self._per_peak_kw[running] / hours
        gains = worth_each_way - price[:, None]
        shadows, by_ev = _shadow_prices(step.market, *_price_bounds(step), gains, leeway_kw)
        price += by_ev

        # Earlier heat narrows a headroom, and an earlier peak widens the room under it.
        by_headroom = shadows[..., LOAD].clip(min=0) * heat["kw_per_kelvin"] * hours[:, None]
        self._per_kelvin[running] = per_kelvin + by_headroom[..., None]
        multiplier, at_meter = meter["multiplier"], shadows[:, 0, METER]
        binds = (multiplier > 0) & (multiplier < meter["max_multiplier"])
        is_new_peak, later = heat["charging_kw"][:, 0] > meter["max_kw"], self._per_peak_kw[running]
        self._per_peak_kw[running] = np.where(binds, later - at_meter * hours, later * ~is_new_peak)
        bought, sold = _shares_traded_now(evs, step.is_full, fills, empties, hours[rows])
        earned = evs.round_trip * (price - evs.wear_per_kwh)
        worth += bought * (price - worth) + sold * (earned - worth)
        self._per_lacking_kwh[running[rows], step.indices] = worth

        above = meter["penalty_above"] / np.maximum(meter["max_multiplier"], 1e-12)
        below = meter["penalty_below"] / np.maximum(-meter["min_multiplier"], 1e-12)
        stands_for = multiplier * np.where(multiplier > 0, above, below)
        price += _CALIBRATION * (stands_for - at_meter)[rows]
        gradients = (price[:, None] - worth_each_way) * [1, -1]
        gradients[step.is_full & (evs.discharge_kw == 0), TAKE] = 0
        gradients[evs.discharge_kw == 0, GIVE] = 0
        return gradients


def _shares_traded_now(
    evs: Any, is_full: Array, fills: Array, empties: Array, hours: Array
) -> tuple[Array, Array]:
    """If an EV lacked a kWh more, how much more it would buy in this step, and how much less sell.

    Both are 0 unless its battery's state caps its power: it tapers, `fills` or `empties`.
    """
    range_kw = np.where(evs.asked_kw > 0, evs.top_kw, evs.discharge_kw)
    asked_share = np.abs(evs.asked_kw) / np.maximum(range_kw, 1e-9)
    tapers = (evs.asked_kw > 0) & (evs.top_kw < evs.max_kw)
    bought = asked_share * tapers * evs.taper_per_hour * hours
    # At its very end a battery has a derivative only one way, which counts as far as it asks.
    bought = np.where(fills, np.where(evs.can_take_kw > 0, 1, asked_share), bought)
    bought[is_full & (evs.discharge_kw == 0)] = 1
    return bought, empties * np.where(evs.can_give_kw > 1e-4 * evs.discharge_kw, 1, asked_share)


def _price_bounds(step: PlayedStep) -> tuple[Array, Array]:
    """The least and the most that each constraint's shadow price can be.

    It has the sign of the multiplier, and is at most the penalty for breaking the constraint. Where
    the multiplier is at its cap the constraint is broken, and its price is that penalty.
    """
    constraints = step.market.constraints
    multiplier = constraints["multiplier"]
    penalty = np.where(multiplier > 0, constraints["penalty_above"], -constraints["penalty_below"])
    low, high = np.minimum(penalty, 0), np.maximum(penalty, 0)
    low[..., LOAD], high[..., LOAD] = -np.inf, np.inf
    low, high = np.where(multiplier < 0, low, 0), np.where(multiplier > 0, high, 0)
    high[:, 0, METER] = _MOST_METER_PRICE * step.value * (multiplier[:, 0, METER] != 0)
    low[:, 0, METER] = -high[:, 0, METER]
    cap = np.where(multiplier > 0, constraints["max_multiplier"], constraints["min_multiplier"])
    is_broken = (multiplier != 0) & (multiplier == cap)
    return np.where(is_broken, penalty, low), np.where(is_broken, penalty, high)


@kernel
def _shadow_prices(
    market: Market, low: Array, high: Array, gains: Array, leeway_kw: Array
) -> tuple[Array, Array]:
    """Fit each constraint's shadow price within bounds, by least squares and coordinate descent.

    At a binding constraint, a kW more for one EV is a kW less for those that give way. So the
    prices are those that best explain the `gains` per kWh of these EVs, weighted by how far each
    gives way. Both `gains` and `leeway_kw` are [EV, TAKE or GIVE].

    Returns:
        The prices as [row, node, kind], and what they add up to for each EV.
    """
    prices, by_ev = np.zeros(low.shape), np.zeros(len(gains))
    for row, lines in enumerate(market.lines):
        first, end = market.starts[row], market.starts[row + 1]
        for _ in range(_SWEEPS):
            moved = 0.0
            for node, kind in np.ndindex(low.shape[1:]):
                at, before = (row, node, kind), prices[row, node, kind]
                if low[at] == high[at] == before:
                    continue
                members = weigh(market.evs[first:end], lines, node, kind) + first
                residual, curvature = -1e-3 * before, 1e-3  # A little ridge regression.
                for j in members:
                    for way in (TAKE, GIVE):
                        weight = leeway_kw[j, way] * market.evs[j].weight
                        residual += weight * (gains[j, way] - by_ev[j])
                        curvature += weight * market.evs[j].weight
                prices[at] = min(max(before + residual / curvature, low[at]), high[at])
                for j in members:
                    by_ev[j] += (prices[at] - before) * market.evs[j].weight
                moved = max(moved, abs(prices[at] - before))
            if moved < 1e-5:
                break
    return prices, by_ev


@kernel
def _replay_heat(batch: Batch, heat: Array) -> None:
    """Fill `_HEAT` records as [step, row, node], which begin with each node's own charging."""
    for number in range(len(batch.sites)):
        row = row_of(batch, number)
        start_heat(row)
        for t in range(row.site.steps):
            sum_base_load(row, t)
            for n in range(row.site.node_count - 1, -1, -1):
                node, out = row.nodes[n], heat[t, number, n]
                if n > 0:
                    heat[t, number, node.parent].charging_kw += out.charging_kw
                _age(node, row.steps[t].ambient_c, row.site.step_hours, out)


@inner_kernel(inline="never")
def _age(node: Record, ambient_c: float, hours: float, out: Record) -> None:
    """Take a node through one step under its played load, and write the derivatives there."""
    load_kw = node.base_kw + out.charging_kw
    if node.aging == PROXY:
        out.proxy_per_kw = aging.proxy_slope(node, load_kw)
    if node.aging != THERMAL:
        return
    oil_k, winding_k = aging.settled_rises(node, load_kw)
    oil_slope, winding_slope = aging.rise_slopes(node, load_kw, oil_k, winding_k)
    out.kelvin_per_kw[0] = (1.0 - node.oil_decay) * oil_slope
    out.kelvin_per_kw[1] = (1.0 - node.winding_decay) * winding_slope
    aging.heat_up(node, load_kw, ambient_c, hours)
    hot_spot_c = node.top_oil_c + node.winding_k
    growth = aging.aging_rate(node, hot_spot_c) * aging.aging_growth(node, hot_spot_c)
    overheating = node.overheat_price if hot_spot_c > node.max_hot_spot_c + _PAST_LIMIT_K else 0.0
    out.cost_per_kelvin = hours * (node.life_price * growth + overheating)
    kelvin_per_kw = out.kelvin_per_kw[0] + out.kelvin_per_kw[1]
    if hot_spot_c > node.max_hot_spot_c - _AT_LIMIT_K and kelvin_per_kw > 0.0:
        out.kw_per_kelvin = 1.0 / kelvin_per_kw
