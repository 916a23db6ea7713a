"""Hot-spot temperature and insulation life, by the equations of IEC 60076-7."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.problem.equipment import Values, _keep, _spread
from evtx_gym.problem.frozen import Frozen
from evtx_gym.support.arrays import checked_array
from evtx_gym.support.errors import InputError, checked_number, suggestion
from evtx_gym.support.jit import lean_kernel

AMBIENT_RANGE_C = (-90.0, 70.0)

_RANGES = {
    "top_oil_rise_k": (0, 200),
    "hot_spot_rise_k": (0, 200),
    "loss_ratio": (0, 1e6),
    "oil_exponent": (0.1, 3),
    "winding_exponent": (0.1, 3),
    "oil_minutes": (0.01, 1e5),
    "winding_minutes": (0.01, 1e5),
    "k11": (0.01, 100),
    "k21": (1, 100),
    "k22": (0.01, 100),
    "power_factor": (0.1, 1),
}
_PAPERS = ("upgraded", "plain")
_MAX_LOAD_PU = 1e12


@dataclass(frozen=True, eq=False)
class Heat:
    """The outcome of `ThermalModel.run`.

    Attributes:
        top_oil_c: Top-oil temperature at the end of each step.
        hot_spot_c: Hot-spot temperature at the end of each step.
        peak_hot_spot_c: The highest hot-spot temperature, inside steps too.
        life_lost_hours: The aging rate, integrated over the whole run.
        step_peak_c: The highest hot-spot temperature in each step, its ends included.
        step_life_lost_hours: The life lost in each step.
    """

    top_oil_c: NDArray[np.float64]
    hot_spot_c: NDArray[np.float64]
    peak_hot_spot_c: float
    life_lost_hours: float
    step_peak_c: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    step_life_lost_hours: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class ThermalState(Frozen):
    """The heat that the transformers hold at one moment, such as `Trace.heat_at` gives.

    Each argument is one value for all nodes, or one for each. NaN stands for the steady state of
    the episode's first base load. Nodes without a rating ignore their values.

    Args:
        top_oil_c: The top-oil temperature.
        winding_k: The hot spot's rise over the top oil.
        oil_flow_k: What the oil's flow takes off that rise, Δθh2 in the standard. It counts only
            in a model whose `k21` is above 1. By default, it is steady under `winding_k`.
    """

    top_oil_c: Values
    winding_k: Values = np.nan
    oil_flow_k: Values = np.nan

    def __post_init__(self) -> None:
        _keep(self, "top_oil_c", AMBIENT_RANGE_C[0], 1e30, also=np.nan)
        _keep(self, "winding_k", -1e30, 1e30, also=np.nan)
        _keep(self, "oil_flow_k", 0, 1e30, also=np.nan)

    def fitted(self, nodes: int) -> "ThermalState":
        """This state with one value for each of an episode's nodes."""
        return ThermalState(**_spread(self, nodes, *vars(self)))


@dataclass(frozen=True, kw_only=True)
class ThermalModel:
    """An oil-filled transformer. The defaults describe an ONAN distribution unit.

    Args:
        top_oil_rise_k: Δθor, top oil over ambient at rated load.
        hot_spot_rise_k: Δθhr, hot spot over top oil at rated load.
        loss_ratio: R, load losses at rated load over no-load losses.
        oil_exponent: x.
        winding_exponent: y.
        oil_minutes: τo, the oil's time constant.
        winding_minutes: τw, the winding's time constant.
        k11: The standard's constant that scales the oil's lag.
        k21: The standard's constant for the hot spot's overshoot.
        k22: The standard's constant that scales the hot spot's lags.
        paper: The insulation: thermally "upgraded" or "plain".
        power_factor: Turns an episode's kW into per-unit load: kW / (rated_kw · power_factor).
            `run` takes per-unit load, so it does not use this.
    """

    top_oil_rise_k: float = 55.0
    hot_spot_rise_k: float = 23.0
    loss_ratio: float = 5.0
    oil_exponent: float = 0.8
    winding_exponent: float = 1.6
    oil_minutes: float = 180.0
    winding_minutes: float = 4.0
    k11: float = 1.0
    k21: float = 1.0
    k22: float = 2.0
    paper: str = "upgraded"
    power_factor: float = 1.0

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            checked_number(name, getattr(self, name), low, high)
        if self.paper not in _PAPERS:
            raise InputError(f"paper cannot be {self.paper!r}. {suggestion(self.paper, _PAPERS)}")

    def aging_rate(self, hot_spot_c: ArrayLike) -> NDArray[np.float64]:
        """Hours of insulation life lost per hour at this hot-spot temperature."""
        celsius = np.asarray(hot_spot_c, dtype=np.float64)
        if self.paper == "upgraded":
            return np.exp(15000 / 383 - 15000 / (celsius + 273))
        with np.errstate(over="ignore"):
            return 2 ** ((celsius - 98) / 6)

    def run(
        self,
        load_pu: ArrayLike,
        ambient_c: ArrayLike,
        step_hours: float,
        start: Literal["steady", "periodic"] | float = "steady",
    ) -> Heat:
        """Follow a load that is constant within each step.

        Args:
            load_pu: Load over rating, per step. Reverse flow heats as much as forward flow.
            ambient_c: Air temperature: one number, or one per step.
            step_hours: The length of a step.
            start: "steady" for the steady state of the first step; "periodic" for the state that
                repeating the whole load would reach; or a top-oil temperature in °C, with no
                hot-spot rise.
        """
        if np.ndim(load_pu) != 1 or (steps := np.size(load_pu)) == 0:
            raise InputError("load_pu must be a list with one number for each step.")
        load = checked_array("load_pu", load_pu, steps, -_MAX_LOAD_PU, _MAX_LOAD_PU)
        ambient = checked_array("ambient_c", ambient_c, steps, *AMBIENT_RANGE_C)
        step_hours = checked_number("step_hours", step_hours, 1e-9, 1e6)
        return Heating(self, load, ambient, step_hours, start).heat()


class Heating:
    """A model's three lags under a load: top oil, h1 and -h2. The hot spot is their sum.

    `start` is as in `ThermalModel.run`, or the three lags themselves.
    """

    def __init__(
        self,
        model: ThermalModel,
        load_pu: NDArray,
        ambient_c: NDArray,
        step_hours: float,
        start: str | float | NDArray,
    ) -> None:
        self._model, self._step_hours = model, step_hours
        self._targets = targets = lag_targets(model, load_pu, ambient_c)
        oil_hours, winding_hours = model.oil_minutes / 60, model.winding_minutes / 60
        self._lags_hours = np.array(
            [model.k11 * oil_hours, model.k22 * winding_hours, oil_hours / model.k22]
        )
        step_lags, steps = step_hours / self._lags_hours, len(load_pu)
        self._states = states = np.zeros((3, steps + 1))  # At every step boundary.
        if isinstance(start, np.ndarray):
            states[:, 0] = start
        elif start == "steady":
            states[:, 0] = targets[:, 0]
        elif start == "periodic":
            # The lags are linear: end = end from zero + decay · start, and end must equal start.
            _relax(targets, np.exp(-step_lags), states)
            states[:, 0] = states[:, -1] / -np.expm1(-step_lags * steps)
        else:
            states[0, 0] = checked_number("start, if not 'steady' or 'periodic',", start, -90, 300)
        _relax(targets, np.exp(-step_lags), states)
        self.hot_spot_c = states[:, 1:].sum(axis=0)  # At the end of each step.

    def state_at(self, step: int) -> tuple[float, float, float]:
        """The fields of a `ThermalState` as this step starts."""
        top_oil_c, h1_k, minus_h2_k = self._states[:, step]
        return top_oil_c, h1_k + minus_h2_k, -minus_h2_k

    def heat(self) -> Heat:
        """The outcome, with the peak and the life lost inside the steps too."""
        states, lags_hours = self._states, self._lags_hours
        settled_c, gaps_k = self._targets.sum(axis=0), states[:, :-1] - self._targets
        ends_c, life_hours, by_step_hours = states.sum(axis=0), 0.0, np.zeros_like(settled_c)
        peak_c = np.maximum(ends_c[:-1], ends_c[1:])
        for offsets_hours, weights_hours in _quadrature(self._step_hours, lags_hours.min()):
            inside_c = settled_c + np.exp(-offsets_hours[:, None] / lags_hours) @ gaps_k
            rates = self._model.aging_rate(inside_c)
            life_hours += weights_hours @ rates.sum(axis=1)
            by_step_hours += weights_hours @ rates
            peak_c = np.maximum(peak_c, inside_c.max(axis=0))
        whole = float(peak_c.max()), float(life_hours)
        return Heat(states[0, 1:], self.hot_spot_c, *whole, peak_c, by_step_hours)


def lag_targets(model: ThermalModel, load_pu: ArrayLike, ambient_c: ArrayLike) -> NDArray:
    """Where top oil, h1 and -h2 would settle under a lasting load."""
    load = np.abs(load_pu)
    losses = (1 + model.loss_ratio * load**2) / (1 + model.loss_ratio)
    rise_k = model.hot_spot_rise_k * load**model.winding_exponent
    oil_c = ambient_c + model.top_oil_rise_k * losses**model.oil_exponent
    return np.array([oil_c, model.k21 * rise_k, (1 - model.k21) * rise_k])


def start_lags(
    model: ThermalModel, load_pu: float, ambient_c: float, heat: ThermalState | None, node: int
) -> NDArray:
    """A node's top oil, h1 and -h2: those of `heat`, or else steady under this load and air."""
    steady = lag_targets(model, load_pu, ambient_c)
    if heat is None:
        return steady
    given = [heat.top_oil_c[node], heat.winding_k[node]]
    top_oil_c, winding_k = np.where(np.isnan(given), [steady[0], steady[1:].sum()], given)
    h2_k = heat.oil_flow_k[node]
    if np.isnan(h2_k) or model.k21 == 1:
        h2_k = (model.k21 - 1) * winding_k
    return np.array([top_oil_c, winding_k + h2_k, -h2_k])


@lean_kernel
def _relax(targets: NDArray, decays: NDArray, states: NDArray) -> None:
    for lag in range(len(targets)):
        for step in range(targets.shape[1]):
            target = targets[lag, step]
            states[lag, step + 1] = target + (states[lag, step] - target) * decays[lag]


def _quadrature(step_hours: float, lag_hours: float) -> Iterator[tuple[NDArray, NDArray]]:
    """Three-point Gauss rules on pieces that grow, since change is fastest as a step begins."""
    points = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
    weights = np.array([5.0, 8.0, 5.0]) / 18
    begin = 0.0
    while begin < step_hours:
        end = min(max(1.5 * begin, begin + lag_hours / 2), step_hours)
        yield begin + (end - begin) * points, (end - begin) * weights
        begin = end
