"""Policies that are linear in their features, and so small that returns alone can train them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch

from baselines.learned.site.features import SITE_EV_FEATURES, site_features
from baselines.learned.site.reading import Step
from evtx_gym.support.arrays import Array


class Seen(NamedTuple):
    """The EVs that had a choice."""

    rows: Array
    features: Array
    is_used: Array  # [EV, output]: whether that output has any bearing on the EV.


class LinearPolicy(torch.nn.Module, ABC):
    """Its `weights` are [output, feature], and the last feature is always 1."""

    takes_batches = needs_grid = True
    weights: torch.Tensor

    def __init__(self, features: int, biases: list[float]) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(len(biases), features + 1))
        self.weights[:, -1] = torch.tensor(biases)

    @abstractmethod
    def act(self, observations: Array, weights: Array) -> tuple[Array, Seen]:
        """Actions as [row, slot], where each row has weights of its own."""

    def predict(self, observation: Array, **_: Any) -> tuple[Array, None]:
        """The actions for a batch of observations, and no state."""
        weights = np.broadcast_to(self.weights.numpy(), (len(observation), *self.weights.shape))
        return self.act(observation, weights)[0], None


def outputs(features: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Each EV's outputs under its row's weights, and its features with the 1. `rows` is sorted."""
    features = np.column_stack([features, np.ones(len(rows), np.float32)])
    parts = np.split(features, np.searchsorted(rows, np.arange(1, len(weights))))
    by_row = [part @ own.T for part, own in zip(parts, weights.astype(np.float32), strict=True)]
    return np.concatenate(by_row), features


class SiteLinearPolicy(LinearPolicy):
    """The grid policy's features and market, with a weighted sum in place of its network.

    The outputs are a car's eagerness to take and to give, and then those of storage.
    """

    def __init__(self) -> None:
        # Cars start flat out and storage at half power, since empty storage has nothing to teach.
        super().__init__(SITE_EV_FEATURES, [1.0, -1.0, 0.0, -1.0])

    def act(self, observations: Array, weights: Array) -> tuple[Array, Seen]:
        step = Step(observations)
        sums, features = outputs(site_features(step).evs, step.rows, weights)
        stores, gives = step.chargers.is_storage, step.chargers.discharge_kw > 0
        cleared = step.clear(np.where(stores[:, None], sums[:, 2:], sums[:, :2]))
        actions = np.full((len(observations), step.slot_count), -1, np.float32)
        actions[step.rows, step.slots] = step.actions(cleared.asked_kw)
        is_used = np.column_stack([~stores, gives & ~stores, stores, gives & stores])
        return actions, Seen(step.rows, features, is_used)
