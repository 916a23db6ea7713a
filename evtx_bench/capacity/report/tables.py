"""Findings as tables."""

from collections.abc import Mapping

import numpy as np

from evtx_bench.capacity.limits import AGING, DELIVERED, HOT_SPOT, LOW_VOLTAGE
from evtx_bench.capacity.played import Played
from evtx_bench.capacity.report.causes import causes
from evtx_bench.capacity.report.wording import count, interval
from evtx_bench.capacity.side_by_side import Cell
from evtx_bench.capacity.study import Finding
from evtx_bench.capacity.variants import shared_out, usual_counts
from evtx_bench.capacity.voltage import has_voltage
from evtx_bench.report.tables import MISSING, Table, number
from evtx_gym.scenarios.fields import GridFile

_STATE = ("peak kW", "hot spot °C", "aging h/h", "energy %")
_FULLEST_CABLES = 5


def side_by_side_table(best: Mapping[Cell, Finding]) -> Table:
    """A row for each control, and a column for each kind of driver or charger."""

    def cell(one: Finding) -> str:
        if one.typical:
            return f"{count(one.capacity)} (median day: {max(one.typical.evs, 0)})"
        return count(one.capacity) + f" ({interval(one)})" * (interval(one) != MISSING)

    columns = list(dict.fromkeys(one.column for one in best))
    rows = [
        [control.removeprefix("a "), *(cell(best[Cell(control, x)]) for x in columns)]
        for control in dict.fromkeys(one.control for one in best)
    ]
    return Table("EVs a day, with 95% intervals", ["control", *columns], rows)


def by_row(best: Mapping[Cell, Finding]) -> dict[str, Finding]:
    """The distinct findings of the side-by-side, by a name for a table's row."""
    rows: dict[str, Finding] = {}
    for (control, column), one in best.items():
        alike = {x.case for cell, x in best.items() if cell.control == control} == {one.case}
        name, agent = f"{control.removeprefix('a ')}, {column}", one.case.agent.name
        name += f" ({agent})" * (agent != control)
        rows[control if alike else name] = one
    return rows


def binding_table(title: str, heading: str, findings: Mapping[str, Finding]) -> Table:
    """Each count, and why one more is too many."""

    def why(one: Finding) -> str:
        alone = "even without EVs, " * (one.capacity.evs < 0)
        return alone + "; ".join(x.text for x in causes(one)) or "nothing: raise --max-evs"

    rows = [[name, why(x), count(x.capacity), interval(x)] for name, x in findings.items()]
    header = [heading, "with one EV more", "EVs a day", "95% interval"]
    return Table(title, header, rows, text_columns=2)


def state_table(heading: str, findings: Mapping[str, Finding]) -> Table:
    """How the site fares at each count."""
    site = next(iter(findings.values())).case.scenario
    voltage, is_network = [LOW_VOLTAGE] * has_voltage(site), site.transformer is None
    header = [heading, "EVs a day", *["lowest pu"] * len(voltage), *_STATE]
    rows = [
        [
            name,
            str(max(one.capacity.evs, 0)),
            *(number(one.passing.value(measure), 3) for measure in voltage),
            *_state(one.passing, None),
            number(100 * one.passing.by_day(DELIVERED).min(), 0),
            *[number(100 * one.passing.by_node(DELIVERED).min(), 0)] * is_network,
        ]
        for name, one in findings.items()
    ]
    note = (
        "Peak and hot spot are the worst day's, and aging is the mean. Energy is the share that "
        "drivers get of what their chargers could deliver: over all days, and on the worst."
    )
    note += " The last column is for the node whose drivers get the least." * is_network
    return Table(
        "At those counts", [*header, "worst day %", *["worst node %"] * is_network], rows, note
    )


def node_table(finding: Finding) -> Table:
    """How each node fares at an agent's capacity. Of a grid file, only the few that matter."""
    site, evs = finding.case.scenario, max(finding.capacity.evs, 0)
    title = f"with {finding.case.agent.name}, at a count of {evs}"
    counts, rows = shared_out(usual_counts(site), evs), []
    for index, node in enumerate(site.nodes):
        limit = MISSING if node.max_kw is None else f"{round(node.max_kw, 1):g}"
        rows.append([node.name, str(counts[index]), limit, *_state(finding.passing, index)])
    if not isinstance(site.fields.network, GridFile):
        return Table(f"Each node {title}", ["node", "own EVs", "limit kW", *_STATE], rows)
    rated = [index for index, node in enumerate(site.nodes) if node.rated_kw]
    loading = finding.passing.by_node("peak_kw") / [node.max_kw or np.inf for node in site.nodes]
    cables = [n for n in np.argsort(-loading, kind="stable") if n not in rated and loading[n]]
    shown = [[rows[n][0], *rows[n][2:]] for n in rated + cables[:_FULLEST_CABLES]]
    return Table(
        f"Transformers and the fullest cables {title}", ["node", "limit kW", *_STATE], shown
    )


def _state(played: Played, node: int | None) -> list[str]:
    def value(measure: str) -> float:
        return played.value(measure) if node is None else played.by_node(measure)[node]

    return [
        number(played.by_node("peak_kw")[node or 0], 0),
        number(value(HOT_SPOT), 0),
        number(value(AGING)),
        number(100 * value(DELIVERED), 1),
    ]
