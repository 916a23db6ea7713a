"""A trained model as an agent."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from baselines.agent import Baseline
from baselines.ppo.model_folder import CARD, WEIGHTS, Site, read_card, read_tensors
from evtx_gym import InputError, Scenario
from evtx_gym.problem.observation import action_space, observation_space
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
        if scenario.grid_features:
            raise InputError(
                f"This model plays EVTransformer-v0, but {scenario.name} uses "
                f"{', '.join(scenario.grid_features)}. Use `ppo-grid`, or train on this scenario."
            )
        if card.policy == "mlp" and card.slots != scenario.slots:
            raise InputError(
                f"{folder}: this MLP was trained on {card.slots} slots, and {scenario.name} has "
                f"{scenario.slots}. Train it on that scenario, or use the set policy."
            )
        trained, played = card.site.model_dump(), Site.of(scenario).model_dump()
        differences = [
            f"{name} is {played[name]:g}, not {value:g}"
            for name, value in trained.items()
            if played[name] != value
        ]
        if differences:
            warnings.warn(
                f"{scenario.name} is unlike this model's training: {'; '.join(differences)}. "
                "It may do badly; train on this scenario with `evtx-gym train --scenario`.",
                stacklevel=4,
            )
        policy_class, arguments = card.policy_setup(scenario)
        spaces = observation_space(scenario.slots), action_space(scenario.slots)
        with torch.random.fork_rng(devices=[]):  # Loading must not disturb the user's own draws.
            self._policy = policy_class(*spaces, lambda _: 0.0, **arguments)
        try:
            self._policy.load_state_dict(read_tensors(folder / WEIGHTS))
        except (RuntimeError, TypeError):
            raise InputError(f"{folder}: {WEIGHTS} does not fit {CARD}. Copy it again.") from None

    def act(self, observations: Array) -> Array:
        with one_thread(), torch.no_grad():
            actions = self._policy._predict(torch.tensor(observations), deterministic=True)
        return actions.clamp(-1, 1).numpy()
