"""The measures of many days together."""

from functools import cached_property

import numpy as np
import pandas as pd

from evtx_bench.capacity.limits import AGING, DELIVERED, Limit, worse, worst_of
from evtx_bench.capacity.measures import BY_NODE
from evtx_gym.support.arrays import Array


class Played:
    """The days of one agent with one count. Each has equally many rows."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows
        names = rows["day"].where(rows["day"] != "", "seed " + rows["seed"].astype(str))
        self._day_of_row, self.days = pd.factorize(names)

    @cached_property
    def nodes(self) -> dict[str, Array]:
        """Each measure as [row, node]."""
        rows = self.rows[BY_NODE].tolist()
        return {name: np.array([one[name] for one in rows]) for name in rows[0]}

    def by_node(self, measure: str) -> Array:
        """A measure over all days, for each node. NaN where it does not apply."""
        if measure == DELIVERED:
            return _share(*(self.nodes[f"{k}_kwh"].sum(0) for k in ("delivered", "deliverable")))
        values = self.nodes[measure]
        return values.mean(axis=0) if measure == AGING else worst_of(measure, values)

    def by_day(self, measure: str) -> pd.Series:
        """A measure for each day, worst first: at the worst node, or over the site's EVs."""
        days = self.rows.groupby(self.days[self._day_of_row].to_numpy())
        if measure == DELIVERED:
            sums = days[["delivered_kwh", "deliverable_kwh"]].sum()
            values = pd.Series(_share(*sums.to_numpy().T), sums.index)
        else:
            values = days[measure].max() if worse(measure) > 0 else days[measure].min()
        return values.sort_values(ascending=worse(measure) < 0, kind="stable")

    def value(self, measure: str) -> float:
        """A measure over all days: at the worst node or, for `delivered`, over the whole site."""
        nodes = self.by_node(measure)
        return float(nodes[0] if measure == DELIVERED else worst_of(measure, nodes))

    def judged(self, limit: Limit) -> float:
        """The value that a limit is held against."""
        if limit.by_median_day and limit.by_worst_day:
            return float(np.median(self.rows[limit.measure]))
        return self.value(limit.measure)

    def resampled(self, limit: Limit, day_weights: Array) -> Array:
        """`judged` for each row of weights, which say how often a sample holds each day.

        A worst day stays in every sample, since it has been seen to happen.
        """
        if limit.by_worst_day:
            return np.full(len(day_weights), self.judged(limit))
        weights = day_weights[:, self._day_of_row]
        if limit.measure == AGING:
            rates = self.nodes[AGING]
            rates = rates[:, ~np.isnan(rates[0]) | (np.arange(rates.shape[1]) == 0)]
            return np.fmax.reduce(weights @ rates, axis=1) / weights.sum(axis=1)
        return _share(*(weights @ self.rows[["delivered_kwh", "deliverable_kwh"]].to_numpy()).T)

    def broken(self, limits: list[Limit]) -> list[Limit]:
        """The limits that these days do not keep."""
        return [limit for limit in limits if not limit.kept_by(np.array(self.judged(limit)))]


def _share(delivered_kwh: Array, deliverable_kwh: Array) -> Array:
    whole = np.ones(len(delivered_kwh))
    return np.divide(delivered_kwh, deliverable_kwh, whole, where=deliverable_kwh > 0)
