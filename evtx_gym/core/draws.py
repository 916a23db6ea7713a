"""Random episodes from a counter-based generator.

A draw is a hash of (seed, stream, counter), and only exactly rounded arithmetic follows. So a seed
gives the same episode on any machine and under any NumPy version. A *stream* is one kind of draw,
such as arrival times. The `draw_` kernels write the episode of `seeds[i]` into row `rows[i]` of a
batch's arrays, and take their settings as arrays of one record.
"""

import numpy as np

from evtx_gym.core.state import columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel
from evtx_gym.support.limits import MAX_KWH, MAX_STATED_STEP

# Streams. Seeded episodes depend on these numbers.
ARRIVAL, STAY, ENERGY, CRITICAL, NOISE, DAY, SESSION, CARRIED = range(8)
STATED_STAY, STATED_ENERGY, AMBIENT = range(8, 11)
CAPACITY, PHASE, CLEARNESS, CLOUDS, HOME, HOME_PHASE = range(11, 17)
STREAMS_PER_NODE = 64  # Node n draws from the streams above, plus n times this.

UNSTATED = -1  # As a stated departure or energy: it is still to be drawn.
MOST_SHOCK = 3.4642  # No draw of `_near_normal` is larger.

# How one node's synthetic EVs are drawn. Each pair is the least and the most of a uniform draw.
EV_RECIPE = record_type(
    columns("i8", "per_day", "critical_per_day", "days"),
    columns("f8", "steps_per_day"),
    columns(("i8", 2), "arrival", "stay_steps"),
    columns(("f8", 2), "energy_kwh"),
    columns("f8", "max_kw", "penalty", "critical_penalty"),
)

# What all EVs at one node share.
DRIVERS = record_type(
    columns("i8", "node"),
    columns("f8", "stay_error", "energy_error", "min_kw"),
    columns("?", "per_kwh"),  # Whether the scenario's penalty is per kWh, and not per charge.
)

# The batteries and phases of one source's EVs. A capacity of 0 stands for no battery.
EQUIPMENT_RECIPE = record_type(
    columns("i8", "node", "phase"),  # The phase is as in `Phases.ev_phase`, or ANY_PHASE.
    columns(("f8", 2), "capacity_kwh"),
    columns("f8", "target_soc", "reserve_soc", "taper_soc", "efficiency"),
    columns("f8", "discharge_kw", "wear_per_kwh"),
)
ANY_PHASE = -1  # Each EV draws one of the three.

_LEAST_CLEARNESS, _CLOUD_NOISE, _CLOUD_CORRELATION = 0.2, 0.3, 0.9
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SIXTEEN_BITS = np.uint64(0xFFFF)
_SUM_MEAN = 2.0 * 65535
_SUM_DEVIATION = float(np.sqrt((65536**2 - 1) / 3))


@inner_kernel
def _mix(value: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inner_kernel
def _bits(seed: int, stream: int, counter: int) -> np.uint64:
    """The 64 random bits of one draw."""
    key = _mix(_mix(np.uint64(seed) + _GOLDEN) + np.uint64(stream + 1) * _GOLDEN)
    return _mix(key + np.uint64(counter + 1) * _GOLDEN)


@inner_kernel
def _uniform(seed: int, stream: int, counter: int) -> float:
    """A draw on [0, 1)."""
    return np.int64(_bits(seed, stream, counter) >> np.uint64(11)) / 2.0**53


@inner_kernel
def _integer(bounds: Array, uniform: float) -> int:
    """Turn a uniform draw into a whole number between two bounds, both included."""
    return bounds[0] + int(uniform * (bounds[1] - bounds[0] + 1))


@inner_kernel
def _near_normal(seed: int, stream: int, counter: int) -> float:
    """A draw of mean 0 and variance 1, as the sum of four uniforms (Irwin–Hall).

    A true normal would need the C library's logarithm, whose last bit varies between machines.
    """
    bits = _bits(seed, stream, counter)
    total = np.int64(0)
    for shift in range(0, 64, 16):
        total += np.int64((bits >> np.uint64(shift)) & _SIXTEEN_BITS)
    return (total - _SUM_MEAN) / _SUM_DEVIATION


@kernel(allocates=False)
def _fill_uniform(seed: int, stream: int, out: Array) -> None:
    for counter in range(len(out)):
        out[counter] = _uniform(seed, stream, counter)


def uniforms(seed: int, stream: int, count: int) -> Array:
    """The first `count` draws of a stream, on [0, 1)."""
    out = np.empty(count)
    _fill_uniform(np.uint64(seed), stream, out)  # type: ignore[arg-type]
    return out


@kernel(allocates=False)
def draw_evs(
    recipes: Array, drivers: Array, sites: Array, evs: Array, rows: Array, seeds: Array
) -> None:
    """Add each seed's EVs to its row. More EVs a day leave the first ones as they were."""
    recipe, streams = recipes[0], drivers[0].node * STREAMS_PER_NODE
    low_kwh, high_kwh = recipe.energy_kwh[0], recipe.energy_kwh[1]
    for position, row in enumerate(rows):
        seed, site = seeds[position], sites[row]
        for day in range(recipe.days):
            critical_left = recipe.critical_per_day
            for number in range(recipe.per_day):
                ev = evs[row, site.ev_count]
                site.ev_count += 1
                counter = (day << 32) + number
                ev.arrival = _integer(recipe.arrival, _uniform(seed, streams + ARRIVAL, counter))
                ev.arrival += int(day * recipe.steps_per_day + 0.5)
                stay = _integer(recipe.stay_steps, _uniform(seed, streams + STAY, counter))
                ev.departure = ev.arrival + stay
                share = _uniform(seed, streams + ENERGY, counter)
                ev.energy_kwh = low_kwh + (high_kwh - low_kwh) * share
                ev.max_kw = recipe.max_kw
                # Selection sampling picks exactly `critical_per_day` of the day's EVs.
                picked = _uniform(seed, streams + CRITICAL, counter) * (recipe.per_day - number)
                ev.critical = picked < critical_left
                critical_left -= ev.critical
                penalty = recipe.critical_penalty if ev.critical else recipe.penalty
                ev.penalty_per_kwh = penalty if drivers[0].per_kwh else penalty / ev.energy_kwh
                ev.stated_departure, ev.stated_energy_kwh = UNSTATED, UNSTATED
                _give_driver(drivers[0], ev, seed, counter)


@kernel(allocates=False)
def give_drivers(drivers: Array, evs: Array, seed: int) -> None:
    """Complete recorded EVs: their node, their minimum power, and any missing statement."""
    for counter in range(len(evs)):
        _give_driver(drivers[0], evs[counter], seed, counter)


@inner_kernel
def _give_driver(drivers: Record, ev: Record, seed: int, counter: int) -> None:
    """Set an EV's node and floor, and draw what its driver states where that is `UNSTATED`."""
    streams = drivers.node * STREAMS_PER_NODE
    ev.node, ev.min_kw = drivers.node, min(drivers.min_kw, ev.max_kw)
    # exp() may differ in its last bit between machines; rounding removes that.
    if ev.stated_departure == UNSTATED:
        ev.stated_departure = ev.departure
        if drivers.stay_error > 0.0:
            factor = np.exp(drivers.stay_error * _near_normal(seed, streams + STATED_STAY, counter))
            stay = max(np.rint((ev.departure - ev.arrival + 1) * factor), 1.0)
            ev.stated_departure = int(min(ev.arrival + stay - 1.0, MAX_STATED_STEP))
    if ev.stated_energy_kwh == UNSTATED:
        ev.stated_energy_kwh = ev.energy_kwh
        if drivers.energy_error > 0.0:
            shock = abs(_near_normal(seed, streams + STATED_ENERGY, counter))
            factor = np.exp(drivers.energy_error * shock)
            ev.stated_energy_kwh = min(np.ceil(ev.energy_kwh * factor * 100.0) / 100.0, MAX_KWH)
            ev.stated_energy_kwh = max(ev.stated_energy_kwh, ev.energy_kwh)
    if not drivers.per_kwh:
        # Spread a whole charge's penalty over the stated energy, or it would reveal the true one.
        ev.penalty_per_kwh *= ev.energy_kwh / ev.stated_energy_kwh


@kernel(allocates=False)
def draw_equipment(
    recipes: Array, sites: Array, evs: Array, out: Array, first: Array, rows: Array, seeds: Array
) -> None:
    """Give each row's newest EVs a phase, and a battery that can hold their charge.

    Args:
        out: The batch's `EV_EQUIPMENT` records.
        first: For each of `rows`, the index of the first EV that this recipe is for.
    """
    recipe, streams = recipes[0], recipes[0].node * STREAMS_PER_NODE
    low_kwh, high_kwh = recipe.capacity_kwh[0], recipe.capacity_kwh[1]
    for position, row in enumerate(rows):
        seed = seeds[position]
        for counter in range(sites[row].ev_count - first[position]):
            ev, given = evs[row, first[position] + counter], out[row, first[position] + counter]
            given.phase, given.capacity_kwh, given.stationary = recipe.phase, 0.0, 0.0
            if recipe.phase == ANY_PHASE:
                given.phase = 1 + int(3.0 * _uniform(seed, streams + PHASE, counter))
            if high_kwh > 0.0:
                share = _uniform(seed, streams + CAPACITY, counter)
                needed_kwh = ev.energy_kwh * recipe.efficiency / recipe.target_soc
                given.capacity_kwh = max(low_kwh + (high_kwh - low_kwh) * share, needed_kwh)
            given.target_soc, given.reserve_soc = recipe.target_soc, recipe.reserve_soc
            given.taper_soc, given.efficiency = recipe.taper_soc, recipe.efficiency
            given.discharge_kw, given.wear_per_kwh = recipe.discharge_kw, recipe.wear_per_kwh


@kernel(allocates=False)
def value_storage(sites: Array, steps: Array, evs: Array, count: int, rows: Array) -> None:
    """Make a kWh in each row's first `count` EVs worth its mean price, or 0 if that is negative."""
    for row in rows:
        total = 0.0
        for step in range(sites[row].steps):
            total += steps[row, step].price_per_kwh
        for ev in evs[row, :count]:
            ev.penalty_per_kwh = max(total / sites[row].steps, 0.0)


@kernel(allocates=False)
def draw_sun(clear_kw: Array, day: Array, node: int, out: Array, rows: Array, seeds: Array) -> None:
    """Write each seed's sun at a node into its row. All nodes get the same weather.

    The clear sky's power is scaled by each day's clearness, and by clouds from an AR(1) process.

    Args:
        day: For each step, the number of its calendar day.
    """
    innovation = np.sqrt(1.0 - _CLOUD_CORRELATION * _CLOUD_CORRELATION)
    for position, row in enumerate(rows):
        seed, level = seeds[position], 0.0
        for step in range(len(clear_kw)):
            shock, share = _near_normal(seed, CLOUDS, step), _uniform(seed, CLEARNESS, day[step])
            level = shock if step == 0 else _CLOUD_CORRELATION * level + innovation * shock
            clearness = _LEAST_CLEARNESS + (1.0 - _LEAST_CLEARNESS) * share
            through = clearness * (1.0 + _CLOUD_NOISE * level)
            out[row, step, node] = clear_kw[step] * min(max(through, 0.0), 1.0)


@kernel(allocates=False)
def draw_base_load(
    mean_kw: Array, noise: float, rho: float, node: int, out: Array, rows: Array, seeds: Array
) -> None:
    """Write each seed's base load at a node into its row, as mean · (1 + noise · x).

    x is an AR(1) process of variance 1, whose correlation from one step to the next is `rho`.
    """
    innovation = np.sqrt(1.0 - rho * rho)
    for position, row in enumerate(rows):
        level = 0.0
        for step in range(len(mean_kw)):
            shock = _near_normal(seeds[position], node * STREAMS_PER_NODE + NOISE, step)
            level = shock if step == 0 else rho * level + innovation * shock
            out[row, step, node] = mean_kw[step] * (1.0 + noise * level)


@kernel(allocates=False)
def draw_ambient(
    low_c: float, high_c: float, sites: Array, steps: Array, rows: Array, seeds: Array
) -> None:
    """Write each seed's air temperature into its row: one draw for every 24 hours."""
    for position, row in enumerate(rows):
        site, today, air_c = sites[row], -1, 0.0
        for step in range(site.steps):
            day = int((step + 0.5) * site.step_hours / 24.0)
            if day != today:
                air_c = low_c + (high_c - low_c) * _uniform(seeds[position], AMBIENT, day)
                today = day
            steps[row, step].ambient_c = air_c
