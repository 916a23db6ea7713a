"""Scoring a policy on fixed validation episodes, quickly enough to do so while it trains."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import baselines
from evtx_bench.scoring.matches import Match, bounds
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.seed_lists import MAX_SEEDS, episode_seeds
from evtx_gym import load_scenario
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.problem.episode import check_constraint
from evtx_gym.scenarios.loading import ScenarioLike
from evtx_gym.solvers.offline import TOLERANCE
from evtx_gym.support.errors import checked_number, require_extra

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback


class Score(NamedTuple):
    """A policy's means over the validation episodes.

    Attributes:
        gap_closed: 0 is the urgency rule, and 1 is the bound. Under a constraint it is NaN for a
            policy that breaks the budget, and for all if urgency beats the bound by breaking it.
            Compare `cost` with `Validation.bound` then.
        cost: Minus the return under the cost reward.
        constraint_cost: The sum of `info["cost"]` in an episode; 0 without a constraint.
    """

    gap_closed: float
    cost: float
    constraint_cost: float


class Validation:
    """Fixed episodes that neither training nor the benchmark plays, to score a policy on.

    The bound and urgency's cost are computed once, here, so each `score` only plays the policy.
    Its figures equal those of `compare(seeds=range(episodes), split="validation")`.

    Args:
        scenario: A built-in name, a YAML path or a `Scenario`.
        episodes: How many. Recorded files may have fewer validation dates, which then repeat.
        constraint: "life" or "limits", as the envs take it.

    Attributes:
        bound: The least mean cost that any agent can have on these episodes.
        budget: The mean `constraint_cost` that the constraint allows; 0 without one.
        history: For each time that a `callback` scored its model, the steps so far and the `Score`.
    """

    def __init__(
        self, scenario: ScenarioLike, episodes: int = 40, constraint: str | None = None
    ) -> None:
        self.scenario, self._constraint = load_scenario(scenario), constraint
        check_constraint(constraint, self.scenario.nodes)
        count = int(checked_number("episodes", episodes, 1, MAX_SEEDS))
        self._seeds = episode_seeds(range(count), "validation")
        # A recorded date counts once, however many seeds pick it.
        days = [self.scenario.day(seed) or str(seed) for seed in self._seeds]
        _, day, repeats = np.unique(days, return_inverse=True, return_counts=True)
        self._weights = 1 / repeats[day] / len(repeats)
        with workers(1) as pool:
            match = Match({}, self.scenario, None, self._seeds, constraint)
            self.bound = self._mean(bounds([match], pool))
        played = map(self.scenario.episode, self._seeds)
        self.budget = self._mean([day.budget(constraint) for day in played]) if constraint else 0.0
        self._urgency_cost = self._play("urgency")[0]
        self.history: list[tuple[int, Score]] = []

    def score(self, agent: Any) -> Score:
        """Play a policy on all the episodes.

        Args:
            agent: An SB3 model, a baseline's name, or any [Agent][evtx_gym.Agent]. One that sets
                `takes_batches = True` gets all episodes side by side, which is much faster.
        """
        cost, constraint_cost = self._play(agent)
        if self._constraint and (constraint_cost > self.budget or self._urgency_cost <= self.bound):
            return Score(np.nan, cost, constraint_cost)
        # Where urgency leaves no gap, the floor keeps a better policy's score the higher one.
        gap = max(self._urgency_cost - self.bound, TOLERANCE * abs(self._urgency_cost), 1e-12)
        return Score((self._urgency_cost - cost) / gap, cost, constraint_cost)

    def callback(self, every_steps: int = 50_000) -> "BaseCallback":
        """A callback for SB3's `learn`, which scores the model every so many steps.

        It adds to `history`, and logs each field of the `Score`, as in `validation/gap_closed`.
        """
        require_extra("rl", "A Stable-Baselines3 callback")
        from stable_baselines3.common.callbacks import ConvertCallback, EveryNTimesteps

        def validate(training_locals: dict[str, Any], _globals: dict[str, Any]) -> bool:
            model = training_locals["self"]
            score = self.score(model)
            self.history.append((model.num_timesteps, score))
            for name, value in score._asdict().items():
                model.logger.record(f"validation/{name}", value)
            return True  # Training goes on.

        return EveryNTimesteps(every_steps, ConvertCallback(validate))

    def _play(self, agent: Any) -> tuple[float, float]:
        """The agent's mean cost, and its mean constraint cost."""
        if isinstance(agent, str):
            agent = baselines.make(agent, self.scenario)
        traces = rollouts(agent, self.scenario, self._seeds, constraint=self._constraint)
        cost = self._mean([trace.cost_under(self._constraint) for trace in traces])
        if self._constraint is None:
            return cost, 0.0
        return cost, self._mean([trace.constraint_cost(self._constraint) for trace in traces])

    def _mean(self, by_episode: Any) -> float:
        return float(self._weights @ by_episode)
