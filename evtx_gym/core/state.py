"""The arrays that hold a batch of running episodes, and how an episode is written into them.

Each episode is one *row* of a `Batch`. Most arrays hold NumPy records, whose fields compiled code
reads as attributes. A *slot* is a place for one connected EV, in the action and the observation.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import fields
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.equipment import Batteries, Meter, Phases
from evtx_gym.problem.network import Node, ProxyAging, ThermalAging, parents_of
from evtx_gym.problem.observations.grid_layout import BATTERY
from evtx_gym.problem.thermal import ThermalState
from evtx_gym.problem.voltage import PRICE_PER_DROP, drop_weights
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import by_reference, inner_kernel

NOBODY = -1  # In place of an EV's index.
NO_AGING, PROXY, THERMAL = range(3)
NO_CONSTRAINT, LIFE, LIMITS = range(3)  # What an env reports as `info["cost"]`.


def columns(kind: Any, *names: str) -> list[tuple[str, Any]]:
    """Make fields of one NumPy type, for `record_type`.

    A string may hold several names, separated by spaces as for a `namedtuple`. `prices*8` is an
    array of eight numbers, and `weights*3*3` a matrix.
    """
    words = (word.split("*") for word in " ".join(names).split())
    return [(name, np.dtype((kind, tuple(map(int, sizes))))) for name, *sizes in words]


def record_type(*groups: list[tuple[str, Any]]) -> np.dtype:
    """Join fields into a record. Those that every step reads go first, to share cache lines."""
    return np.dtype([field for group in groups for field in group], align=True)


SITE = record_type(
    columns("f8", "step_hours", "fairness"),
    columns("i4", "ev_count", "node_count", "steps", "step"),
    # The EVs that are still to come form a linked list. These are its head, and when that arrives.
    columns("i4", "next_ev", "next_arrival"),
    columns("i4", "scenario"),  # Which of the batch's `templates` is this row's.
    # Without a history of training days, the present load stands for the usual one.
    columns("?", "pays_regret", "ignores_limit", "has_floors", "has_history"),
    columns("i4", "constraint"),
    columns("f8", "constraint_cost"),  # In the last step.
)

# Constants that a node copies from its `ThermalAging` and from its `ThermalModel`.
_PRICES = ("life_price", "max_hot_spot_c", "overheat_price")
_MODEL = ("top_oil_rise_k", "hot_spot_rise_k", "loss_ratio", "oil_exponent", "winding_exponent")
_START_HEAT = {f"start_{field.name}": field.name for field in fields(ThermalState)}

# Loads and counts are of everything at or below the node.
NODE = record_type(
    columns("f8", "max_kw", "rated_kw", "alpha", "base_kw", "headroom_kw"),
    # Charging is the EVs' floors, which can only be paused, and the rest, which can be scaled.
    # `granted` is the factor that this node and, in the end, those above it apply to that rest.
    columns("f8", "floors_kw", "above_kw", "granted"),
    columns("i4", "parent", "aging", "arrivals"),
    # Its slots from `end_slot` on are all empty, and those before `free_slot` are all taken.
    columns("i4", "first_slot", "end_slot", "free_slot"),
    # Following `next_in_walk` from a node visits its subtree, which has `walk_length` nodes.
    columns("i4", "next_in_walk", "walk_length"),
    columns("f8", "top_oil_c", "winding_k"),  # Their sum is the hot spot.
    columns("f8", "hottest_kw"),  # The last load that reached max_hot_spot_c, as a first guess.
    columns("f8", "full_oil_k", "full_winding_k"),  # The rises that max_kw would settle at.
    # The per-unit load of one kW, and what one step leaves of each lag's distance to its target.
    columns("f8", "per_unit", "oil_decay", "winding_decay", *_MODEL, *_PRICES),
    columns("?", "plain_paper"),
    columns("f8", *_START_HEAT),  # The episode's `ThermalState`. NaN is the steady state.
)

# A row has one more of these than it has steps, for the final observation. `optimal_loss` is the
# regret reward's term along the optimal schedule.
STEP = record_type(columns("f8", "price_per_kwh", "ambient_c", "optimal_loss"))

EV = record_type(
    # `left_kwh` holds before it arrives and after it leaves. In between, its slot has that value.
    columns("f8", "energy_kwh", "max_kw", "penalty_per_kwh", "left_kwh"),
    columns("i4", "arrival", "departure", "next_arriving", "node", "slot", "stated_departure"),
    columns("f8", "min_kw", "stated_energy_kwh", "price"),  # `price` is μ of the regret reward.
    columns("?", "critical"),
)
# The fields of `EV` that an episode gives. The rest is state.
EV_INPUTS = (
    *("arrival", "departure", "energy_kwh", "max_kw", "critical"),
    *("node", "penalty_per_kwh", "min_kw", "stated_departure", "stated_energy_kwh"),
)

# The rows of `Batch.chargers`. What every step reads of the connected EVs lies side by side, so
# that loops over slots are vectorised. All are 0 in an empty slot, except POWER_KW, which is what
# the slot drew in the last step. SENIORITY is higher for an earlier arrival, then a lower index.
MAX_KW, LEFT_KWH, POWER_KW, ENERGY_KWH, PENALTY_PER_KWH = range(5)
MIN_KW, SENIORITY, STATED_LEFT_KWH = range(5, 8)
# The rows of `Batch.labels`, which are whole steps or are only shown. An end is the step after the
# last one.
END, STATED_END, ARRIVAL, STATED_KWH = range(4)

# The records from here on hold the optional features: batteries, sun, a meter and phases.

METER = record_type(
    columns("f8", "peak_price_per_kw", "peak_from_kw"),
    # The peak so far, which is at least `peak_from_kw`; that of the base load alone; and, for the
    # regret reward, that of the optimal schedule.
    columns("f8", "peak_kw", "base_peak_kw", "best_peak_kw"),
    # Without an export price, export earns the price.
    columns("?", "has_export_price", "has_phases"),
)

# `export_loss_per_kwh` is the price less the export price, and at least 0; a reset sets it. For
# the regret reward, `peak_worth` is what a kW of peak that is paid for saves from this step on.
METER_STEP = record_type(
    columns("f8", "export_price_per_kwh", "export_loss_per_kwh", "max_kw", "peak_worth")
)

BATTERY_INPUTS = tuple(field.name for field in fields(Batteries))
# One beside each `EV`. Unless its capacity is above 0, it has no battery, whatever the rest says.
EV_EQUIPMENT = record_type(columns("f8", *BATTERY_INPUTS), columns("i8", "phase"))

# What the batteries at or below a node give, and the factor by which its limit scales that.
DISCHARGE = record_type(columns("f8", "giving_kw", "granted"))

# A node with three phases. Loads are of everything at or below it. `problem/voltage.py` explains
# drops and weights.
LINE = record_type(
    columns("i8", "parent"),
    columns("f8", "source_pu", "least_drop", "most_drop", "most_kw"),  # `most_kw` is for one phase.
    columns("f8", "drop_price", "overload_price"),  # Per hour.
    columns(("f8", (3, 3)), "ev_weights", "base_weights"),
    columns(("f8", 3), "base_shares", "solar_shares"),  # Of the node's own load, and of its sun.
    columns(("f8", 3), "base_kw", "base_drop", "charging_kw", "charging_drop"),
    columns(("f8", 3), "unit_kw", "unit_drop"),  # What one kW of one EV adds; see `trace_unit`.
    columns(("f8", 3), "voltage_pu"),  # In the last step.
)

# The rows of `Equipment.batteries`: the fields of `charger.Battery`, and what it gives now.
DISCHARGE_KW, DEEPEST_KWH, TAPER_KW, TAPER_PER_HOUR, ROUND_TRIP, WEAR_PER_KWH, GIVEN_KW = range(7)
# The columns of `Equipment.costs`, in the order of `FEATURE_COSTS`.
EXPORT_COST, PEAK_COST, WEAR_COST, STORAGE_COST, VOLTAGE_COST, OVERLOAD_COST = range(6)


class Equipment(NamedTuple):
    """The state of a batch's optional features. The first axis is the row, up to `templates`."""

    sites: Array  # [row] of METER.
    steps: Array  # [row, step] of METER_STEP.
    evs: Array  # [row, EV] of EV_EQUIPMENT.
    nodes: Array  # [row, node] of DISCHARGE.
    lines: Array  # [row, node] of LINE. Empty without phases.
    solar_kw: Array  # [row, step, node]: each node's own. Empty without sun.
    batteries: Array  # [row, DISCHARGE_KW to GIVEN_KW, slot].
    battery_blocks: Array  # [row, slot, value]: each battery's block of the observation.
    costs: Array  # [row, EXPORT_COST to OVERLOAD_COST]: those of the last step.
    prices: Array  # [row, EV, step]: the regret reward's worth of a kWh in a battery.
    templates: Array  # [scenario, step, value]: the part of the added blocks that all days share.
    starts: Array  # Where the observation's added blocks begin, and the last one ends.


class Batch(NamedTuple):
    """Episodes side by side. The first axis is the row, up to `templates`.

    A row may use fewer nodes, steps and EVs than the arrays hold. `on_grid` and `equipment` are
    None where they are not used, and kernels take them as arguments: numba compiles no branch that
    needs an argument which is None, so each problem waits only for its own code.
    """

    sites: Array  # [row] of SITE.
    nodes: Array  # [row, node] of NODE.
    steps: Array  # [row, step] of STEP.
    base_load_kw: Array  # [row, step, node]: each node's own.
    evs: Array  # [row, EV] of EV.
    slots: Array  # [row, slot]: the index of its EV, or NOBODY.
    chargers: Array  # [row, MAX_KW to STATED_LEFT_KWH, slot].
    labels: Array  # [row, END to STATED_KWH, slot].
    prices: Array  # [row, step]: as the grid observation shows them.
    heat_prices: Array  # [row, step, node, lag]: the regret reward's ψ, as that step starts.
    actions: Array  # [row, slot]: those of this step, clipped.
    templates: Array  # [scenario, step, value]: the part of the observation that all days share.
    queue: Array  # Scratch, with two values for each slot.
    by_step: Array  # Scratch, with two values for each step.
    on_grid: bool | None = True  # None for the paper's problem, with its own observation.
    equipment: Equipment | None = None


class Row(NamedTuple):
    """One row of a `Batch`, whose arrays it views under the same names. `number` is its index."""

    on_grid: bool  # A constant to the compiler, as is a `node_count` of 1 where this is False.
    number: int
    node_count: int
    site: Record
    nodes: Array
    steps: Array
    base_load_kw: Array
    evs: Array
    slots: Array
    chargers: Array
    labels: Array
    prices: Array
    heat_prices: Array
    template: Array
    action: Array
    queue: Array


@inner_kernel(inline="source")
def row_of(batch: Batch, row: int) -> Row:
    """Return the views of one row, which last until the calling kernel ends or calls it again."""
    site, on_grid = batch.sites[row], batch.on_grid is not None
    views = Row(
        bool(on_grid),
        np.int64(row),  # type: ignore[arg-type]
        np.int64(site.node_count if on_grid else 1),  # type: ignore[arg-type]
        site,
        batch.nodes[row],
        batch.steps[row],
        batch.base_load_kw[row],
        batch.evs[row],
        batch.slots[row],
        batch.chargers[row],
        batch.labels[row],
        batch.prices[row],
        batch.heat_prices[row],
        batch.templates[site.scenario],
        batch.actions[row],
        batch.queue,
    )
    return by_reference(views)


def allocate(
    rows: int,
    steps: int,
    evs: int,
    nodes: int = 1,
    slots: int = 0,
    heat_prices: bool = False,
    features: Collection[str] = (),
) -> Batch:
    """Make a zeroed batch. Its `prices` and `templates` are empty, since only an env needs them.

    Args:
        heat_prices: Whether to make room for the regret reward's prices of heat and stored energy.
        features: The optional features to make room for. Until written, they change nothing.
    """
    priced_steps = steps + 1 if heat_prices else 0
    arrays = _in_one_block(
        sites=((rows,), SITE),
        nodes=((rows, nodes), NODE),
        steps=((rows, steps + 1), STEP),
        base_load_kw=((rows, steps + 1, nodes), np.float64),
        evs=((rows, evs), EV),
        slots=((rows, slots), np.int32),
        chargers=((rows, STATED_LEFT_KWH + 1, slots), np.float64),
        labels=((rows, STATED_KWH + 1, slots), np.float32),
        prices=((rows, 0), np.float32),
        heat_prices=((rows, priced_steps, nodes, 2), np.float64),
        actions=((rows, slots), np.float64),
        templates=((1, 0, 0), np.float32),
        queue=((2, slots), np.float64),
        by_step=((steps, 2), np.int32),
    )
    if not features:
        return Batch(**arrays)
    added = _in_one_block(
        sites=((rows,), METER),
        steps=((rows, steps + 1), METER_STEP),
        evs=((rows, evs), EV_EQUIPMENT),
        nodes=((rows, nodes), DISCHARGE),
        lines=((rows, nodes if "phases" in features else 0), LINE),
        solar_kw=((rows, steps + 1, nodes if "sun" in features else 0), np.float64),
        batteries=((rows, GIVEN_KW + 1, slots), np.float64),
        battery_blocks=((rows, slots, BATTERY.size), np.float32),
        costs=((rows, OVERLOAD_COST + 1), np.float64),
        prices=((rows, evs, priced_steps if "batteries" in features else 0), np.float64),
        templates=((1, 0, 0), np.float32),
        starts=((0,), np.int64),
    )
    added["steps"]["max_kw"] = np.inf
    return Batch(**arrays, equipment=Equipment(**added))


def clear_rows(batch: Batch, rows: slice) -> None:
    """Make these rows as `allocate` made them, so that another scenario can be written in."""
    groups: list[Any] = [batch] if batch.equipment is None else [batch, batch.equipment]
    for arrays in groups:
        for array in arrays[: arrays._fields.index("templates")]:
            array[rows] = 0
    if batch.equipment is not None:
        batch.equipment.steps["max_kw"][rows] = np.inf


def _in_one_block(**forms: tuple[tuple[int, ...], Any]) -> dict[str, Any]:
    """Make zeroed arrays of these shapes and types, each starting on its own 64 bytes of one block.

    NumPy gives a large block huge pages, which speeds up steps.
    """
    sizes = [math.prod(shape) * np.dtype(kind).itemsize for shape, kind in forms.values()]
    starts = list(accumulate((64 * math.ceil(size / 64) for size in sizes), initial=0))
    block = np.zeros(starts[-1], np.uint8)
    return {name: np.ndarray(*forms[name], block, starts[i]) for i, name in enumerate(forms)}


def node_records(nodes: Sequence[Node], step_hours: float) -> Array:
    """Return the `NODE` records of a network, with its constants filled in."""
    table = np.zeros(len(nodes), NODE)
    table["parent"] = parents = parents_of(nodes)
    table[list(_START_HEAT)] = np.nan
    for record, node in zip(table, nodes, strict=True):
        record["max_kw"] = np.inf if node.max_kw is None else node.max_kw
        record["rated_kw"] = node.rated_kw or 0.0
        if isinstance(node.aging, ProxyAging):
            record["aging"], record["alpha"] = PROXY, node.aging.alpha
        elif isinstance(node.aging, ThermalAging):
            model = node.aging.model
            record["aging"], record["plain_paper"] = THERMAL, model.paper == "plain"
            record["per_unit"] = 1 / (record["rated_kw"] * model.power_factor)
            record["oil_decay"], record["winding_decay"], _ = np.exp(-step_hours / model.lag_hours)
            for name in (*_PRICES, *_MODEL):
                record[name] = getattr(node.aging if name in _PRICES else model, name)
    # A walk goes depth first. Putting each node right behind its parent keeps it so.
    following, lengths = [NOBODY] * len(nodes), [1] * len(nodes)
    for child in range(1, len(nodes)):
        following[child], following[parents[child]] = following[parents[child]], child
    for child in range(len(nodes) - 1, 0, -1):
        lengths[parents[child]] += lengths[child]
    table["next_in_walk"], table["walk_length"] = following, lengths
    return table


def line_records(nodes: Sequence[Node], phases: Phases) -> Array:
    """Return the `LINE` records of a network, from phases that have been fitted to it."""
    lines = np.zeros(len(nodes), LINE)
    lines["parent"], lines["source_pu"] = parents_of(nodes), phases.source_pu
    lines["least_drop"], lines["most_drop"] = phases.drop_range
    lines["most_kw"] = [np.inf if node.max_kw is None else node.max_kw / 3 for node in nodes]
    lines["drop_price"] = PRICE_PER_DROP * phases.voltage_price
    lines["overload_price"] = phases.overload_price
    lines["base_shares"], lines["solar_shares"] = phases.base_shares, phases.sun_by_phase
    lines["ev_weights"], lines["base_weights"] = drop_weights(nodes, phases)
    return lines


def write_site(
    batch: Batch, rows: slice, nodes: Array, step_hours: float, steps: int, fairness: float
) -> None:
    """Set what all episodes in these rows share. `nodes` comes from `node_records`."""
    sites = batch.sites[rows]
    sites["step_hours"], sites["steps"], sites["fairness"] = step_hours, steps, fairness
    sites["node_count"] = len(nodes)
    batch.nodes[rows, : len(nodes)] = nodes


def write_equipment(
    equipment: Equipment, rows: Array | slice, meter: Meter | None, lines: Array | None
) -> None:
    """Set the meter and the `line_records` of these rows. The meter need not have been fitted."""
    if lines is not None:
        equipment.sites["has_phases"][rows] = True
        equipment.lines[rows, : len(lines)] = lines
    if meter is not None:
        for name in ("peak_price_per_kw", "peak_from_kw"):
            equipment.sites[name][rows] = getattr(meter, name)
        equipment.sites["has_export_price"][rows] = meter.export_price_per_kwh is not None
        for name in ("export_price_per_kwh", "max_kw"):
            if (values := getattr(meter, name)) is not None:
                _fill(equipment.steps[name], rows, values)


def write_episode(episode: GridEpisode, batch: Batch, rows: Array | slice) -> None:
    """Copy an episode's series, EVs, heat and optional features into rows that hold its site."""
    steps, nodes, count = episode.steps, len(episode.nodes), len(episode.arrival)
    batch.sites["ev_count"][rows] = count
    batch.base_load_kw[rows, :steps, :nodes] = episode.node_load_kw.T
    for name in ("price_per_kwh", "ambient_c"):
        batch.steps[name][rows, :steps] = getattr(episode, name)
    for name in EV_INPUTS:
        batch.evs[name][rows, :count] = getattr(episode, name)
    write_heat(batch, rows, episode.start_heat)
    if (equipment := batch.equipment) is None:
        return
    for name in BATTERY_INPUTS:
        equipment.evs[name][rows, :count] = getattr(episode.batteries, name, 0.0)
    equipment.evs["phase"][rows, :count] = getattr(episode.phases, "ev_phase", 0)
    lines = line_records(episode.nodes, episode.phases) if episode.phases else None
    write_equipment(equipment, rows, episode.meter, lines)
    if episode.solar_kw is not None:
        equipment.solar_kw[rows, :steps, :nodes] = episode.solar_kw.T


def write_heat(batch: Batch, rows: Array | slice | int, heat: ThermalState | None) -> None:
    """Set the heat with which these rows start from now on. None is the steady state."""
    for column, name in _START_HEAT.items():
        _fill(batch.nodes[column], rows, np.asarray(getattr(heat, name, np.nan)))


def read_heat(batch: Batch, row: int) -> ThermalState | None:
    """Return the heat with which a row starts, as `write_heat` took it."""
    by_field = [batch.nodes[name][row, : batch.sites["node_count"][row]] for name in _START_HEAT]
    return None if np.isnan(by_field).all() else ThermalState(*by_field)


def _fill(table: Array, rows: Array | slice | int, values: Array) -> None:
    """Write a list at the start of each of these rows, or one number all along them."""
    table[rows, : len(values) if values.ndim else None] = values


def drivers_of(batch: Batch) -> Array:
    """As [row, EV], which records hold an EV with a driver: not storage, and not spare room."""
    used = np.arange(batch.evs.shape[1]) < batch.sites["ev_count"][:, None]
    return used if batch.equipment is None else used & (batch.equipment.evs["stationary"] == 0)


def batch_of(episode: GridEpisode) -> Batch:
    """Make a batch with this episode as its one row, for a solver."""
    sizes = episode.steps, len(episode.arrival), len(episode.nodes)
    batch = allocate(1, *sizes, heat_prices=True, features=episode.features)
    nodes = node_records(episode.nodes, episode.step_hours)
    write_site(batch, slice(None), nodes, episode.step_hours, episode.steps, episode.fairness)
    write_episode(episode, batch, slice(None))
    return batch
