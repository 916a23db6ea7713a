"""Loads by phase, and the linear model of the voltage that they leave.

A *drop* is a weighted sum of the loads. The voltage follows from it in `voltage_pu`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.network import Node
from evtx_gym.support.arrays import Array

PHASE_SHARES = np.vstack([np.full(3, 1 / 3), np.eye(3)])  # Of an EV's power, by its `ev_phase`.
PRICE_PER_DROP = 100.0  # `voltage_price` is for about a hundredth of a pu.


def drop_weights(nodes: Sequence[Node], phases: Phases) -> tuple[Array, Array]:
    """For EVs and for base load, as [node, p, q]: its own drop on phase p from a kW on phase q."""
    ohms = [[*vars(node.impedance).values()] if node.impedance else [0.0] * 4 for node in nodes]
    return weights_of(np.array(ohms), phases.nominal_v, phases.power_factor)


def weights_of(
    ohms: Array, nominal_v: Array | float, power_factor: Array | float
) -> tuple[Array, Array]:
    """The same from the fields of `Impedance` as [..., 4]. The others broadcast against [...]."""
    positive, zero = ((ohms[..., r] + 1j * ohms[..., r + 1])[..., None, None] for r in (0, 2))
    turned = complex(-0.5, -np.sqrt(0.75))
    angles = np.array([1, turned, turned.conjugate()])
    weights = ((zero - positive) / 3 + positive * np.eye(3)) * np.outer(angles.conj(), angles)
    weights = weights * (3000 / np.square(nominal_v))[..., None, None]
    return weights.real, weights.real + kvar_per_kw(power_factor)[..., None, None] * weights.imag


def kvar_per_kw(power_factor: Array | float) -> Array:
    """The base load's reactive power."""
    return np.sqrt(1 - np.square(power_factor)) / power_factor


def own_loads_kw(episode: GridEpisode, power_kw: Array) -> tuple[Array, Array]:
    """Each node's own base load and charging, as [node, phase, step]."""
    assert episode.phases is not None
    base_kw = episode.phases.base_shares[:, :, None] * episode.node_load_kw[:, None]
    charging_kw = np.zeros_like(base_kw)
    by_phase = PHASE_SHARES[episode.phases.ev_phase][:, :, None] * power_kw[:, None]
    np.add.at(charging_kw, episode.node, by_phase)
    return base_kw, charging_kw


def voltage_pu(source_pu: float, drop: Array) -> Array:
    """The voltage that a drop leaves."""
    return (source_pu + np.sqrt(np.maximum(source_pu**2 - 4 * drop, 0.0))) / 2


class PhaseLoads:
    """An episode with phases under a schedule. Every array is [node, phase, step]."""

    def __init__(self, episode: GridEpisode, power_kw: Array) -> None:
        assert episode.phases is not None
        self._episode, self._phases = episode, episode.phases
        own_base_kw, own_kw = own_loads_kw(episode, power_kw)
        self.base_kw = at_or_below(episode.parents, own_base_kw)
        self.charging_kw = at_or_below(episode.parents, own_kw)
        of_evs, of_base = drop_weights(episode.nodes, self._phases)
        self.base_drop = self._summed_down(of_base @ self.base_kw)
        self.charging_drop = self._summed_down(of_evs @ self.charging_kw)

    @cached_property
    def drop_room(self) -> tuple[Array, Array]:
        """The least and the most that charging may add to each drop at no cost."""
        return _room(self.base_drop, *self._phases.drop_range)

    @cached_property
    def load_room_kw(self) -> tuple[Array, Array]:
        """The same for the loads."""
        third_kw = self._episode.limit_kw[:, None, None] / 3
        return _room(self.base_kw, -third_kw, third_kw)

    @property
    def voltage_pu(self) -> Array:
        """The voltage between each phase and neutral."""
        return voltage_pu(self._phases.source_pu, self.base_drop + self.charging_drop)

    @property
    def voltage_cost(self) -> float:
        """The price of the drops that pass their limits."""
        price = PRICE_PER_DROP * self._phases.voltage_price
        return price * self._excess_hours(self.charging_drop, self.drop_room)

    @property
    def overload_cost(self) -> float:
        """The price of the phase loads that pass theirs."""
        return self._phases.overload_price * self._excess_hours(self.charging_kw, self.load_room_kw)

    def _excess_hours(self, added: Array, room: tuple[Array, Array]) -> float:
        return float(np.abs(added - np.clip(added, *room)).sum() * self._episode.step_hours)

    def _summed_down(self, own: Array) -> Array:
        for node, parent in enumerate(self._episode.parents[1:], start=1):
            own[node] += own[parent]
        return own


def _room(base: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """Where the base load alone is past a limit, its own value is the limit."""
    return np.minimum(low - base, 0.0), np.maximum(high - base, 0.0)
