"""A grid's elements in ohms and kW: its buses, the branches that join them, and loads on them.

Z1 is the positive-sequence impedance, which balanced loads meet. Z0 is the zero-sequence one, which
counts where the phases are loaded unevenly.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evtx_gym.readers.grids.tables import Row, Tables
from evtx_gym.support.arrays import Array

HOMES = ("load", "asymmetric_load", "motor", "ward")
SOLAR = ("sgen", "asymmetric_sgen")
ZERO_SEQUENCE_FACTOR = 4.0  # A neutral like the phase conductors, and no return through earth.
OVERLOAD_FACTOR = 1.5  # IEC 60076-7's limit on a distribution transformer's normal cyclic load.
_NO_RATING_KA = 10.0  # No line carries this. Converters write 99999 for "unknown".
_SWITCH_ANGLE = math.atan(1 / 2)  # pandapower gives a switch R = 2 X.
_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_LINE_COLUMNS = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "max_i_ka")
_CORE = ("mag0_percent", "mag0_rx", "si0_hv_partial")
_MOST_MW = 1e4
# The part of a load between two phases that the first of them carries. The second has the rest.
_DELTA_SHARE = cmath.rect(1 / math.sqrt(3), -math.pi / 6)


@dataclass(frozen=True)
class Branch:
    """A series impedance between two buses, in ohms as seen from its `end`."""

    row: Row
    start: int
    end: int
    z1_ohm: complex
    z0_ohm: complex  # 0 where the file gives none.
    ratio: float = 1.0  # The voltage at its end over that at its start, without load.
    max_kw: float = math.inf
    length_m: float = 0.0
    rated_kw: float = 0.0  # Only transformers have one.
    siemens: float = 0.0  # A cable's susceptance at 50 Hz.
    limited_by: str = ""  # The element that sets `max_kw`, with its rating.

    @property
    def zero_sequence_ohm(self) -> complex:
        """Z0 as the file gives it, or else as it is assumed."""
        factor = ZERO_SEQUENCE_FACTOR if self.row.table == "line" else 1
        return self.z0_ohm or self.z1_ohm * factor

    def reversed(self) -> "Branch":
        """The same branch, fed from its other end."""
        z1_ohm, z0_ohm = self.z1_ohm / self.ratio**2, self.z0_ohm / self.ratio**2
        turned = replace(self, start=self.end, end=self.start, ratio=1 / self.ratio)
        return replace(turned, z1_ohm=z1_ohm, z0_ohm=z0_ohm)


class Connection(NamedTuple):
    """A load or a generator, with its scaled power."""

    row: Row
    bus: int
    kva: Array  # By phase, in kW + j kvar.


class Buses:
    """The buses in service, and what the switches do to them.

    A three-winding transformer adds its star point, as a bus with a negative index.
    """

    def __init__(self, tables: Tables) -> None:
        self.rows = {row.index: row for row in tables.rows("bus")}
        self.kv = {row.index: row.number("vn_kv", 0.01, 2000) for row in tables.in_service("bus")}
        self.switch_branches: list[Branch] = []
        self._open: set[tuple[str, int, int]] = set()  # The table, index and bus of each opening.
        self._rated: dict[tuple[str, int], list[Row]] = defaultdict(list)  # Switches, by element.
        self._fused_with: dict[int, int] = {}  # A union-find forest.
        known = {(t, row.index) for t in _SWITCHED_TABLES.values() for row in tables.rows(t)}
        for switch in tables.rows("switch"):
            table = _SWITCHED_TABLES[switch.choice("et", *_SWITCHED_TABLES)]
            bus, element = self.of(switch), switch.reference("element")
            if (table, element) not in known:
                raise switch.error(f"element is {element}, but table {table} has no such row.")
            if not switch.flag("closed"):
                self._open.add((table, element, bus))
            elif table == "bus" and bus in self.kv and element in self.kv:
                self._close(switch, bus, element)
            else:
                self._rated[table, element].append(switch)

    def of(self, row: Row, column: str = "bus") -> int:
        """Read the bus that a cell names."""
        if (bus := row.reference(column)) not in self.rows:
            raise row.error(f"{column} is {bus}, but table bus has no such row.")
        return bus

    def connects(self, row: Row, bus: int) -> bool:
        """Whether a bus is in service, with no open switch between it and an element."""
        return bus in self.kv and (row.table, row.index, bus) not in self._open

    def point(self, bus: int) -> int:
        """Find the one bus that stands for all those that closed switches fuse with this one."""
        passed = []
        while bus in self._fused_with:
            passed.append(bus)
            bus = self._fused_with[bus]
        self._fused_with |= dict.fromkeys(passed, bus)
        return bus

    def shared_kv(self, row: Row, start: int, end: int) -> float:
        """The voltage level of two buses that are joined without a transformer. They must agree."""
        if not math.isclose(self.kv[start], self.kv[end], rel_tol=1e-4):
            ends = " to ".join(f"bus {bus} of {self.kv[bus]:g} kV" for bus in (start, end))
            raise row.error(f"it joins {ends}, as only a transformer can. Check their vn_kv.")
        return self.kv[start]

    def behind_switches(self, branch: Branch) -> Branch:
        """Lower a branch's limit to the rated current of the closed switches at its ends."""
        for switch in self._rated[branch.row.table, branch.row.index]:
            if (bus := self.of(switch)) in (branch.start, branch.end):
                branch = _limited(branch, switch, "in_ka", self.kv[bus])
        return branch

    def _close(self, switch: Row, start: int, end: int) -> None:
        """Fuse two buses, or join them by a branch if their switch has an impedance or a rating."""
        self.shared_kv(switch, start, end)
        z_ohm = cmath.rect(switch.number("z_ohm", 0, 1e6, default=0.0), _SWITCH_ANGLE)
        branch = _limited(Branch(switch, start, end, z_ohm, 0j), switch, "in_ka", self.kv[start])
        if z_ohm or branch.limited_by:
            self.switch_branches.append(branch)
        elif self.point(start) != self.point(end):
            self._fused_with[self.point(end)] = self.point(start)


def read_connections(tables: Tables, buses: Buses, kinds: tuple[str, ...]) -> Iterator[Connection]:
    """Read the loads or generators in service, in the order of the tables and then by index."""
    for row in (row for table in kinds for row in tables.in_service(table)):
        scale = 1000 * row.number("scaling", -1e6, 1e6, default=1.0)
        yield Connection(row, buses.of(row), scale * _mva_by_phase(row))


def _mva_by_phase(row: Row) -> Array:
    """Read an element's complex power from each phase to neutral, before its scaling."""

    def mva(suffix: str) -> complex:
        mw = row.number(f"p{suffix}_mw", -_MOST_MW, _MOST_MW)
        return complex(mw, row.number(f"q{suffix}_mvar", -_MOST_MW, _MOST_MW, default=0.0))

    if row.table == "motor":
        efficiency = row.number("efficiency_percent", 1, 100, default=100)
        load = row.number("loading_percent", 0, 1e3, default=100) / efficiency
        mw, cos_phi = row.number("pn_mech_mw", 0, _MOST_MW) * load, row.number("cos_phi", 0.01, 1)
        return np.full(3, cmath.rect(mw / cos_phi, math.acos(cos_phi)) / 3)
    if not row.table.startswith("asymmetric"):
        return np.full(3, mva("s" if row.table == "ward" else "") / 3)
    filed = np.array([mva(f"_{phase}") for phase in "abc"])
    if row.cells.get("type") == "delta":  # Then a, b and c stand for ab, bc and ca.
        return _DELTA_SHARE * filed + (1 - _DELTA_SHARE) * np.roll(filed, 1)
    return filed


def read_branches(tables: Tables, buses: Buses) -> Iterator[Branch]:
    """Read every branch that can carry power."""

    def connected(table: str, *sides: str) -> Iterator[tuple[Row, int, int]]:
        for row in tables.in_service(table):
            start, end = (buses.of(row, f"{side}_bus") for side in sides)
            if buses.connects(row, start) and buses.connects(row, end):
                yield row, start, end

    for row, start, end in connected("trafo", "hv", "lv"):
        row = tables.with_standard_type(row, "vk0_percent", "vkr0_percent", "vector_group", *_CORE)
        yield _transformer(_at_its_tap(tables, row), buses, start, end)
    for row in tables.in_service("trafo3w"):
        row = tables.with_standard_type(row, "vector_group")
        yield from _three_windings(_at_its_tap(tables, row), buses)
    for row, start, end in connected("line", "from", "to"):
        yield _line(tables.with_standard_type(row, *_LINE_COLUMNS), buses, start, end)
    for row, start, end in connected("impedance", "from", "to"):
        yield _impedance(row, buses, start, end)
    yield from buses.switch_branches


def _line(row: Row, buses: Buses, start: int, end: int) -> Branch:
    length_km, parallel = row.number("length_km", 0, 1e4), _parallel(row)
    z1, z0 = complex(*(row.number(f"{part}_ohm_per_km", 0, 1e4) for part in "rx")), 0j
    if row.number("r0_ohm_per_km", 0, 1e4, 0.0) or row.number("x0_ohm_per_km", 0, 1e4, 0.0):
        z0 = complex(*(row.number(f"{part}0_ohm_per_km", 0, 1e4) for part in "rx"))
    z1, z0 = z1 * length_km / parallel, z0 * length_km / parallel
    farad = 1e-9 * row.number("c_nf_per_km", 0, 1e6, default=0.0) * length_km * parallel
    line = Branch(row, start, end, z1, z0, length_m=1000 * length_km, siemens=100 * math.pi * farad)
    return _limited(line, row, "max_i_ka", buses.shared_kv(row, start, end))


def _limited(branch: Branch, row: Row, column: str, kv: float) -> Branch:
    """Limit a branch by the rated current in a cell of a row, if that is lower than its limit."""
    ka = row.number(column, 0, math.inf, default=0.0)
    amperes = 1000 * ka * _parallel(row) * _derating(row)
    if not 0 < ka < _NO_RATING_KA or (max_kw := math.sqrt(3) * kv * amperes) >= branch.max_kw:
        return branch
    name = str(row) if row.name == str(row) else f"{row} ({row.name})"
    return replace(branch, max_kw=max_kw, limited_by=f"{name}, {amperes:,.0f} A")


def _impedance(row: Row, buses: Buses, start: int, end: int) -> Branch:
    """Convert a row of table `impedance`. It is in per unit, so it may join two voltage levels."""
    # With other values for its other direction, it would take in another current than it gives.
    reverse = {c: c.replace("tf", "ft") for c in row.cells if c[1:3] == "tf" and row.has(c)}
    unequal = [c for c, forward in reverse.items() if row.cells[c] != row.cells.get(forward)]
    if unfit := unequal + row.nonzero("gf", "gt", "bf", "bt"):
        advice = "Give both directions the same values, and no shunt."
        raise row.error(f"with its {unfit[0]} it is no plain series impedance. {advice}")
    base_ohm = buses.kv[end] ** 2 / row.number("sn_mva", 1e-6, 1e6)
    z1 = complex(*(row.number(f"{part}ft_pu", 0, 1e6) for part in "rx"))
    z0 = complex(*(row.number(f"{part}ft0_pu", 0, 1e6, default=0.0) for part in "rx"))
    return Branch(row, start, end, z1 * base_ohm, z0 * base_ohm, buses.kv[end] / buses.kv[start])


def _transformer(row: Row, buses: Buses, start: int, end: int) -> Branch:
    hv_kv, lv_kv = _winding_kv(row, "hv", buses.kv[start]), _winding_kv(row, "lv", buses.kv[end])
    mva = row.number("sn_mva", 1e-4, 5000) * _parallel(row)
    # Up to these, what it draws without load moves its loading by less than a hundredth.
    row.number("pfe_kw", 0, 10 * row.number("sn_mva", 1e-4, 5000), default=0.0)
    row.number("i0_percent", 0, 3, default=0.0)
    base_ohm, kw = lv_kv**2 / mva, 1000 * mva * _derating(row)
    z1, z0 = _short_circuit_pu(row, "") * base_ohm, 0j
    if row.nonzero("vk0_", "vkr0_", "mag0_percent", "rn_ohm", "xn_ohm"):
        earthing_ohm = complex(*(row.number(f"{part}n_ohm", 0, 1e4, 0.0) for part in "rx"))
        z0 = _zero_sequence_pu(row) * base_ohm + 3 * earthing_ohm
    return Branch(row, start, end, z1, z0, lv_kv / hv_kv, OVERLOAD_FACTOR * kw, rated_kw=kw)


def _zero_sequence_pu(row: Row) -> complex:
    """Compute Z0 as seen from the low side, by pandapower's T model.

    A delta winding closes the high side's part of the leakage, which then lies beside the core.
    """
    leakage, core_pu = _short_circuit_pu(row, "0"), row.number("mag0_percent", 0, 1e9, 0.0) / 100
    if not (leakage and core_pu and str(row.cells.get("vector_group"))[0] in "Dd"):
        return leakage
    core = cmath.rect(core_pu * abs(leakage), math.atan2(1, row.number("mag0_rx", 0, 1e6, 0.0)))
    high_side = row.number("si0_hv_partial", 0, 1, default=0.9) * leakage
    return leakage - high_side + high_side * core / (high_side + core)


def _three_windings(row: Row, buses: Buses) -> Iterator[Branch]:
    """Convert a transformer to its star equivalent: a branch from a star point to each side."""
    sides, star = ("hv", "mv", "lv"), -1 - row.index
    if row.flag("tap_at_star_point", False) and tap_factor(row) != 1:
        raise row.error("a tap_at_star_point cannot be read. Move the tap to its winding's end.")
    star_kv = buses.kv[star] = row.number("vn_hv_kv", 0.01, 2000)
    mva = [row.number(f"sn_{side}_mva", 1e-4, 5000) for side in sides]
    # vk_hv is between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv.
    pair_mva = [min(mva[n], mva[(n + 1) % 3]) for n in range(3)]
    pairs = [_short_circuit_pu(row, f"_{side}") / pair_mva[n] for n, side in enumerate(sides)]
    for n, side in enumerate(sides):
        if buses.connects(row, end := buses.of(row, f"{side}_bus")):
            kv, kw = _winding_kv(row, side, buses.kv[end]), 1000 * mva[n]
            z1 = (sum(pairs) / 2 - pairs[(n + 1) % 3]) * kv**2
            yield Branch(row, star, end, z1, 0j, kv / star_kv, OVERLOAD_FACTOR * kw, rated_kw=kw)


def _short_circuit_pu(row: Row, suffix: str) -> complex:
    """Compute an impedance in per unit from the short-circuit voltage vk and its real part vkr.

    As in pandapower, a zero-sequence value (`suffix` "0") that is 0 or empty is the ordinary one.
    """
    names = f"vk{suffix}", f"vkr{suffix}"
    vk, vkr = (name if row.nonzero(f"{name}_") else name.removesuffix("0") for name in names)
    size = row.number(f"{vk}_percent", 0, 1e4)
    real = row.number(f"{vkr}_percent", 0, size)
    return complex(real, math.sqrt(size**2 - real**2)) / 100


def _at_its_tap(tables: Tables, row: Row) -> Row:
    """Give a transformer the ratio and impedance that its characteristic table has for its tap."""
    if not row.flag("tap_dependency_table", False):
        return row
    wanted = row.reference("id_characteristic_table"), row.number("tap_pos", -1000, 1000)
    for step in tables.rows("trafo_characteristic_table"):
        if (step.cells.get("id_characteristic"), step.cells.get("step")) == wanted:
            given = {c: step.cells[c] for c in step.cells if c.startswith("vk") and step.has(c)}
            given["voltage_ratio"] = step.number("voltage_ratio", 0.5, 2)
            return replace(row, cells=row.cells | given)
    raise row.error("trafo_characteristic_table has no row for its tap_pos. Add one.")


def _winding_kv(row: Row, side: str, bus_kv: float) -> float:
    """Compute a winding's voltage at its tap position, and check that it suits its bus."""
    kv = row.number(f"vn_{side}_kv", 0.01, 2000)
    if not 0.7 < kv / bus_kv < 1.4:
        raise row.error(f"vn_{side}_kv is {kv:g}, but its bus has {bus_kv:g} kV. Correct one.")
    sides = ("hv", "lv") if row.table == "trafo" else ("hv", "mv", "lv")
    for tap in ("tap", "tap2"):
        if tap_factor(row, tap) != 1 and row.choice(f"{tap}_side", *sides) == side:
            kv *= tap_factor(row, tap)
    return kv


def tap_factor(row: Row, tap: str = "tap") -> float:
    """Compute what a tap changer, "tap" or "tap2", multiplies the voltage of its winding by."""
    if not row.has(f"{tap}_side"):
        return 1.0
    if tap == "tap" and row.flag("tap_dependency_table", False):
        return row.number("voltage_ratio", 0.5, 2)
    # Version 3 gives a changer's type. Version 2 only flags those that leave the ratio alone.
    is_ratio = row.cells.get(f"{tap}_changer_type") in ("Ratio", "Symmetrical")
    is_version_2 = "tap_changer_type" not in row.cells
    if not (is_ratio or (is_version_2 and not row.flag(f"{tap}_phase_shifter", False))):
        return 1.0
    step = row.number(f"{tap}_step_percent", -100, 100, default=0.0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", -360, 360, default=0.0))
    factor = abs(1 + cmath.rect(_tap_steps(row, tap) * step, angle))
    if not 0.5 <= factor <= 1.5:
        raise row.error(f"its tap changes the voltage by {factor - 1:+.0%}. Check {tap}_pos.")
    return factor


def _tap_steps(row: Row, tap: str = "tap") -> float:
    """Count the steps from neutral. As in pandapower, a tap is not moved if either is empty."""
    if not (row.has(f"{tap}_pos") and row.has(f"{tap}_neutral")):
        return 0.0
    return row.number(f"{tap}_pos", -1000, 1000) - row.number(f"{tap}_neutral", -1000, 1000)


def _parallel(row: Row) -> float:
    return row.number("parallel", 1, 1000, default=1.0)


def _derating(row: Row) -> float:
    return row.number("df", 1e-3, 10, default=1.0)
