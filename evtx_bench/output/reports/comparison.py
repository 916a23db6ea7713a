"""The sections of a report that compares agents."""

from collections.abc import Mapping, Sequence

import baselines
from evtx_bench.output.reports import glossary
from evtx_bench.output.reports.colors import agent_colors
from evtx_bench.output.reports.figures import day_figures, regret_figure
from evtx_bench.output.reports.page import Section
from evtx_bench.output.standings import boards
from evtx_bench.output.standings.standing import Standing
from evtx_bench.scoring.contenders import REFERENCE
from evtx_gym import rollout

_MAIN_BASELINES = (REFERENCE, "optimum", "uncontrolled", "mpc", "ppo", "oracle")
_DAYS_IN_DETAIL = 4


def comparison_sections(
    standings: Sequence[Standing], before_details: Sequence[Section] = ()
) -> list[Section]:
    """The leaderboards, any sections of the caller's, and then the details."""
    colors = agent_colors(name for one in standings for name in one.agents)
    regrets = [
        (
            f"Regret of each agent on each day of {one.scenario.name}",
            regret_figure(one.results, one.board, colors),
        )
        for one in standings
    ]
    effects = (boards.drivers, boards.transformers, boards.cost_terms)
    nodes = [table for one in standings for table in boards.by_node(one)]
    about_nodes = "A node is a cable, panel or transformer. Its load is all that lies below it."
    notes = [f"{one.scenario.name}: {note}" for one in standings for note in one.scenario.notes]
    return [
        Section(
            "Leaderboard",
            [" ".join(map(glossary.site, standings)), glossary.cost(standings)],
            [boards.leaderboard(one) for one in standings],
        ),
        *before_details,
        Section(
            "Drivers, equipment and cost",
            tables=[table(one) for table in effects for one in standings],
            side_by_side=len(standings) > 1,
        ),
        *([Section("Node by node", [about_nodes], nodes, side_by_side=True)] if nodes else []),
        Section(
            "Regret, day by day",
            ["A dot is one day, and a bar is the mean. Further left is better."],
            figures=regrets,
        ),
        *(_day_section(one, colors) for one in standings),
        *([Section("Notes on the data", notes)] if notes else []),
        Section("Terms and agents", terms=[*glossary.TERMS, *glossary.agents(standings)]),
    ]


def _day_section(standing: Standing, colors: Mapping[str, str]) -> Section:
    scenario, agents = standing.scenario, standing.agents
    by_cost = standing.days(REFERENCE).sort_values("cost", kind="stable")
    seed = int(by_cost["seed"].iloc[len(by_cost) // 2])
    featured = standing.featured
    others = dict.fromkeys([*_MAIN_BASELINES, *baselines.NAMES])
    usual = [name for name in others if name in agents and name not in featured]
    shown = featured + usual[: max(_DAYS_IN_DETAIL - len(featured), 2)]
    traces = {name: rollout(agents[name], scenario, seed) for name in shown}
    within_limits = [name for name in shown if standing.row(name)["keeps_limit"]]
    figures = day_figures(traces, colors, within_limits)
    day = f", {scenario.day(seed)}" if scenario.day(seed) else ""
    text = (
        f"A middling day by urgency's cost (seed {seed}{day}). Each bar in the lowest panel is one "
        "EV's stay, and a deeper colour is more power. Beside it is its unmet energy."
    )
    if within_limits != shown:
        text += " An agent that ignores the limits is drawn on scales of its own."
    return Section(f"One day of {scenario.name}", [text], figures=figures)
