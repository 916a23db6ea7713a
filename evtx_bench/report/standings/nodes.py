"""The tables of a network's nodes."""

import math

import pandas as pd

from evtx_bench.report.standings.standing import Standing, marked
from evtx_bench.report.tables import MISSING, Table, amount, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import by_day

_MOST_NODES = 12
_MOST_WORST_TRANSFORMERS = 8
_MOST_NODE_TABLES = 4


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
    title, note = "nodes", "The hours are means. The other figures are the highest of any episode."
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
    agent = marked(standing.row(rows["agent"].iloc[0]))
    return Table(
        f"{standing.scenario.name}: {title} under {agent}", ["node", *columns], cells, note
    )


def _worst(table: pd.DataFrame) -> pd.DataFrame:
    aged = table["life_lost_hours"].dropna().nlargest(_MOST_WORST_TRANSFORMERS).index
    others = table.drop(aged).assign(use=lambda rest: rest["peak_kw"] / rest["max_kw"])
    tight = others.sort_values(["hours_at_limit", "use"], ascending=False).index
    return table.loc[[*aged, *tight][:_MOST_NODES]]
