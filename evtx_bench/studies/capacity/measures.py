"""What the limits need to know of an episode, and of many together."""

from functools import cached_property

import numpy as np
import pandas as pd

from evtx_bench.scoring.matches import Row
from evtx_bench.studies.capacity.limits import ROUNDING, Limit
from evtx_gym import ThermalAging, Trace
from evtx_gym.problem.episode import GridEpisode, as_grid, at_or_below
from evtx_gym.support.arrays import Array

BY_NODE = "by_node"  # The column that holds each episode's measures by node.
HOLDERS = ("max_kw", "max_hot_spot_c")  # The settings by which a node holds charging back.
_NEARLY_FULL = 0.01  # A node with less than this share of its limit to spare is full.
_KELVIN_PER_UNIT = 50.0  # About what one step of rated load adds to a hot transformer's hot spot.


def measure_day(trace: Trace) -> Row:
    """One episode's columns of results.csv, and `BY_NODE`."""
    grid = as_grid(trace.episode)
    heats = [one.heat for one in trace.nodes]
    stay_hours = (grid.departure - grid.arrival + 1) * grid.step_hours
    deliverable_kwh = np.minimum(grid.energy_kwh, grid.max_kw * stay_hours)
    delivered_kwh = trace.power_kw.sum(axis=1) * grid.step_hours

    def by_node(kwh: Array) -> Array:
        return at_or_below(grid.parents, np.bincount(grid.node, kwh, len(grid.nodes)))

    life_lost_hours = np.array([heat.life_lost_hours if heat else np.nan for heat in heats])
    nodes = {
        "aging_rate": np.minimum(life_lost_hours / (grid.steps * grid.step_hours), 1e300),
        "hot_spot_c": np.array([heat.peak_hot_spot_c if heat else np.nan for heat in heats]),
        "overload_kw": _overload_kw(trace),
        "delivered_kwh": by_node(delivered_kwh),
        "deliverable_kwh": by_node(deliverable_kwh),
    }
    # The first node's energy is the whole site's, so it is the largest too.
    row: Row = {name: float(np.fmax.reduce(values)) for name, values in nodes.items()}
    nodes["peak_kw"] = np.array([one.peak_kw for one in trace.nodes])
    nodes["held_kwh"] = _held_back_kwh(trace, grid, deliverable_kwh - delivered_kwh)
    return {**row, BY_NODE: nodes}


class Played:
    """The episodes of one agent with one count. Each of their days has equally many."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows
        names = rows["day"].where(rows["day"] != "", "seed " + rows["seed"].astype(str))
        self._day_of_episode, self.days = pd.factorize(names)

    @cached_property
    def nodes(self) -> dict[str, Array]:
        """Each measure as [episode, node]."""
        episodes = self.rows[BY_NODE].tolist()
        return {name: np.array([one[name] for one in episodes]) for name in episodes[0]}

    def by_node(self, measure: str) -> Array:
        """A measure over all days, for each node. NaN where it does not apply."""
        if measure == "delivered":
            return _share(*(self.nodes[f"{k}_kwh"].sum(0) for k in ("delivered", "deliverable")))
        values = self.nodes[measure]
        return values.mean(axis=0) if measure == "aging_rate" else values.max(axis=0)

    def by_day(self, measure: str) -> pd.Series:
        """A measure for each day: at the worst node or, for `delivered`, over the whole site."""
        days = self.rows.groupby(self.days[self._day_of_episode].to_numpy())
        if measure != "delivered":
            return days[measure].max()
        sums = days[["delivered_kwh", "deliverable_kwh"]].sum()
        return pd.Series(_share(*sums.to_numpy().T), sums.index)

    def value(self, measure: str) -> float:
        """A measure over all days: at the worst node or, for `delivered`, over the whole site."""
        nodes = self.by_node(measure)
        return float(nodes[0] if measure == "delivered" else np.fmax.reduce(nodes))

    def resampled(self, limit: Limit, day_weights: Array) -> Array:
        """`value` for each row of weights, which say how often a sample holds each day.

        A worst day stays in every sample, since it has been seen to happen.
        """
        if limit.by_worst_day:
            return np.full(len(day_weights), self.value(limit.measure))
        weights = day_weights[:, self._day_of_episode]
        if limit.measure == "aging_rate":
            return np.fmax.reduce(weights @ self.nodes["aging_rate"], axis=1) / weights.sum(axis=1)
        return _share(*(weights @ self.rows[["delivered_kwh", "deliverable_kwh"]].to_numpy()).T)

    def broken(self, limits: list[Limit]) -> list[Limit]:
        """The limits that these episodes do not keep."""
        return [x for x in limits if not x.kept_by(np.array(self.value(x.measure)))]


def _share(delivered_kwh: Array, deliverable_kwh: Array) -> Array:
    whole = np.ones(len(delivered_kwh))
    return np.divide(delivered_kwh, deliverable_kwh, whole, where=deliverable_kwh > 0)


def _overload_kw(trace: Trace) -> Array:
    overload_kw = np.zeros(len(trace.nodes))
    for index, one in enumerate(trace.nodes):
        if (max_kw := one.node.max_kw) is not None:
            # Where the base load alone is past the limit, only the charging on top of it counts.
            above_kw = (one.load_kw - np.maximum(one.base_load_kw, max_kw)).max()
            overload_kw[index] = above_kw if above_kw > ROUNDING * max_kw else 0.0
    return overload_kw


def _held_back_kwh(trace: Trace, grid: GridEpisode, short_kwh: Array) -> Array:
    """The energy that each node kept from drivers, as [node, `HOLDERS`].

    An EV's shortfall is spread over the steps in which it was slowed while a node on its path was
    full, and each part goes to the fullest of them.
    """
    short = np.flatnonzero(short_kwh > ROUNDING * grid.energy_kwh)
    if len(short) == 0:
        return np.zeros((len(grid.nodes), len(HOLDERS)))
    spare_kw = _spare_kw(trace, float(grid.min_kw.max()))
    least_kw = spare_kw.min(axis=1)
    holder = spare_kw.argmin(axis=1) + len(HOLDERS) * np.arange(len(grid.nodes))[:, None]
    for node, parent in enumerate(grid.parents[1:], 1):
        tighter = least_kw[parent] < least_kw[node]
        least_kw[node, tighter] = least_kw[parent, tighter]
        holder[node, tighter] = holder[parent, tighter]

    steps, nodes = np.arange(grid.steps), grid.node[short]
    held = (grid.arrival[short, None] <= steps) & (steps <= grid.departure[short, None])
    held &= trace.power_kw[short] < (1 - ROUNDING) * grid.max_kw[short, None]
    held &= np.isfinite(least_kw[nodes])
    parts_kwh = held * (short_kwh[short] / np.maximum(held.sum(axis=1), 1))[:, None]
    totals = np.bincount(holder[nodes].ravel(), parts_kwh.ravel(), len(grid.nodes) * len(HOLDERS))
    return totals.reshape(-1, len(HOLDERS))


def _spare_kw(trace: Trace, min_kw: float) -> Array:
    """The power left under each limit, as [node, `HOLDERS`, step]; infinite unless it is full."""
    spare_kw = np.full((len(trace.nodes), len(HOLDERS), trace.episode.steps), np.inf)
    for own_kw, one in zip(spare_kw, trace.nodes, strict=True):
        node, rated_kw = one.node, one.node.rated_kw or 0.0
        if node.max_kw is not None:
            own_kw[0] = node.max_kw - one.load_kw
        if isinstance(node.aging, ThermalAging) and one.heat is not None:
            spare_k = node.aging.max_hot_spot_c - one.heat.hot_spot_c
            own_kw[1] = spare_k / _KELVIN_PER_UNIT * rated_kw
        own_kw[own_kw > max(min_kw, _NEARLY_FULL * (node.max_kw or rated_kw))] = np.inf
    return np.maximum(spare_kw, 0.0)
