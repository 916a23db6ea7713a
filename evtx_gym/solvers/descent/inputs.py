"""What the planner is given: a site, and a fleet of EVs that each have a probability of staying."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evtx_gym.core.state import BATTERY_INPUTS, LINE, Batch, columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

PLANNED_EV = record_type(
    # Its first step in the plan, its longest possible stay, and where that begins in `Fleet.plans`.
    columns("i8", "node", "phase", "arrival", "steps", "offset"),
    columns("f8", "weight"),  # How many EVs it stands for.
    columns("f8", "max_kw", "penalty_per_kwh", *BATTERY_INPUTS),
    columns("f8", "energy_kwh", "need_kwh"),  # What it needed on arrival, and as the plan starts.
    # While it lacks x kWh, one more kWh avoids a penalty of last_kwh_value + value_slope * x.
    columns("f8", "last_kwh_value", "value_slope"),
    columns("f8", "price"),  # A result: the dual price of a kWh in its first step.
    # About how far its power, and a battery's charge, may move in the next sweep.
    columns("f8", "reach_kw", "reach_kwh"),
    columns("f8", "moved_kw"),  # The most that its power moved when it was last planned.
    columns("f8", "gap"),  # Without a battery, what it could still have saved at the last bound.
    columns("i8", "hides_energy"),  # If so, the sweeps leave it to `solvers.ceiling`.
    columns("i8", "in_turn"),  # Which EV a sweep visits at this one's position.
)
# One step of an EV's stay.
PLAN_STEP = record_type(
    # The probability that the EV is still there, which is above 0 and never rises, and that this
    # step is its last.
    columns("f8", "staying", "leaving", "hours"),
    columns("f8", "taken_kw", "given_kw"),  # The plan: its powers if it is still there.
    columns("f8", "gradient", "curvature"),  # For a battery or a bound, copied from `Fleet.model`.
    # The rest is for a battery. It may take and give in shares of the step that add up to 1 at the
    # most. That limit has a multiplier, which with its penalty term is the price of a whole step.
    columns("f8", "multiplier", "share_price"),
    columns("f8", "direction"),  # 1 if it may only take, -1 if it may only give, and else 0.
    columns("f8", "left_kwh", "kwh_value"),  # What it lacks as the step starts, and its dual price.
    columns("i4", "start", "end"),  # Where this step's curve lies in `Fleet.points`.
)
# A point of a battery's curve: the best powers at a state, that state, and a kWh's value there.
POINT = record_type(columns("f8", "taken_kw", "given_kw", "left_kwh", "value"))
# The rows of a quadratic model, as [row, step]: the cost of one more kW, how that grows with each
# kW, and a load. Loops over such rows are vectorised, and those over records are not.
GRADIENT, CURVATURE, LOAD_KW = range(3)
_COPIED_FIELDS = frozenset(PLANNED_EV.names or ()) - {"price"}


class Site(NamedTuple):
    """A network and its series over the steps to plan. The defaults mean no phases and no meter."""

    step_hours: Array  # By step. Later steps may be several times as long as the first.
    nodes: Array  # `state.NODE` records for the first step's length, with the heat at the start.
    base_load_kw: Array  # [step, node]: each node's own.
    price_per_kwh: Array
    ambient_c: Array
    lines: Array = np.zeros(0, LINE)
    solar_kw: Array | float = 0.0  # The sun that was taken off `base_load_kw`.
    meter_max_kw: Array | float = np.inf
    export_price_per_kwh: Array | float = np.inf  # Export never earns more than the price.
    peak_price_per_kw: float = 0.0
    peak_from_kw: float = 0.0  # The peak that is already paid for.


class Fleet(NamedTuple):
    """The EVs and their plans."""

    evs: Array  # `PLANNED_EV` records.
    plans: Array  # `PLAN_STEP` records of all stays, one after the other.
    model: Array  # Room for the model of what one EV's load costs, and for its change of load.
    points: Array  # `POINT` records, as room for one battery's curves.
    typical_price: float  # About what a kW is worth for one step. It scales the penalty weights.
    damping: float  # The least curvature that an EV plans against, in typical prices at max_kw.
    precision: float  # The share of its need within which an EV's plan is solved.

    def copy(self) -> "Fleet":
        """The same EVs with a copy of their plans. NumPy copies bytes much faster than records."""
        return self._replace(plans=self.plans.view(np.uint8).copy().view(PLAN_STEP))


@inner_kernel
def stay_of(ev: Record) -> slice:
    """Where an EV's stay lies in `Fleet.plans`."""
    return slice(ev.offset, ev.offset + ev.steps)


@inner_kernel
def steps_of(ev: Record) -> range:
    """The steps of an EV's stay. Unsigned indices need no check for a wrap, and so vectorise."""
    return range(np.uint64(ev.arrival), np.uint64(ev.arrival + ev.steps))


def planned_evs(fields: Mapping[str, Array], fairness: float) -> Array:
    """`PLANNED_EV` records, all but `steps`, from the fields of the env's EV records."""
    evs = np.zeros(len(fields["max_kw"]), PLANNED_EV)
    for name in _COPIED_FIELDS.intersection(fields):
        evs[name] = fields[name]
    evs["weight"], evs["need_kwh"] = 1.0, fields["energy_kwh"]
    evs["reach_kw"], evs["reach_kwh"] = evs["max_kw"] + evs["discharge_kw"], np.inf
    # Fairness makes this part of the penalty quadratic. Storage values every kWh alike.
    quadratic = fields["penalty_per_kwh"] * fairness * (evs["stationary"] == 0)
    evs["last_kwh_value"] = fields["penalty_per_kwh"] - quadratic
    evs["value_slope"] = 2 * quadratic / fields["energy_kwh"]
    return evs


def ev_fields(batch: Batch, index: tuple[int | Array, slice | Array]) -> dict[str, Array]:
    """The EVs at a [row, EV] index of a batch, and their equipment, by the fields' names."""
    tables = [batch.evs[index]]
    if batch.equipment is not None:
        tables.append(batch.equipment.evs[index])
    return {name: table[name] for table in tables for name in table.dtype.names or ()}


def read_episode(batch: Batch, row: int) -> tuple[Site, Array]:
    """The site and the `PLANNED_EV` records of a batch's row, with the true stays and energies."""
    sizes = batch.sites[row]
    by_step, by_node = slice(sizes["steps"]), slice(sizes["node_count"])
    fields = ev_fields(batch, (row, slice(sizes["ev_count"])))
    evs = planned_evs(fields, sizes["fairness"])
    evs["steps"] = fields["departure"] - fields["arrival"] + 1
    site = Site(
        np.full(sizes["steps"], sizes["step_hours"]),
        batch.nodes[row, by_node],
        batch.base_load_kw[row, by_step, by_node],
        batch.steps["price_per_kwh"][row, by_step],
        batch.steps["ambient_c"][row, by_step],
    )
    if (equipment := batch.equipment) is None:
        return site, evs
    meter, series = equipment.sites[row], equipment.steps[row, by_step]
    export_price = series["export_price_per_kwh"] if meter["has_export_price"] else np.inf
    site = site._replace(
        lines=equipment.lines[row, by_node] if meter["has_phases"] else site.lines,
        solar_kw=equipment.solar_kw[row, by_step, by_node] if equipment.solar_kw.size else 0.0,
        meter_max_kw=series["max_kw"],
        export_price_per_kwh=export_price,
        peak_price_per_kw=meter["peak_price_per_kw"],
        peak_from_kw=meter["peak_from_kw"],
    )
    return site, evs
