"""What the set policy reads: features of the site, and of each EV that still wants energy.

Power is per unit of the transformer's rating, so that a model carries over to sites of another
size. Each feature is shifted and scaled to lie near -1 to 1. Saved weights depend on their order
and scaling.
"""

import numpy as np

from baselines.allocator import sort_by_key
from baselines.learned.records import as_matrix, clip, feature_record
from evtx_gym.core.state import columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

SITE_FEATURES = feature_record(
    "progress clock_sin clock_cos half_day_sin half_day_cos base_load headroom arrivals "
    "can_take must_take steady_power energy_left",
)
EV_FEATURES = feature_record(
    "log_worth worthwhile_room need_per_hour laxity laxity_in_steps hours_left need can_take "
    "must_take charger_size departure_sin departure_cos spare*3 spare_in_chargers*3 "
    "less_lax_power room_after_less_lax",
)

# An EV's `demand` is three powers: what it can take in this step, what it must take in order to
# be full when it leaves, and the steady power that would fill it. `worth` is its penalty per kWh
# over the aging cost of a kWh at rated load.
# `ahead` is the summed demand of the EVs that are worth more, and of those with less laxity.
_EV = record_type(
    columns("f8", "charger demand*3 worth hours_left need_hours laxity_hours ahead*2*3 key"),
    columns("i8", "order"),
)
_WORTHIER, _LESS_LAX = np.arange(2)
_CAN, _MUST, _STEADY = range(3)
_TINY = 1e-9
Constants = tuple[float, ...]  # The rating, the aging exponent and the length of a step.


def set_features(sites: Array, slots: Array, constants: Constants) -> tuple[Array, ...]:
    """Compute the features of a batch of the paper's observations, as `decode` gives them.

    Returns:
        The `SITE_FEATURES` of each row. Then, for each EV that wants energy: its `EV_FEATURES`,
        its weight in the sum over the site's EVs, its row and its slot.
    """
    rows, places = map(np.ascontiguousarray, np.nonzero(slots["energy_left_kwh"] > 0))
    evs, ev_features = np.empty(len(rows), _EV), np.empty(len(rows), EV_FEATURES)
    site_features = np.empty(len(sites), SITE_FEATURES)
    _describe(sites, slots, constants, evs, site_features, ev_features)
    weights = np.minimum(evs["charger"], 1, dtype=np.float32)
    return as_matrix(site_features), as_matrix(ev_features), weights, rows, places


@kernel(allocates=False)
def _describe(
    sites: Array, slots: Array, constants: Constants, evs: Array, by_site: Array, by_ev: Array
) -> None:
    """Fill the `_EV` records, and then the features of each site and of each EV."""
    (rated_kw, alpha, step_hours), end = constants, 0
    for row, site in enumerate(sites):
        first = end
        for slot in slots[row]:
            if slot.energy_left_kwh > 0:
                _read_ev(slot, rated_kw, alpha, step_hours, evs[end])
                end += 1
        _describe_site(site, evs[first:end], rated_kw, by_site[row])
        for ranking in (_WORTHIER, _LESS_LAX):
            _sum_demand_ahead(evs[first:end], ranking)
        for j in range(first, end):
            _describe_ev(evs[j], site, step_hours, by_ev[j])
            _describe_rivals(evs[j], site, rated_kw, alpha, by_ev[j])


@inner_kernel(inline="never")
def _read_ev(slot: Record, rated_kw: float, alpha: float, step_hours: float, ev: Record) -> None:
    """Fill an `_EV` record from its slot."""
    left_kwh, max_kw = slot.energy_left_kwh, max(slot.max_kw, _TINY)
    ev.hours_left, ev.need_hours = max(slot.hours_left, step_hours), left_kwh / max_kw
    ev.laxity_hours = ev.hours_left - ev.need_hours
    ev.charger = max_kw / rated_kw
    ev.worth = slot.penalty / max(slot.energy_kwh, _TINY) * rated_kw * step_hours / alpha
    can_kw = min(max_kw, left_kwh / step_hours)
    must_kw = (left_kwh - max_kw * (ev.hours_left - step_hours)) / step_hours
    ev.demand[_CAN] = can_kw / rated_kw
    ev.demand[_MUST] = min(max(must_kw, 0.0), can_kw) / rated_kw
    ev.demand[_STEADY] = min(left_kwh / ev.hours_left, max_kw) / rated_kw


@inner_kernel(inline="never")
def _sum_demand_ahead(evs: Array, ranking: np.signedinteger) -> None:
    """Fill each EV's `ahead` for one ranking.

    Others of the same rank count half, so that the order of the slots cannot matter.
    """
    for ev in evs:
        ev.key = -ev.worth if ranking == _WORTHIER else ev.laxity_hours
    sort_by_key(evs)
    for kind in range(3):
        total, end = 0.0, 0
        while end < len(evs):
            first, end, tied = end, end + 1, evs[evs[end].order].demand[kind]
            while end < len(evs) and evs[evs[end].order].key == evs[evs[first].order].key:
                tied += evs[evs[end].order].demand[kind]
                end += 1
            for place in evs[first:end]:
                ev = evs[place.order]
                ev.ahead[ranking, kind] = total + 0.5 * (tied - ev.demand[kind])
            total += tied


@inner_kernel(inline="never")
def _describe_site(site: Record, evs: Array, rated_kw: float, out: Record) -> None:
    """Write the clock, the load, and the demand of all EVs together."""
    can = must = steady = energy = 0.0
    for ev in evs:
        can += ev.demand[_CAN]
        must += ev.demand[_MUST]
        steady += ev.demand[_STEADY]
        energy += ev.demand[_STEADY] * ev.hours_left
    sine, cosine = site.clock_sin, site.clock_cos
    out.progress = 4 * site.progress - 1
    out.clock_sin, out.clock_cos = 2 * sine, 2 * cosine
    out.half_day_sin, out.half_day_cos = 2 * sine * cosine, cosine * cosine - sine * sine
    out.base_load = clip(4 * (site.base_load_kw / rated_kw - 0.5), 8)
    out.headroom = clip(4 * (site.headroom_kw / rated_kw - 0.7), 8)
    out.arrivals = clip(8 * site.arrivals / rated_kw - 1.5, 8)
    out.can_take, out.must_take = clip(2 * can - 1.5, 8), clip(3 * must - 1, 8)
    out.steady_power, out.energy_left = clip(2 * steady - 1, 8), clip(energy - 1, 8)


@inner_kernel(inline="never")
def _describe_ev(ev: Record, site: Record, step_hours: float, out: Record) -> None:
    """Write the features that do not depend on the load or on other EVs."""
    out.log_worth = clip(1.5 * np.log(ev.worth + _TINY) - 0.5, 5)
    out.need_per_hour = min(3 * ev.need_hours / ev.hours_left, 6) - 2
    out.laxity = clip(ev.laxity_hours / 2, 4)
    out.laxity_in_steps = clip(ev.laxity_hours / (2 * step_hours), 1.5)
    out.hours_left = 2 * np.log1p(ev.hours_left) - 2.5
    out.need = 2 * np.log1p(min(ev.need_hours, 100.0)) - 2
    out.can_take = 2 * ev.demand[_CAN] / ev.charger - 2
    out.must_take = 2 * ev.demand[_MUST] / ev.charger - 1
    out.charger_size = clip(np.log(ev.charger / 0.07), 1.5)
    angle = ev.hours_left * np.pi / 12  # By which the clock turns until the EV leaves.
    out.departure_sin = 2 * (site.clock_sin * np.cos(angle) + site.clock_cos * np.sin(angle))
    out.departure_cos = 2 * (site.clock_cos * np.cos(angle) - site.clock_sin * np.sin(angle))


@inner_kernel(inline="never")
def _describe_rivals(ev: Record, site: Record, rated_kw: float, alpha: float, out: Record) -> None:
    """Write how much room is left for an EV once those ranked ahead of it are served."""
    base, headroom = site.base_load_kw / rated_kw, site.headroom_kw / rated_kw
    # The charging that the site can take before this EV's energy costs more than it is worth.
    worthwhile = np.exp(min(np.log(ev.worth + _TINY) / (alpha - 1), 3.0)) - base
    out.worthwhile_room = clip(4 * (worthwhile - headroom), 1.5)
    for kind in range(3):
        spare = min(worthwhile, headroom) - ev.ahead[_WORTHIER, kind]
        out.spare[kind] = clip(3 * spare, 4)
        out.spare_in_chargers[kind] = clip(spare / ev.charger - 0.5, 1.5)
    less_lax = ev.ahead[_LESS_LAX, _CAN]
    out.less_lax_power = clip(3 * less_lax - 1, 6)
    out.room_after_less_lax = clip((headroom - less_lax) / ev.charger - 0.5, 1.5)
