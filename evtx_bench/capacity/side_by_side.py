"""The table that an answer starts with.

For one transformer, its rows are no control, a fixed limit and a limit on temperature. On a street
they are agents, with single-phase beside three-phase chargers.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from evtx_bench.capacity.limits import Limit
from evtx_bench.capacity.study import Case, Finding
from evtx_bench.capacity.variants import changed, has_sessions, with_chargers
from evtx_bench.scoring.contenders import Contender, named
from evtx_gym import InputError, ThermalAging
from evtx_gym.scenarios.fields import RecordedEVs
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.street.site import MOST_SINGLE_PHASE_KW
from evtx_gym.support.limits import MAX_HOT_SPOT_C, MAX_KW

REAL, TRUTHFUL, FORESEEN = "real drivers", "truthful drivers", "whole day known"
SINGLE, THREE = "single-phase", "three-phase"
RULES = ("llf", "edf", "proportional")
DEAF = ("uncontrolled", "proportional", "droop")  # They never read what drivers state.
_TYPICAL_ERRORS = {"stay_error": 0.5, "energy_error": 0.6}  # About those of ACN-Data's drivers.
_CYCLIC_PER_UNIT = 1.5  # What IEC 60076-7 allows a distribution unit in normal cycles.
_PAPER_PER_UNIT = 1.2
_MARGIN_K = 5.0  # Rising base load can heat warm oil further after charging has been cut.


class Cell(NamedTuple):
    """A place in the table."""

    control: str
    column: str  # A kind of drivers, or of chargers.


@dataclass(frozen=True)
class SideBySide:
    """The cases behind each cell, and how they were set up. A cell shows the best of its own."""

    cells: dict[Cell, list[Case]]
    notes: list[str]
    columns_are: str = "drivers"

    @property
    def cases(self) -> list[Case]:
        """Every case, once."""
        return list(dict.fromkeys(case for cases in self.cells.values() for case in cases))

    def best(self, findings: Mapping[Case, Finding]) -> dict[Cell, Finding]:
        """Each cell's finding with the most EVs; in a tie, the first."""
        return {
            cell: max((findings[case] for case in cases), key=lambda one: one.capacity.evs)
            for cell, cases in self.cells.items()
        }


def by_chargers(site: DescribedScenario, agents: Sequence[Contender]) -> SideBySide:
    """The comparison for a network with voltage."""
    sites = {SINGLE: with_chargers(site, "single"), THREE: with_chargers(site, "three")}
    cells = {Cell(x.name, kind): [Case(x, own)] for x in agents for kind, own in sites.items()}
    most_kw = max(place.evs.max_kw for place in site.places if place.evs)
    note = f"Chargers have {most_kw:g} kW"
    if most_kw > MOST_SINGLE_PHASE_KW:
        note += f" on three phases, and {MOST_SINGLE_PHASE_KW:g} kW on one"
    if has_sessions(site):
        note += ", unless a session's record says otherwise"
    note += ". A single-phase charger's phase is drawn, unless its home has only one."
    return SideBySide(cells, [note], "chargers")


def side_by_side(
    site: DescribedScenario,
    limits: Sequence[Limit],
    controllers: Sequence[str],
    fixed_kw: float | None,
) -> SideBySide:
    """The comparison for a single transformer. Without `controllers`, it takes `RULES`."""
    if site.transformer is None:
        raise InputError(
            f"--controller and --fixed-kw are for a single transformer, and {site.name} has a "
            "network. Use --agent, and set each node's limits in the scenario."
        )
    if fixed_kw is not None and not (math.isfinite(fixed_kw) and 0 < fixed_kw <= MAX_KW):
        raise InputError(f"--fixed-kw must be a power above 0, not {fixed_kw:g}.")
    rules, (uncontrolled, optimum) = named(controllers or RULES), named(["uncontrolled", "optimum"])
    truthful: dict[str, Any] = {"stay_error": 0, "energy_error": 0}
    truthful |= {"stated": None} if isinstance(site.fields.evs, RecordedEVs) else {}
    real, drivers_note = _real_drivers(site)
    setups, notes = _controls(site, limits, fixed_kw)

    cells: dict[Cell, list[Case]] = {}
    for control, sections in setups.items():
        told, misled = (changed(site, **sections, evs=evs) for evs in (truthful, real))
        agents, planner = (rules, optimum) if cells else ([uncontrolled], uncontrolled)
        cells[Cell(control, REAL)] = [Case(x, told if x.name in DEAF else misled) for x in agents]
        cells[Cell(control, TRUTHFUL)] = [Case(x, told) for x in agents]
        cells[Cell(control, FORESEEN)] = [Case(planner, told)]
    who = "the best of " * (len(rules) > 1) + ", ".join(rule.name for rule in rules)
    notes += [
        f"{drivers_note} Truthful drivers state the truth. With either, the charging is shared "
        f"out by {who}; --controller names others, such as mpc.",
        f'"{FORESEEN.capitalize()}" is the schedule of optimum, which no real controller can '
        "follow. It shows roughly what better planning could gain.",
    ]
    return SideBySide(cells, notes)


def _controls(
    site: DescribedScenario, limits: Sequence[Limit], fixed_kw: float | None
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Each row's name and changes to the scenario, no control first, and notes on them."""
    assert site.transformer is not None
    rated_kw, max_kw = site.transformer.rated_kw, site.transformer.max_kw
    aging = site.nodes[0].aging
    cap_kw = min(max(max_kw, _CYCLIC_PER_UNIT * rated_kw), MAX_KW)
    if fixed_kw is None:  # A max_kw this high only backs up a limit on temperature.
        backs_up = isinstance(aging, ThermalAging) and max_kw == cap_kw
        fixed_kw = _PAPER_PER_UNIT * rated_kw if backs_up else max_kw
    own = aging if isinstance(aging, ThermalAging) else ThermalAging()
    judged_c = [x.bound for x in limits if x.measure == "hot_spot_c" and x.bound is not None]
    hot_spot_c = min([own.max_hot_spot_c, *(max(most - _MARGIN_K, 0) for most in judged_c)])
    thermal = {"kind": "thermal", "life_price": own.life_price, "max_hot_spot_c": hot_spot_c}
    uncut: dict[str, Any] = thermal | {"max_hot_spot_c": MAX_HOT_SPOT_C}  # Planners still see heat.
    by_heat = {
        f"a limit of {hot_spot_c:g} °C": {"transformer": {"max_kw": cap_kw}, "aging": thermal}
    }
    note = (
        f"The limit on temperature holds the hot spot at {hot_spot_c:g} °C and lets the load reach "
        f"{cap_kw:g} kW, so fuses and cables must carry that."
    )
    try:
        ThermalAging(model=site.thermal)
    except InputError as error:
        uncut, by_heat, note = {"kind": "none"}, {}, f"No limit on temperature is shown. {error}"
    setups = {
        "no control": {"aging": uncut},
        f"a fixed limit of {fixed_kw:g} kW": {"transformer": {"max_kw": fixed_kw}, "aging": uncut},
    }
    fixed = f"The fixed limit holds base load plus charging at {fixed_kw:g} kW; --fixed-kw sets it."
    return setups | by_heat, [f"{fixed} {note}"]


def _real_drivers(site: DescribedScenario) -> tuple[dict[str, Any], str]:
    """The fields of `evs` that make drivers real, and a note on them."""
    start, errors = "Real drivers misstate when they will leave", dict(_TYPICAL_ERRORS)
    if site.fields.evs.battery is None:
        start += " and how much energy they need"
    else:  # It reports its charge.
        del errors["energy_error"]
    if getattr(site.fields.evs, "stated", None) == "recorded":
        return {}, f"{start}, as the charging export records."
    if any(site.errors):
        return {}, f"{start}, by the scenario's stay_error and energy_error."
    sizes = " and ".join(f"{name} {size}" for name, size in errors.items())
    return errors, f"{start}, about as much as those of the public ACN-Data ({sizes})."
