"""Scoring a model during training, on episodes that are neither trained on nor benchmarked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import baselines
from evtx_gym import Scenario, optimum
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.seeds import FIRST_VALIDATION_SEED, scattered_seeds

_SMALLEST_GAP = 1e-4  # Of the cost. Where urgency is optimal, gap closed would divide by zero.


class Validation:
    """Gap closed on fixed validation episodes of each scenario."""

    def __init__(self, scenarios: Sequence[Scenario], episodes: int) -> None:
        self._scenarios = scenarios
        self._seeds = scattered_seeds(FIRST_VALIDATION_SEED, episodes)
        self._urgency = [self._cost(baselines.make("urgency", s), s) for s in scenarios]
        self._optimum = [
            np.mean([optimum(s.episode(seed)).lower_bound for seed in self._seeds])
            for s in scenarios
        ]

    def score(self, agent: Any, name: str, steps: int) -> list[dict[str, Any]]:
        """A row of the learning curve for each scenario. `agent` may be a baseline's name."""
        rows = []
        for scenario, urgency, best in zip(
            self._scenarios, self._urgency, self._optimum, strict=True
        ):
            player = baselines.make(agent, scenario) if isinstance(agent, str) else agent
            cost = self._cost(player, scenario)
            gap = float(max(urgency - best, _SMALLEST_GAP * abs(urgency), 1e-12))
            row = {"scenario": scenario.name, "agent": name, "steps": steps, "cost": cost}
            rows.append({**row, "gap_closed": (urgency - cost) / gap})
        return rows

    def _cost(self, agent: Any, scenario: Scenario) -> float:
        return float(np.mean([trace.cost for trace in rollouts(agent, scenario, self._seeds)]))
