"""A street grid as a tree of nodes, read from a pandapower file."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.network import Impedance, Node
from evtx_gym.problem.voltage import kvar_per_kw
from evtx_gym.readers.grids import notes
from evtx_gym.readers.grids.elements import HOMES, SOLAR, Buses, Connection, read_connections
from evtx_gym.readers.grids.tables import Tables, located
from evtx_gym.readers.grids.tree import Point, Wiring, listed
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

SOURCE = "source"  # The name of the first node.
SHARES = ["share_1", "share_2", "share_3"]
_KVA = ["kva_1", "kva_2", "kva_3"]
_LEAST_KW = 1e-3
_LOW_KV = 1.0
_SAME_PU = 5e-4
_COLUMNS = {"name": str, "node": int, "kw": float, "kvar": float}
_COLUMNS |= dict.fromkeys(SHARES, float) | {"low_voltage": bool} | dict.fromkeys(_KVA, complex)


@dataclass(frozen=True, eq=False)
class Grid:
    """A street grid. Get one from `read_grid`.

    Attributes:
        nodes: The source, and below it the transformers and cables. A cable has the name of the
            bus that it leads to. None of them ages.
        nominal_v: The homes' voltage between phases, to which all impedances are referred.
        source_pu: The homes' voltage without any load, taps included.
        homes: The loads in the file's order: `name`, `node` (an index), `kw`, `kvar`, the shares
            `share_1` to `share_3` of each phase, and `low_voltage`, which is false for what is no
            home: a motor, a ward, or a load above the homes' voltage level. `kva_1` to `kva_3`
            have each phase's signed power, as kW + j kvar.
        solar: The generators, with the same columns. Positive `kw` is generation.
        notes: What was assumed or left out.
        length_m: By node, the length of the cable that feeds it.
        limited_by: By node, the cable or switch that sets its `max_kw`, with its rating, or "".
        power_factor: That of all loads at the homes' voltage level together.
        no_single_phase: Why the transformers or the source allow no single-phase load, or "".
    """

    nodes: tuple[Node, ...]
    nominal_v: float
    source_pu: float
    homes: pd.DataFrame
    solar: pd.DataFrame
    notes: tuple[str, ...]
    length_m: tuple[float, ...]
    limited_by: tuple[str, ...]
    power_factor: float
    no_single_phase: str

    def __repr__(self) -> str:
        return f"<Grid: {len(self.nodes)} nodes, {len(self.homes)} homes, {self.nominal_v:g} V>"


def read_grid(path: str | os.PathLike[str], transformer: str | int | None = None) -> Grid:
    """Read a radial grid that pandapower 2 or 3 saved as JSON.

    Chains of cable with nothing on them are merged, and dead ends are dropped.

    Args:
        path: The file, or "hamlet" for an invented example. Nothing that it names is run.
        transformer: The name or index of a row of table `trafo`, to read only what it feeds.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_grid takes the path of a JSON file, not a {type(path).__name__}.")
    try:
        return _build_grid(Tables(located(Path(path))), transformer)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def kw_by_node(grid: Grid, table: pd.DataFrame) -> Array:
    """Add up the `kw` of a table, such as the grid's `homes`, at each node.

    Where phases or loads cancel, or draw only kvar, the node gets a watt for its shares to scale.
    """
    kw = np.bincount(table["node"], table["kw"], len(grid.nodes)).astype(float)
    is_used = np.bincount(table["node"], table[_KVA].abs().sum(axis=1), len(grid.nodes)) > 0
    return np.where(is_used & (np.abs(kw) < _LEAST_KW), _LEAST_KW, kw)


def phases_of(grid: Grid, homes: pd.DataFrame) -> Phases:
    """Make `Phases` from the grid's generators and these homes, whose `kw` may be changed."""
    load_shares, sun_shares = _shares_by_node(grid, homes), _shares_by_node(grid, grid.solar)
    return Phases(
        base_shares=load_shares.real,
        base_kvar_shares=load_shares.imag,
        solar_shares=sun_shares.real,
        solar_kvar_shares=sun_shares.imag,
        nominal_v=grid.nominal_v,
        source_pu=grid.source_pu,
        power_factor=grid.power_factor,
    )


def _shares_by_node(grid: Grid, table: pd.DataFrame) -> Array:
    """Compute each phase's complex power per kW of a table's load at a node, as [node, phase].

    A row whose `kw` was changed keeps its proportions. If it had no power, or fed some in, it
    becomes an even load at the grid's power factor.
    """
    kva, kw = table[_KVA].to_numpy(copy=True), table["kw"].to_numpy()
    changed = ~np.isclose(kw, kva.real.sum(axis=1))
    has_no_shape = (kva.real < 0).any(axis=1) | ~kva.real.any(axis=1)
    kva[changed & has_no_shape] = 1 + 1j * kvar_per_kw(grid.power_factor)
    kva[changed] *= (kw[changed] / kva[changed].real.sum(axis=1))[:, None]
    by_node, node_kw = np.zeros((len(grid.nodes), 3), complex), kw_by_node(grid, table)[:, None]
    np.add.at(by_node, table["node"], kva)
    shares = by_node / np.where(node_kw, node_kw, 1.0)
    return shares + (1 - shares.real.sum(axis=1, keepdims=True)) / 3  # Any rest is spread evenly.


def _build_grid(tables: Tables, transformer: str | int | None) -> Grid:
    """Find the tree, place the homes and generators on it, and merge it into nodes."""
    buses = Buses(tables)
    wiring = Wiring(tables, buses)
    points, is_whole = wiring.tree(transformer), transformer is None
    advice = wiring.advice() if is_whole else ""
    # What stands at the high side of a picked transformer is not fed by it.
    fed = {bus: point for bus, point in points.items() if point.parent or is_whole}
    connections = list(read_connections(tables, buses, HOMES + SOLAR))
    placed = [(c, fed[buses.point(c.bus)]) for c in connections if buses.point(c.bus) in fed]
    homes, solar = ([(c, at) for c, at in placed if c.row.table in kind] for kind in (HOMES, SOLAR))
    used = [point for _, point in placed]
    level = _HomesLevel(buses, used or list(points.values()), advice)
    nodes, chains, node_of = _merge(buses, list(points.values()), set(used), level, advice)
    at_homes_level = [branch for point in node_of if level.has(point) for branch in point.branches]
    no_single_phase = notes.on_vector_groups(at_homes_level)
    no_single_phase = no_single_phase or notes.on_the_source(filter(level.has, node_of))
    _check_capacitance(list(points.values()), level, advice)
    notes.check_elements(tables, buses, fed)
    notes.check_connections([connection for connection, _ in placed], no_single_phase)
    remarks = [no_single_phase] if no_single_phase else []
    if not is_whole:
        remarks.append(f"Only transformer {transformer!r} is read, with no drop above it.")
    elif cut_off := [str(c.row) for c in connections if buses.point(c.bus) not in fed]:
        remarks.append(f"Warning: no source reaches {listed(cut_off)}. They are left out.")
    if level.nominal_kv > _LOW_KV:
        problem = f"it has no low-voltage loads, so those at {level.nominal_kv:g} kV count as homes"
        remarks.append(f"Warning: {problem}. Their own transformers and cables are missing.")
        no_single_phase = f"It has no low-voltage grid, {notes.ONLY_THREE_PHASE}"
    if above := [str(c.row) for c, point in placed if not level.has(point)]:
        remarks.append(f"Above the homes' voltage level, and so without EVs: {listed(above)}.")
    remarks += notes.on_lines([branch for branch in at_homes_level if branch.row.table == "line"])
    remarks += notes.on_transformers([b for point in node_of for b in point.branches if b.rated_kw])
    remarks += notes.on_the_rest(tables, [c for c, _ in homes], [c for c, _ in solar])
    kva = sum((load.kva.sum() for load, point in homes if level.has(point)), 0j)
    power_factor = max(round(kva.real / abs(kva), 3), 0.1) if kva.real > 0 else Phases.power_factor
    return Grid(
        nodes=nodes,
        nominal_v=round(1000 * level.nominal_kv, 3),  # Some files went through float32.
        source_pu=level.source_pu,
        homes=_as_table(homes, node_of, level),
        solar=_as_table(solar, node_of, level),
        notes=tuple(remarks),
        length_m=tuple(sum(link.branches[0].length_m for link in chain) for chain in chains),
        limited_by=tuple(min(c, key=_max_kw).branches[0].limited_by if c else "" for c in chains),
        power_factor=power_factor,
        no_single_phase=no_single_phase,
    )


def _as_table(
    placed: list[tuple[Connection, Point]], node_of: dict[Point, int], level: "_HomesLevel"
) -> pd.DataFrame:
    """Make the table of `Grid.homes` or `Grid.solar`."""
    rows = []
    for (row, _, kva), point in placed:
        sizes = np.abs(kva.real) if kva.real.any() else np.ones(3)
        is_home = level.has(point) and row.table not in ("motor", "ward")
        total, shares = kva.sum(), sizes / sizes.sum()
        rows.append((row.name, node_of[point], total.real, total.imag, *shares, is_home, *kva))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


class _HomesLevel:
    """The homes' voltage level: 1 kV or less, or else the lowest that anything is connected at."""

    def __init__(self, buses: Buses, used: list[Point], advice: str) -> None:
        self._kv = buses.kv
        self._highest_kv = max(_LOW_KV, min(buses.kv[point.bus] for point in used))
        points = list(filter(self.has, used))
        self.nominal_kv = Counter(buses.kv[point.bus] for point in points).most_common(1)[0][0]
        by_pu = {point.no_load_kv / buses.kv[point.bus]: point for point in points}
        if np.ptp(extremes := (min(by_pu), max(by_pu))) > _SAME_PU:
            low, high = (f"{_supply(by_pu[pu])} gives {pu:.4f} pu" for pu in extremes)
            problem = f"without load, {low} and {high}, so they cannot share one source voltage"
            raise InputError(f"{problem}. Their taps, ratios or sources differ.{advice}")
        self.source_pu = round(min(by_pu), 6)

    def has(self, point: Point) -> bool:
        return self._kv[point.bus] <= self._highest_kv

    def impedances(self, point: Point) -> tuple[complex, complex]:
        """Refer Z1 and Z0 of what feeds a point to this level, through the transformers' ratios."""
        scale = (self.source_pu * self.nominal_kv / point.no_load_kv) ** 2
        z1_ohm = _in_parallel([branch.z1_ohm for branch in point.branches])
        z0_ohm = _in_parallel([branch.zero_sequence_ohm for branch in point.branches])
        # A delta winding keeps the homes' zero-sequence current from the grid above it.
        return z1_ohm * scale, z0_ohm * scale if self.has(point) else 0j


def _check_capacitance(points: list[Point], level: _HomesLevel, advice: str) -> None:
    """Refuse cables whose charging current, which the model lacks, may lift a voltage 0.001 pu."""
    x_ohm, rise_pu = dict.fromkeys(points, 0.0), 0.0  # The reactance from the source.
    for point in (point for point in points if point.parent):
        x_ohm[point] = x_ohm[point.parent or point] + level.impedances(point)[0].imag
        mvar = sum(branch.siemens for branch in point.branches) * point.no_load_kv**2
        rise_pu += mvar * x_ohm[point] / level.nominal_kv**2
    if rise_pu > 1e-3:
        problem = f"its cables' capacitance may lift the voltage by {rise_pu:.3f} pu"
        raise InputError(f"{problem}, which the model lacks. Set c_nf_per_km to 0.{advice}")


def _supply(point: Point) -> str:
    """Name the nearest transformer above a point, or else its source."""
    transformers = (above.branches[0].row for above in point.upwards() if above.is_transformer)
    return str(next(transformers, point.source))


def _merge(
    buses: Buses, points: list[Point], used: set[Point], level: _HomesLevel, advice: str
) -> tuple[tuple[Node, ...], list[list[Point]], dict[Point, int]]:
    """Turn the tree's points, in depth-first order, into nodes.

    Dead ends are dropped, and a chain of cables with nothing on it becomes one node.

    Returns:
        The nodes, the chain of points in each, and the index of each point's node.
    """
    transformers = {point for point in points if point.is_transformer}
    needed = used | transformers
    children: Counter[Point | None] = Counter()  # Those that lead to something needed.
    for point in reversed(points):
        if point in needed or children[point]:
            children[point.parent] += 1
    chain_ends = needed | {transformer.parent for transformer in transformers}
    nodes, depths, names = [Node(SOURCE)], [1], {SOURCE}
    chains: list[list[Point]] = [[]]
    node_of, chain = {}, []
    for point in (point for point in points if point in needed or children[point]):
        node_of[point] = len(nodes) if point.parent else 0
        if not point.parent:
            continue
        chain.append(point)
        if point not in chain_ends and children[point] == 1:
            continue
        row = point.branches[0].row if point.is_transformer else buses.rows[point.bus]
        name = f"{row.table} {row.name}" if row.name.isdecimal() else row.name
        while name in names:
            name += f" ({row})"
        names.add(name)
        parent = node_of[chain[0].parent or point]
        nodes.append(_node(name, nodes[parent].name, chain, level))
        chains.append(chain)
        depths.append(depths[parent] + 1)
        chain = []
        if len(nodes) > limits.MAX_NODES or depths[-1] > limits.MAX_DEPTH:
            limit = f"{limits.MAX_NODES:,} nodes, or of {limits.MAX_DEPTH} in a row"
            advice = advice or " Save one feeder of it, or gather neighbouring loads at one bus."
            raise row.error(f"even merged, the grid here passes the limit of {limit}.{advice}")
    return tuple(nodes), chains, node_of


def _node(name: str, parent: str, chain: Sequence[Point], level: _HomesLevel) -> Node:
    """Make one node of a transformer, or of cables that follow each other."""
    z1, z0 = (sum(parts) for parts in zip(*map(level.impedances, chain), strict=True))
    max_kw = min(map(_max_kw, chain))
    try:
        return Node(
            name,
            parent,
            max_kw=round(max_kw, 3) if max_kw <= limits.MAX_KW else None,
            rated_kw=round(sum(branch.rated_kw for branch in chain[-1].branches), 3) or None,
            impedance=Impedance(*(max(ohm, 0.0) for ohm in (z1.real, z1.imag, z0.real, z0.imag))),
        )
    except InputError as error:
        raise chain[-1].branches[0].row.error(str(error)) from None


def _in_parallel(impedances: list[complex]) -> complex:
    return 1 / sum(1 / ohm for ohm in impedances) if all(impedances) else 0j


def _max_kw(point: Point) -> float:
    """Compute the load at which the first of a point's parallel branches is at its limit."""
    if joint := abs(_in_parallel([branch.z1_ohm for branch in point.branches])):
        return min(branch.max_kw * abs(branch.z1_ohm) / joint for branch in point.branches)
    return sum(branch.max_kw for branch in point.branches if not branch.z1_ohm) or math.inf
