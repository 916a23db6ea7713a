"""The tables that compare agents on one scenario."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from evtx_bench.report.standings.standing import Standing, delivered_percent, episode_name, marked
from evtx_bench.report.tables import MISSING, Table, amount, gap_closed, interval, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_gym import ProxyAging, ThermalAging

Columns = Mapping[str, Callable[[Any], str]]  # A heading, and its cell from a row of means.

_RUINOUS_C = 200
_NEGLIGIBLE_KWH, _NEGLIGIBLE_COST = 0.005, 1e-4
_FEATURE_TERMS = {
    "export_cost": "Export is what selling under the price loses.",
    "peak_cost": "Peak is the charge on the highest import.",
    "wear_cost": "Wear is the price of each kWh that batteries give back.",
    "storage_cost": "Storage is the fall in the worth of what it holds.",
    "voltage_cost": "Voltage prices the time outside the band, by the linear model.",
    "overload_cost": "Overload prices a phase's load past a third of a limit.",
}


def leaderboard(standing: Standing) -> Table:
    """How each agent scores, with the service and the life lost beside it."""

    def against(row: Any) -> str:
        if row.agent == REFERENCE:
            return MISSING
        return interval(row.vs_urgency, row.vs_urgency_margin, standing.decimals, "+")

    def score(row: Any) -> str:
        margin = math.nan if row.agent == REFERENCE else row.gap_closed_margin
        return gap_closed(row.gap_closed, margin)

    columns = {
        "cost": lambda row: number(row.cost, standing.decimals),
        "vs urgency": against,
        "regret": lambda row: number(row.regret, standing.decimals),
        "gap closed": score,
        "unmet kWh": lambda row: number(row.unmet_kwh, 1),
    }
    if standing.transformer_count:
        columns["life lost h"] = lambda row: amount(row.life_lost_hours)
    days = standing.board["days"].iloc[0]
    note = (
        "Lower cost is better. Regret is the cost above a bound that no agent can beat. Gap "
        "closed is 0 at urgency and 1 at that bound. ± is a 95% interval."
    )
    if standing.board["sees_future"].any():
        note += " †Sees the future, so it could not run on a real site."
    if not standing.board["keeps_limit"].all():
        note += " *Ignores the limits, so it has no regret."
    if len(methods := standing.board.query("runs > 1")):
        counts = ", ".join(f"{row.runs} of {row.agent}" for row in methods.itertuples())
        note += f" Means and intervals are also over training runs: {counts}."
    unit = standing.unit + "s" * int(days != 1)
    return _table(standing, f"means of {days} {unit}", columns, note)


def drivers(standing: Standing) -> Table:
    """What each agent does to drivers."""
    columns = {
        "energy given %": lambda row: number(delivered_percent(row), 1),
        "avoidable unmet kWh": lambda row: number(row.unmet_kwh - row.unavoidable_unmet_kwh, 1),
        "EVs full %": lambda row: number(100 * row.nearly_served_share, 0),
        "EVs under half %": lambda row: number(100 * row.under_half_share, 1),
    }
    if standing.board["critical_unmet_kwh"].any():
        columns["critical unmet kWh"] = lambda row: number(row.critical_unmet_kwh, 1)
    if standing.has_prices and not standing.scenario.features:  # Else it is only part of the bill.
        columns["energy bill"] = _mean("price_cost", standing.decimals)
    columns["most starts"] = _highest(standing, "most_starts", 0)
    usual = standing.row(REFERENCE)
    note = f"EVs want {number(usual['wanted_kwh'], 0)} kWh {standing.period}. "
    if usual["unservable_share"] > 0:
        note += (
            f"No agent can avoid {amount(usual['unavoidable_unmet_kwh'])} kWh of the unmet energy: "
            f"{amount(100 * usual['unservable_share'])}% of EVs leave too soon to fill even at "
            "full power. Avoidable is the rest, which the limits or the agent held back."
        )
    else:
        note += "Each could fill at full power, so the limits or the agent held back what is unmet."
    note += (
        " Full is 99% or more of the energy wanted. Most starts is the most often that any one "
        "EV's power was started or turned around, which some cars refuse."
    )
    return _table(standing, "drivers", columns, note)


def transformers(standing: Standing) -> Table:
    """What each agent does to the site and its transformers."""
    count, unit = standing.transformer_count, standing.unit
    several = len(standing.scenario.nodes) > 1
    columns = {
        "mean peak kW": _mean("peak_kw", 1),
        "highest kW": _highest(standing, "peak_kw", 1),
        "h at limit": _mean("hours_at_limit", 1),
    }
    note = f"Hours are means. Highest is of any {unit}, and a load counts in either direction."
    if several:
        note += " The load is the whole site's, and h at limit is the longest of any node."
    if count:
        columns |= {
            "h above rating": _mean("hours_above_rating", 1),
            "mean peak °C": _mean("peak_hot_spot_c", 1),
            "highest °C": _highest(standing, "peak_hot_spot_c", 1),
            "life lost h": lambda row: amount(row.life_lost_hours),
        }
        hours = standing.scenario.steps * standing.scenario.step_hours
        note += (
            f" °C is the hot spot, the hottest point of a winding, and the worst {unit} is the "
            "hottest. Life lost is the insulation life that heat uses up; at the normal rate it "
            f"is {hours:g} h {standing.period}"
        )
        note += f" for each of the {count} transformers, which are summed." if count > 1 else "."
        if standing.results["peak_hot_spot_c"].max() > _RUINOUS_C:
            note += f" Past about {_RUINOUS_C} °C, the figures say only that it would not last."
    by = "peak_hot_spot_c" if count else "peak_kw"
    columns[f"worst {unit}"] = lambda row: episode_name(standing.worst(row.agent, by))
    return _table(standing, "network" if several or not count else "transformer", columns, note)


def batteries_and_sun(standing: Standing) -> Table | None:
    """What batteries give back, and where the sun goes."""
    features, columns, notes = standing.scenario.features, {}, []
    if "batteries" in features:
        if standing.board["given_kwh"].max() > _NEGLIGIBLE_KWH:
            columns["EVs give back kWh"] = _mean("given_kwh", 1)
            columns["EVs leaving with less"] = _mean("drained_evs", 2)
            notes.append("Leaving with less counts EVs that leave with less than they came with.")
        if standing.board["storage_given_kwh"].max() > _NEGLIGIBLE_KWH:
            columns["storage gives kWh"] = _mean("storage_given_kwh", 1)
        if not columns:
            columns["given back kWh"] = _mean("given_kwh", 1)
    if "sun" in features:
        columns["sun used kWh"] = lambda row: number(row.solar_kwh - row.solar_exported_kwh, 1)
        columns["sun exported kWh"] = _mean("solar_exported_kwh", 1)
        notes.append("What leaves the site counts as sun first.")
    title = " and ".join(sorted(features & {"batteries", "sun"}))
    note = " ".join([f"Means {standing.period}.", *notes])
    return _table(standing, title, columns, note) if columns else None


def voltages(standing: Standing) -> Table | None:
    """The AC power flow's figures."""
    if (phases := standing.scenario.phases) is None:
        return None
    lowest_pu = standing.results.groupby("agent")["lowest_voltage_pu"].min()
    columns = {
        "lowest pu": lambda row: number(lowest_pu[row.agent], 3),
        "highest pu": _highest(standing, "highest_voltage_pu", 3),
        "h outside band": _mean("hours_outside_band", 2),
        "unbalance %": _highest(standing, "most_unbalance", 1, times=100),
        "losses kWh": _mean("loss_kwh", 1),
    }
    note = (
        f"By an AC power flow of every step. 1 pu is the nominal voltage, and the band is "
        f"{phases.min_pu:g} to {phases.max_pu:g}. Hours and losses are means {standing.period}, "
        "and the rest are the worst of any. Unbalance is negative-sequence over positive-sequence "
        "voltage. Agents go by a linear model, here up to "
        f"{number(standing.results['linear_error_pu'].max(), 3)} pu off, so one that holds its "
        "limit can spend hours just outside the band."
    )
    return _table(standing, "voltage", columns, note)


def voltage_places(standing: Standing) -> Table:
    """Where and when each agent's voltage was lowest and highest."""
    columns = {
        "lowest": lambda row: standing.worst_voltage(row.agent, "lowest")[1],
        "highest": lambda row: standing.worst_voltage(row.agent, "highest")[1],
    }
    return replace(_table(standing, "where and when", columns, ""), text_columns=3)


def cost_terms(standing: Standing) -> Table:
    """The terms that add up to each agent's cost."""
    terms, notes = {}, []
    if standing.ages_by(ProxyAging) or standing.ages_by(ThermalAging):
        terms["aging cost"] = "aging_cost"
    if standing.ages_by(ProxyAging):
        notes.append(
            "This aging cost holds the paper's proxy: a score of the load, not the life lost."
        )
    if standing.has_prices:
        terms["energy bill"] = "price_cost"
    for column, meaning in _FEATURE_TERMS.items():
        if column in standing.board and standing.board[column].abs().max() > _NEGLIGIBLE_COST:
            terms[column.removesuffix("_cost")] = column
            notes.append(meaning)
    if standing.scenario.meter:
        notes.append("The bill's terms are on top of the base load's own, and below 0 save on it.")
    terms |= {"unmet cost": "unmet_cost", "total": "cost"}
    columns = {heading: _mean(column, standing.decimals) for heading, column in terms.items()}
    return _table(standing, "what the cost is made of", columns, " ".join(notes))


def effects(standing: Standing) -> list[Table]:
    """The tables on drivers and equipment that this scenario has."""
    makers = (drivers, transformers, batteries_and_sun, voltages)
    return [table for make in makers if (table := make(standing))]


def _mean(column: str, decimals: int) -> Callable[[Any], str]:
    return lambda row: number(getattr(row, column), decimals)


def _highest(
    standing: Standing, column: str, decimals: int, times: int = 1
) -> Callable[[Any], str]:
    highest = standing.results.groupby("agent")[column].max()
    return lambda row: number(times * highest[row.agent], decimals)


def _table(standing: Standing, title: str, columns: Columns, note: str) -> Table:
    rows = [
        [marked(row), *(cell(row) for cell in columns.values())]
        for row in standing.board.itertuples()
    ]
    return Table(f"{standing.scenario.name}: {title}", ["agent", *columns], rows, note)
