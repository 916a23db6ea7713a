"""Which limit breaks, where and when."""

from typing import NamedTuple

import numpy as np

from evtx_bench.capacity.holders import HEAT, HOLDERS, MAX_KW, METER
from evtx_bench.capacity.limits import (
    AGING,
    DELIVERED,
    HIGH_VOLTAGE,
    HOT_SPOT,
    LOW_VOLTAGE,
    Limit,
    worse,
)
from evtx_bench.capacity.played import Played
from evtx_bench.capacity.study import Finding
from evtx_gym.scenarios.scenario import DescribedScenario


class Cause(NamedTuple):
    """Where and when a limit breaks. Either is empty if nothing can be named."""

    node: str
    day: str
    text: str


def causes(finding: Finding) -> list[Cause]:
    """Why one more EV is too many."""
    return [cause(x, finding.failing, finding.case.scenario) for x in finding.capacity.binding]


def cause(limit: Limit, played: Played, site: DescribedScenario) -> Cause:
    """Why these days break a limit."""
    measure, bound = limit.measure, limit.bound or 0
    if measure == DELIVERED:
        return _cause_of_shortfall(bound, played, site)
    index = int(np.nanargmax(worse(measure) * played.by_node(measure)))
    node = site.nodes[index]
    of = f" of {node.name}" if site.transformer is None else ""
    if measure == AGING:
        return Cause(node.name, "", f"the mean aging rate{of} passes {bound:g} h/h")
    if measure == HOT_SPOT:
        text = f"the hot spot{of} passes {bound:g} °C"
    elif measure == LOW_VOLTAGE:
        text = f"the voltage at {node.name} falls under {bound:g} pu"
    elif measure == HIGH_VOLTAGE:
        text = f"the voltage at {node.name} passes {bound:g} pu"
    else:
        sizes = [_kw(node.max_kw + bound)] if node.max_kw is not None else []
        if node.max_kw and site.phases:
            sizes.append(f"{_kw(node.max_kw / 3 + bound)} on one phase")
        sizes += ["the meter's limit"] * (index == 0 and site.extent.meter_max_kw[0] < np.inf)
        text = f"the load{of} passes {' or '.join(sizes)}"
    day = str(played.by_day(measure).index[0])
    return Cause(node.name, day, f"{text} on {day}")


def _kw(power_kw: float) -> str:
    return f"{round(power_kw, 1):g} kW"


def _cause_of_shortfall(share: float, played: Played, site: DescribedScenario) -> Cause:
    text = f"drivers get under {100 * share:g}% of their energy"
    held_kwh = played.nodes["held_kwh"].sum(axis=0)
    short_kwh = (played.rows["deliverable_kwh"] - played.rows["delivered_kwh"]).sum()
    if held_kwh.sum() < short_kwh / 2:
        return Cause("", "", f"{text}, though there is room for it")
    index, holder = divmod(int(held_kwh.argmax()), len(HOLDERS))
    node = site.nodes[index]
    of = f" of {node.name}" if site.transformer is None else ""
    if holder == MAX_KW:
        what = f"the {_kw(node.max_kw or 0.0)} limit{of}"
        what += ", a third on each phase" * bool(site.phases)
    elif holder == HEAT:
        what = f"the {getattr(node.aging, 'max_hot_spot_c', 0):g} °C limit{of}"
    else:
        what = "the meter's limit" if holder == METER else f"the voltage at {node.name}"
    mostly = "mostly " * bool(held_kwh.max() < 0.9 * short_kwh)
    return Cause(node.name, "", f"{text}, held back {mostly}by {what}")
