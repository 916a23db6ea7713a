"""A policy over the EVs and nodes of any network, for Stable-Baselines3's PPO."""

from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn
from torch.nn.functional import silu

from baselines.learned.grid.features import EV_FEATURES, Features, extract
from baselines.learned.grid.node_features import NODE_FEATURES
from baselines.learned.grid.rationing import ration
from baselines.learned.policy import SetPolicy
from baselines.learned.site.clearing import GIVE, TAKE
from baselines.learned.site.features import SITE_EV_FEATURES, site_features
from baselines.learned.site.reading import Step
from evtx_gym.problem.features import FEATURES, NO_FEATURES
from evtx_gym.problem.observations.grid_layout import SITE, Shape, stated_shape
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_FIRST_GIVING = -1.3  # An untrained network is just short of giving.


def as_tensors(features: Features, device: torch.device | str = "cpu") -> Any:
    """The same features, as tensors."""
    return Features(*(torch.from_numpy(array).to(device) for array in features))  # type: ignore[arg-type]


class GridNetwork(nn.Module):
    """Each node pools the EVs below it, and each EV hears the loudest of the nodes above it."""

    def __init__(self, width: int, equipment: bool = False) -> None:
        super().__init__()
        self.node_in = nn.Sequential(
            nn.Linear(NODE_FEATURES, 2 * width), nn.SiLU(), nn.Linear(2 * width, width)
        )
        self.ev_in = nn.Linear(SITE_EV_FEATURES if equipment else EV_FEATURES, width, bias=False)
        self.encode = nn.Linear(width, width)
        self.summarise = nn.Sequential(
            nn.Linear(2 * width + NODE_FEATURES, 2 * width),
            nn.SiLU(),
            nn.Linear(2 * width, 2 * width),
            nn.SiLU(),
            nn.Linear(2 * width, width),
        )
        self.ev_out = nn.Linear(width, width, bias=False)
        self.decide = nn.Linear(width, width)
        self.act = nn.Linear(width, 1 + equipment)
        self.act.bias.data[GIVE:] = _FIRST_GIVING
        self.value = nn.Sequential(nn.Linear(width, width // 2 + 1), nn.SiLU())
        self.value.append(nn.Linear(width // 2 + 1, 1))

    def forward(self, seen: Any) -> tuple[Tensor, Tensor]:
        """Each EV's eagerness, and the code that the critic reads. `seen` is `as_tensors`.

        With equipment the eagerness is [EV, TAKE or GIVE].
        """
        nodes = self.node_in(seen.nodes)
        first = silu(self.ev_in(seen.evs) + _from_above(nodes, seen))
        codes = first + silu(self.encode(first))
        own = torch.zeros_like(nodes).index_add_(0, seen.homes, codes * seen.weights[:, None])
        below = own.index_select(0, seen.lower) * seen.shares[:, None]
        pooled = torch.zeros_like(nodes).index_add_(0, seen.upper, below)
        summaries = self.summarise(torch.cat([pooled, nodes, seen.nodes], dim=1))
        joined = silu(self.ev_out(codes) + _from_above(summaries, seen))
        last = joined + silu(self.decide(joined))
        return self.act(last).squeeze(1), last


def _from_above(nodes: Tensor, seen: Any) -> Tensor:
    """Per EV, the largest value of each channel along its path, however long that is."""
    if len(seen.lower) > len(nodes):
        above = nodes.index_select(0, seen.upper)
        lower = seen.lower[:, None].expand_as(above)
        nodes = torch.zeros_like(nodes).scatter_reduce(0, lower, above, "amax", include_self=False)
    return nodes.index_select(0, seen.homes)


class GridPolicy(SetPolicy):
    """The set policy for EVGrid-v0: `PPO(GridPolicy, env)`.

    The order of the slots does not matter, and the same weights serve any tree and any number of
    slots. All that it knows of a site comes from the observation.

    Args:
        width: The width of the hidden layers.
        equipment: Whether it reads batteries, sun, a meter and phases, and can discharge. By
            default it does if the env has any of them. Without this it refuses all four.
    """

    needs_grid = True

    def __init__(
        self, *args: Any, width: int = 64, equipment: bool | None = None, **kwargs: Any
    ) -> None:
        self._equipment = equipment
        super().__init__(*args, width=width, **kwargs)

    def _new_network(self) -> nn.Module:
        self._check_spaces()
        self.equipment = self._equipment
        if self.equipment is None:
            low, high = self.observation_space.low, self.observation_space.high  # type: ignore[attr-defined]
            counts = (low, "node_count"), (high, "slot_count"), (high, "price_count")
            plain = Shape(*(round(float(SITE.read(*count))) for count in counts))  # type: ignore[arg-type]
            self.equipment = plain.size < len(low)
        self.features = FEATURES if self.equipment else NO_FEATURES
        return GridNetwork(self._width, self.equipment)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"width": self._width, "equipment": self.equipment}
        return ActorCriticPolicy._get_constructor_parameters(self) | own

    def _check_spaces(self) -> None:
        low = getattr(self.observation_space, "low", np.zeros(1))
        if low.ndim != 1 or len(low) < SITE.size or not -np.inf < low[0] < 0:
            raise InputError(
                "GridPolicy needs EVGrid-v0's own observation. Use that env, or "
                "make_sb3_env(..., grid=True), without wrappers that normalise or stack it."
            )

    def _slot_count(self, seen: Array) -> int:
        return 0 if (shape := stated_shape(seen)) is None else shape.slots

    def _is_rescaled(self, seen: Array) -> bool:
        return False  # `extract` finds that out, since the observation states its own size.

    def _run(self, seen: Array, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        network = cast(GridNetwork, self.network)
        step = Step(seen) if self.equipment else None
        arrays = site_features(step) if step else extract(seen)
        features = as_tensors(arrays, device)
        means, codes = network(features)
        means = _cleared(means, step) if step else _rationed(means, arrays)
        # A sum over the EVs, so that it grows with the fleet. It does not shape the actor.
        each = network.value(codes.detach()) * features.values[:, None]
        values = each.new_zeros(len(seen), 1).index_add_(0, features.rows, each)
        return means, values, features.rows, features.slots


def _rationed(means: Tensor, features: Features) -> Tensor:
    return means - means.new_tensor(ration(means.detach().cpu().numpy(), features))


def _cleared(eagerness: Tensor, step: Step) -> Tensor:
    """The market's actions, with the gradient of an action that follows the eagerness."""
    wishes, gives = eagerness.detach().cpu().numpy(), step.chargers.discharge_kw > 0
    cleared = step.clear(wishes)
    take = wishes[:, TAKE] - cleared.shifts
    beyond = (take - take.clip(-1, 1)) * ~gives  # So that noise does not wake those far off.
    lean = eagerness[:, TAKE] - eagerness[:, GIVE] * eagerness.new_tensor(gives)
    return lean.new_tensor(step.actions(cleared.asked_kw) + beyond) + (lean - lean.detach())
