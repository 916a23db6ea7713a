"""Hot-spot temperature and insulation life, by the equations of IEC 60076-7."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.problem.checked import Checked, EpisodePart, Values, Within
from evtx_gym.support.arrays import Array, checked_array
from evtx_gym.support.errors import InputError, check_choice, checked_number
from evtx_gym.support.jit import kernel

AMBIENT_RANGE_C = (-90.0, 70.0)
_MAX_LOAD_PU = 1e12
_BISECTIONS = 45
_MAX_K = 1e36  # No load gives more, so any state that a run reaches can start the next.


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
    step_peak_c: NDArray[np.float64]
    step_life_lost_hours: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class ThermalState(EpisodePart):
    """The heat that the transformers hold at one moment, such as `Trace.heat_at` gives.

    Each argument is one value for all nodes, or one for each. NaN stands for the steady state of
    the episode's first base load. Nodes without a rating ignore their values.

    Args:
        top_oil_c: The top-oil temperature.
        winding_k: The hot spot's rise over the top oil.
        oil_flow_k: What the oil's flow takes off that rise, Δθh2 in the standard. It counts only
            in a model whose `k21` is above 1. By default, it is steady under `winding_k`.
    """

    top_oil_c: Annotated[Values, Within(AMBIENT_RANGE_C[0], _MAX_K, "node", also=np.nan)]
    winding_k: Annotated[Values, Within(-_MAX_K, _MAX_K, "node", also=np.nan)] = np.nan
    oil_flow_k: Annotated[Values, Within(-_MAX_K, _MAX_K, "node", also=np.nan)] = np.nan


@dataclass(frozen=True, kw_only=True)
class ThermalModel(Checked):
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
            Neither `run` nor the heat from an AC power flow needs it, since they know the current.
    """

    top_oil_rise_k: Annotated[float, Within(0, 200)] = 55.0
    hot_spot_rise_k: Annotated[float, Within(0, 200)] = 23.0
    loss_ratio: Annotated[float, Within(0, 1e6)] = 5.0
    oil_exponent: Annotated[float, Within(0.1, 3)] = 0.8
    winding_exponent: Annotated[float, Within(0.1, 3)] = 1.6
    oil_minutes: Annotated[float, Within(0.01, 1e5)] = 180.0
    winding_minutes: Annotated[float, Within(0.01, 1e5)] = 4.0
    k11: Annotated[float, Within(0.01, 100)] = 1.0
    k21: Annotated[float, Within(1, 100)] = 1.0
    k22: Annotated[float, Within(0.01, 100)] = 2.0
    paper: str = "upgraded"
    power_factor: Annotated[float, Within(0.1, 1)] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("paper", self.paper, ("upgraded", "plain"))

    @property
    def lag_hours(self) -> NDArray[np.float64]:
        """The time constants of top oil, and of the two parts of the hot spot's rise, h1 and h2."""
        oil, winding = self.oil_minutes, self.winding_minutes
        return np.array([self.k11 * oil, self.k22 * winding, oil / self.k22]) / 60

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
        return Heating(self, lag_targets(self, load, ambient), step_hours, start).heat()


class Heating:
    """A transformer's temperatures under a load that is constant within each step.

    The model has three first-order *lags*: top oil, h1 and -h2. Each relaxes exponentially towards
    a target that the load sets, and the hot spot is their sum.

    Args:
        targets: The lags' targets in each step, from `lag_targets`.
        start: "steady", "periodic" or a top-oil temperature, as in `ThermalModel.run`. Or an array
            of the three lags, such as `start_lags` gives.

    Attributes:
        hot_spot_c: The hot spot at the end of each step.
    """

    def __init__(self, model: ThermalModel, targets: Array, step_hours: float, start: Any) -> None:
        self._model, self._targets, self._step_hours = model, targets, step_hours
        self._lags = lags = np.zeros((3, targets.shape[1] + 1))  # At every boundary between steps.
        rates = step_hours / model.lag_hours
        if isinstance(start, np.ndarray):
            lags[:, 0] = start
        elif start == "steady":
            lags[:, 0] = targets[:, 0]
        elif start == "periodic":
            # The lags are linear: end = end from zero + decay · start, and end must equal start.
            _relax(targets, np.exp(-rates), lags)
            lags[:, 0] = lags[:, -1] / -np.expm1(-rates * targets.shape[1])
        else:
            lags[0, 0] = checked_number("start, if not 'steady' or 'periodic',", start, -90, 300)
        _relax(targets, np.exp(-rates), lags)
        self.hot_spot_c = lags[:, 1:].sum(axis=0)

    def state_at(self, step: int) -> tuple[float, float, float]:
        """The fields of a `ThermalState` as this step starts."""
        top_oil_c, h1_k, minus_h2_k = self._lags[:, step]
        return top_oil_c, h1_k + minus_h2_k, -minus_h2_k

    def allowed_pu(self, load_pu: NDArray, ambient_c: NDArray, max_hot_spot_c: float) -> NDArray:
        """In each step, as much of its load as would have ended it at or under this hot spot.

        The hot spot grows with the load, so bisection finds that for all steps at once.
        """
        decays = np.exp(-self._step_hours / self._model.lag_hours)[:, None]
        low_pu, high_pu = np.zeros_like(load_pu), np.abs(load_pu)
        for _ in range(_BISECTIONS if self.hot_spot_c.max() > max_hot_spot_c else 0):
            middle_pu = (low_pu + high_pu) / 2
            targets = lag_targets(self._model, middle_pu, ambient_c)
            fits = (targets + (self._lags[:, :-1] - targets) * decays).sum(axis=0) <= max_hot_spot_c
            low_pu, high_pu = np.where(fits, [middle_pu, high_pu], [low_pu, middle_pu])
        return high_pu

    def heat(self) -> Heat:
        """Integrate the aging rate inside every step, and find the peaks there too."""
        lag_hours, at_ends_c = self._model.lag_hours, self._lags.sum(axis=0)
        settled_c, gaps_k = self._targets.sum(axis=0), self._lags[:, :-1] - self._targets
        peak_c = np.maximum(at_ends_c[:-1], at_ends_c[1:])
        life_hours = np.zeros_like(peak_c)
        for offsets_hours, weights_hours in _quadrature(self._step_hours, lag_hours.min()):
            inside_c = settled_c + np.exp(-offsets_hours[:, None] / lag_hours) @ gaps_k
            life_hours += weights_hours @ self._model.aging_rate(inside_c)
            peak_c = np.maximum(peak_c, inside_c.max(axis=0))
        totals = float(peak_c.max()), float(life_hours.sum())
        return Heat(self._lags[0, 1:], self.hot_spot_c, *totals, peak_c, life_hours)


def lag_targets(
    model: ThermalModel, load_pu: ArrayLike, ambient_c: ArrayLike, winding_pu: Any = None
) -> NDArray:
    """Where top oil, h1 and -h2 would settle under a lasting load.

    Args:
        load_pu: The load. If the phases differ, their root mean square, since all heat the oil.
        winding_pu: If the phases differ, the largest, since the hot spot lies in its winding.
    """
    load = np.abs(load_pu)
    losses = (1 + model.loss_ratio * load**2) / (1 + model.loss_ratio)
    winding = load if winding_pu is None else winding_pu
    rise_k = model.hot_spot_rise_k * winding**model.winding_exponent
    oil_c = ambient_c + model.top_oil_rise_k * losses**model.oil_exponent
    return np.array([oil_c, model.k21 * rise_k, (1 - model.k21) * rise_k])


def start_lags(
    model: ThermalModel, load_pu: float, ambient_c: float, heat: ThermalState | None, node: int
) -> NDArray:
    """A node's top oil, h1 and -h2: those of `heat`, or else steady under this load and air."""
    return carried_lags(model, lag_targets(model, load_pu, ambient_c), heat, node)


def carried_lags(
    model: ThermalModel, steady: NDArray, heat: ThermalState | None, node: int
) -> NDArray:
    """A node's three lags in `heat`, with those of `steady` for any that it leaves open."""
    if heat is None:
        return steady
    given = [heat.top_oil_c[node], heat.winding_k[node]]
    top_oil_c, winding_k = np.where(np.isnan(given), [steady[0], steady[1:].sum()], given)
    h2_k = heat.oil_flow_k[node]
    if np.isnan(h2_k) or model.k21 == 1:
        h2_k = (model.k21 - 1) * winding_k
    return np.array([top_oil_c, winding_k + h2_k, -h2_k])


@kernel(allocates=False)
def _relax(targets: NDArray, decays: NDArray, lags: NDArray) -> None:
    """Fill `lags` from their first column on. Each step leaves `decays` of the gap to a target."""
    for lag in range(len(targets)):
        for step in range(targets.shape[1]):
            target = targets[lag, step]
            lags[lag, step + 1] = target + (lags[lag, step] - target) * decays[lag]


def _quadrature(step_hours: float, lag_hours: float) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the points and weights, in hours, of three-point Gauss rules that cover one step.

    The pieces grow longer, since temperatures change fastest as a step begins.
    """
    points = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
    weights = np.array([5.0, 8.0, 5.0]) / 18
    begin = 0.0
    while begin < step_hours:
        end = min(max(1.5 * begin, begin + lag_hours / 2), step_hours)
        yield begin + (end - begin) * points, (end - begin) * weights
        begin = end
