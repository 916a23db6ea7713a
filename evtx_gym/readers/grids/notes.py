"""What a grid's model assumes, as notes, and what it cannot hold, as refusals."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from evtx_gym.readers.grids.elements import (
    OVERLOAD_FACTOR,
    SOLAR,
    ZERO_SEQUENCE_FACTOR,
    Branch,
    Buses,
    Connection,
    tap_factor,
)
from evtx_gym.readers.grids.tables import Row, Tables
from evtx_gym.readers.grids.tree import Point, listed

ONLY_THREE_PHASE = "so single-phase loads cannot be modelled. Set evs.phase to three."
# The tables of elements that the model lacks.
_LACKING = "gen storage shunt xward svc ssc tcsc dcline vsc vsc_stacked vsc_bipolar"


def on_lines(lines: Sequence[Branch]) -> Iterator[str]:
    """Yield the notes on the lines at the homes' voltage."""
    if assumed := sum(not line.z0_ohm for line in lines):
        yield (
            f"{assumed:,} of {len(lines):,} lines have no zero-sequence impedance, so "
            f"Z0 = {ZERO_SEQUENCE_FACTOR:g} · Z1 is assumed. It sets the voltage drop of "
            "single-phase chargers, so give r0_ohm_per_km and x0_ohm_per_km if you know them."
        )
    rated = [line.row.cells for line in lines if line.limited_by.startswith("line")]
    if unrated := sum(math.isinf(line.max_kw) for line in lines):
        yield f"Lines without a max_i_ka, or with a placeholder, have no limit: {unrated:,}."
    ratings = {cells["max_i_ka"] for cells in rated}
    ohms = [cells["r_ohm_per_km"] for cells in rated]
    if len(ratings) == 1 and max(ohms) > 1.5 * min(ohms):
        problem = f"thick and thin lines alike have a max_i_ka of {ratings.pop():g}"
        yield f"Warning: {problem}, which looks like a placeholder. An overload may go unseen."


def on_transformers(transformers: Sequence[Branch]) -> Iterator[str]:
    """Yield the notes on the transformers, and on the sources above them."""
    if transformers:
        yield f"A transformer is rated at its kVA, and limited to {OVERLOAD_FACTOR:g} times that."
    else:
        yield "There is no transformer, so none ages or limits the load."
    if assumed := sorted({str(branch.row) for branch in transformers if not branch.z0_ohm}):
        yield f"Z0 = Z1, as with the vector group Dyn, is assumed for {listed(assumed)}."
    rows = list({str(branch.row): branch.row for branch in transformers}.values())
    tapped = [row for row in rows if tap_factor(row) != 1]
    if taps := [f"{row} ({tap_factor(row) - 1:+.1%} on {row.cells['tap_side']})" for row in tapped]:
        yield f"Taps are folded into the source's voltage, and stay fixed: {listed(taps)}."
    if idle := [str(row) for row in rows if _is_off_neutral(row) and tap_factor(row) == 1]:
        needs = "As in pandapower, that needs a tap_side, tap_neutral, step and type Ratio."
        yield f"The tap_pos of {listed(idle)} is off neutral but changes no voltage. {needs}"
    if negative := {str(b.row) for b in transformers if min(b.z1_ohm.real, b.z1_ohm.imag) < 0}:
        assumption = "Zero is assumed, which overstates the drop."
        yield f"A winding of {listed(sorted(negative))} has a negative impedance. {assumption}"
    yield "A stiff source is assumed. Cables' capacitance and no-load losses are left out."


def _is_off_neutral(row: Row) -> bool:
    neutral = row.number("tap_neutral", -1000, 1000, default=0)
    return row.number("tap_pos", -1000, 1000, default=neutral) != neutral


def on_vector_groups(branches: Sequence[Branch]) -> str:
    """Say why the transformers that feed the homes allow no single-phase load, or return "".

    That needs a neutral on the low side, and a delta or zigzag winding that carries its current.
    Without one, as in star-star, Z0 is many times Z1 and depends on the core and the grid above.
    """
    for row in (branch.row for branch in branches if branch.rated_kw):
        group = str(row.cells["vector_group"]) if row.has("vector_group") else "Dyn"
        has_delta, low_side = "d" in group.lower(), group[1:].lower()
        if not ("zn" in low_side or (has_delta and "yn" in low_side)):
            kind = "star-star" if group.lower().startswith(("yy", "yny")) else "without a neutral"
            problem = f"The vector group of {row} is {group[:20]}, {kind}"
            return f"{problem}, {ONLY_THREE_PHASE}"
    return ""


def on_the_source(points: Iterable[Point]) -> str:
    """Say why a source is too weak to be taken as stiff under uneven loads, or return ""."""
    for point in (point for point in points if point.is_transformer):
        # A tenth of the rating on one phase then moves the source's own voltages by 0.001 pu.
        least_mva = 100 * point.branches[0].rated_kw / 1000
        if point.source.number("s_sc_max_mva", 0, math.inf, default=math.inf) < least_mva:
            return f"The s_sc_max_mva of {point.source} is under {least_mva:g}, {ONLY_THREE_PHASE}"
    return ""


def check_elements(tables: Tables, buses: Buses, fed: Mapping[int, Point]) -> None:
    """Refuse fed elements that change pandapower's result, and that the model lacks."""
    for row in (row for table in _LACKING.split() for row in tables.in_service(table)):
        is_idle = row.table in ("storage", "shunt") and not row.nonzero("p_mw", "q_mvar")
        ends = [buses.of(row, f"{end}bus") for end in ("", "from_", "to_") if row.has(f"{end}bus")]
        if not (is_idle or row.flag("slack", False)) and any(buses.point(b) in fed for b in ends):
            advice = "Take it out of service, or give its power as a load or an sgen."
            raise row.error(f"the model has no {row.table}. {advice}")


def check_connections(placed: Sequence[Connection], no_single_phase: str) -> None:
    """Refuse loads and generators whose power the model cannot hold."""
    for row, _, kva in placed:
        if varying := row.nonzero("const_", "pz_mw", "qz_mvar"):
            raise row.error(f"its {varying[0]} is not 0, but all loads must have constant power.")
        if row.table in SOLAR and kva.real.sum() < 0:
            raise row.error("its power is negative. Give what draws power as a load.")
        if no_single_phase and not np.allclose(kva, kva[0]):
            raise row.error(f"its phases are uneven. {no_single_phase.rpartition(' Set')[0]}")


def on_the_rest(
    tables: Tables, homes: Sequence[Connection], solar: Sequence[Connection]
) -> Iterator[str]:
    """Yield the notes on the loads, the generators and the file itself."""
    if not any(home.kva.any() for home in homes):
        yield "All loads are 0, so a scenario must give `network` a `home_kw`."
    kinds = sorted({str(g.row.cells["type"])[:20] for g in solar if g.row.has("type")})
    if others := [repr(kind) for kind in kinds if kind.lower()[:2] not in ("pv", "wy", "de", "")]:
        yield f"All generators count as solar, also those of type {listed(others)}."
    if controllers := len(tables.in_service("controller")):
        yield f"No controller is run, as by default in pandapower: {controllers:,} in controller."
    if not tables.version.startswith(("2.", "3.")):
        yield f"Its pandapower version is {tables.version!r}. The units of 2 and 3 are assumed."
