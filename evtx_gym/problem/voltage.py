"""Loads by phase, and the linear model of the voltage that they leave.

A node's *drop* on a phase is a weighted sum of the loads on the way from the source. The voltage
follows from it in `PhaseLoads.voltage_pu`. This is the LinDistFlow model for three unbalanced
phases, with the exact formula of a single line in place of its last, linear step.
"""

from collections.abc import Sequence

import numpy as np

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.network import Node
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

PHASE_SHARES = np.vstack([np.full(3, 1 / 3), np.eye(3)])  # Of an EV's power, by its `ev_phase`.
TURNS = np.exp(2j * np.pi / 3 * np.arange(3))  # Each turns its phase onto the first.
PRICE_PER_DROP = 100.0  # `voltage_price` is for about a hundredth of a pu.


def phases_of(episode: GridEpisode) -> Phases:
    """Return an episode's phases, or refuse it if it has none."""
    if episode.phases is None:
        raise InputError("This episode has no voltages. Give it `phases`, and impedances.")
    return episode.phases


def drop_weights(nodes: Sequence[Node], phases: Phases) -> tuple[Array, Array]:
    """The drop on phase p, across what feeds a node, that one kW on phase q causes.

    Returns:
        The weights of EVs, which draw no reactive power, and of base load, each as [node, p, q].
    """
    ohms = [[*vars(node.impedance).values()] if node.impedance else [0.0] * 4 for node in nodes]
    return weights_of(np.array(ohms), phases.nominal_v, phases.power_factor)


def weights_of(
    ohms: Array, nominal_v: Array | float, power_factor: Array | float
) -> tuple[Array, Array]:
    """`drop_weights` from the fields of `Impedance` as [..., 4]. The others broadcast to [...]."""
    positive, zero = ((ohms[..., r] + 1j * ohms[..., r + 1])[..., None, None] for r in (0, 2))
    phase_ohms = (zero - positive) / 3 + positive * np.eye(3)
    pu_per_kw_ohm = 3000 / np.square(nominal_v)  # 1000 W over the square of a phase's voltage.
    weights = phase_ohms * np.outer(TURNS, TURNS.conj()) * pu_per_kw_ohm[..., None, None]
    return weights.real, weights.real + kvar_per_kw(power_factor)[..., None, None] * weights.imag


def kvar_per_kw(power_factor: Array | float) -> Array:
    """The reactive power that comes with each kW of a load at this power factor."""
    return np.sqrt(1 - np.square(power_factor)) / power_factor


def own_loads_kw(episode: GridEpisode, power_kw: Array) -> tuple[Array, Array]:
    """Each node's own base load and charging, as [node, phase, step]."""
    phases = phases_of(episode)
    base_kw = phases.base_shares[:, :, None] * episode.node_load_kw[:, None]
    if episode.solar_kw is not None:  # It has been taken off, but may be on other phases.
        base_kw += (phases.base_shares - phases.sun_by_phase)[..., None] * episode.solar_kw[:, None]
    charging_kw = np.zeros_like(base_kw)
    by_phase = PHASE_SHARES[phases.ev_phase][:, :, None] * power_kw[:, None]
    np.add.at(charging_kw, episode.node, by_phase)
    return base_kw, charging_kw


def own_kvar(episode: GridEpisode) -> Array:
    """The reactive power that each node's own base load and sun draw, as [node, phase, step]."""
    phases = phases_of(episode)
    solar_kw = 0 * episode.node_load_kw if episode.solar_kw is None else episode.solar_kw
    shares = phases.base_kvar_shares
    if shares is None:
        shares = phases.base_shares * kvar_per_kw(phases.power_factor)
    kvar = shares[..., None] * (episode.node_load_kw + solar_kw)[:, None]
    if phases.solar_kvar_shares is not None:
        kvar -= phases.solar_kvar_shares[..., None] * solar_kw[:, None]
    return kvar


class PhaseLoads:
    """The linear model of an episode with phases, under charging given as [EV, step].

    Every array is [node, phase, step]. Loads are of everything at or below the node, and drops
    are summed from the source down to it. `drop_room` and `load_room_kw` hold the least and the
    most that charging may add to each drop and to each phase's load at no cost.
    """

    def __init__(self, episode: GridEpisode, power_kw: Array) -> None:
        self._episode, self._phases = episode, phases_of(episode)
        own_base_kw, own_kw = own_loads_kw(episode, power_kw)
        self.base_kw = at_or_below(episode.parents, own_base_kw)
        self.charging_kw = at_or_below(episode.parents, own_kw)
        ev_weights, base_weights = drop_weights(episode.nodes, self._phases)
        self.base_drop = self._summed_down(base_weights @ self.base_kw)
        self.charging_drop = self._summed_down(ev_weights @ self.charging_kw)
        third_kw = episode.limit_kw[:, None, None] / 3
        self.drop_room = _room(self.base_drop, *self._phases.drop_range)
        self.load_room_kw = _room(self.base_kw, -third_kw, third_kw)

    @property
    def voltage_pu(self) -> Array:
        """The voltage between each phase and neutral."""
        source_pu, drop = self._phases.source_pu, self.base_drop + self.charging_drop
        return (source_pu + np.sqrt(np.maximum(source_pu**2 - 4 * drop, 0.0))) / 2

    def voltage_cost(self) -> float:
        """The price of the drops that pass their limits."""
        price = PRICE_PER_DROP * self._phases.voltage_price
        return price * self._excess_hours(self.charging_drop, self.drop_room)

    def overload_cost(self) -> float:
        """The price of the phase loads that pass a third of their node's `max_kw`."""
        return self._phases.overload_price * self._excess_hours(self.charging_kw, self.load_room_kw)

    def _excess_hours(self, added: Array, room: tuple[Array, Array]) -> float:
        """How far what charging adds lies outside its room, summed over nodes, phases and time."""
        return float(np.abs(added - np.clip(added, *room)).sum() * self._episode.step_hours)

    def _summed_down(self, drops: Array) -> Array:
        """Add to each node's drop, in place, those of all nodes above it."""
        for node, parent in enumerate(self._episode.parents[1:], start=1):
            drops[node] += drops[parent]
        return drops


def _room(base: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """The least and most that may be added to `base`. Towards a limit that it is past, 0."""
    return np.minimum(low - base, 0.0), np.maximum(high - base, 0.0)
