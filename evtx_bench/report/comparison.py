"""The report that compares agents on seeded episodes, for `bench`, `train` and `paper`.

This module works out the findings, and `comparison.html.jinja` puts them into words.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import baselines
from evtx_bench.report import figures
from evtx_bench.report.agents import agent_colors
from evtx_bench.report.metrics import CONSTRAINT_COSTS, COSTS, Metric
from evtx_bench.report.page import publish
from evtx_bench.report.run_folder import RESULTS, RunFolder
from evtx_bench.report.tables import paper_tables
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.matches import Match
from evtx_bench.scoring.measures import FAILURE_C, split_off_nodes
from evtx_bench.scoring.progress import progress_bar
from evtx_bench.scoring.statistics import aggregate, by_day, summarize
from evtx_gym import ThermalAging, Trace
from evtx_gym.rendering.style import clock_axis, share_heights, shortened, step_edges
from evtx_gym.scenarios.loading import resolve
from evtx_gym.scenarios.seeds import split_of

TEMPLATE = "report/comparison.html.jinja"

# A table shows the worst of any episode for these, and the mean for all other metrics.
_WORST_OF = dict.fromkeys(("peak_kw", "peak_hot_spot_c", "most_starts", "most_unbalance"), "max")
_WORST_OF |= {"lowest_voltage_pu": "min", "highest_voltage_pu": "max", "linear_error_pu": "max"}
# An agent that passes a limit by less is holding it, as far as its model of the site goes.
_MARGINS = {"peak_hot_spot_c": 0.5, "peak_kw": 0.05, "peak_current_kva": 0.05}
_MARGINS |= {"lowest_voltage_pu": 0.005, "highest_voltage_pu": 0.005}
_MOST_NODES = 12  # In one table.


class Comparison:
    """A run's results on all its scenarios.

    Args:
        measured: What `score` returned for the matches.
        matches: The agents and scenarios, which are played again for the pictures.

    Attributes:
        results: The rows of results.csv.
        summary: The rows of summary.csv.
        nodes: The rows of nodes.csv.
        constraint: The one that all agents played under, if any.
        constraint_cost: The metric of its cost.
        splits: For each row of `results`, "benchmark", "validation" or "train".
        colors: Each agent's colour.
        standings: Each scenario's share of them, in the order of play.
    """

    def __init__(self, measured: pd.DataFrame, matches: Sequence[Match]) -> None:
        self.results, self.nodes = split_off_nodes(measured)
        self.summary = summarize(self.results)
        self.constraint = matches[0].constraint
        self.constraint_cost = CONSTRAINT_COSTS.get(self.constraint or "")
        self.splits = self.results["seed"].map(split_of)
        self.colors = agent_colors(self.summary["agent"])
        names = self.summary["scenario"].unique()
        self.standings = [Standing(self, name, matches) for name in names]

    def publish(self, folder: RunFolder, template: str = TEMPLATE, **context: Any) -> None:
        """Write the CSV files, the tables for a paper, and the report.

        Args:
            folder: The folder of the run.
            template: `TEMPLATE`, or one that extends it.
            context: That template's further variables.
        """
        folder.write_csv(RESULTS, self.results)
        folder.write_csv("summary.csv", self.summary)
        folder.write_csv("nodes.csv", self.nodes)
        for name, text in zip(("table.md", "table.tex"), paper_tables(self.results), strict=True):
            folder.write(name, text)
        notes = [note for standing in self.standings for note in standing.scenario.notes]
        publish(folder, template, list(dict.fromkeys(notes)), comparison=self, **context)

    @cached_property
    def board(self) -> pd.DataFrame:
        """A row for each agent, best first.

        Over several scenarios, `gap_closed` is the interquartile mean, and the columns of
        `score_metrics` hold each scenario's own.
        """
        if len(self.standings) == 1:
            return self.standings[0].board
        by_agent = self.boards.groupby("agent")
        board = aggregate(self.results).set_index("agent", drop=False).rename_axis(index=None)
        board = board.rename(columns={"iqm": "gap_closed", "iqm_margin": "gap_closed_margin"})
        board.loc[REFERENCE, "gap_closed_margin"] = math.nan
        board["delivered_share"] = by_agent["delivered_share"].mean()
        for key in ("sees_future", "keeps_limit", "runs", "peak_hot_spot_c"):
            board[key] = by_agent[key].max()
        if self.constraint:  # Those that keep every budget come first, the best return first.
            board = board.join(by_agent.agg({"keeps_budget": "all", "return": "mean"}))
            board = board.sort_values(["keeps_budget", "return"], ascending=False)
        for metric, standing in zip(self.score_metrics, self.standings, strict=True):
            board[metric.key] = standing.board["gap_closed"]
        return board

    @property
    def boards(self) -> pd.DataFrame:
        """A row for each scenario and agent."""
        return pd.concat((standing.board for standing in self.standings), ignore_index=True)

    @property
    def score_metrics(self) -> list[Metric]:
        """A column for each scenario. They are numbered, since a name could be another key."""
        return [Metric(f"gap_closed_{n}", one.name) for n, one in enumerate(self.standings)]

    @cached_property
    def featured(self) -> str:
        """The agent that the verdict judges: the user's best, or else the best real baseline."""
        board = self.board
        # Under a constraint urgency is no yardstick, and may be the best within the budget.
        rivals = board.query("keeps_limit").drop([] if self.constraint else [REFERENCE])
        users = board[~board["agent"].isin(baselines.NAMES)]
        preferred = pd.concat([users, rivals[~rivals["sees_future"]], rivals])
        return next(iter(preferred["agent"]), REFERENCE)

    def worst(self, key: str) -> pd.Series:
        """The featured agent's episode with the worst value of a metric, in any scenario."""
        return _worst(pd.concat(one.episodes_of(self.featured) for one in self.standings), key)

    def past_limit(self, key: str) -> list[pd.Series]:
        """The worst episode of each agent that passes a limit on this metric, the worst first."""
        rows = pd.concat(standing.with_limit(key) for standing in self.standings)
        if key not in rows:
            return []
        excess = (rows[key] - rows["limit"]) * (-1 if _WORST_OF.get(key) == "min" else 1)
        past = rows.assign(excess=excess)[excess > _MARGINS[key]]
        worst_first = past.sort_values("excess", ascending=False, kind="stable")
        return [row for _, row in worst_first.drop_duplicates("agent").iterrows()]

    def picture(self) -> Figure:
        """Draw the featured agent's worst episode, beside urgency and no control."""
        worst = self.worst("peak_hot_spot_c")
        standing = next(one for one in self.standings if one.name == worst["scenario"])
        with progress_bar("Playing the worst episode again"):
            traces = standing.traces([self.featured, REFERENCE, "uncontrolled"], worst["seed"])
        trace = traces[self.featured]
        played = {agent: (one.load_kw, one.heat.hot_spot_c) for agent, one in traces.items()}
        site, hours = trace.nodes[0], step_edges(trace.episode)
        figure = figures.load_figure(played, site.base_load_kw, hours, site.node, self.colors)
        figure.axes[0].set_title(f"The worst {standing.unit}: {shortened(worst['episode'], 36)}")
        clock_axis(figure.axes[-1], hours[0], hours[-1] - hours[0])
        return figure


class Standing:
    """How the agents of a comparison stand on one scenario.

    Attributes:
        unit: What one episode is: a "day", a "week" or an "episode".
        episodes: Its rows of results.csv, each with its date or seed as `episode`.
        nodes: Its rows of nodes.csv, likewise.
        transformers: The scenario's nodes that have a rating.
    """

    def __init__(self, comparison: Comparison, name: str, matches: Sequence[Match]) -> None:
        self._comparison, self.name = comparison, name
        matches = [match for match in matches if match.labels["scenario"] == name]
        self.scenario = resolve(matches[0].scenario)
        # Of several training runs, the pictures show the first.
        self.matches = {match.labels["agent"]: match for match in reversed(matches)}
        hours = round(self.scenario.steps * self.scenario.step_hours, 6)
        self.unit = {24.0: "day", 168.0: "week"}.get(hours, "episode")
        self.episodes = self._named(comparison.results)
        self.nodes = self._named(comparison.nodes)
        self.transformers = [node for node in self.scenario.nodes if node.rated_kw]

    def _named(self, table: pd.DataFrame) -> pd.DataFrame:
        rows = table[table["scenario"] == self.name]
        is_dated = ~rows["day"].isin(["", "episode"])
        episode = rows["day"].where(is_dated, "seed " + rows["seed"].astype(str))
        if self._comparison.summary["scenario"].nunique() > 1:
            episode = f"{self.name}, " + episode
        return rows.assign(episode=episode, is_dated=is_dated)

    def episodes_of(self, agent: str) -> pd.DataFrame:
        """One agent's rows of `episodes`."""
        return self.episodes[self.episodes["agent"] == agent]

    @cached_property
    def board(self) -> pd.DataFrame:
        """A row for each agent, best first: its means, and its worst values of `_WORST_OF`."""
        summary = self._comparison.summary
        board = summary[summary["scenario"] == self.name].set_index("agent", drop=False)
        board["delivered_share"] = (1 - board["unmet_kwh"] / board["wanted_kwh"]).fillna(1.0)
        board["outcome"] = list(map(_outcome, board["vs_urgency"], board["vs_urgency_margin"]))
        if self._comparison.constraint:
            board["outcome"] = board["keeps_budget"].map({True: "keeps", False: "breaks"})
            board["return_margin"] = board["cost_margin"]
            board.loc[~board["keeps_budget"], "regret"] = math.nan  # The bound is not for it.
        # Urgency is the yardstick, so these are exact for it.
        board.loc[REFERENCE, ["vs_urgency", "gap_closed_margin"]] = math.nan
        for agent, episodes in self.episodes.groupby("agent"):
            for key in episodes.columns.intersection(list(_WORST_OF)):
                board.loc[agent, key] = episodes[key].agg(_WORST_OF[key])
            board.loc[agent, "worst_day"] = _worst(episodes, "peak_hot_spot_c")["episode"]
        return board.rename_axis(index=None)

    @cached_property
    def costs(self) -> dict[str, Metric]:
        """The metrics of cost that are not all 0, with enough decimals for differences to show."""
        urgency = self.board.loc[REFERENCE]
        gap = abs(urgency["cost"]) if self._comparison.constraint else urgency["regret"]
        scale = max(gap, 1e-2 * abs(urgency["cost"]), 1e-3)
        digits = max(2 - math.floor(math.log10(scale)), 1)
        largest = self.board.select_dtypes("number").abs().max()
        return {
            metric.key: replace(metric, digits=digits)
            for metric in COSTS
            if not metric.key.endswith("_cost") or largest.get(metric.key, 0) > 1e-4
        }

    def with_limit(self, key: str) -> pd.DataFrame:
        """The rows that hold a metric of `_MARGINS`, each with its `limit` and its `place`."""
        if key.endswith("_voltage_pu"):
            if (phases := self.scenario.phases) is None:
                return self.episodes[:0]
            limit_pu = phases.min_pu if _WORST_OF[key] == "min" else phases.max_pu
            place = self.episodes[key.replace("_pu", "_at")]
            return self.episodes.assign(limit=limit_pu, place=place)
        limits = {}
        for node in self.scenario.nodes:
            set_c = node.aging.max_hot_spot_c if isinstance(node.aging, ThermalAging) else math.inf
            limits[node.name] = min(set_c, FAILURE_C) if key == "peak_hot_spot_c" else node.max_kw
        place = self.nodes["node"] if len(limits) > 1 else ""
        return self.nodes.assign(limit=self.nodes["node"].map(limits).astype(float), place=place)

    @property
    def main_agents(self) -> list[str]:
        """The agents that are shown in detail."""
        wanted = dict.fromkeys([self._comparison.featured, REFERENCE, "optimum", "uncontrolled"])
        return [agent for agent in wanted if agent in self.matches]

    def worst_nodes(self, agent: str) -> pd.DataFrame:
        """An agent's figures by node: the longest at a limit first, and then the most worn."""
        rows = self.with_limit("peak_kw").rename(columns={"limit": "limit_kw"})
        by_node = rows[rows["agent"] == agent].groupby("node", sort=False)
        means = pd.DataFrame({node: by_day(episodes).mean() for node, episodes in by_node}).T
        nodes = by_node[list(rows.filter(regex="^(limit|peak)_"))].max()
        nodes = nodes.join(means[["hours_at_limit", "life_lost_hours"]]).reset_index()
        worst_first = ["hours_at_limit", "life_lost_hours", "peak_kw"]
        return nodes.sort_values(worst_first, ascending=False).head(_MOST_NODES)

    def traces(self, agents: Sequence[str], seed: int) -> dict[str, Trace]:
        """Return one episode's trace under each of these agents that took part."""
        return {key: self.matches[key].trace(int(seed)) for key in agents if key in self.matches}

    def day_figures(self) -> dict[str, Figure]:
        """Draw how each main agent plays the featured agent's worst episode."""
        worst = _worst(self.episodes_of(self._comparison.featured), "peak_hot_spot_c")
        traces = self.traces(self.main_agents, worst["seed"])
        within_limits = self.board.query("keeps_limit").index
        return figures.day_figures(traces, self._comparison.colors, within_limits)

    def feeder_figures(self) -> dict[str, Figure]:
        """Draw the voltages of each main agent's worst episode, on one scale."""
        assert self.scenario.phases is not None
        drawn = {}
        for agent in self.main_agents:
            episodes, phases = self.episodes_of(agent), self.scenario.phases
            above_pu = episodes["highest_voltage_pu"].max() - phases.max_pu
            below_pu = phases.min_pu - episodes["lowest_voltage_pu"].min()
            end = "highest" if above_pu > max(below_pu, 0) else "lowest"
            worst = _worst(episodes, f"{end}_voltage_pu")
            flow = self.matches[agent].trace(int(worst["seed"])).ac_flow
            drawn[agent] = figures.feeder_figure(flow, f"{agent}, {worst['episode']}")
        share_heights([figure.axes[0] for figure in drawn.values()])
        return drawn


def _outcome(vs_urgency: float, margin: float) -> str:
    """Judge a difference in cost by its interval: "better", "worse", "undecided" or "too few"."""
    if math.isnan(margin):
        return "too few"
    if abs(vs_urgency) <= margin:
        return "undecided"
    return "better" if vs_urgency < 0 else "worse"


def _worst(episodes: pd.DataFrame, key: str) -> pd.Series:
    """The row with the worst value of a metric. Where there is none, the highest load decides."""
    ascending = [_WORST_OF[key] == "min", False]
    return episodes.sort_values([key, "peak_kw"], ascending=ascending, kind="stable").iloc[0]
