"""One step of a batch of grid observations: the EVs that have a choice, and their constraints."""

import numpy as np

from baselines.learned import market
from baselines.learned.market import DROPS, LOAD, METER, PHASE_LOADS, Market
from evtx_gym.core import aging, state
from evtx_gym.core.charger import battery_of
from evtx_gym.core.state import columns, record_type
from evtx_gym.problem.observations.decoding import Records, decode
from evtx_gym.problem.observations.grid_layout import stated_shape
from evtx_gym.problem.voltage import PHASE_SHARES, PRICE_PER_DROP, weights_of
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import inner_kernel, kernel

# An EV, or a stationary battery. Without a battery model, the battery's fields change nothing.
EV = record_type(
    # `top_kw` is `max_kw`, or the taper's power if that is less. The taper's line is `taper_kw`
    # plus `taper_per_hour` times `left_kwh`.
    columns("f8", "max_kw min_kw discharge_kw top_kw taper_kw taper_per_hour phase_shares*3"),
    # What the driver states, and what the battery's state allows. It can still give `spare_kwh`.
    columns("f8", "energy_kwh left_kwh hours_connected stay_hours hours_left penalty_per_kwh"),
    columns("f8", "can_take_kw can_give_kw spare_kwh round_trip wear_per_kwh"),
    # The market's input, working values and result.
    columns("f8", "take_eagerness give_eagerness shift weight asked_kw drawn_kw"),
    columns("i8", "node"),
    columns("?", "is_storage"),
)

# Caps on the market's multipliers. One that is cheap to break is capped at its penalty, in units
# of v, times `_CAP_PER_PENALTY`.
_LIMIT_CAP, _METER_CAP, _CAP_PER_PENALTY = 64.0, 2.5, 50.0
_MARGIN = 0.998  # Of the bounds on phases, which the market meets only to its tolerance.
_SPARE_K = 0.05  # Under the hot-spot limit, for the observation's rounding.
_V_PER_STORAGE_V = 8.0  # A guess at the drivers' v, where nothing else tells it.


def checked_records(observations: Array) -> Records:
    """Decode observations as [row, value], if they are safe for code that checks no bounds."""
    if observations.ndim != 2 or (shape := stated_shape(observations)) is None:
        raise InputError(
            "The grid policy reads EVGrid-v0's observation as the env gives it, without "
            "normalising or stacking. Use that env, or make_sb3_env(..., grid=True)."
        )
    records = decode(observations, shape)
    parents, homes = records.nodes["parent"], records.slots["node"]
    is_tree = (parents[:, 1:] >= 0).all() and (parents < np.arange(shape.nodes)).all()
    is_whole = np.isfinite(observations).all() and (records.site["step_hours"] > 0).all()
    if not (is_tree and is_whole and homes.min() >= 0 and homes.max() < shape.nodes):
        raise InputError("These observations were changed after EVGrid-v0 gave them.")
    return records


class Step:
    """One step of a batch of sites. Its EVs are those that want energy or can give it.

    Attributes:
        records: The decoded observations.
        rows: Each EV's row in the batch, in rising order.
        slots: Each EV's slot.
        evs: Their `EV` records, with the fields as attributes.
        hours: Per row, the length of a step.
        value: Per row, the drivers' mean penalty per kWh, v. The policy counts money in this unit.
        heat_models: As [row, node], the records that the equations in `core.aging` take.
        market: The EVs and the constraints on them.
    """

    def __init__(self, observations: Array) -> None:
        self.records = records = checked_records(observations)
        self.hours = records.site["step_hours"].copy()
        batteries, phases = records.added("batteries"), records.added("slot_phases")
        has_choice = (records.slots["energy_left_kwh"] > 0) | (batteries["discharge_kw"] > 0)
        self.rows, self.slots = map(np.ascontiguousarray, has_choice.nonzero())
        evs = np.zeros(len(self.rows), EV)
        _read_evs(self.hours, records.slots, batteries, phases, self.rows, self.slots, evs)
        self.evs = evs.view(np.recarray)
        self.value = self._drivers_value(evs["penalty_per_kwh"], evs["is_storage"])
        self.heat_models = np.zeros(records.nodes.shape, state.NODE)

        lines = np.zeros(records.nodes.shape, market.LINE)
        lines["parent"] = np.floor(records.nodes["parent"])
        kinds = market.KINDS if "phases" in records.shape.features else PHASE_LOADS
        starts = np.searchsorted(self.rows, np.arange(len(lines) + 1))
        self.market = Market(evs, starts, lines, np.zeros((*lines.shape, kinds), market.CONSTRAINT))
        self._write_constraints()

    def sum_by_row(self, values: Array) -> Array:
        """Sum a value of each EV over the EVs of each row."""
        return np.bincount(self.rows, values, len(self.hours))

    def clear(self, eagerness: Array) -> Array:
        """Clear the market once, for eagerness as [EV, take or give]. Returns each EV's action."""
        evs = self.market.evs
        evs["take_eagerness"], evs["give_eagerness"] = eagerness.T
        market.clear(self.market)
        range_kw = evs["max_kw"] + evs["discharge_kw"]
        return 2 * (evs["asked_kw"] + evs["discharge_kw"]) / range_kw - 1

    def _drivers_value(self, penalty_per_kwh: Array, is_storage: Array) -> Array:
        """The mean v of the drivers who are here, or else the usual one, or else a guess."""
        drivers = self.sum_by_row(~is_storage)
        value = self.sum_by_row(penalty_per_kwh * ~is_storage) / np.maximum(drivers, 1)
        if is_storage.any():
            guess = self.sum_by_row(penalty_per_kwh) / np.maximum(self.sum_by_row(is_storage), 1)
            usual = self.records.added("drivers")["usual_penalty_per_kwh"][:, 0]
            value = np.select([drivers > 0, usual > 0], [value, usual], _V_PER_STORAGE_V * guess)
        return np.maximum(value, 1e-9)

    def _write_constraints(self) -> None:
        """Bound the EVs' power by each node's limits, and by any meter and phases."""
        records, constraints = self.records, self.market.constraints
        constraints["min_kw"], constraints["max_kw"] = -np.inf, np.inf
        if "meter" in records.shape.features:
            self._write_meter(constraints[:, 0, METER])
            self._cap_multipliers(constraints[:, :1, METER, None], _METER_CAP)
        if "phases" in records.shape.features:
            self._write_phases(constraints[..., PHASE_LOADS:])
            self._cap_multipliers(constraints[..., PHASE_LOADS:], _LIMIT_CAP)
        loads = constraints[..., LOAD]
        loads["min_kw"] = -np.maximum(records.nodes["max_kw"] + records.nodes["base_load_kw"], 0)
        _read_nodes(records.site, records.nodes, self.heat_models, constraints)
        loads["min_multiplier"], loads["max_multiplier"] = -_LIMIT_CAP, _LIMIT_CAP

    def _cap_multipliers(self, constraints: Array, cap: float) -> None:
        """Cap the multipliers of constraints as [row, node, kind] by their penalties."""
        scale = _CAP_PER_PENALTY / self.value[:, None, None]
        constraints["min_multiplier"] = -np.minimum(constraints["penalty_below"] * scale, cap)
        constraints["max_multiplier"] = np.minimum(constraints["penalty_above"] * scale, cap)

    def _write_meter(self, constraints: Array) -> None:
        """Below its bounds the site exports at a lower price, and above them it sets a new peak."""
        records, meter = self.records, self.records.added("meter")[:, 0]
        export_price = records.added("exports")["export_price_per_kwh"][:, 0]
        constraints["min_kw"] = -records.nodes["base_load_kw"][:, 0]
        constraints["max_kw"] = meter["peak_kw"] - records.nodes["base_load_kw"][:, 0]
        constraints["penalty_below"] = np.maximum(records.prices[:, 0] - export_price, 0)
        constraints["penalty_above"] = meter["peak_price_per_kw"] / self.hours

    def _write_phases(self, constraints: Array) -> None:
        """Write the lines, and then the three phase loads and three drops of each node."""
        site, cables = self.records.added("phases"), self.records.added("lines")
        lines, base_kw = self.market.lines, cables["base_load_kw"]
        # A site of the batch that has no phases shows zeros.
        supply = np.maximum(site["nominal_v"], 1), np.maximum(site["power_factor"], 0.1)
        ev_weights, base_weights = weights_of(cables["impedance_ohm"], *supply)
        base_drop = market.path_sums(lines, (base_weights @ base_kw[..., None])[..., 0])
        drop_per_kw = market.path_sums(lines, np.abs(ev_weights).max(axis=(2, 3))[..., None])
        lines["drop_weights"], lines["kw_per_drop"] = ev_weights, 1 / (drop_per_kw[..., 0] + 1e-12)

        def room_kw(phase_limit_kw: Array, voltage_pu: Array) -> Array:
            drop = (voltage_pu * (site["source_pu"] - voltage_pu))[..., None]
            drop_kw = (drop - base_drop) / (drop_per_kw + 1e-12)
            return _MARGIN * np.dstack([phase_limit_kw - base_kw, drop_kw])

        third_kw = self.records.nodes["max_kw"][..., None] / 3
        constraints["min_kw"] = np.minimum(room_kw(-third_kw, site["max_pu"]), 0)
        constraints["max_kw"] = np.maximum(room_kw(third_kw, site["min_pu"]), 0)
        penalties, drops = constraints["penalty_above"], DROPS - PHASE_LOADS
        penalties[..., :drops] = site["overload_price"][..., None]
        penalties[..., drops:] = PRICE_PER_DROP * site["voltage_price"][..., None] * drop_per_kw
        constraints["penalty_below"] = penalties


@kernel(allocates=False)
def _read_evs(
    hours: Array, slots: Array, cells: Array, phases: Array, rows: Array, places: Array, evs: Array
) -> None:
    """Fill the `EV` record of the slot at each of these rows and places. `cells` are batteries."""
    for index, ev in enumerate(evs):
        row, place = rows[index], places[index]
        slot, cell = slots[row, place], cells[row, place]
        ev.node, ev.penalty_per_kwh = int(slot.node), slot.penalty_per_kwh
        ev.max_kw, ev.min_kw = max(slot.max_kw, 1e-9), slot.min_kw
        ev.energy_kwh, ev.left_kwh = max(slot.energy_kwh, 1e-6), slot.energy_left_kwh
        ev.hours_connected, ev.hours_left = slot.hours_connected, max(slot.hours_left, hours[row])
        ev.stay_hours, ev.is_storage = slot.hours_connected + slot.hours_left, cell.stationary > 0
        battery = battery_of(cell, ev.energy_kwh, ev.max_kw)
        ev.discharge_kw, ev.round_trip = battery.discharge_kw, battery.round_trip
        ev.taper_kw, ev.taper_per_hour = battery.taper_kw, battery.taper_per_hour
        ev.top_kw = min(max(ev.taper_kw + ev.taper_per_hour * ev.left_kwh, 1e-9), ev.max_kw)
        spare_kwh = max(battery.deepest_kwh - ev.left_kwh, 0.0) * ev.round_trip
        ev.spare_kwh, ev.wear_per_kwh = spare_kwh * (ev.discharge_kw > 0), battery.wear_per_kwh
        ev.can_take_kw = min(ev.top_kw, ev.left_kwh / hours[row])
        ev.can_give_kw = min(ev.discharge_kw, ev.spare_kwh / hours[row])
        for p in range(3):
            ev.phase_shares[p] = PHASE_SHARES[min(max(int(phases[row, place].phase), 0), 3), p]


@kernel(allocates=False)
def _read_nodes(sites: Array, nodes: Array, models: Array, constraints: Array) -> None:
    """Fill each node's heat model, and the most that its EVs may draw in its constraint on load.

    That is the headroom, less what they must give so that the node does not overheat now.
    """
    for row, site in enumerate(sites):
        for index, node in enumerate(nodes[row]):
            model, load_kw = models[row, index], node.base_load_kw
            _write_heat_model(node, site.step_hours, model)
            if node.thermal and node.overheat_price and not node.headroom_kw:
                for _ in range(4):  # Newton's method, down from the base load.
                    hot_spot_c, slope = aging.hot_spot_after(model, load_kw, site.ambient_c)
                    if slope > 0.0:
                        excess_k = max(hot_spot_c + _SPARE_K - model.max_hot_spot_c, 0.0)
                        load_kw = max(load_kw - excess_k / slope, 0.0)
            constraints[row, index, LOAD].max_kw = node.headroom_kw - (model.base_kw - load_kw)


@inner_kernel(inline="never")
def _write_heat_model(node: Record, step_hours: float, model: Record) -> None:
    """Turn an observed node into the simulator's record of it.

    The price of overheating stays 0, since the headroom stands for it. The headroom leaves out a
    meter's limit where the node has no limit of its own; the equipment's features show that.
    """
    model.base_kw, model.max_kw, model.rated_kw = node.base_load_kw, node.max_kw, node.rated_kw
    model.headroom_kw = node.headroom_kw if node.thermal or node.has_max_kw else np.inf
    model.aging, model.alpha = state.PROXY if node.alpha else state.NO_AGING, node.alpha
    if node.thermal:
        model.aging, model.plain_paper = state.THERMAL, node.plain_paper > 0.5
        model.rated_kw *= node.power_factor
        model.per_unit, model.loss_ratio = 1.0 / model.rated_kw, node.loss_ratio
        model.top_oil_c, model.winding_k = node.top_oil_c, node.hot_spot_c - node.top_oil_c
        model.oil_decay = np.exp(-step_hours / node.oil_lag_hours)
        model.winding_decay = np.exp(-step_hours / node.winding_lag_hours)
        model.top_oil_rise_k, model.hot_spot_rise_k = node.top_oil_rise_k, node.hot_spot_rise_k
        model.oil_exponent, model.winding_exponent = node.oil_exponent, node.winding_exponent
        model.life_price, model.max_hot_spot_c = node.life_price, node.max_hot_spot_c
