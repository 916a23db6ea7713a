"""The tables that compare agents on one scenario."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from evtx_bench.output.standings.standing import Standing, delivered_percent
from evtx_bench.output.tables import MISSING, Table, amount, interval, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import by_day
from evtx_gym import ProxyAging, ThermalAging

Columns = Mapping[str, Callable[[Any], str]]  # A heading, and its cell from a row of means.

_RUINOUS_C = 200
_MOST_NODES = 12
_MOST_WORST_TRANSFORMERS = 8
_MOST_NODE_TABLES = 4


def leaderboard(standing: Standing) -> Table:
    """How each agent scores, with the service and the life lost beside it."""

    def against(row: Any) -> str:
        if row.agent == REFERENCE:
            return MISSING
        return interval(row.vs_urgency, row.vs_urgency_margin, standing.decimals, "+")

    def gap_closed(row: Any) -> str:
        margin = math.nan if row.agent == REFERENCE else row.gap_closed_margin
        return interval(row.gap_closed, margin)

    columns = {
        "cost": lambda row: number(row.cost, standing.decimals),
        "vs urgency": against,
        "regret": lambda row: number(row.regret, standing.decimals),
        "gap closed": gap_closed,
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
    unit = standing.period.split()[1] + "s" * int(days != 1)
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
    if standing.has_prices:
        columns["energy bill"] = lambda row: number(row.price_cost, standing.decimals)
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
    note += " Full is 99% or more of the energy wanted."
    return _table(standing, "drivers", columns, note)


def transformers(standing: Standing) -> Table:
    """What each agent does to the site and its transformers."""
    count, several = standing.transformer_count, len(standing.scenario.nodes) > 1
    columns = {
        "peak kW": lambda row: number(row.peak_kw, 1),
        "h at limit": lambda row: number(row.hours_at_limit, 1),
    }
    note = "Means of each day's peak and hours."
    if several:
        note += " The peak is the whole site's, and h at limit is the longest of any node."
    if count:
        hottest_c = standing.results.groupby("agent")["peak_hot_spot_c"].max()
        columns |= {
            "h above rating": lambda row: number(row.hours_above_rating, 1),
            "peak hot spot °C": lambda row: number(row.peak_hot_spot_c, 1),
            "hottest day °C": lambda row: number(hottest_c[row.agent], 1),
            "life lost h": lambda row: amount(row.life_lost_hours),
        }
        hours = standing.scenario.steps * standing.scenario.step_hours
        note += (
            " The hot spot is the hottest point of a winding. Life lost is the insulation life "
            f"that heat uses up; at the normal rate it is {hours:g} h {standing.period}"
        )
        note += f" for each of the {count} transformers, which are summed." if count > 1 else "."
        if hottest_c.max() > _RUINOUS_C:
            note += f" Past about {_RUINOUS_C} °C, the figures say only that it would not last."
    return _table(standing, "network" if several or not count else "transformer", columns, note)


def cost_terms(standing: Standing) -> Table:
    """The terms that add up to each agent's cost."""
    columns, note = {}, ""
    if standing.ages_by(ProxyAging) or standing.ages_by(ThermalAging):
        columns["aging cost"] = lambda row: number(row.aging_cost, standing.decimals)
    if standing.has_prices:
        columns["energy bill"] = lambda row: number(row.price_cost, standing.decimals)
    columns["unmet cost"] = lambda row: number(row.unmet_cost, standing.decimals)
    columns["total"] = lambda row: number(row.cost, standing.decimals)
    if standing.ages_by(ProxyAging):
        note = "This aging cost holds the paper's proxy: a score of the load, not the life lost."
    return _table(standing, "what the cost is made of", columns, note)


def by_node(standing: Standing) -> list[Table]:
    """On a network, a table of its nodes for each of the agents that matter most."""
    if standing.nodes is None or len(standing.scenario.nodes) == 1:
        return []
    wanted = dict.fromkeys([*standing.featured[:2], REFERENCE, "optimum", "uncontrolled"])
    agents = [agent for agent in wanted if agent in standing.agents][:_MOST_NODE_TABLES]
    return [_nodes(standing, standing.nodes[standing.nodes["agent"] == one]) for one in agents]


def _nodes(standing: Standing, rows: pd.DataFrame) -> Table:
    nodes, groups = standing.scenario.nodes, rows.groupby("node", sort=False)
    table = groups[["peak_kw", "peak_hot_spot_c"]].max()
    means = pd.DataFrame({name: by_day(own).mean() for name, own in groups}).T
    table = table.join(means[["hours_at_limit", "life_lost_hours"]])
    table["max_kw"] = pd.Series({node.name: node.max_kw for node in nodes}, dtype=float)
    title, note = "nodes", "The hours are means. The other figures are the highest of any day."
    if len(table) > _MOST_NODES:
        title = f"the worst {_MOST_NODES} of {len(table):,} nodes"
        note += " Worst is by life lost, then by hours at the limit. nodes.csv has every node."
        table = _worst(table)
    columns = {
        "limit kW": lambda row: MISSING if math.isnan(row.max_kw) else f"{row.max_kw:g}",
        "highest kW": lambda row: number(row.peak_kw, 1),
        "h at limit": lambda row: number(row.hours_at_limit, 1),
    }
    if standing.transformer_count:
        columns["hottest °C"] = lambda row: number(row.peak_hot_spot_c, 1)
        columns["life lost h"] = lambda row: amount(row.life_lost_hours)
    cells = [[row.Index, *(cell(row) for cell in columns.values())] for row in table.itertuples()]
    agent = _marked(standing.row(rows["agent"].iloc[0]))
    return Table(
        f"{standing.scenario.name}: {title} under {agent}", ["node", *columns], cells, note
    )


def _worst(table: pd.DataFrame) -> pd.DataFrame:
    aged = table["life_lost_hours"].dropna().nlargest(_MOST_WORST_TRANSFORMERS).index
    others = table.drop(aged).assign(use=lambda rest: rest["peak_kw"] / rest["max_kw"])
    tight = others.sort_values(["hours_at_limit", "use"], ascending=False).index
    return table.loc[[*aged, *tight][:_MOST_NODES]]


def _table(standing: Standing, title: str, columns: Columns, note: str) -> Table:
    rows = [
        [_marked(row), *(cell(row) for cell in columns.values())]
        for row in standing.board.itertuples()
    ]
    return Table(f"{standing.scenario.name}: {title}", ["agent", *columns], rows, note)


def _marked(row: Any) -> str:
    return f"{row.agent}{'†' if row.sees_future else ''}{'' if row.keeps_limit else '*'}"
