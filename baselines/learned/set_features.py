"""What the set policy reads: features of the site, and of each EV that still wants energy.

Power is per unit of the transformer's rating, so that a model carries over to sites of another
size. Each feature is shifted and scaled to lie near -1 to 1. Saved weights depend on their order
and scaling.
"""

import numpy as np

from baselines.learned.records import clip, parse_record
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

SITE_FEATURES = parse_record(
    "progress clock_sin clock_cos half_day_sin half_day_cos base_load headroom arrivals "
    "can_take must_take steady_power energy_left",
    np.float32,
)
EV_FEATURES = parse_record(
    "log_worth worthwhile_room need_per_hour laxity laxity_in_steps hours_left need can_take "
    "must_take charger_size departure_sin departure_cos spare*3 spare_in_chargers*3 "
    "less_lax_power room_after_less_lax",
    np.float32,
)

# An EV's `demand` is three powers: what it can take in this step, what it must take in order to
# be full when it leaves, and the steady power that would fill it. `worth` is its penalty per kWh
# over the aging cost of a kWh at rated load.
_EV = parse_record("charger demand*3 worth hours_left need_hours laxity_hours")
_CAN, _MUST, _STEADY = range(3)
_TINY = 1e-9


@kernel
def set_features(
    sites: Array, slots: Array, rated_kw: float, alpha: float, step_hours: float
) -> tuple[Array, Array, Array, Array, Array]:
    """Compute the features of a batch of the paper's observations, as `decode` gives them.

    Returns:
        The `SITE_FEATURES` of each row. Then, for each EV that wants energy: its `EV_FEATURES`,
        its weight in the sum over the site's EVs, its row and its slot.
    """
    rows, places = np.nonzero(slots["energy_left_kwh"] > 0)
    evs, ev_features = np.empty(len(rows), _EV), np.empty(len(rows), EV_FEATURES)
    site_features, end = np.empty(len(sites), SITE_FEATURES), 0
    for row, site in enumerate(sites):
        first = end
        while end < len(rows) and rows[end] == row:
            _read_ev(slots[row, places[end]], rated_kw, alpha, step_hours, evs[end])
            end += 1
        fleet = evs[first:end]
        _describe_site(site, fleet, rated_kw, site_features[row])
        worthier = _demand_ahead(fleet, -fleet["worth"])
        less_lax = _demand_ahead(fleet, fleet["laxity_hours"].copy())
        for j, ev in enumerate(fleet):
            out = ev_features[first + j]
            _describe_ev(ev, site, step_hours, out)
            _describe_rivals(ev, site, worthier[j], less_lax[j, _CAN], rated_kw, alpha, out)
    weights = np.minimum(evs["charger"], 1).astype(np.float32)
    return site_features, ev_features, weights, rows, places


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


@inner_kernel(allocates=True)
def _demand_ahead(evs: Array, keys: Array) -> Array:
    """For each EV, the summed `demand` of those with a lower key.

    Others with the same key count half, so that the order of the slots cannot matter.
    """
    order, ahead = np.argsort(keys), np.empty((len(evs), 3))
    for kind in range(3):
        total, end = 0.0, 0
        while end < len(order):
            first, end, tied = end, end + 1, evs[order[end]].demand[kind]
            while end < len(order) and keys[order[end]] == keys[order[first]]:
                tied += evs[order[end]].demand[kind]
                end += 1
            for j in order[first:end]:
                ahead[j, kind] = total + 0.5 * (tied - evs[j].demand[kind])
            total += tied
    return ahead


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
def _describe_rivals(
    ev: Record, site: Record, worthier: Array, less_lax: float, kw: float, alpha: float, out: Record
) -> None:
    """Write how much room is left for an EV once those ranked ahead of it are served.

    Args:
        ev: The EV.
        site: Its site.
        worthier: The `demand` of the EVs whose energy is worth more.
        less_lax: What the EVs with less laxity can take.
        kw: The transformer's rating.
        alpha: The aging exponent.
        out: The EV's features.
    """
    base, headroom = site.base_load_kw / kw, site.headroom_kw / kw
    # The charging that the site can take before this EV's energy costs more than it is worth.
    worthwhile = np.exp(min(np.log(ev.worth + _TINY) / (alpha - 1), 3.0)) - base
    out.worthwhile_room = clip(4 * (worthwhile - headroom), 1.5)
    for kind in range(3):
        spare = min(worthwhile, headroom) - worthier[kind]
        out.spare[kind] = clip(3 * spare, 4)
        out.spare_in_chargers[kind] = clip(spare / ev.charger - 0.5, 1.5)
    out.less_lax_power = clip(3 * less_lax - 1, 6)
    out.room_after_less_lax = clip((headroom - less_lax) / ev.charger - 0.5, 1.5)
