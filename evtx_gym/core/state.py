"""The records that hold a batch of running episodes, one row for each."""

import math
from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.equipment import records
from evtx_gym.core.equipment.records import Equipment
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import Node, ProxyAging, ThermalAging, parents_of
from evtx_gym.problem.thermal import ThermalState
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import pasted_kernel

NOBODY = -1
NO_AGING, PROXY, THERMAL = range(3)

_HEAT_FIELDS = ("top_oil_c", "winding_k", "oil_flow_k")

# In each record, the fields that every step of the paper's problem reads come first.
SITE = np.dtype(
    [
        ("step_hours", "f8"),
        ("fairness", "f8"),
        ("ev_count", "i4"),
        ("node_count", "i4"),
        ("steps", "i4"),
        ("step", "i4"),
        ("next_ev", "i4"),  # Head of the list of EVs that are still to come, in that order.
        ("next_arrival", "i4"),  # Its step, which saves looking at it.
        ("scenario", "i4"),  # Which of the batch's `outlooks` is this row's.
        ("pays_regret", "?"),
        ("ignores_limit", "?"),
        ("has_floors", "?"),
        ("has_history", "?"),  # Without training days, the present load stands for the usual one.
    ],
    align=True,
)

# Loads and counts are of everything at or below the node.
NODE = np.dtype(
    [
        ("max_kw", "f8"),
        ("rated_kw", "f8"),
        ("alpha", "f8"),
        ("base_kw", "f8"),
        ("headroom_kw", "f8"),
        ("floors_kw", "f8"),  # The EVs' floors, which can only be paused.
        ("above_kw", "f8"),  # Their requests above the floors, which can be scaled.
        ("granted", "f8"),  # The factor that this node and, in the end, those above it apply.
        ("parent", "i4"),
        ("aging", "i4"),
        ("arrivals", "i4"),
        ("first_slot", "i4"),
        ("end_slot", "i4"),  # Every slot of this node from this one on is empty.
        ("free_slot", "i4"),  # No slot of this node before this one is free.
        ("next_in_walk", "i4"),  # From a node, `walk_length` of these visit all at or below it.
        ("walk_length", "i4"),
        ("top_oil_c", "f8"),
        ("winding_k", "f8"),  # The hot spot's rise over top oil.
        ("hottest_kw", "f8"),  # The last load that reached max_hot_spot_c, as a first guess.
        ("full_oil_k", "f8"),  # The rises that max_kw would settle at.
        ("full_winding_k", "f8"),
        ("per_unit", "f8"),  # Per kW.
        ("oil_decay", "f8"),  # What one step leaves of the distance to the target.
        ("winding_decay", "f8"),
        ("top_oil_rise_k", "f8"),
        ("hot_spot_rise_k", "f8"),
        ("loss_ratio", "f8"),
        ("oil_exponent", "f8"),
        ("winding_exponent", "f8"),
        ("life_price", "f8"),
        ("max_hot_spot_c", "f8"),
        ("overheat_price", "f8"),
        ("plain_paper", "?"),
        # The episode's `ThermalState`, where NaN stands for the steady state.
        *((f"start_{name}", "f8") for name in _HEAT_FIELDS),
    ],
    align=True,
)

# A row has one more of these than it has steps, for the final observation.
STEP = np.dtype(
    [
        ("price_per_kwh", "f8"),
        ("ambient_c", "f8"),
        ("optimal_loss", "f8"),  # The regret reward's term along the optimal schedule.
    ],
    align=True,
)

EV = np.dtype(
    [
        ("energy_kwh", "f8"),
        ("max_kw", "f8"),
        ("penalty_per_kwh", "f8"),
        ("left_kwh", "f8"),  # Before it arrives and after it leaves. In between, its slot has it.
        ("arrival", "i4"),
        ("departure", "i4"),
        ("next_arriving", "i4"),
        ("node", "i4"),
        ("slot", "i4"),
        ("stated_departure", "i4"),
        ("min_kw", "f8"),
        ("stated_energy_kwh", "f8"),
        ("price", "f8"),  # μ_j of the regret reward.
        ("critical", "?"),
    ],
    align=True,
)

# What every step reads of the connected EVs lies side by side, so that the loops over slots are
# vectorised. All are 0 in an empty slot, except POWER_KW: what the slot drew in the last step.
# SENIORITY is higher for an earlier arrival, and then for a lower index.
MAX_KW, LEFT_KWH, POWER_KW, ENERGY_KWH, PENALTY, MIN_KW, SENIORITY, STATED_LEFT_KWH = range(8)
# These are whole steps, or are only shown. An end is the step after the last one.
END, STATED_END, ARRIVAL, STATED_KWH, PENALTY_PER_KWH = range(5)

# The fields of `EV` that an episode gives. The rest is state.
EV_INPUTS = (
    *("arrival", "departure", "energy_kwh", "max_kw", "critical"),
    *("node", "penalty_per_kwh", "min_kw", "stated_departure", "stated_energy_kwh"),
)


class Batch(NamedTuple):
    """Every array's first axis is the row, up to `outlooks`. Rows may use fewer than they hold.

    The last two are None where they are not used. numba compiles no branch that asks for an
    argument that is None, so a problem waits only for its own code.
    """

    sites: Array
    nodes: Array
    steps: Array
    base_load_kw: Array  # [row, step, node]: each node's own.
    evs: Array
    slots: Array  # [row, slot]: the index of its EV.
    chargers: Array  # [row, MAX_KW to STATED_LEFT_KWH, slot].
    labels: Array  # [row, END to PENALTY_PER_KWH, slot].
    prices: Array  # [row, step]: as the grid observation shows them.
    heat_prices: Array  # [row, step, node, lag]: the regret reward's ψ, as that step starts.
    outlooks: Array  # [scenario, step, value]: the part of the observation that all days share.
    action: Array  # Scratch, by slot.
    queue: Array  # Scratch, with two values for each slot.
    by_step: Array  # Scratch, with two values for each step.
    on_grid: bool | None = True  # None for the paper's problem, with its own observation.
    equipment: Equipment | None = None


class Row(NamedTuple):
    """One row of a `Batch`. Where `on_grid` is a constant False, what needs it compiles away."""

    on_grid: bool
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
    outlook: Array
    action: Array
    queue: Array


@pasted_kernel
def row_of(batch: Batch, row: int) -> Row:
    """The views of one row."""
    site, on_grid = batch.sites[row], batch.on_grid is not None
    return Row(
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
        batch.outlooks[site.scenario],
        batch.action,
        batch.queue,
    )


def allocate(
    rows: int,
    steps: int,
    evs: int,
    nodes: int = 1,
    slots: int = 0,
    heat_prices: bool = False,
    features: Collection[str] = (),
) -> Batch:
    """A zeroed batch, without `prices` and `outlooks`. `heat_prices` makes room for regret."""
    sizes = rows, steps, evs, nodes, slots
    batch = Batch(
        *_side_by_side(
            ((rows,), SITE),
            ((rows, nodes), NODE),
            ((rows, steps + 1), STEP),
            ((rows, steps + 1, nodes), np.float64),
            ((rows, evs), EV),
            ((rows, slots), np.int32),
            ((rows, STATED_LEFT_KWH + 1, slots), np.float64),
            ((rows, PENALTY_PER_KWH + 1, slots), np.float32),
            ((rows, 0), np.float32),
            ((rows, steps + 1 if heat_prices else 0, nodes, 2), np.float64),
            ((1, 0, 0), np.float32),
            ((slots,), np.float64),
            ((2, slots), np.float64),
            ((steps, 2), np.int32),
        )
    )
    if not features:
        return batch
    return batch._replace(equipment=records.allocate(features, *sizes, heat_prices))


def _side_by_side(*forms: tuple[tuple[int, ...], Any]) -> list[Any]:
    """Zeroed arrays in one block. NumPy gives a large block huge pages, which speeds up steps."""
    sizes = [-(-math.prod(shape) * np.dtype(kind).itemsize // 64) * 64 for shape, kind in forms]
    block = np.zeros(sum(sizes), np.uint8)
    starts = accumulate(sizes, initial=0)
    return [np.ndarray(*form, block, start) for form, start in zip(forms, starts, strict=False)]


def node_records(nodes: Sequence[Node], step_hours: float) -> Array:
    """The constants of a network."""
    table = np.zeros(len(nodes), NODE)
    table["parent"] = parents = parents_of(nodes)
    for name in _HEAT_FIELDS:
        table[f"start_{name}"] = np.nan
    for record, node in zip(table, nodes, strict=True):
        record["max_kw"] = np.inf if node.max_kw is None else node.max_kw
        record["rated_kw"] = node.rated_kw or 0.0
        if isinstance(node.aging, ProxyAging):
            record["aging"], record["alpha"] = PROXY, node.aging.alpha
        elif isinstance(node.aging, ThermalAging):
            _write_thermal(record, node.aging, step_hours)
    # A walk goes depth first. Putting each node right behind its parent keeps it so.
    following, lengths = [NOBODY] * len(nodes), [1] * len(nodes)
    for child in range(1, len(nodes)):
        following[child], following[parents[child]] = following[parents[child]], child
    for child in range(len(nodes) - 1, 0, -1):
        lengths[parents[child]] += lengths[child]
    table["next_in_walk"], table["walk_length"] = following, lengths
    return table


def _write_thermal(record: Record, aging: ThermalAging, step_hours: float) -> None:
    model = aging.model
    record["aging"], record["plain_paper"] = THERMAL, model.paper == "plain"
    record["per_unit"] = 1 / (record["rated_kw"] * model.power_factor)
    record["oil_decay"] = np.exp(-step_hours * 60 / (model.k11 * model.oil_minutes))
    record["winding_decay"] = np.exp(-step_hours * 60 / (model.k22 * model.winding_minutes))
    for name in ("life_price", "max_hot_spot_c", "overheat_price"):
        record[name] = getattr(aging, name)
    for name in ("top_oil_rise_k", "hot_spot_rise_k", "loss_ratio"):
        record[name] = getattr(model, name)
    record["oil_exponent"], record["winding_exponent"] = model.oil_exponent, model.winding_exponent


def write_site(
    batch: Batch, rows: slice, nodes: Array, step_hours: float, steps: int, fairness: float
) -> None:
    """Set what all episodes in these rows share. `nodes` comes from `node_records`."""
    sites = batch.sites[rows]
    sites["step_hours"], sites["steps"], sites["fairness"] = step_hours, steps, fairness
    sites["node_count"] = len(nodes)
    batch.nodes[rows, : len(nodes)] = nodes


def write_episode(episode: GridEpisode, batch: Batch, rows: Array | slice) -> None:
    """Copy an episode's series and EVs into rows."""
    count = len(episode.arrival)
    batch.sites["ev_count"][rows] = count
    batch.base_load_kw[rows, : episode.steps, : len(episode.nodes)] = episode.node_load_kw.T
    for name in ("price_per_kwh", "ambient_c"):
        batch.steps[name][rows, : episode.steps] = getattr(episode, name)
    for name in EV_INPUTS:
        batch.evs[name][rows, :count] = getattr(episode, name)
    write_heat(batch, rows, episode.start_heat)
    if batch.equipment is not None:
        records.write_episode(episode, batch.equipment, rows)


def write_heat(batch: Batch, rows: Array | slice | int, heat: ThermalState | None) -> None:
    """Set the heat with which these rows start from now on. None is the steady state."""
    for name in _HEAT_FIELDS:
        values = np.array(np.nan) if heat is None else getattr(heat, name)
        batch.nodes[f"start_{name}"][rows, : len(values) if values.ndim else None] = values


def read_heat(batch: Batch, row: int) -> ThermalState | None:
    """The heat with which a row starts, as `write_heat` took it."""
    nodes = batch.nodes[row, : batch.sites["node_count"][row]]
    columns = [nodes[f"start_{name}"] for name in _HEAT_FIELDS]
    return None if np.isnan(columns).all() else ThermalState(*columns)


def drivers_of(batch: Batch) -> Array:
    """As [row, EV], which records hold an EV with a driver: not storage, and not spare room."""
    used = np.arange(batch.evs.shape[1]) < batch.sites["ev_count"][:, None]
    return used if batch.equipment is None else used & (batch.equipment.evs["stationary"] == 0)


def batch_of(episode: GridEpisode) -> Batch:
    """A batch with this episode as its one row, for a solver."""
    sizes = episode.steps, len(episode.arrival), len(episode.nodes)
    batch = allocate(1, *sizes, heat_prices=True, features=episode.features)
    nodes = node_records(episode.nodes, episode.step_hours)
    write_site(batch, slice(None), nodes, episode.step_hours, episode.steps, episode.fairness)
    write_episode(episode, batch, slice(None))
    return batch
