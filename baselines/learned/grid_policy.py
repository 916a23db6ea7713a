"""A policy over the EVs and nodes of any network: a graph network, and then the market.

Saved weights are stored under the names of the network's attributes, so those must stay.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from baselines.learned.ev_features import EV_FEATURES
from baselines.learned.graph import NODE_FEATURES, Graph, graph_of
from baselines.learned.records import feature_count
from baselines.learned.set_policy import Critic, PerEVPolicy, SetDistribution
from baselines.learned.step import Step
from evtx_gym.problem.equipment import FEATURES, NO_FEATURES
from evtx_gym.problem.observations.grid_layout import SITE, Shape
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

TAKE, GIVE = 0, 1  # The network's two outputs for each EV.
_FIRST_GIVING = -1.3  # An untrained network is just short of giving.


class GridNetwork(nn.Module):
    """Each node sums the codes of the EVs below it, and each EV max-pools the nodes above it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        inputs, wide = feature_count(NODE_FEATURES), 2 * width
        self.node_in = nn.Sequential(nn.Linear(inputs, wide), nn.SiLU(), nn.Linear(wide, width))
        self.ev_in = nn.Linear(feature_count(EV_FEATURES), width, bias=False)
        self.encode = nn.Linear(width, width)
        self.summarise = nn.Sequential(nn.Linear(wide + inputs, wide), nn.SiLU())
        self.summarise.extend([nn.Linear(wide, wide), nn.SiLU(), nn.Linear(wide, width)])
        self.ev_out = nn.Linear(width, width, bias=False)
        self.decide = nn.Linear(width, width)
        self.act = nn.Linear(width, 2)
        self.act.bias.data[GIVE] = _FIRST_GIVING
        narrow = width // 2 + 1
        self.value = nn.Sequential(nn.Linear(width, narrow), nn.SiLU(), nn.Linear(narrow, 1))

    def forward(self, arrays: Graph) -> tuple[Tensor, Tensor]:
        """Return the eagerness as [EV, TAKE or GIVE], and each EV's code for the critic."""
        device = self.act.bias.device
        graph = Graph(*(torch.from_numpy(array).to(device) for array in arrays))
        nodes = self.node_in(graph.nodes)
        evs = linear(graph.evs, self.ev_in.weight[:, : graph.evs.shape[1]])
        first = silu(evs + _max_along_paths(nodes, graph))
        codes = first + silu(self.encode(first))
        at_home = torch.zeros_like(nodes).index_add_(0, graph.homes, codes * graph.weights[:, None])
        below = at_home.index_select(0, graph.lower) * graph.shares[:, None]
        pooled = torch.zeros_like(nodes).index_add_(0, graph.upper, below)
        summaries = self.summarise(torch.cat([pooled, nodes, graph.nodes], dim=1))
        joined = silu(self.ev_out(codes) + _max_along_paths(summaries, graph))
        last = joined + silu(self.decide(joined))
        return self.act(last), last


def _max_along_paths(nodes: Tensor, graph: Graph) -> Tensor:
    """Per EV, the largest value of each channel among the nodes above it, however many they are."""
    if len(graph.lower) > len(nodes):
        above = nodes.index_select(0, graph.upper)
        lower = graph.lower[:, None].expand_as(above)
        nodes = torch.zeros_like(nodes).scatter_reduce(0, lower, above, "amax", include_self=False)
    return nodes.index_select(0, graph.homes)


class GridPolicy(PerEVPolicy):
    """The set policy for EVGrid-v0: `PPO(GridPolicy, env)`.

    The order of the slots does not matter, and the same weights serve any tree and any number of
    slots. All that it knows of a site comes from the observation.

    Args:
        width: The width of the hidden layers.
        equipment: Whether it learns to play batteries, sun, a meter and phases. By default it does
            if the env has any of them. Without this it refuses all four.
    """

    needs_grid = True

    def __init__(
        self, *args: Any, width: int = 64, equipment: bool | None = None, **kwargs: Any
    ) -> None:
        self._settings = {"width": width, "equipment": equipment}
        super().__init__(*args, **kwargs)
        self.optimizer.register_load_state_dict_post_hook(_forget_narrow_moments)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load weights, and migrate narrow ones.

        A narrow model lacks the equipment's inputs and the output for giving. They get weights of
        0, so it acts as it did. Model folders, checkpoints and zips all come through here.
        """
        weights = dict(state_dict)
        if is_narrow(weights):
            names = "network.ev_in.weight", "network.act.weight", "network.act.bias"
            inputs, outputs, bias = (weights[name] for name in names)
            inputs = pad(inputs, (0, feature_count(EV_FEATURES) - inputs.shape[1]))
            widened = inputs, pad(outputs, (0, 0, 0, 1)), pad(bias, (0, 1), value=_FIRST_GIVING)
            weights.update(zip(names, widened, strict=True))
        return super().load_state_dict(weights, *args, **kwargs)

    def _new_network(self) -> GridNetwork:
        low, high = (getattr(self.observation_space, end, np.zeros(1)) for end in ("low", "high"))
        if low.ndim != 1 or len(low) < SITE.size or not -np.inf < low[0] < 0:
            raise InputError(
                "GridPolicy needs EVGrid-v0's own observation. Use that env, or "
                "make_sb3_env(..., grid=True), without wrappers that normalise or stack it."
            )
        if self._settings["equipment"] is None:  # Then see whether the space has optional blocks.
            bounds = (low, "node_count"), (high, "slot_count"), (high, "price_count")
            nodes, slots, prices = (round(float(SITE.read(*bound))) for bound in bounds)
            self._settings["equipment"] = Shape(nodes, slots, prices).size < len(low)
        self.features = FEATURES if self._settings["equipment"] else NO_FEATURES
        return GridNetwork(self._settings["width"])

    def _run(self, observations: Array) -> tuple[SetDistribution, Critic]:
        step = Step(observations)
        if unknown := sorted(step.records.shape.features - self.features):
            raise InputError(
                f"This site has {' and '.join(unknown)}, which this grid model was not made for. "
                "Use `ppo-site`, or train on this scenario."
            )
        eagerness, codes = self.network(graph_of(step))

        def critic() -> Tensor:
            # A sum over the EVs, so that it grows with the fleet. It does not shape the actor.
            money = codes.new_tensor((step.value * step.hours)[step.rows] * step.evs.top_kw)
            by_ev = self.network.value(codes.detach()) * money[:, None]
            rows = torch.from_numpy(step.rows).to(codes.device)
            return by_ev.new_zeros(len(observations), 1).index_add_(0, rows, by_ev)

        places, shape = (step.rows, step.slots), step.records.slots.shape
        return SetDistribution(_mean_actions(eagerness, step), self.log_std, places, shape), critic


def is_narrow(weights: Mapping[str, Any]) -> bool:
    """Whether these are a grid model's weights from before release 0.4, without equipment."""
    return len(weights.get("network.act.bias", ())) == 1


def _mean_actions(eagerness: Tensor, step: Step) -> Tensor:
    """The market's actions, with a straight-through gradient: that of the eagerness itself."""
    actions, evs = step.clear(eagerness.numpy(force=True)), step.market.evs
    take, gives = evs["take_eagerness"] - evs["shift"], evs["discharge_kw"] > 0
    # An EV far outside the action's range stays there, so that noise does not wake it.
    actions = np.where(gives, actions, actions + take - take.clip(-1, 1))
    means = torch.from_numpy(actions).to(eagerness)
    if not eagerness.requires_grad:
        return means
    net = eagerness[:, TAKE] - eagerness[:, GIVE] * eagerness.new_tensor(gives)
    return means + (net - net.detach())


def _forget_narrow_moments(optimizer: torch.optim.Optimizer) -> None:
    """After a zip is loaded, restart the optimiser's averages for the weights that were widened."""
    for weights, moments in list(optimizer.state.items()):
        if any(np.ndim(moment) and moment.shape != weights.shape for moment in moments.values()):
            del optimizer.state[weights]
