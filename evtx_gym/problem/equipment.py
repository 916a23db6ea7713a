"""The optional *features* of a site: batteries, sun, the meter, and phases with their voltage.

Each class checks its own values when it is made. `fitted` gives the copy that an episode keeps, in
which every value that may vary is an array of the episode's size.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from evtx_gym.problem.checked import EpisodePart, Values, Within
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.limits import MAX_KW, MAX_KWH, MAX_PENALTY

FEATURES = frozenset({"batteries", "sun", "meter", "phases"})
NO_FEATURES: frozenset[str] = frozenset()
TAPER_FALL = 0.9  # The share of a charger's power that is lost between `taper_soc` and full.
_ROUNDING = 1e-9
_LEAST_MODEL_ERROR_PU = 0.001
_MOST_MARGIN = 0.4  # Of the voltage band, at each of its ends.
# A phase's share is large where the phases of a node nearly cancel.
_ByPhase = Annotated[Values, Within(-1e6, 1e6, "node_phase")]


def require(who: str, supported: Collection[str], scenario: Any, advice: str = "") -> None:
    """Refuse a scenario or an episode that has features which the agent `who` does not support."""
    if missing := sorted(scenario.features.difference(supported)):
        problem = f"{getattr(scenario, 'name', 'This episode')} has {' and '.join(missing)}"
        advice = advice or "Choose an agent that was, such as mpc, or train one on this scenario."
        raise InputError(f"{problem}, which {who} was not made for. {advice}")


@dataclass(frozen=True, eq=False)
class Batteries(EpisodePart):
    """The EVs' batteries. Each argument is one value for all, or one for each EV.

    An EV's `energy_kwh` is what it must take at the plug to reach `target_soc`. A state of charge,
    or soc, is a share of the capacity.

    Args:
        capacity_kwh: NaN marks an EV without a battery: it has no loss, no taper, and never gives.
        target_soc: Where charging ends.
        reserve_soc: Where giving ends, or at the charge on arrival if that is lower.
        taper_soc: Above it, the most power falls in a line to a tenth at full. 1 for no taper.
        efficiency: The share that is not lost, one way.
        discharge_kw: The most that it gives back.
        wear_per_kwh: The cost of each kWh given back. The default is an assumption.
        stationary: Whether it is storage, which is connected in every step and has no driver. What
            it holds at the end is worth its `penalty_per_kwh`.
    """

    capacity_kwh: Annotated[Values, Within(1e-3, MAX_KWH, "ev", also=np.nan)]
    target_soc: Annotated[Values, Within(0, 1, "ev")] = 0.9
    reserve_soc: Annotated[Values, Within(0, 1, "ev")] = 0.3
    taper_soc: Annotated[Values, Within(0, 1, "ev")] = 0.95
    efficiency: Annotated[Values, Within(0.1, 1, "ev")] = 0.93
    discharge_kw: Annotated[Values, Within(0, MAX_KW, "ev")] = 0.0
    wear_per_kwh: Annotated[Values, Within(0, MAX_PENALTY, "ev")] = 0.06
    stationary: Annotated[Values, Within(0, 1, "ev", np.bool_)] = False

    def fitted(self, episode: Any) -> Self:
        """Return these batteries with one value for each EV, or refuse those that do not fit it."""
        given = self.spread(ev=len(episode.arrival))
        has_battery = ~np.isnan(given.capacity_kwh)
        neutral = {"taper_soc": 1.0, "efficiency": 1.0, "discharge_kw": 0.0, "wear_per_kwh": 0.0}
        kept = {key: np.where(has_battery, getattr(given, key), neutral[key]) for key in neutral}
        fitted = replace(given, **kept)
        is_always_there = (episode.arrival == 0) & (episode.departure == episode.steps - 1)
        too_empty = fitted.soc(episode.energy_kwh) < -_ROUNDING
        misstated = has_battery & (episode.stated_energy_kwh != episode.energy_kwh)
        too_weak = (fitted.discharge_kw > 0) & (fitted.discharge_kw < episode.min_kw)
        no_storage = fitted.stationary & ~(has_battery & is_always_there)
        for is_wrong, problem in (
            (too_empty, "energy_kwh[{}] puts its charge at arrival below 0. Raise capacity_kwh."),
            (misstated, "stated_energy_kwh[{}] must be energy_kwh: a battery reports its charge."),
            (too_weak, "batteries.discharge_kw[{}] is under its min_kw. Raise it, or make it 0."),
            (no_storage, "batteries.stationary[{}] needs a capacity_kwh and a stay of all steps."),
        ):
            if is_wrong.any():
                raise InputError(problem.format(is_wrong.argmax()))
        return fitted

    def soc(self, left_kwh: Array) -> Array:
        """The state of charge, from the kWh at the plug up to the target. EVs are the last axis."""
        return self.target_soc - left_kwh * self.efficiency / self.capacity_kwh

    def gain_kw(self, power_kw: Array) -> Array:
        """The rate at which each battery nears its target, from its power as [EV, step].

        Energy that is given must be taken again, so it costs the losses of both ways.
        """
        return np.minimum(power_kw, power_kw / self.efficiency[:, None] ** 2)

    def deepest_kwh(self, energy_kwh: Array) -> Array:
        """The furthest that giving may take each battery from its target, in kWh at the plug."""
        usable_kwh = (self.target_soc - self.reserve_soc) * self.capacity_kwh / self.efficiency
        return np.fmax(usable_kwh, energy_kwh)

    def most_kw(self, max_kw: Array, left_kwh: Array) -> Array:
        """The most power that the taper allows. Below `taper_soc` it is more than `max_kw`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            past_knee = (self.soc(left_kwh) - self.taper_soc) / (1 - self.taper_soc)
        return max_kw * (1 - TAPER_FALL * np.where(self.taper_soc < 1, past_knee, 0))


@dataclass(frozen=True, eq=False)
class Meter(EpisodePart):
    """The meter at the first node.

    Args:
        export_price_per_kwh: What an exported kWh earns, per step. It may not pass the price, which
            is also the default.
        peak_price_per_kw: The cost of each kW of the episode's highest load.
        peak_from_kw: The part of that peak which is paid for already.
        max_kw: A limit on import, per step; None or inf for none. Export is not held by it.
    """

    export_price_per_kwh: Annotated[Values, Within(-MAX_PENALTY, MAX_PENALTY, "step")] = None
    peak_price_per_kw: Annotated[float, Within(0, MAX_PENALTY)] = 0.0
    peak_from_kw: Annotated[float, Within(0, MAX_KW)] = 0.0
    max_kw: Annotated[Values, Within(0, MAX_KW, "step", also=np.inf)] = None

    def fitted(self, price_per_kwh: Array) -> Self:
        """Return this meter with an export price and a limit for each step of these prices."""
        defaults = {"export_price_per_kwh": price_per_kwh, "max_kw": np.inf}
        unset: Any = {name: v for name, v in defaults.items() if getattr(self, name) is None}
        fitted = replace(self, **unset).spread(step=len(price_per_kwh))
        if (wrong := fitted.export_price_per_kwh > price_per_kwh).any():
            step = wrong.argmax()
            name, export = f"meter.export_price_per_kwh[{step}]", fitted.export_price_per_kwh[step]
            problem = f"{name} is {export:g}, above the price of {price_per_kwh[step]:g}"
            raise InputError(f"{problem}. Lower it to the price, or the cost is not convex.")
        return fitted


@dataclass(frozen=True, eq=False)
class Phases(EpisodePart):
    """Three phases, with a price on voltages and phase loads that pass their limits.

    Voltages are in pu, as a share of `nominal_v`. They follow from the nodes' `impedance`.

    Args:
        ev_phase: Per EV, 1, 2 or 3, or 0 for all three evenly.
        base_shares: How each node's own base load is split, as [node, 3]. By default, evenly.
            They add up to 1, and a phase that feeds power back has a negative share.
        nominal_v: The voltage between phases.
        source_pu: The voltage that feeds the first node.
        min_pu: The lowest voltage that costs nothing.
        max_pu: The highest.
        power_factor: The base load's. EVs and the sun have 1.
        voltage_price: The cost of about 0.01 pu past a limit, for an hour, at one node and phase.
        overload_price: The cost of a kW past a third of a node's `max_kw`, for an hour, on a phase.
        solar_shares: How each node's own sun is split. By default, like its base load.
        base_kvar_shares: The kvar that each phase draws per kW of the node's own load, before any
            sun. The AC power flow uses these in place of `power_factor`.
        solar_kvar_shares: The kvar that each phase feeds in per kW of the node's own sun.
        ac_margin: Whether costs and agents aim inside `min_pu` and `max_pu` by the linear model's
            error, so that the AC power flow keeps them.
        reads_high_pu: The most by which the linear model is above the AC flow without any EVs.
            With `ac_margin`, the margin above `min_pu` grows by this.
        reads_low_pu: The same for a model that is below it, and the margin under `max_pu`.
    """

    ev_phase: Annotated[Values, Within(0, 3, "ev", np.int64)] = 0
    base_shares: _ByPhase = None
    nominal_v: Annotated[float, Within(10, 1e6)] = 400.0
    source_pu: Annotated[float, Within(0.8, 1.2)] = 1.0
    min_pu: Annotated[float, Within(0.6, 1.2)] = 0.9
    max_pu: Annotated[float, Within(0.8, 1.5)] = 1.1
    power_factor: Annotated[float, Within(0.1, 1)] = 0.95
    voltage_price: Annotated[float, Within(0, MAX_PENALTY)] = 50.0
    overload_price: Annotated[float, Within(0, MAX_PENALTY)] = 10.0
    solar_shares: _ByPhase = None
    base_kvar_shares: _ByPhase = None
    solar_kvar_shares: _ByPhase = None
    ac_margin: bool = False
    reads_high_pu: Annotated[float, Within(0, 2)] = 0.0
    reads_low_pu: Annotated[float, Within(0, 2)] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_pu >= self.max_pu:
            raise InputError(f"phases.min_pu is {self.min_pu:g}. It must be below max_pu.")

    def fitted(self, nodes: int, evs: int) -> Self:
        """Return these phases with a phase for each EV and three shares for each node."""
        shares = {name: values for name, values in vars(self).items() if name.endswith("_shares")}
        if self.base_shares is None:
            shares["base_shares"] = np.full(3, 1 / 3)
        tiled: Any = {k: np.tile(v, (nodes, 1)) for k, v in shares.items() if np.shape(v) == (3,)}
        fitted = replace(self, **tiled).spread(ev=evs, node_phase=(nodes, 3))
        for name, values in (("base", fitted.base_shares), ("solar", fitted.sun_by_phase)):
            sums = values.sum(axis=1)
            node = abs(sums - 1).argmax()
            if abs(sums[node] - 1) > 1e-6:
                raise InputError(f"phases.{name}_shares[{node}] adds up to {sums[node]:g}, not 1.")
        return fitted

    @property
    def sun_by_phase(self) -> Array:
        """`solar_shares`, or its default."""
        return self.base_shares if self.solar_shares is None else self.solar_shares

    def model_error_pu(self, voltage_pu: float) -> float:
        """Estimate the largest error of the linear model at this voltage, as seen on public grids.

        A loaded phase lifts the other two, so the error of a rise grows with the deepest drop.
        """
        swing_pu = abs(self.source_pu - voltage_pu)
        return max(swing_pu * max(swing_pu, self.source_pu - self.min_pu), _LEAST_MODEL_ERROR_PU)

    @property
    def aim_pu(self) -> tuple[float, float]:
        """The lowest and highest voltage of the linear model that cost nothing; see `ac_margin`."""
        most_pu = _MOST_MARGIN * (self.max_pu - self.min_pu) if self.ac_margin else 0.0
        low_pu = min(self.model_error_pu(self.min_pu) + self.reads_high_pu, most_pu)
        high_pu = min(self.model_error_pu(self.max_pu) + self.reads_low_pu, most_pu)
        return self.min_pu + low_pu, self.max_pu - high_pu

    @property
    def drop_range(self) -> tuple[float, float]:
        """The least and the most voltage drop, as `voltage.py` defines it, that keep `aim_pu`."""
        low_pu, high_pu = self.aim_pu
        return high_pu * (self.source_pu - high_pu), low_pu * (self.source_pu - low_pu)
