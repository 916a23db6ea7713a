"""Policies that are linear in their features, and so small that returns alone can train them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch

from baselines.learned.ev_features import EV_FEATURES
from baselines.learned.graph import graph_of
from baselines.learned.records import feature_count
from baselines.learned.step import Step, checked_records
from evtx_gym.envs.multi_agent.local import LOCAL, local_views
from evtx_gym.support.arrays import Array

_LOCAL_FEATURES = 33
_VOLTAGE_UNIT_PU = 0.03  # About how far EVs move the voltage.


class Inputs(NamedTuple):
    """What a linear policy read of the EVs that had a choice.

    Attributes:
        rows: Each EV's row in the batch, in rising order.
        features: As [EV, feature].
        is_used: As [EV, output], whether that output has any bearing on the EV.
    """

    rows: Array
    features: Array
    is_used: Array

    def outputs(self, weights: Array) -> Array:
        """Each EV's weighted sums, under its row's weights in [row, output, feature]."""
        parts = np.split(self.features, np.searchsorted(self.rows, np.arange(1, len(weights))))
        pairs = zip(parts, weights.astype(np.float32), strict=True)
        return np.concatenate([features @ matrix.T for features, matrix in pairs])


class LinearPolicy(torch.nn.Module, ABC):
    """Its `weights` are [output, feature]. The last feature is always 1, and gives the bias."""

    takes_batches = needs_grid = True
    weights: torch.Tensor

    def __init__(self, features: int, biases: list[float]) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(len(biases), features + 1))
        self.weights[:, -1] = torch.tensor(biases)

    @abstractmethod
    def act(self, observations: Array, weights: Array) -> tuple[Array, Inputs]:
        """Return actions as [row, slot], where each row has weights of its own."""

    def predict(self, observation: Array, **_: Any) -> tuple[Array, None]:
        """Return the actions for a batch of observations, and no state."""
        weights = np.broadcast_to(self.weights.numpy(), (len(observation), *self.weights.shape))
        return self.act(observation, weights)[0], None


class SiteLinearPolicy(LinearPolicy):
    """The grid policy's features and market, with a weighted sum in place of its network.

    The outputs are a car's eagerness to take and to give, and then those of storage.
    """

    def __init__(self) -> None:
        # Cars start flat out and storage at half power, since empty storage has nothing to teach.
        super().__init__(feature_count(EV_FEATURES), [1.0, -1.0, 0.0, -1.0])

    def act(self, observations: Array, weights: Array) -> tuple[Array, Inputs]:
        step = Step(observations)
        stores, gives = step.evs.is_storage, step.evs.discharge_kw > 0
        evs, features = graph_of(step).evs, np.zeros((len(stores), weights.shape[2]), np.float32)
        features[:, : evs.shape[1]], features[:, -1] = evs, 1
        is_used = np.column_stack([~stores, gives & ~stores, stores, gives & stores])
        inputs = Inputs(step.rows, features, is_used)
        of_cars, of_storage = np.hsplit(inputs.outputs(weights), 2)
        actions = np.full(step.records.slots.shape, -1, np.float32)
        actions[step.rows, step.slots] = step.clear(np.where(stores[:, None], of_storage, of_cars))
        return actions, inputs


class LocalPolicy(LinearPolicy):
    """One weighted sum that every charger runs by itself, on its local view.

    It never gives, and leaves storage idle.
    """

    def __init__(self) -> None:
        super().__init__(_LOCAL_FEATURES, [-0.4])

    def act(self, observations: Array, weights: Array) -> tuple[Array, Inputs]:
        records = checked_records(observations)
        rows, slots = records.slots["connected"].nonzero()
        views = local_views(observations, records.shape, rows, slots)
        actions = np.full(records.slots.shape, -1, np.float32)
        actions[rows, slots], inputs = self.decide(views, rows, weights)
        return actions, inputs

    def decide(self, views: Array, rows: Array, weights: Array) -> tuple[Array, Inputs]:
        """Return each view's action, under the weights of its row."""
        wants = (LOCAL.read(views, "energy_left_kwh") > 0) & (LOCAL.read(views, "stationary") == 0)
        columns = [*_local_features(views[wants]).values(), np.ones(wants.sum())]
        features = np.array(columns, np.float32).T
        inputs = Inputs(rows[wants], features, np.ones((len(features), 1), bool))
        max_kw, discharge_kw = LOCAL.read(views, "max_kw"), LOCAL.read(views, "discharge_kw")
        power_kw = np.zeros(len(views))
        power_kw[wants] = np.clip((inputs.outputs(weights)[:, 0] + 1) / 2, 0, 1) * max_kw[wants]
        return 2 * (power_kw + discharge_kw) / np.maximum(max_kw + discharge_kw, 1e-9) - 1, inputs


def _local_features(views: Array) -> dict[str, Array]:
    """Compute each charger's features from its view. Saved weights depend on their order."""
    view = {name: LOCAL.read(views, name) for name in LOCAL.length}
    hours, max_kw = view["step_hours"], np.maximum(view["max_kw"], 1e-9)
    need, connected = view["energy_left_kwh"] / max_kw, view["hours_connected"]
    stay = np.clip(view["hours_left"], hours, view["hours_to_end"])
    prices, value = views[:, LOCAL.size :], np.maximum(view["penalty_per_kwh"], 1e-9)
    is_in_stay = np.arange(prices.shape[1]) * hours[:, None] < stay[:, None]
    savings = (prices[:, :1] - prices) * is_in_stay / value[:, None]
    saving = np.minimum(10 * savings.max(axis=1), 3)
    cheaper_hours = np.log1p(np.minimum((savings > 0.005).sum(axis=1) * hours / need, 8))
    margin = np.clip((view["voltage_pu"] - view["min_pu"]) / _VOLTAGE_UNIT_PU, -1, 3)
    sine, cosine = view["clock_sin"], view["clock_cos"]
    main = {
        "saving": saving,
        "urgency": np.log(need / stay + 0.05).clip(max=1) + 1,
        "last_power": view["last_kw"] / max_kw,
        "need": np.sqrt(need),
        "clock_cos": cosine,
    }
    return main | {
        "share_left": 2 * view["energy_left_kwh"] / view["energy_kwh"] - 1,
        "log_stay": np.log(stay / 4),
        "hours_connected": connected / 4 - 1,
        "long_connected": np.maximum(connected / 3 - 2, 0),
        "cheaper_hours": cheaper_hours,
        "any_saving": np.minimum(5 * saving, 1),
        "cheaper_hours × saving": cheaper_hours * saving,
        "clock_sin": sine,
        "half_day_sin": 2 * sine * cosine,
        "half_day_cos": cosine**2 - sine**2,
        "voltage": margin - 1,
        "very_low_voltage": np.maximum(0.5 - margin, 0) * 3,
        "low_voltage": (low_voltage := np.maximum(1 - margin, 0)),
        "could_start": (margin > 0) * (main["last_power"] == 0),
        **{f"{name} × voltage": values * (margin - 1) for name, values in main.items()},
        **{f"{name} × saving": main[name] * saving for name in ("urgency", "last_power", "need")},
        "hours_connected × saving": connected / 4 * saving,
        **{f"{name} × last_power": main[name] * main["last_power"] for name in ("urgency", "need")},
        "low_voltage × last_power": low_voltage * main["last_power"],
        "high_urgency": np.maximum(main["urgency"], 0),
        "nearly_full": np.minimum(need, 0.5) * 4 - 2,
    }
