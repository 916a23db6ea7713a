"""One scenario's share of a run's results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

import baselines
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.matches import Match
from evtx_gym import ProxyAging, ThermalAging
from evtx_gym.scenarios.loading import AnyScenario, resolve


@dataclass(frozen=True, eq=False)
class Standing:
    """A scenario, its agents by name, and its rows of results.csv, summary.csv and nodes.csv."""

    scenario: AnyScenario
    agents: dict[str, Any]
    results: pd.DataFrame
    board: pd.DataFrame
    nodes: pd.DataFrame | None

    def row(self, agent: str) -> pd.Series:
        """An agent's means."""
        return self.board[self.board["agent"] == agent].iloc[0]

    def days(self, agent: str) -> pd.DataFrame:
        """An agent's episodes."""
        return self.results[self.results["agent"] == agent]

    @property
    def featured(self) -> list[str]:
        """The user's own agents, or else the best baseline that could run on a real site."""
        board = self.board
        own = board[~board["agent"].isin(baselines.NAMES)]
        rivals = board[board["keeps_limit"] & (board["agent"] != REFERENCE)]
        online = rivals[~rivals["sees_future"]]
        return list((own if len(own) else (online if len(online) else rivals).head(1))["agent"])

    @cached_property
    def decimals(self) -> int:
        """How many a cost needs, for the differences between agents to show."""
        usual = self.row(REFERENCE)
        scale = max(usual["regret"], 1e-2 * abs(usual["cost"]), 1e-3)
        return max(2 - math.floor(math.log10(scale)), 1)

    @property
    def unit(self) -> str:
        """What one episode is: a "day", a "week" or an "episode"."""
        hours = round(self.scenario.steps * self.scenario.step_hours, 6)
        return {24.0: "day", 168.0: "week"}.get(hours, "episode")

    @property
    def period(self) -> str:
        """What the means are per, as "a day"."""
        return f"{'an' if self.unit == 'episode' else 'a'} {self.unit}"

    def worst(self, agent: str, column: str, lowest: bool = False) -> pd.Series:
        """An agent's episode with the highest value in a column, or the lowest."""
        return self.days(agent).sort_values(column, ascending=lowest, kind="stable").iloc[0]

    def worst_voltage(self, agent: str, end: str) -> tuple[float, str]:
        """An agent's "lowest" or "highest" voltage, and where and when it was."""
        worst = self.worst(agent, f"{end}_voltage_pu", lowest=end == "lowest")
        return worst[f"{end}_voltage_pu"], f"{worst[f'{end}_voltage_at']}, {episode_name(worst)}"

    @property
    def transformer_count(self) -> int:
        """The number of nodes with a rating."""
        return sum(node.rated_kw is not None for node in self.scenario.nodes)

    @property
    def has_prices(self) -> bool:
        """Whether charging has a price."""
        return any(self.scenario.extent.price_per_kwh)

    def ages_by(self, kind: type[ProxyAging | ThermalAging]) -> bool:
        """Whether any node ages in this way."""
        return any(isinstance(node.aging, kind) for node in self.scenario.nodes)


def standings_of(
    matches: Sequence[Match],
    results: pd.DataFrame,
    summary: pd.DataFrame,
    nodes: pd.DataFrame | None = None,
) -> list[Standing]:
    """A standing for each scenario, in the order that they were played."""
    standings = []
    for name, board in summary.groupby("scenario", sort=False):
        own = [match for match in matches if match.labels["scenario"] == name]
        standings.append(
            Standing(
                resolve(own[0].scenario),
                {match.labels["agent"]: match.agent for match in own[::-1]},  # First runs.
                results[results["scenario"] == name],
                board,
                None if nodes is None else nodes[nodes["scenario"] == name],
            )
        )
    return standings


def episode_name(row: Any) -> str:
    """The date of a row of results, or else its seed."""
    return str(row["day"]) if row["day"] not in ("", "episode") else f"seed {row['seed']}"


def delivered_percent(row: Any) -> float:
    """The share of the energy wanted that the EVs got, from a row of means."""
    return float(100 * (1 - row.unmet_kwh / row.wanted_kwh)) if row.wanted_kwh else 100.0


def marked(row: Any) -> str:
    """An agent's name, with † if it sees the future and * if it ignores the limits."""
    return f"{row.agent}{'†' if row.sees_future else ''}{'' if row.keeps_limit else '*'}"
