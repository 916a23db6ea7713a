"""A replay's tables, and the sections of its report."""

from collections.abc import Callable, Sequence

import numpy as np

from evtx_bench.replay import caveats, figures, wording
from evtx_bench.replay.plan import Plan
from evtx_bench.replay.results import NORMAL_LIFE_HOURS, SHORT_SHARE, Result
from evtx_bench.replay.wording import money, share
from evtx_bench.report.reports.glossary import AGENTS
from evtx_bench.report.reports.page import Section
from evtx_bench.report.tables import MISSING, Table, amount, number

Columns = dict[str, Callable[[Result], str]]

_MOST_NODES = 12
_TERMS = (
    ("Base load", "All load other than charging, less the sun."),
    ("Hot spot", "The hottest point of a transformer's winding, by the model of IEC 60076-7."),
    (
        "Life",
        f"The insulation's normal life is {NORMAL_LIFE_HOURS:,} hours, or 20.5 years, and heat "
        "uses it up faster or slower. The years are those of a new transformer, by heat alone.",
    ),
    ("Worst day", "The one that used up the most life or, with no transformer, the highest peak."),
    ("Short", f"A driver leaves short who lacks over {SHORT_SHARE:.0%} of the energy they needed."),
    ("Starts", "How often one stay's power starts or turns around. Some cars refuse many."),
)


def main_tables(results: Sequence[Result]) -> list[Table]:
    """Those that the terminal shows too."""
    voltage = [_voltage(results)] if "lowest_pu" in results[0].days else []
    bill = [_bill(results)] if wording.has_bill(results[0]) else []
    return [*bill, _strain(results), *voltage, _drivers(results), _energy(results)]


def sections(plan: Plan, results: Sequence[Result]) -> list[Section]:
    """All that follows the answer."""
    calendar = "A cell for each day. A dot marks a day on which a driver came who then left short."
    agents = [(one.agent, AGENTS[one.agent]) for one in results if one.agent in AGENTS]
    has_nodes = len(plan.site.scenario.nodes) > 1
    return [
        Section("Every day", [calendar], figures=figures.calendars(results)),
        Section("The figures", tables=[*main_tables(results), *[_nodes(results)] * has_nodes]),
        Section("The worst week", figures=figures.worst_weeks(results)),
        Section("What this rests on", list(caveats.assumptions(plan, results))),
        Section("Words", terms=[*agents, *_TERMS]),
    ]


def _table(title: str, results: Sequence[Result], columns: Columns, note: str = "") -> Table:
    rows = [[one.agent, *(cell(one) for cell in columns.values())] for one in results]
    return Table(title, ["agent", *columns], rows, note)


def _has(results: Sequence[Result], column: str) -> bool:
    return any(one.days[column].any() for one in results)


def _energy(results: Sequence[Result]) -> Table:
    def yearly(name: str) -> Callable[[Result], str]:
        return lambda one: f"{one.yearly(f'{name}_kwh'):z,.0f}"

    labels = {"base": "base load", "given": "given back", "solar": "sun", "exported": "exported"}
    columns = {"charged": yearly("charged")}
    columns |= {text: yearly(name) for name, text in labels.items() if _has(results, f"{name}_kwh")}
    note = "What is charged and given includes storage." * len(results[0].plan.site.storage.evs[:1])
    return _table("Energy in a year at this rate, in kWh", results, columns, note)


def _bill(results: Sequence[Result]) -> Table:
    def per_kwh(one: Result) -> str:
        charged_kwh = one.yearly("charged_kwh")
        return number(wording.bills(one)[1] / charged_kwh, 3) if charged_kwh else MISSING

    columns: Columns = {
        "whole bill": lambda one: money(wording.bills(one)[0]),
        "added by charging": lambda one: money(wording.bills(one)[1]),
        "added per kWh charged": per_kwh,
    }
    note = "At the first node, in the unit of the prices, less what export earns."
    if _has(results, "peak_bill"):
        columns["whole bill for peaks"] = lambda one: money(one.yearly("peak_bill"))
        note += f" The peak is billed every {results[0].plan.site.episode_days} day(s)."
    if _has(results, "wear_cost"):
        columns["battery wear"] = lambda one: money(one.yearly("wear_cost"))
        note += " Wear is in no bill."
    return _table("The bill for a year at this rate", results, columns, note)


def _strain(results: Sequence[Result]) -> Table:
    columns: Columns = {"highest kW": lambda one: amount(one.days["peak_kw"].max())}
    if _has(results, "peak_export_kw"):
        columns["highest export kW"] = lambda one: amount(one.days["peak_export_kw"].max())
    if results[0].strain != "peak_kw":
        columns["hottest °C"] = lambda one: number(one.days["peak_hot_spot_c"].max(), 0)
        columns["years of life"] = lambda one: wording.years(one.nodes["life_years"].min())
    columns["hours at a limit"] = lambda one: amount(one.nodes["hours_at_limit"].max())
    columns["hours past kW limit"] = lambda one: amount(one.nodes["hours_overloaded"].max())
    columns["worst day"] = lambda one: f"{one.worst_day['date']:%Y-%m-%d}"
    note = "The kW are the whole site's. Heat and hours are those of the node that fared worst."
    has_nodes = len(results[0].nodes) > 1
    return _table("Load and heat, over all days", results, columns, note * has_nodes)


def _voltage(results: Sequence[Result]) -> Table:
    columns: Columns = {
        "lowest pu": lambda one: number(one.days["lowest_pu"].min(), 3),
        "highest pu": lambda one: number(one.days["highest_pu"].max(), 3),
        "hours outside the band": lambda one: amount(one.days["hours_outside_band"].sum()),
        "unbalance %": lambda one: number(100 * one.days["unbalance"].max(), 1),
        "losses kWh": lambda one: amount(one.days["loss_kwh"].sum()),
    }
    note = (
        "By an AC power flow of each step. Unbalance is the most negative-sequence over "
        "positive-sequence voltage."
    )
    return _table("Voltage, over all days", results, columns, note)


def _drivers(results: Sequence[Result]) -> Table:
    def served(one: Result) -> str:
        wanted_kwh = one.sessions["energy_kwh"].sum()
        unmet_kwh = round(one.sessions["unmet_kwh"].sum(), 3)
        return share(wanted_kwh - unmet_kwh, wanted_kwh) if wanted_kwh else MISSING

    columns: Columns = {
        "energy served": served,
        "left short": lambda one: f"{one.lacking(SHORT_SHARE).sum():,}",
        "got under half": lambda one: f"{one.lacking(0.5).sum():,}",
        "unmet kWh": lambda one: number(one.sessions["unmet_kwh"].sum(), 1),
        "mean starts": lambda one: number(one.sessions["starts"].mean(), 1),
        "most starts": lambda one: number(float(one.sessions["starts"].max()), 0),
    }
    return _table(f"Drivers, over all {len(results[0].sessions):,} sessions", results, columns)


def _nodes(results: Sequence[Result]) -> Table:
    """Every transformer, and the other nodes that were longest at a limit."""
    nodes = results[0].plan.site.scenario.nodes
    hours = np.max([one.nodes["hours_at_limit"] for one in results], axis=0)
    ranked = sorted(range(len(nodes)), key=lambda n: (not nodes[n].rated_kw, -hours[n]))
    shown = sorted(n for n in ranked[:_MOST_NODES] if nodes[n].rated_kw or hours[n] or n == 0)
    rows = [
        [
            nodes[n].name,
            one.agent,
            MISSING if nodes[n].max_kw is None else amount(nodes[n].max_kw or 0.0),
            amount(max(row["peak_kw"], row["peak_export_kw"])),
            amount(row["hours_at_limit"]),
            number(row["peak_hot_spot_c"], 0),
            wording.years(row["life_years"]),
        ]
        for n in shown
        for one, row in ((one, one.nodes.iloc[n]) for one in results)
    ]
    header = ["node", "agent", "limit kW", "highest kW", "hours at a limit", "hottest °C"]
    note = "Transformers, and the nodes that were longest at a limit. nodes.csv has all."
    return Table("By node", [*header, "years of life"], rows, note, text_columns=2)
