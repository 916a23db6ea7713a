"""What happened in one episode, and the metrics that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from evtx_gym.problem.episode import GridEpisode, at_or_below, check_constraint, check_episode
from evtx_gym.problem.network import Node, ThermalAging
from evtx_gym.problem.power_flow import ACFlow, ac_flow
from evtx_gym.problem.thermal import (
    Heat,
    Heating,
    ThermalModel,
    ThermalState,
    carried_lags,
    lag_targets,
    start_lags,
)
from evtx_gym.problem.voltage import PhaseLoads
from evtx_gym.support.errors import InputError

# Actions are float32, so a controller cannot land closer than this to a target.
LIMIT_TOLERANCE = 1e-5
_TOLERANCE_K = 1e-3

# The terms that batteries, a meter and phases add to the cost.
_METER_AND_BATTERY_COSTS = ("export_cost", "peak_cost", "wear_cost", "storage_cost")
FEATURE_COSTS = (*_METER_AND_BATTERY_COSTS, "voltage_cost", "overload_cost")


@dataclass(frozen=True, eq=False)
class _PowerFlows:
    """A trace's AC power flows, which it shares with its nodes so that each is solved once."""

    episode: GridEpisode
    power_kw: NDArray[np.float64]

    @cached_property
    def ac_flow(self) -> ACFlow:
        return ac_flow(self.episode, self.power_kw)

    @cached_property
    def first_base_kva(self) -> NDArray[np.float64]:
        """The currents of the first step's base load alone, as [node, phase]."""
        if not self.power_kw[:, 0].any():
            return self.ac_flow.current_kva[..., 0]
        return ac_flow(self.episode, 0 * self.power_kw, slice(1)).current_kva[..., 0]


@dataclass(frozen=True, eq=False)
class NodeTrace:
    """What one node of the network went through. `Trace.nodes` holds one for each.

    In an episode with phases, `heat` and `current_kva` come from the AC power flow, with its
    reactive power, losses and unbalance. The costs are always the env's, which heats by kW.

    Attributes:
        node: The node.
        base_load_kw: The load other than charging at or below it, per step.
        load_kw: All load at or below it, per step.
    """

    node: Node
    base_load_kw: NDArray[np.float64]
    load_kw: NDArray[np.float64]
    _index: int
    _episode: GridEpisode
    _model: ThermalModel
    _flows: _PowerFlows

    @property
    def _full_load_kw(self) -> float:
        """The kW at which the env's model reaches the rated current."""
        return (self.node.rated_kw or np.nan) * self._model.power_factor

    @cached_property
    def _priced_heating(self) -> Heating:
        """The temperatures of the env's model, under `load_kw`."""
        episode, model, full_kw = self._episode, self._model, self._full_load_kw
        first_pu = self.base_load_kw[0] / full_kw
        start = start_lags(model, first_pu, episode.ambient_c[0], episode.start_heat, self._index)
        targets = lag_targets(model, self.load_kw / full_kw, episode.ambient_c)
        return Heating(model, targets, episode.step_hours, start)

    @cached_property
    def _heating(self) -> Heating:
        """The temperatures that are reported: under the AC currents, if there are phases."""
        episode, model, index = self._episode, self._model, self._index
        if episode.phases is None:
            return self._priced_heating
        # As [phase, step], after a first column for the base load whose steady state it starts in.
        kva = self._flows.first_base_kva[index], self._flows.ac_flow.current_kva[index]
        phase_pu = 3 * np.column_stack(kva) / (self.node.rated_kw or np.nan)
        oil_pu, winding_pu = np.sqrt(np.square(phase_pu).mean(axis=0)), phase_pu.max(axis=0)
        steady = lag_targets(model, oil_pu[0], episode.ambient_c[0], winding_pu[0])
        start = carried_lags(model, steady, episode.start_heat, index)
        targets = lag_targets(model, oil_pu[1:], episode.ambient_c, winding_pu[1:])
        return Heating(model, targets, episode.step_hours, start)

    @cached_property
    def heat(self) -> Heat | None:
        """Temperatures and life lost; None for a node without a rating."""
        return None if self.node.rated_kw is None else self._heating.heat()

    @property
    def current_kva(self) -> NDArray[np.float64]:
        """Per step, the current of its most loaded phase, as three-phase kVA at nominal voltage.

        Without phases it is the size of `load_kw`, over the power factor at a transformer.
        """
        if self._episode.phases is not None:
            return 3 * self._flows.ac_flow.current_kva[self._index].max(axis=0)
        return np.abs(self.load_kw) / (self._model.power_factor if self.node.rated_kw else 1.0)

    @property
    def priced_hot_spot_c(self) -> NDArray[np.float64]:
        """The hot spot at each step's end in the env's model, which its costs and limits use."""
        return self._priced_heating.hot_spot_c

    @cached_property
    def overheat_kelvin_hours(self) -> float:
        """That hot spot's excess over `max_hot_spot_c`, summed over time. 0 without a limit."""
        if not isinstance(aging := self.node.aging, ThermalAging):
            return 0.0
        excess_k = np.maximum(self.priced_hot_spot_c - aging.max_hot_spot_c, 0.0)
        return float(excess_k.sum() * self._episode.step_hours)

    @cached_property
    def _priced_life_hours(self) -> float:
        """The hours of life that the env charges for. 0 unless the node ages thermally."""
        if not isinstance(self.node.aging, ThermalAging):
            return 0.0
        rates = self._model.aging_rate(self.priced_hot_spot_c)
        return float(rates.sum() * self._episode.step_hours)

    @cached_property
    def aging_cost(self) -> float:
        """This node's part of the cost."""
        aging = self.node.aging
        if not isinstance(aging, ThermalAging):
            return self._proxy_aging if aging else 0.0
        life_cost = aging.life_price * self._priced_life_hours if aging.life_price else 0.0
        return life_cost + (aging.overheat_price or 0.0) * self.overheat_kelvin_hours

    @property
    def _kwh_past_limits(self) -> float:
        """The energy that charging took past the node's headroom, or gave past its `max_kw`."""
        episode, base_kw = self._episode, self.base_load_kw
        most_kw = limit_kw = episode.limit_kw[self._index]
        if self._index == 0 and episode.meter:
            most_kw = np.minimum(most_kw, episode.meter.max_kw)
        if isinstance(aging := self.node.aging, ThermalAging):
            load_pu, most_c = self.load_kw / self._full_load_kw, aging.max_hot_spot_c
            allowed_pu = self._priced_heating.allowed_pu(load_pu, episode.ambient_c, most_c)
            most_kw = np.minimum(most_kw, np.maximum(allowed_pu * self._full_load_kw, abs(base_kw)))
        # Where the base load alone is past a limit, only what charging adds to it counts.
        least_kw, most_kw = np.minimum(-limit_kw, base_kw), np.maximum(most_kw, base_kw)
        excess_kw = np.abs(self.load_kw - np.clip(self.load_kw, least_kw, most_kw))
        is_past = excess_kw > LIMIT_TOLERANCE * np.maximum(np.abs(self.load_kw), 1.0)
        return float(excess_kw[is_past].sum() * episode.step_hours)

    @property
    def _proxy_aging(self) -> float:
        """The paper's aging term summed over the steps, with α = 2 if the node has no other."""
        load_pu = np.abs(self.load_kw) / (self.node.rated_kw or np.inf)
        return float((load_pu ** getattr(self.node.aging, "alpha", 2.0)).sum())

    @property
    def peak_kw(self) -> float:
        """The largest load, in either direction."""
        return float(np.abs(self.load_kw).max())

    @property
    def hours_at_limit(self) -> float:
        """The time at or past a limit: `max_kw` in either direction, the meter's, or on heat."""
        at_limit = abs(self.load_kw) >= self._episode.limit_kw[self._index] * (1 - LIMIT_TOLERANCE)
        if self.node.parent is None and (meter := self._episode.meter):
            at_limit |= self.load_kw >= meter.max_kw * (1 - LIMIT_TOLERANCE)
        if isinstance(aging := self.node.aging, ThermalAging):
            at_limit |= self.priced_hot_spot_c >= aging.max_hot_spot_c - _TOLERANCE_K
        return float(at_limit.sum() * self._episode.step_hours)


@dataclass(frozen=True, eq=False)
class Trace:
    """The charging that took place in an episode.

    Attributes:
        episode: The episode that was played.
        power_kw: The power delivered, as [EV, step]. It is negative while an EV gives.
        thermal: The model behind `heat`, for transformers whose aging does not bring its own.
    """

    episode: GridEpisode
    power_kw: NDArray[np.float64]
    thermal: ThermalModel = ThermalModel()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        check_episode(self.episode)

    @cached_property
    def _flows(self) -> _PowerFlows:
        return _PowerFlows(self.episode, self.power_kw)

    @cached_property
    def nodes(self) -> tuple[NodeTrace, ...]:
        """Load, heat and aging by node. The paper's problem has one."""
        episode = self.episode
        charging_kw = np.zeros_like(episode.node_load_kw)
        for index in np.unique(episode.node):
            charging_kw[index] = self.power_kw[episode.node == index].sum(axis=0)
        base_kw = at_or_below(episode.parents, episode.node_load_kw)
        load_kw = base_kw + at_or_below(episode.parents, charging_kw)
        models = [getattr(node.aging, "model", self.thermal) for node in episode.nodes]
        return tuple(
            NodeTrace(node, base_kw[n], load_kw[n], n, episode, models[n], self._flows)
            for n, node in enumerate(episode.nodes)
        )

    @property
    def load_kw(self) -> NDArray[np.float64]:
        """The whole site's base load plus charging, per step."""
        return self.nodes[0].load_kw

    @cached_property
    def shortfall_kwh(self) -> NDArray[np.float64]:
        """Per EV, the energy that it lacks as it leaves. It is 0 for storage."""
        return np.where(self.episode.is_storage, 0.0, self._last_left_kwh)

    @cached_property
    def _gain_kw(self) -> NDArray[np.float64]:
        """The rate at which each EV nears its target, net of any losses, as [EV, step]."""
        batteries = self.episode.batteries
        return batteries.gain_kw(self.power_kw) if batteries else self.power_kw

    @cached_property
    def _last_left_kwh(self) -> NDArray[np.float64]:
        """Per EV, storage included, the kWh that it lacks after its last step."""
        gained_kwh = self._gain_kw.sum(axis=1) * self.episode.step_hours
        return np.maximum(self.episode.energy_kwh - gained_kwh, 0.0)

    @cached_property
    def soc(self) -> NDArray[np.float64]:
        """The state of charge at the end of each step, as [EV, step]. NaN without a battery."""
        if (batteries := self.episode.batteries) is None:
            return np.full(self.power_kw.shape, np.nan)
        gained_kwh = self._gain_kw.cumsum(axis=1).T * self.episode.step_hours
        return batteries.soc(self.episode.energy_kwh - gained_kwh).T

    @cached_property
    def given_kwh(self) -> NDArray[np.float64]:
        """Per EV, the energy that it gave back."""
        return np.maximum(-self.power_kw, 0.0).sum(axis=1) * self.episode.step_hours

    @cached_property
    def _phase_loads(self) -> PhaseLoads:
        return PhaseLoads(self.episode, self.power_kw)

    @property
    def voltage_pu(self) -> NDArray[np.float64]:
        """The voltages of the linear model, which the cost uses, as [node, phase, step]."""
        return self._phase_loads.voltage_pu

    @property
    def ac_flow(self) -> ACFlow:
        """The AC power flow: voltages, hours outside the band, unbalance, losses and currents."""
        return self._flows.ac_flow

    @property
    def ac_voltage_pu(self) -> NDArray[np.float64]:
        """The AC flow's voltages as [node, phase, step]; NaN where the grid cannot carry a step."""
        return self.ac_flow.voltage_pu

    @cached_property
    def heat(self) -> Heat:
        """Temperatures and life lost.

        They start from the episode's `start_heat`, and with phases they follow the AC currents.
        With several transformers, the temperatures are the hottest one's and life lost is their
        sum. With none, all are NaN.
        """
        heats = [node.heat for node in self.nodes if node.heat is not None]
        if not heats:
            unknown = np.full(self.episode.steps, np.nan)
            return Heat(unknown, unknown, np.nan, np.nan, unknown, unknown)
        return Heat(
            np.max([heat.top_oil_c for heat in heats], axis=0),
            np.max([heat.hot_spot_c for heat in heats], axis=0),
            max(heat.peak_hot_spot_c for heat in heats),
            sum(heat.life_lost_hours for heat in heats),
            np.max([heat.step_peak_c for heat in heats], axis=0),
            np.sum([heat.step_life_lost_hours for heat in heats], axis=0),
        )

    def heat_at(self, step: int | None = None) -> ThermalState:
        """The transformers' heat as a step starts, or by default as the episode ends.

        Give it as the `start_heat` of the episode that follows. Other nodes hold NaN.
        """
        steps = self.episode.steps
        step = steps if step is None else step
        if not isinstance(step, int | np.integer) or not 0 <= step <= steps:
            raise InputError(f"step must be a whole number from 0 to {steps}, not {step!r}.")
        unknown = (np.nan,) * 3
        states = [n._heating.state_at(step) if n.node.rated_kw else unknown for n in self.nodes]
        return ThermalState(*np.transpose(states))

    @property
    def cost(self) -> float:
        """What agents minimise: the sum of all the terms whose names end in `_cost`."""
        cost = self.aging_cost + self.price_cost + self.unmet_cost
        return cost + sum(getattr(self, name) for name in FEATURE_COSTS if self.episode.features)

    def cost_under(self, constraint: str | None) -> float:
        """Minus the return of an env with this `constraint`. Under "life", life has no price."""
        check_constraint(constraint, self.episode.nodes)
        if constraint == "life":
            return replace(self, episode=self.episode.at_life_price(0.0)).cost
        return self.cost

    def constraint_cost(self, constraint: str) -> float:
        """The sum of `info["cost"]` in an env with this `constraint`: hours of life, or kWh."""
        check_constraint(constraint, self.episode.nodes)
        if constraint == "life":
            return sum(node._priced_life_hours for node in self.nodes)
        return sum(node._kwh_past_limits for node in self.nodes)

    @property
    def aging_cost(self) -> float:
        """The aging terms of all nodes, with the price of any overheating."""
        return sum(node.aging_cost for node in self.nodes)

    @property
    def price_cost(self) -> float:
        """The price of the energy taken, less that of the energy given. Base load is not in it."""
        charging_kw = self.power_kw.sum(axis=0)
        return float(self.episode.price_per_kwh @ charging_kw * self.episode.step_hours)

    @property
    def export_cost(self) -> float:
        """What is lost because exports earn less than the price, beyond the base load's loss."""
        if (meter := self.episode.meter) is None:
            return 0.0
        site = self.nodes[0]
        exported_kw = np.minimum(site.base_load_kw, 0.0) - np.minimum(site.load_kw, 0.0)
        loss_per_kwh = self.episode.price_per_kwh - meter.export_price_per_kwh
        return float(loss_per_kwh @ exported_kw * self.episode.step_hours)

    @property
    def peak_cost(self) -> float:
        """The charge on the peak, less that on the base load's own."""
        if (meter := self.episode.meter) is None:
            return 0.0
        site, least_kw = self.nodes[0], meter.peak_from_kw
        more_kw = site.load_kw.max(initial=least_kw) - site.base_load_kw.max(initial=least_kw)
        return float(meter.peak_price_per_kw * more_kw)

    @property
    def wear_cost(self) -> float:
        """The wear on the batteries from giving."""
        batteries = self.episode.batteries
        return float(batteries.wear_per_kwh @ self.given_kwh) if batteries else 0.0

    @property
    def storage_cost(self) -> float:
        """The worth of what storage held at the start, less that of what it holds at the end."""
        episode = self.episode
        used = episode.penalty_per_kwh * (self._last_left_kwh - episode.energy_kwh)
        return float(used[episode.is_storage].sum())

    @property
    def voltage_cost(self) -> float:
        """The price of voltages outside their band, as far as the EVs caused them."""
        return self._phase_loads.voltage_cost() if self.episode.phases else 0.0

    @property
    def overload_cost(self) -> float:
        """The price of phases loaded past a third of `max_kw`, as far as the EVs caused it."""
        return self._phase_loads.overload_cost() if self.episode.phases else 0.0

    @property
    def solar_kwh(self) -> float:
        """The sun's energy."""
        solar_kw = self.episode.solar_kw
        return 0.0 if solar_kw is None else float(solar_kw.sum() * self.episode.step_hours)

    @property
    def solar_exported_kwh(self) -> float:
        """The sun's energy that left the site. Export counts as sun first, then as batteries."""
        if (solar_kw := self.episode.solar_kw) is None:
            return 0.0
        exported_kw = np.clip(-self.load_kw, 0.0, solar_kw.sum(axis=0))
        return float(exported_kw.sum() * self.episode.step_hours)

    @property
    def unmet_cost(self) -> float:
        """The sum of the EVs' penalties for energy unmet."""
        episode, fairness = self.episode, self.episode.fairness
        weight = 1 - fairness + fairness * self.shortfall_kwh / episode.energy_kwh
        return float((episode.penalty * self.shortfall_kwh / episode.energy_kwh * weight).sum())

    @property
    def aging_hours(self) -> float:
        """The paper's proxy for aging, as hours at rated load. It is not the life lost.

        It is summed over the transformers, with α = 2 for those that do not age by the proxy.
        """
        return sum(node._proxy_aging for node in self.nodes) * self.episode.step_hours

    @property
    def overheat_kelvin_hours(self) -> float:
        """The hot spots' excess over their limits, summed over time and transformers."""
        return sum(node.overheat_kelvin_hours for node in self.nodes)

    @property
    def unmet_kwh(self) -> float:
        """Energy unmet, over all EVs."""
        return float(self.shortfall_kwh.sum())

    @property
    def critical_unmet_kwh(self) -> float:
        """Energy unmet, over the critical EVs."""
        return float(self.shortfall_kwh[self.episode.critical].sum())

    @property
    def served_share(self) -> float:
        """The share of EVs that got all their energy; 1 if none came."""
        served = ~self._short_by_over(0.0)
        return float(served.mean()) if len(served) else 1.0

    @property
    def under_half_share(self) -> float:
        """The share of EVs that got under half of their energy; 0 if none came."""
        under_half = self._short_by_over(0.5)
        return float(under_half.mean()) if len(under_half) else 0.0

    @property
    def drained_evs(self) -> int:
        """The number of EVs that left with less than they came with."""
        return int(self._short_by_over(1.0).sum())

    def _short_by_over(self, share: float) -> NDArray[np.bool_]:
        """For each EV with a driver, whether it lacks more than this share of its energy."""
        short = self.shortfall_kwh > (share + LIMIT_TOLERANCE) * self.episode.energy_kwh
        return short[~self.episode.is_storage]

    @property
    def peak_kw(self) -> float:
        """The whole site's largest load, in either direction."""
        return self.nodes[0].peak_kw

    @property
    def hours_above_rating(self) -> float:
        """The time in which any transformer's current is above its rating, in either direction."""
        rated = [(trace, kw) for trace in self.nodes if (kw := trace.node.rated_kw)]
        above = [trace.current_kva > kw * (1 + LIMIT_TOLERANCE) for trace, kw in rated]
        return float(np.any(above, axis=0).sum() * self.episode.step_hours)
