"""The best plan of an EV without a battery, whose stay is known. One price decides it."""

import numpy as np

from evtx_gym.core import charger
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import allocating_kernel, inner_kernel

_PRICE_SEARCHES = 80


@inner_kernel
def clearing_price(
    site: Record, ev: Record, power_kw: Array, most_kw: Array, slope: Array, softness: Array
) -> float:
    """The price per kWh at which the steps supply just what the EV wants: Newton, in a bracket."""
    hours, value = site.step_hours, ev.penalty_per_kwh
    last_worth = value * (1.0 - site.fairness)  # Of the kWh that fills it.
    steepening = 2.0 * value * site.fairness / ev.energy_kwh
    low, high = -np.inf, value * (1.0 + site.fairness)
    price = min(ev.price, high)
    for _ in range(_PRICE_SEARCHES):
        supply_kwh = growth = 0.0
        for i in range(len(slope)):
            wanted_kw = power_kw[i] + (price * hours - slope[i]) * softness[i]
            supply_kwh += min(max(wanted_kw, 0.0), most_kw[i])
            growth += softness[i] if (wanted_kw > 0.0) & (wanted_kw < most_kw[i]) else 0.0
        short_kwh, growth = ev.energy_kwh - supply_kwh * hours, growth * hours * hours
        filled = abs(short_kwh) <= 1e-11 * ev.energy_kwh
        if filled and price <= last_worth:
            break
        step = (last_worth + steepening * short_kwh - price) / (1.0 + steepening * growth)
        settled = abs(step) * growth <= 1e-11 * ev.energy_kwh and abs(step) <= 1e-13 * value
        if settled and short_kwh >= 0.0:
            break
        step = min(step, short_kwh / growth) if not filled else step
        low, high = (price, high) if step > 0.0 else (low, price)
        if low < price + step <= high and step != 0.0:
            price += step
            continue
        if low == -np.inf:
            low = high
            for i in range(len(slope)):
                low = min(low, (slope[i] - power_kw[i] / softness[i]) / hours)
        if high - low <= 4e-16 * max(abs(low), abs(high)):
            break
        price = 0.5 * (low + high)
    return price


@allocating_kernel
def least_cost(site: Record, ev: Record, most_kw: Array, prices: Array) -> float:
    """The bill and the shortfall of an EV that takes its cheapest steps, at prices per kW."""
    hours, fairness, bill = site.step_hours, site.fairness, 0.0
    value, short_kwh = ev.penalty_per_kwh, ev.energy_kwh
    for i in np.argsort(prices):
        price, kept_kwh = prices[i] / hours, 0.0
        if price >= value * (1.0 + fairness):
            break
        if price > value * (1.0 - fairness):
            kept_kwh = ev.energy_kwh * (price / value - 1.0 + fairness) / (2.0 * fairness)
        if short_kwh <= kept_kwh:
            break
        taken_kwh = min(short_kwh - kept_kwh, most_kw[i] * hours)
        bill, short_kwh = bill + price * taken_kwh, short_kwh - taken_kwh
    return bill + charger.shortfall_cost(
        ev.penalty_per_kwh * ev.energy_kwh, ev.energy_kwh, fairness, short_kwh
    )
