"""The four limits that a number of EVs must keep."""

import math
from dataclasses import dataclass

import numpy as np

from evtx_bench.scoring.matches import Row
from evtx_gym import InputError, Trace
from evtx_gym.support.arrays import Array

_ROUNDING = 1e-5  # Relative. Float32 actions cannot land closer to a bound.


@dataclass(frozen=True)
class Limit:
    """A bound on one measure. A bound of None is switched off, and the measure is only shown."""

    measure: str
    label: str
    bound: float | None
    is_minimum: bool = False

    def kept_by(self, values: Array) -> Array:
        """Whether each value of the measure keeps the limit."""
        if self.bound is None:
            return np.ones(np.shape(values), bool)
        return values >= self.bound - _ROUNDING if self.is_minimum else values <= self.bound

    def __str__(self) -> str:
        side = "at least" if self.is_minimum else "at most"
        return f"{self.label} " + (
            "switched off" if self.bound is None else f"{side} {self.bound:g}"
        )


def parse_limits(aging_rate: str, hot_spot_c: str, overload_kw: str, delivered: str) -> list[Limit]:
    """The limits, from the text of their options."""
    limits = [
        Limit("aging_rate", "mean aging rate (h/h)", _bound("max-aging-rate", aging_rate)),
        Limit("hot_spot_c", "hot spot (°C)", _bound("max-hot-spot-c", hot_spot_c)),
        Limit("overload_kw", "charging above max_kw (kW)", _bound("max-overload-kw", overload_kw)),
        Limit(
            "delivered", "share of energy delivered", _bound("min-delivered", delivered, 1), True
        ),
    ]
    if all(limit.bound is None for limit in limits):
        raise InputError("All four limits are off, so any number of EVs passes. Keep one on.")
    return limits


def measure_day(trace: Trace) -> Row:
    """What the limits need to know of one episode."""
    episode = trace.episode
    max_kw = trace.nodes[0].node.max_kw or 0.0
    # Where the base load alone is past the limit, only the charging on top of it counts.
    overload_kw = float((trace.load_kw - np.maximum(episode.base_load_kw, max_kw)).max())
    stay_hours = (episode.departure - episode.arrival + 1) * episode.step_hours
    return {
        "aging_rate": trace.heat.life_lost_hours / (episode.steps * episode.step_hours),
        "hot_spot_c": trace.heat.peak_hot_spot_c,
        "overload_kw": overload_kw if overload_kw > _ROUNDING * max_kw else 0.0,
        "delivered_kwh": float(trace.power_kw.sum() * episode.step_hours),
        "deliverable_kwh": float(np.minimum(episode.energy_kwh, episode.max_kw * stay_hours).sum()),
    }


def pooled(days: dict[str, Array], weights: Array) -> dict[str, Array]:
    """Each limit's measure, for each row of `weights`: how often a sample holds each day."""
    drawn = weights > 0
    delivered, deliverable = weights @ days["delivered_kwh"], weights @ days["deliverable_kwh"]
    return {
        "aging_rate": weights @ np.minimum(days["aging_rate"], 1e300) / weights.sum(axis=1),
        "hot_spot_c": np.where(drawn, days["hot_spot_c"], -np.inf).max(axis=1),
        "overload_kw": np.where(drawn, days["overload_kw"], 0.0).max(axis=1),
        "delivered": np.divide(
            delivered, deliverable, np.ones(len(weights)), where=deliverable > 0
        ),
    }


def _bound(option: str, text: str, most: float = math.inf) -> float | None:
    if text.strip().lower() in ("off", "none"):
        return None
    try:
        bound = float(text)
    except ValueError:
        bound = math.nan
    if not (0 <= bound <= most and math.isfinite(bound)):
        wanted = "a number, 0 or more" if most == math.inf else f"a share from 0 to {most:g}"
        raise InputError(f"--{option} cannot be {text!r}. Give {wanted}, or 'off'.")
    return bound
