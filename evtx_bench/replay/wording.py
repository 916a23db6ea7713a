"""A replay's answer, in sentences."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from baselines.live.controller import BACKUP
from evtx_bench.replay.caveats import cautions
from evtx_bench.replay.plan import Plan
from evtx_bench.replay.results import SHORT_SHARE, Result
from evtx_bench.report.standings.caveats import MOST_LINEAR_ERROR_PU
from evtx_bench.report.tables import amount
from evtx_gym.scenarios.days import covered

_LONGEST_YEARS = 100  # Rust and damp end a transformer before such heat does.
_BUBBLES_C = 140  # From about here, IEC 60076-7 warns of gas bubbles in the oil.


def years(life_years: float) -> str:
    """A life at this rate."""
    return f"over {_LONGEST_YEARS}" if life_years > _LONGEST_YEARS else amount(life_years)


def money(value: float) -> str:
    """In the unit of the scenario's prices."""
    return f"{value:z,.{0 if abs(value) >= 100 else 2}f}"


def share(part: float, whole: float) -> str:
    """A share that is 0% or 100% only if it is."""
    ratio = part / whole if whole else 0.0
    return (
        "under 0.1%" if 0 < ratio < 5e-4 else "over 99.9%" if 0.9995 < ratio < 1 else f"{ratio:.1%}"
    )


def day(date: pd.Timestamp) -> str:
    """Such as Mon 2024-03-04."""
    return f"{date:%a %Y-%m-%d}"


def has_bill(result: Result) -> bool:
    """Whether the scenario prices anything."""
    return bool(result.plan.site.scenario.fields.price or result.days["peak_bill"].any())


def bills(result: Result) -> tuple[float, float]:
    """For a year: the whole meter's, and what charging adds to that of the base load."""
    whole = result.yearly("energy_bill", "peak_bill")
    return whole, whole - result.yearly("base_energy_bill", "base_peak_bill")


def answer(plan: Plan, results: Sequence[Result]) -> list[str]:
    """What was played, a paragraph for each agent, and what the reader must know to trust them."""
    site, first = plan.site, results[0]
    span = f"{len(plan.days):,} day(s) {covered(plan.days)}"
    if site.days is None:
        span = f"{len(plan.days):,} drawn day(s), whose dates are only labels"
    opening = (
        f"Played without a break: {span}. {len(first.sessions):,} charging sessions wanted "
        f"{first.sessions['energy_kwh'].sum():,.0f} kWh."
    )
    if (site.ev_scale, site.load_scale) != (1, 1):
        opening += (
            f" The EVs are scaled by {site.ev_scale:g}, and the base load by {site.load_scale:g}."
        )
    if not has_bill(first):
        opening += " The scenario has no `price`, so there is no bill."
    failures = (
        f"Warning: {one.agent} failed in {one.failures:,} step(s), and the rule {BACKUP} answered "
        "in its place. So these are not its own figures."
        for one in results
        if one.failures
    )
    return [opening, *failures, *map(_verdict, results), *cautions(plan, results)]


def _verdict(result: Result) -> str:
    parts = (_bill, _life, _drivers, _worst, _limits, _voltage)
    return f"Under {result.agent}, " + " ".join(text for part in parts for text in part(result))


def _bill(result: Result) -> Iterator[str]:
    if has_bill(result):
        whole, added = bills(result)
        change = f"{money(abs(added))} {'more' if added >= 0 else 'less'}"
        yield f"the yearly bill is {money(whole)}, which is {change} than the base load's alone."
    else:
        yield f"charging takes {result.yearly('charged_kwh'):,.0f} kWh a year."


def _life(result: Result) -> Iterator[str]:
    transformers = result.nodes.dropna(subset="life_years")
    if transformers.empty:
        return
    worst = transformers.loc[transformers["life_years"].idxmin()]
    which = "The transformer" if len(transformers) == 1 else f"{worst['node']} wears fastest, and"
    life, alone = years(worst["life_years"]), years(worst["base_life_years"])
    yield (
        f"{which} lasts {life} years at this rate"
        + f" ({alone} without EVs)" * (life != alone)
        + "."
    )


def _worst(result: Result) -> Iterator[str]:
    worst, days, week = result.worst_day, result.days, result.worst_week
    load = f"a peak of {amount(worst['peak_kw'])} kW"
    if worst["peak_export_kw"] > worst["peak_kw"]:
        load = f"an export of {amount(worst['peak_export_kw'])} kW"
    if math.isnan(worst["life_lost_hours"]):
        yield f"The worst day is {day(worst['date'])}, with {load}."
        return
    yield (
        f"The worst day is {day(worst['date'])}, with {load}, a hot spot of "
        f"{worst['peak_hot_spot_c']:.0f} °C and {amount(worst['life_lost_hours'])} h of life lost."
    )
    if len(days) > len(week):
        part = share(week["life_lost_hours"].sum(), days["life_lost_hours"].sum())
        yield f"The worst week, from {day(week['date'].iloc[0])}, does {part} of all the aging."


def _limits(result: Result) -> Iterator[str]:
    nodes, days = result.nodes, result.days

    def at(node: pd.Series) -> str:
        return f" at {node['node']}" * (len(nodes) > 1)

    if (node := nodes.loc[nodes["hours_overloaded"].idxmax()])["hours_overloaded"]:
        is_export = bool(node["peak_export_kw"] > node["peak_kw"])
        reach = (
            f"{amount(max(node['peak_kw'], node['peak_export_kw']))} kW" + " of export" * is_export
        )
        by_base = node["hours_overloaded_by_base"]
        yield (
            f"The load{at(node)} is past its limit for {amount(node['hours_overloaded'])} h, and "
            f"reaches {reach}"
            + f"; the base load alone is past it for {amount(by_base)} h" * bool(by_base)
            + "."
        )
    if (node := nodes.loc[nodes["hours_too_hot"].idxmax()])["hours_too_hot"]:
        yield (
            f"The hot spot{at(node)} is past its limit for {amount(node['hours_too_hot'])} h, and "
            f"reaches {node['peak_hot_spot_c']:.0f} °C."
        )
    if hot_days := int((days["peak_hot_spot_c"] > _BUBBLES_C + 0.5).sum()):
        yield (
            f"On {hot_days:,} day(s) a hot spot passes {_BUBBLES_C} °C, where a transformer can "
            "fail at once, which its years of life do not count."
        )


def _voltage(result: Result) -> Iterator[str]:
    if "lowest_pu" not in (days := result.days):
        return
    if days["lowest_pu"].notna().any():
        low, high = days.loc[days["lowest_pu"].idxmin()], days.loc[days["highest_pu"].idxmax()]
        yield (
            f"The voltage falls to {low['lowest_pu']:.3f} pu at {low['lowest_node']} on "
            f"{day(low['date'])}, rises to {high['highest_pu']:.3f} pu at {high['highest_node']} "
            f"on {day(high['date'])}, and is outside its band for "
            f"{amount(days['hours_outside_band'].sum())} h."
        )
    if hours := days["hours_unsolved"].sum():
        yield f"For {amount(hours)} h the grid cannot carry the load at any voltage."
    if (error_pu := days["linear_error_pu"].max()) > MOST_LINEAR_ERROR_PU:
        yield f"These are AC figures. The agent saw a linear model, up to {error_pu:.3f} pu off."


def _drivers(result: Result) -> Iterator[str]:
    sessions = result.sessions
    if not (short := int(result.lacking(SHORT_SHARE).sum())):
        yield from ["No driver is left short."] * (len(sessions) > 0)
        return
    text = (
        f"{short:,} of {len(sessions):,} drivers ({share(short, len(sessions))}) are left short, "
        f"by {amount(sessions['unmet_kwh'].sum())} kWh in all"
    )
    if under_half := int(result.lacking(0.5).sum()):
        text += f", {under_half:,} of them with under half"
    if drained := int(result.lacking(1.0).sum()):
        text += f" and {drained:,} with less than they came with"
    yield text + "."
    beyond = sessions["unavoidable_unmet_kwh"] > SHORT_SHARE * sessions["energy_kwh"]
    if beyond.any():
        yield f"{beyond.sum():,} could not be filled in their stay even at full power."
