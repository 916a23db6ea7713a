"""The sections of a report that compares agents."""

from collections.abc import Sequence

import pandas as pd

import baselines
from evtx_bench.output import tables
from evtx_bench.output.reports.colors import agent_colors
from evtx_bench.output.reports.figures import day_figures, regret_figure
from evtx_bench.output.reports.page import Section
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.matches import Match
from evtx_gym import rollout

_FORESIGHT = ("optimum", "oracle", "oracle-aging-blind")
_MAIN_BASELINES = (REFERENCE, "optimum", "ppo", "mpc", "uncontrolled", "oracle")
_DAYS_IN_DETAIL = 4


def headlines(summary: pd.DataFrame) -> list[str]:
    """For each scenario: how the user's own agents did, or else the best online baseline."""
    sentences = []
    for scenario, board in summary.groupby("scenario", sort=False):
        own = board[~board["agent"].isin(baselines.NAMES)]
        rivals = board[board["keeps_limit"] & (board["agent"] != REFERENCE)]
        online = rivals[~rivals["agent"].isin(_FORESIGHT)]
        shown = own if len(own) else (online if len(online) else rivals).head(1)
        sentences += [tables.verdict(row) for _, row in shown.iterrows()]
        if shown.empty:
            regret = tables.number(board.loc[board["agent"] == REFERENCE, "regret"].iloc[0])
            sentences.append(f"On {scenario}, urgency costs {regret} more than the optimum.")
    return sentences


def comparison_sections(
    results: pd.DataFrame,
    summary: pd.DataFrame,
    matches: Sequence[Match],
    before_details: Sequence[Section] = (),
) -> list[Section]:
    """The leaderboards, per-day regret, any sections of the caller's, and days in detail."""
    colors = agent_colors(results["agent"])
    boards = dict(list(summary.groupby("scenario", sort=False)))
    rows = dict(list(results.groupby("scenario", sort=False)))
    scenarios = {match.scenario.name: match.scenario for match in matches}
    notes = [f"{name}: {note}" for name, scenario in scenarios.items() for note in scenario.notes]
    regrets = [
        (f"Regret of each agent on each day of {name}", regret_figure(rows[name], board, colors))
        for name, board in boards.items()
    ]
    return [
        Section("Leaderboard", tables=[tables.leaderboard(board) for board in boards.values()]),
        Section(
            "Regret, day by day", ["A dot is one day, and a bar is the mean."], figures=regrets
        ),
        *before_details,
        Section(
            "Drivers and transformer",
            [
                "Means over the days, so the hottest day is hotter than its column shows. "
                "Life lost follows the thermal model, not the aging term."
            ],
            [tables.effects(board) for board in boards.values()],
        ),
        *(
            _day_section(rows[name], [m for m in matches if m.scenario.name == name], colors)
            for name in boards
        ),
        *([Section("Recorded data", notes)] if notes else []),
    ]


def _day_section(rows: pd.DataFrame, matches: Sequence[Match], colors: dict[str, str]) -> Section:
    scenario = matches[0].scenario
    by_cost = rows[rows["agent"] == REFERENCE].sort_values("cost", kind="stable")
    seed = int(by_cost["seed"].iloc[len(by_cost) // 2])
    agents = {match.labels["agent"]: match.agent for match in matches}
    own = [name for name in agents if name not in baselines.NAMES]
    usual = [name for name in dict.fromkeys([*_MAIN_BASELINES, *baselines.NAMES]) if name in agents]
    shown = own + usual[: max(_DAYS_IN_DETAIL - len(own), 2)]
    figures = day_figures({name: rollout(agents[name], scenario, seed) for name in shown}, colors)
    day = f" ({scenario.day(seed)})" if scenario.day(seed) else ""
    text = f"Seed {seed}{day}, the day of urgency's median cost. A deeper colour is more power."
    return Section(f"One day of {scenario.name}", [text], figures=figures)
