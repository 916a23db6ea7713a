"""A trained model as an agent."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from baselines.agent import Baseline
from baselines.learned.grid.ranges import outside
from baselines.learned.model_folder import (
    CARD,
    LINEAR_POLICIES,
    WEIGHTS,
    ModelCard,
    Site,
    read_card,
    read_tensors,
)
from evtx_gym import InputError, Scenario
from evtx_gym.envs.simulator import Simulator
from evtx_gym.problem.features import require
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array


@contextmanager
def one_thread() -> Iterator[None]:
    """Small networks gain nothing from threads, and sums then round the same in every process."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class TrainedAgent(Baseline):
    """The mean action of the model in a folder. It warns on a scenario unlike its training."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        super().__init__(scenario)
        card = read_card(folder)
        self.needs_grid = card.site is None
        advice = "Use `ppo-site`, or train on this scenario."
        self.features = frozenset(card.features or ())
        require(f"the model in {folder}", self.features, self.scenario, advice)
        if scenario.grid_features and not self.needs_grid:
            raise InputError(
                f"This model plays EVTransformer-v0, but {scenario.name} uses "
                f"{', '.join(scenario.grid_features)}. Use `ppo-grid`, or train on this scenario."
            )
        simulator = Simulator([self.scenario], 1, grid=self.needs_grid)
        size = simulator.observation_shape[1]
        if card.policy == "mlp" and (card.slots, card.observation_size or size) != (
            scenario.slots,
            size,
        ):
            raise InputError(
                f"{folder}: this MLP was trained on {card.slots} slots and one layout of nodes and "
                f"prices, and {scenario.name} has {scenario.slots} slots or another layout. Train "
                "it on that scenario, or use the set policy."
            )
        if differences := _differences(card, self.scenario):
            instead = "" if self.needs_grid else "use `ppo-grid`, which knows many sites, or "
            warnings.warn(
                f"{scenario.name} is unlike this model's training: {'; '.join(differences)}. "
                f"It may do badly; {instead}train on it with `evtx-gym train --scenario`.",
                stacklevel=4,
            )
        self._policy = _new_policy(card, simulator)
        try:
            self._policy.load_state_dict(read_tensors(folder / WEIGHTS))
        except (RuntimeError, TypeError):
            raise InputError(f"{folder}: {WEIGHTS} does not fit {CARD}. Copy it again.") from None

    def act(self, observations: Array) -> Array:
        with one_thread():
            return self._policy.predict(observations, deterministic=True)[0]


def _new_policy(card: ModelCard, simulator: Simulator) -> Any:
    if card.policy in LINEAR_POLICIES:
        return LINEAR_POLICIES[card.policy]()
    policy_class, arguments = card.policy_setup(simulator.scenarios[0])
    spaces = simulator.observation_space, simulator.action_space
    with torch.random.fork_rng(devices=[]):  # Loading must not disturb the user's own draws.
        return policy_class(*spaces, lambda _: 0.0, **arguments)


def _differences(card: ModelCard, scenario: WritableScenario) -> list[str]:
    if card.site is None:
        return outside(card.ranges or {}, scenario)
    played = Site.of(scenario).model_dump()
    return [
        f"{name} is {played[name]:g}, not {value:g}"
        for name, value in card.site
        if played[name] != value
    ]
