"""The sections of a report that compares agents."""

from collections.abc import Mapping, Sequence

import baselines
from evtx_bench.report.reports import glossary
from evtx_bench.report.reports.colors import agent_colors
from evtx_bench.report.reports.figures import day_figures, feeder_figures, regret_figure
from evtx_bench.report.reports.page import Section
from evtx_bench.report.standings import boards
from evtx_bench.report.standings.nodes import by_node
from evtx_bench.report.standings.standing import Standing, episode_name
from evtx_bench.scoring.contenders import REFERENCE
from evtx_gym import Phases, rollout

_MAIN_BASELINES = (REFERENCE, "optimum", "uncontrolled", "mpc", "ppo", "oracle")
_DAYS_IN_DETAIL = 4


def comparison_sections(
    standings: Sequence[Standing], before_details: Sequence[Section] = ()
) -> list[Section]:
    """The leaderboards, any sections of the caller's, and then the details."""
    colors = agent_colors(name for one in standings for name in one.agents)
    regrets = [
        (
            f"Regret of each agent in each {one.unit} of {one.scenario.name}",
            regret_figure(one.results, one.board, colors),
        )
        for one in standings
    ]
    effects = [
        table for one in standings for table in (*boards.effects(one), boards.cost_terms(one))
    ]
    unit = standings[0].unit if len({one.unit for one in standings}) == 1 else "episode"
    nodes = [table for one in standings for table in by_node(one)]
    about_nodes = "A node is a cable, panel or transformer. Its load is all that lies below it."
    notes = [f"{one.scenario.name}: {note}" for one in standings for note in one.scenario.notes]
    return [
        Section(
            "Leaderboard",
            [" ".join(map(glossary.site, standings)), glossary.cost(standings)],
            [boards.leaderboard(one) for one in standings],
        ),
        *before_details,
        Section("Drivers, equipment and cost", tables=effects),
        *(_voltage_section(one, one.scenario.phases) for one in standings if one.scenario.phases),
        *([Section("Node by node", [about_nodes], nodes, side_by_side=True)] if nodes else []),
        Section(
            f"Regret, {unit} by {unit}",
            [f"A dot is one {unit}, and a bar is the mean. Further left is better."],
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
        f"A middling {standing.unit} by urgency's cost (seed {seed}{day}). Each bar in the lowest "
        "panel is one EV's stay, and a deeper colour is more power. Beside it is its unmet energy."
    )
    if scenario.features & {"batteries", "sun"}:
        text += " What the sun or batteries supply is drawn below 0. Limits apply to the net load."
    if any(standing.row(name)["runs"] > 1 for name in shown):
        text += " Of several training runs, the first is shown."
    if within_limits != shown:
        text += " An agent that ignores the limits is drawn on scales of its own."
    return Section(f"One {standing.unit} of {scenario.name}", [text], figures=figures)


def _voltage_section(standing: Standing, phases: Phases) -> Section:
    traces = {}
    for agent in dict.fromkeys([*standing.featured[:2], REFERENCE, "uncontrolled"]):
        if agent in standing.agents:
            low = standing.worst(agent, "lowest_voltage_pu", lowest=True)
            high = standing.worst(agent, "highest_voltage_pu")
            above_pu = high["highest_voltage_pu"] - phases.max_pu
            worst = high if above_pu > max(phases.min_pu - low["lowest_voltage_pu"], 0) else low
            trace = rollout(standing.agents[agent], standing.scenario, int(worst["seed"]))
            traces[f"{agent}, {episode_name(worst)}"] = trace
    text = f"The pictures show the AC power flow of each agent's worst {standing.unit}."
    title = f"Voltage along the feeder of {standing.scenario.name}"
    return Section(title, [text], [boards.voltage_places(standing)], feeder_figures(traces))
