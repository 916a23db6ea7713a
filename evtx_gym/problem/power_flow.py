"""The asymmetric AC power flow of a played episode, by power-grid-model.

Loads draw constant power, from a stiff source. Unlike the linear model of `voltage.py`, it has
losses and each node's own reactive power.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.voltage import TURNS, PhaseLoads, own_kvar, own_loads_kw, phases_of
from evtx_gym.support.arrays import Array

_STIFF_VA = 1e30
_NO_DROP_PU_PER_MW = 1e-6  # A smaller impedance counts as none.
_LEAST_SEQUENCE_SHARE = 1e-5  # The solver inverts both Z1 and Z0, so neither may be 0.
_TOLERANCE_PU = 1e-7
_MOST_ITERATIONS = 200  # It converges slowly near the most that a grid can carry.

Line = tuple[int, complex, complex]  # The bus that feeds it, and its impedances Z1 and Z0.


class Extreme(NamedTuple):
    """A voltage, with where and when it occurred. Phases count from 1."""

    pu: float
    node: int
    phase: int
    step: int


@dataclass(frozen=True, eq=False)
class ACFlow:
    """The AC power flow of each step. A step without a solution has NaN, but for its currents.

    Such a step asks for about as much as the grid can carry at any voltage, or more. It counts as
    outside the voltage band, and the other figures leave it out.

    Attributes:
        episode: The episode that was played.
        voltage_pu: Between each phase and neutral, as [node, phase, step].
        unbalance: The negative-sequence voltage over the positive-sequence one, as [node, step].
        loss_kw: What cables and windings turn into heat, per step.
        current_kva: The current that feeds each node, times the nominal voltage, as [node, phase,
            step]. In a step without a solution, it is estimated at the linear model's voltages.
    """

    episode: GridEpisode
    voltage_pu: Array
    unbalance: Array
    loss_kw: Array
    current_kva: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def solved(self) -> Array:
        """Per step, whether it has a solution."""
        return ~np.isnan(self.loss_kw)

    @property
    def lowest(self) -> Extreme:
        """The lowest voltage of the solved steps. Without any, its `pu` is NaN."""
        return self._largest(-self.voltage_pu)

    @property
    def highest(self) -> Extreme:
        """The highest voltage of the solved steps. Without any, its `pu` is NaN."""
        return self._largest(self.voltage_pu)

    @property
    def hours_outside_band(self) -> float:
        """The time in which any voltage is past `min_pu` or `max_pu`, or there is no solution."""
        phases = phases_of(self.episode)
        low_pu, high_pu = phases.min_pu - _TOLERANCE_PU, phases.max_pu + _TOLERANCE_PU
        inside = ((self.voltage_pu >= low_pu) & (self.voltage_pu <= high_pu)).all(axis=(0, 1))
        return float((~inside).sum() * self.episode.step_hours)

    @property
    def most_unbalance(self) -> float:
        """The largest `unbalance` of the solved steps."""
        return float(np.fmax.reduce(self.unbalance, axis=None))

    @property
    def loss_kwh(self) -> float:
        """The losses of the solved steps. Without any, NaN."""
        total_kw = np.nansum(self.loss_kw) if self.solved.any() else np.nan
        return float(total_kw * self.episode.step_hours)

    def _largest(self, values: Array) -> Extreme:
        """The voltage at the place where `values`, as [node, phase, step], is largest."""
        where = np.unravel_index(np.nan_to_num(values, nan=-np.inf).argmax(), values.shape)
        node, phase, step = map(int, where)
        return Extreme(float(self.voltage_pu[where]), node, phase + 1, step)


def ac_flow(episode: GridEpisode, power_kw: Array, steps: Array | slice = slice(None)) -> ACFlow:
    """Solve an episode with phases under this charging as [EV, step]: all its steps, or some."""
    phases = phases_of(episode)
    bus_of, lines = _buses_and_lines(episode, phases)
    base_kw, charging_kw = own_loads_kw(episode, power_kw)
    own_kva = (base_kw + charging_kw + 1j * own_kvar(episode))[..., steps]
    load_kva = np.zeros((len(lines) + 1, *own_kva.shape[1:]), complex)  # As [bus, phase, step].
    np.add.at(load_kva, bus_of, own_kva)
    voltage = _solve(phases, lines, load_kva)
    with np.errstate(invalid="ignore"):
        positive, negative = np.abs(TURNS @ voltage), np.abs(TURNS.conj() @ voltage)
        # Each load's current, times the voltage that is lost on its way from the source.
        loss_kw = (load_kva * (voltage[0] / voltage - 1)).real.sum(axis=(0, 1))
    at_nodes = voltage[bus_of]
    if np.isnan(loss_kw).any():
        linear = PhaseLoads(episode, power_kw).voltage_pu[..., steps] * TURNS.conj()[:, None]
        at_nodes = np.where(np.isnan(at_nodes), linear, at_nodes)
    current_kva = np.abs(at_or_below(episode.parents, own_kva / at_nodes))
    unbalance = (negative / positive)[bus_of]
    return ACFlow(episode, np.abs(voltage)[bus_of], unbalance, loss_kw, current_kva)


def _buses_and_lines(episode: GridEpisode, phases: Phases) -> tuple[list[int], list[Line]]:
    """Return each node's bus, and the lines. The source is bus 0, and line n feeds bus n + 1.

    A node without impedance is on the bus of its parent.
    """
    bus_of: list[int] = []
    lines = []
    for node, parent in zip(episode.nodes, episode.parents, strict=True):
        bus = bus_of[parent] if bus_of else 0
        if z := node.impedance:
            pair = complex(z.r_ohm, z.x_ohm), complex(z.r0_ohm, z.x0_ohm)
            size_ohm = max(map(abs, pair))
            if size_ohm * 1e6 / phases.nominal_v**2 > _NO_DROP_PU_PER_MW:
                z1, z0 = (max(ohm, size_ohm * _LEAST_SEQUENCE_SHARE, key=abs) for ohm in pair)
                lines.append((bus, complex(z1), complex(z0)))
                bus = len(lines)
        bus_of.append(bus)
    return bus_of, lines


def _solve(phases: Phases, lines: list[Line], load_kva: Array) -> Array:
    """Complex voltages in pu, as [bus, phase, step], from one batch call."""
    import power_grid_model as pgm

    def records(dataset: Any, kind: Any, shape: Any, **columns: Any) -> Any:
        """One of the library's structured arrays, with these columns filled."""
        made = pgm.initialize_array(dataset, kind, shape)
        for name, values in columns.items():
            made[name] = values
        return made

    # Ids are unique across kinds: buses first, then lines, then loads, then the source.
    count, _, steps = load_kva.shape
    buses = np.arange(count)
    start, z1, z0 = np.array(lines, complex).reshape(-1, 3).T
    loaded = np.flatnonzero(load_kva.any(axis=(1, 2)) | (buses == 0))
    parts: Any = {
        "node": {"id": buses, "u_rated": phases.nominal_v},
        "line": {"id": count + buses[1:], "from_node": start.real, "to_node": buses[1:]}
        | {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
        | {"c1": 0, "tan1": 0, "c0": 0, "tan0": 0, "from_status": 1, "to_status": 1},
        "asym_load": {"id": 2 * count + loaded, "node": loaded, "status": 1}
        | {"type": pgm.LoadGenType.const_power, "p_specified": 0, "q_specified": 0},
        "source": {"id": [3 * count], "node": 0, "status": 1}
        | {"u_ref": phases.source_pu, "sk": _STIFF_VA},
    }
    tables = {kind: records("input", kind, len(part["id"]), **part) for kind, part in parts.items()}
    model = pgm.PowerGridModel(tables)
    load_va = 1000 * load_kva[loaded].transpose(2, 0, 1)
    by_step = {"p_specified": load_va.real, "q_specified": load_va.imag}
    loads = records("update", "asym_load", (steps, len(loaded)), id=2 * count + loaded, **by_step)
    # Unlike Newton's method, this one cannot settle on the second, low-voltage solution.
    found = model.calculate_power_flow(
        symmetric=False,
        calculation_method="iterative_current",
        error_tolerance=_TOLERANCE_PU,
        max_iterations=_MOST_ITERATIONS,
        update_data={pgm.ComponentType.asym_load: loads},
        output_component_types={pgm.ComponentType.node: ["u_pu", "u_angle"]},
        continue_on_batch_error=True,
    )[pgm.ComponentType.node]
    voltage = found["u_pu"] * np.exp(1j * found["u_angle"])
    if model.batch_error is not None:
        voltage[model.batch_error.failed_scenarios] = np.nan
    return voltage.transpose(1, 2, 0)
