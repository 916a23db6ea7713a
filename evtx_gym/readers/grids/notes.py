"""The notes on a grid: what was assumed or left out in reading it."""

import math
from collections.abc import Iterator, Mapping, Sequence

from evtx_gym.readers.grids.elements import (
    OVERLOAD_FACTOR,
    ZERO_SEQUENCE_FACTOR,
    Branch,
    Buses,
    Connection,
    tap_factor,
    tap_steps,
)
from evtx_gym.readers.grids.tables import Tables
from evtx_gym.readers.grids.tree import Point, listed

# The tables of elements that the model lacks.
_AT_A_BUS = ("storage", "gen", "motor", "shunt", "ward", "xward", "svc", "ssc", "vsc")
_ELSEWHERE = ("dcline", "tcsc", "controller")


def on_lines(lines: Sequence[Branch]) -> Iterator[str]:
    """Yield the notes on the lines at the homes' voltage."""
    if assumed := sum(not line.z0_ohm for line in lines):
        yield (
            f"{assumed:,} of {len(lines):,} lines have no zero-sequence impedance, so "
            f"Z0 = {ZERO_SEQUENCE_FACTOR:g} · Z1 is assumed. It sets the voltage drop of "
            "single-phase chargers, so give r0_ohm_per_km and x0_ohm_per_km if you know them."
        )
    rated = [line.row.cells for line in lines if math.isfinite(line.max_kw)]
    if unrated := len(lines) - len(rated):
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
        yield f"The vector group Dyn, with Z0 = Z1, is assumed for {listed(assumed)}."
    rows = list({str(branch.row): branch.row for branch in transformers}.values())
    if yy := [str(row) for row in rows if str(row.cells.get("vector_group")).lower()[:2] == "yy"]:
        effect = "A single-phase load then shifts the voltages far more than is shown here."
        yield f"Warning: the windings of {listed(yy)} are star-star (Yy). {effect}"
    tapped = [row for row in rows if tap_factor(row) != 1]
    if taps := [f"{row} ({tap_factor(row) - 1:+.1%} on {row.cells['tap_side']})" for row in tapped]:
        yield f"Taps are folded into the source's voltage, and stay fixed: {listed(taps)}."
    if idle := [str(row) for row in rows if tap_steps(row) and tap_factor(row) == 1]:
        needs = "As in pandapower, that needs a tap_side, a step and the tap_changer_type Ratio."
        yield f"The tap_pos of {listed(idle)} is off neutral but changes no voltage. {needs}"
    if negative := {str(b.row) for b in transformers if min(b.z1_ohm.real, b.z1_ohm.imag) < 0}:
        assumption = "Zero is assumed, which overstates the drop."
        yield f"A winding of {listed(sorted(negative))} has a negative impedance. {assumption}"
    yield "A stiff source is assumed. Cables' capacitance and no-load losses are left out."


def on_connections(homes: Sequence[Connection], solar: Sequence[Connection]) -> Iterator[str]:
    """Yield the notes on the loads and generators that are kept."""
    if delta := sum(element.row.cells.get("type") == "delta" for element in (*homes, *solar)):
        yield f"Loads and generators in delta are assumed to be from phase to neutral: {delta:,}."
    if varying := sum(map(_varies_with_voltage, homes)):
        yield f"Loads that vary with the voltage are assumed to have constant power: {varying:,}."
    kinds = sorted({str(g.row.cells["type"])[:20] for g in solar if g.row.has("type")})
    if others := [repr(kind) for kind in kinds if kind.lower()[:2] not in ("pv", "wy", "de", "")]:
        yield f"All generators count as solar, also those of type {listed(others)}."


def _varies_with_voltage(load: Connection) -> bool:
    shares = (column for column in load.row.cells if column.startswith("const_"))
    return any(load.row.has(column) and load.row.cells[column] for column in shares)


def on_the_rest(tables: Tables, buses: Buses, points: Mapping[int, Point]) -> Iterator[str]:
    """Yield the notes on the elements that have no place in the model, and on the file itself."""
    counts = {table: len(tables.in_service(table)) for table in _ELSEWHERE}
    for table in _AT_A_BUS:
        rows = (row for row in tables.in_service(table) if not row.flag("slack", False))
        counts[table] = sum(buses.point(buses.of(row)) in points for row in rows)
    if left_out := [f"{count:,} in {table}" for table, count in counts.items() if count]:
        yield f"These elements are left out: {', '.join(left_out)}."
    if not tables.version.startswith(("2.", "3.")):
        yield f"Its pandapower version is {tables.version!r}. The units of 2 and 3 are assumed."
