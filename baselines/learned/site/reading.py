"""From a batch of observations to the EVs that have a choice, and the gauges of their step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from baselines.learned.grid.features import Features, checked, describe
from baselines.learned.grid.node_features import overloads_kw
from baselines.learned.site import clearing
from baselines.learned.site import gauges as g
from baselines.learned.site.gauges import HIGH, LOW, Gauges, Plugs
from evtx_gym.problem.observations import grid_layout
from evtx_gym.problem.observations.grid_layout import NODE, SITE, SLOT
from evtx_gym.problem.voltage import PHASE_SHARES, PRICE_PER_DROP, weights_of
from evtx_gym.support.arrays import Array

METER_REACH = 2.5
_LIMIT_REACH = 64.0
_REACH_PER_V = 50.0  # A limit that is cheap to pass shifts no further than this times its price.
_MARGIN = 0.998  # Of a priced room, which the market meets only to its tolerance.
_V_PER_STORAGE_V = 8.0  # A guess at the drivers' v, where nothing else tells it.


@dataclass(frozen=True)
class Chargers:
    """Per EV, in physical units. Without a battery, the battery's values change nothing."""

    max_kw: Array
    min_kw: Array
    top_kw: Array  # `max_kw`, or the taper's power if that is less.
    taper_kw: Array  # The taper's line is this, plus `taper_per_hour` times `left_kwh`.
    taper_per_hour: Array
    discharge_kw: Array
    energy_kwh: Array
    left_kwh: Array
    spare_kwh: Array  # What it can still give.
    hours_left: Array
    penalty_per_kwh: Array
    round_trip: Array
    wear_per_kwh: Array
    is_storage: Array


class Step:
    """One step of a batch of sites. Its EVs are those that want energy or can give it."""

    def __init__(self, observations: Array) -> None:
        self._seen, self._shape = checked(observations)
        self.features_present, self.slot_count = self._shape.features, self._shape.slots
        self.sites, self.nodes, self._slots, self.prices = self._shape.split(self._seen)
        self._added = self._shape.added(self._seen)
        self.hours = SITE.read(self.sites, "step_hours").astype(float)
        steps_left = np.rint(SITE.read(self.sites, "hours_to_end") / self.hours)
        self.steps_left = np.maximum(steps_left, 1).astype(int)
        wants = SLOT.read(self._slots, "energy_left_kwh") > 0
        acts = wants | (self.added("batteries", "discharge_kw") > 0)
        self.rows, self.slots = map(np.ascontiguousarray, acts.nonzero())

    def added(self, block: str, name: str) -> Array:
        """A value of an optional block, as [row, count, ...]. It is 0 where the block is absent."""
        kind = grid_layout.ADDED[block]
        if block in self._added:
            return kind.block.read(self._added[block], name).astype(float)
        count = max(getattr(self._shape, kind.counted_by or "", 1), 1)
        return kind.block.read(np.zeros((1, 1, kind.block.size)), name) + np.zeros(
            (len(self._seen), count, *[1] * (kind.block.length[name] > 1))
        )

    def by_row(self, values: Array) -> Array:
        """The sum over each row's EVs."""
        return np.bincount(self.rows, values, len(self._seen))

    @cached_property
    def chargers(self) -> Chargers:
        slots = self._slots[self.rows, self.slots].astype(float)
        own = {name: SLOT.read(slots, name) for name in SLOT.length}
        blocks = self._added.get("batteries")
        blocks = (
            np.zeros((len(slots), grid_layout.BATTERY.size))
            if blocks is None
            else (blocks[self.rows, self.slots].astype(float))
        )
        battery = {
            name: grid_layout.BATTERY.read(blocks, name) for name in grid_layout.BATTERY.length
        }
        has, left_kwh, max_kw = battery["capacity_kwh"] > 0, own["energy_left_kwh"], own["max_kw"]
        efficiency = np.where(has, battery["efficiency"], 1.0)
        full_kwh = np.where(has, battery["capacity_kwh"] / efficiency, 1.0)
        knee, target = battery["taper_soc"], battery["target_soc"]
        fall_kw = (has & (knee < 1)) * 0.9 * max_kw / np.maximum(1 - knee, 1e-9)
        taper_kw = max_kw - fall_kw * (target - knee)
        deepest_kwh = np.maximum((target - battery["reserve_soc"]) * full_kwh, own["energy_kwh"])
        spare_kwh = np.maximum(deepest_kwh - left_kwh, 0) * efficiency**2
        return Chargers(
            max_kw=np.maximum(max_kw, 1e-9),
            min_kw=own["min_kw"],
            top_kw=np.clip(taper_kw + fall_kw / full_kwh * left_kwh, 1e-9, max_kw + 1e-9),
            taper_kw=taper_kw,
            taper_per_hour=fall_kw / full_kwh,
            discharge_kw=battery["discharge_kw"],
            energy_kwh=np.maximum(own["energy_kwh"], 1e-6),
            left_kwh=left_kwh,
            spare_kwh=spare_kwh * (battery["discharge_kw"] > 0),
            hours_left=np.maximum(own["hours_left"], self.hours[self.rows]),
            penalty_per_kwh=own["penalty_per_kwh"],
            round_trip=efficiency**2,
            wear_per_kwh=battery["wear_per_kwh"],
            is_storage=battery["stationary"] > 0,
        )

    @cached_property
    def value(self) -> Array:
        """Per row, the unit of money: the drivers' v."""
        own, drives = self.chargers, ~self.chargers.is_storage
        guess = self.by_row(own.penalty_per_kwh) / np.maximum(self.by_row(~drives), 1)
        usual = self.added("drivers", "usual_penalty_per_kwh")[:, 0]
        alone = np.where(usual > 0, usual, _V_PER_STORAGE_V * guess)
        drivers = self.by_row(drives)
        mean = self.by_row(own.penalty_per_kwh * drives) / np.maximum(drivers, 1)
        return np.maximum(np.where(drivers > 0, mean, alone), 1e-9)

    @cached_property
    def unit_kw(self) -> Array:
        """Per row, the size of the first node."""
        rated_kw, max_kw, base_kw = (
            NODE.read(self.nodes[:, 0], name) for name in ("rated_kw", "max_kw", "base_load_kw")
        )
        load_kw = self.by_row(self.chargers.max_kw) + np.abs(base_kw) + 1e-9
        return np.select([rated_kw > 0, max_kw > 0], [rated_kw, max_kw], load_kw)

    @cached_property
    def limits_kw(self) -> Array:
        """The meter's limit on import, as [row, step from now]."""
        shown_kw = self.added("limits", "max_kw")
        return np.where((shown_kw >= 0) & ("meter" in self.features_present), shown_kw, np.inf)

    @cached_property
    def grid_features(self) -> Features:
        """What a model without equipment reads. Storage counts there as a charger with no need."""
        seen, own = self._seen.copy(), self.chargers
        blocks = self._shape.split(seen)
        slots = blocks[2][self.rows, self.slots]
        SLOT.write(
            slots,
            max_kw=own.top_kw,
            energy_kwh=own.energy_kwh,
            energy_left_kwh=own.left_kwh * ~own.is_storage,
            penalty_per_kwh=np.where(own.is_storage, self.value[self.rows], own.penalty_per_kwh),
        )
        blocks[2][self.rows, self.slots] = slots
        features = describe(*blocks, self.rows, self.slots)
        features.evs[own.is_storage] = 0
        return features

    @cached_property
    def powers_kw(self) -> Array:
        """As `clearing.clear` takes them."""
        own, hours = self.chargers, self.hours[self.rows]
        can_take_kw = np.minimum(own.top_kw, own.left_kwh / hours)
        can_give_kw = np.minimum(own.discharge_kw, own.spare_kwh / hours)
        return np.column_stack([own.top_kw, own.discharge_kw, can_take_kw, can_give_kw, own.min_kw])

    @cached_property
    def plugs(self) -> Plugs:
        nodes = SLOT.read(self._slots, "node")[self.rows, self.slots].astype(np.int64)
        phases = self.added("slot_phases", "phase")[self.rows, self.slots].astype(np.int64)
        starts = np.searchsorted(self.rows, np.arange(len(self._seen) + 1))
        return Plugs(starts, nodes, PHASE_SHARES[phases.clip(0, 3)])

    @cached_property
    def gauges(self) -> Gauges:
        size, has_phases = self.nodes.shape[:2], "phases" in self.features_present
        room_kw = np.empty((*size, g.GAUGES if has_phases else g.PHASE_LOADS, 2))
        room_kw[..., LOW], room_kw[..., HIGH] = -np.inf, np.inf
        gauges = Gauges(
            NODE.read(self.nodes, "parent").astype(np.int64),
            np.zeros((*size, 3, 3)),
            np.ones(size),
            room_kw,
            np.zeros_like(room_kw),
            np.zeros_like(room_kw),
        )
        self._write_loads(gauges)
        self._write_meter(gauges)
        if has_phases:
            self._write_phases(gauges)
        reach = gauges.price * (_REACH_PER_V / self.value[:, None, None, None])
        np.minimum(reach, _LIMIT_REACH, out=gauges.reach)
        gauges.reach[:, :, g.LOAD] = _LIMIT_REACH
        gauges.reach[:, 0, g.METER] = gauges.reach[:, 0, g.METER].clip(max=METER_REACH)
        return gauges

    def clear(self, eagerness: Array) -> clearing.Cleared:
        """The market's outcome, for eagerness as [EV, TAKE or GIVE]."""
        return clearing.clear(eagerness.astype(float, "C"), self.powers_kw, self.gauges, self.plugs)

    def actions(self, asked_kw: Array) -> Array:
        """Each EV's action that asks for this power."""
        own = self.chargers
        return 2 * (asked_kw + own.discharge_kw) / (own.max_kw + own.discharge_kw) - 1

    def _write_loads(self, gauges: Gauges) -> None:
        nodes, room_kw = self.nodes, gauges.room_kw[:, :, g.LOAD]
        has_max = NODE.read(nodes, "has_max_kw") > 0
        is_limited = has_max | (NODE.read(nodes, "thermal") > 0)
        is_limited[:, 0] |= self.limits_kw[:, 0] < np.inf
        headroom_kw = NODE.read(nodes, "headroom_kw") - overloads_kw(self.sites, nodes)
        export_kw = np.maximum(NODE.read(nodes, "max_kw") + NODE.read(nodes, "base_load_kw"), 0)
        room_kw[..., HIGH] = np.where(is_limited, headroom_kw, np.inf)
        room_kw[..., LOW] = np.where(has_max, -export_kw, -np.inf)

    def _write_meter(self, gauges: Gauges) -> None:
        if "meter" not in self.features_present:
            return
        base_kw = NODE.read(self.nodes[:, 0], "base_load_kw")
        room_kw, price = gauges.room_kw[:, 0, g.METER], gauges.price[:, 0, g.METER]
        room_kw[:, LOW], room_kw[:, HIGH] = -base_kw, self.added("meter", "peak_kw")[:, 0] - base_kw
        export_price = self.added("exports", "export_price_per_kwh")[:, 0]
        price[:, LOW] = np.maximum(self.prices[:, 0] - export_price, 0)
        price[:, HIGH] = self.added("meter", "peak_price_per_kw")[:, 0] / self.hours

    def _write_phases(self, gauges: Gauges) -> None:
        site = {name: self.added("phases", name) for name in grid_layout.PHASES.length}
        of_evs, of_base = weights_of(
            self.added("lines", "impedance_ohm"),
            np.maximum(site["nominal_v"], 1),  # A site of the batch that has no phases shows 0.
            np.maximum(site["power_factor"], 0.1),
        )
        base_kw = self.added("lines", "base_load_kw")
        own = np.dstack([(of_base @ base_kw[..., None])[..., 0], np.abs(of_evs).max(axis=(2, 3))])
        along = g.summed_down(gauges.parents, own)
        gauges.drop_weights[:], gauges.stiffness[:] = of_evs, 1 / (along[..., 3] + 1e-12)
        has_max, stiffness = NODE.read(self.nodes, "has_max_kw") > 0, gauges.stiffness[..., None]
        third_kw = np.where(has_max, NODE.read(self.nodes, "max_kw") / 3, np.inf)[..., None]
        for side, sign, edge, keep in (
            (LOW, -1, "max_pu", np.minimum),
            (HIGH, 1, "min_pu", np.maximum),
        ):
            drop = (site[edge] * (site["source_pu"] - site[edge]))[..., None]
            rooms_kw = np.dstack([sign * third_kw - base_kw, (drop - along[..., :3]) * stiffness])
            gauges.room_kw[:, :, g.PHASE_LOADS :, side] = _MARGIN * keep(rooms_kw, 0)
        drop_price = PRICE_PER_DROP * site["voltage_price"] * along[..., 3]
        gauges.price[:, :, g.PHASE_LOADS : g.DROPS] = site["overload_price"][..., None, None]
        gauges.price[:, :, g.DROPS :] = drop_price[..., None, None]
