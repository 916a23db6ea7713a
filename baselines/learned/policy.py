"""A policy over the set of connected EVs, for Stable-Baselines3's PPO."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from baselines.learned.distribution import SetDistribution
from baselines.learned.features import EV_FEATURES, SITE_FEATURES, extract
from evtx_gym.problem.observations.paper import observation_size, slot_count
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_POOL_GAIN = 2.0


class SetEncoder(nn.Module):
    """A code for each EV, and a summary of each site from the sum of its EVs' codes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.site_in = nn.Linear(SITE_FEATURES, width)
        self.ev_in = nn.Linear(EV_FEATURES, width, bias=False)
        self.encode = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.summarise = nn.Sequential(nn.Linear(width + SITE_FEATURES, 2 * width), nn.SiLU())

    def forward(
        self, site: Tensor, evs: Tensor, weights: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The codes by EV, and the summaries by row."""
        codes = self.encode(self.ev_in(evs) + self.site_in(site).index_select(0, rows))
        pooled = codes.new_zeros(len(site), codes.shape[1])
        pooled.index_add_(0, rows, codes * (_POOL_GAIN * weights))
        return codes, self.summarise(torch.cat([pooled, site], dim=1))


class SetNetwork(nn.Module):
    """An actor that joins each EV's code with the summary, and a smaller critic of its own."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.actor = SetEncoder(width)
        self.site_out = nn.Linear(2 * width, width)
        self.ev_out = nn.Linear(width, width, bias=False)
        self.act = nn.Sequential(nn.SiLU(), nn.Linear(width, 1))
        narrow = math.ceil(2 * width / 3)
        self.critic = SetEncoder(narrow)
        self.value = nn.Sequential(nn.Linear(2 * narrow, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(
        self, site: Tensor, evs: Tensor, weights: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each EV's mean action, and each row's value."""
        codes, summary = self.actor(site, evs, weights, rows)
        means = self.act(self.ev_out(codes) + self.site_out(summary).index_select(0, rows))
        return means.squeeze(1), self.value(self.critic(site, evs, weights, rows)[1])


class SetPolicy(ActorCriticPolicy):
    """One small network for every slot: `PPO(SetPolicy, env)`.

    Slots that are empty or full cost no work and add nothing to the log-probability. The order of
    the slots does not matter, and the same weights serve any number of them. It reads physical
    values from the observation, and so refuses one that is normalised or stacked.

    Args:
        width: The width of the hidden layers.
        rated_kw: The scenario's rating. The defaults of these three fit S1–S4.
        alpha: The scenario's aging exponent.
        step_hours: The scenario's step length.
    """

    takes_any_slots = True

    def __init__(
        self,
        *args: Any,
        width: int = 48,
        rated_kw: float = 100.0,
        alpha: float = 2.0,
        step_hours: float = 0.25,
        **kwargs: Any,
    ) -> None:
        self._width = width
        self._site = {"rated_kw": rated_kw, "alpha": alpha, "step_hours": step_hours}
        super().__init__(*args, **kwargs)
        self._check_spaces()

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = self._new_network()
        self.log_std = nn.Parameter(torch.full((1,), float(self.log_std_init)))
        settings: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "width": self._width, **self._site}

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Actions, values and log-probabilities."""
        distribution, values = self._judge(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values, log-probabilities and entropies."""
        distribution, values = self._judge(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> SetDistribution:
        """The distribution of the actions."""
        return self._judge(obs)[0]

    def predict_values(self, obs: Any) -> Tensor:
        """The critic's estimate of the return."""
        return self._judge(obs)[1]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """As in Stable-Baselines3, but for any number of slots."""
        if isinstance(observation, tuple | dict):  # Stable-Baselines3 explains these mistakes.
            return super().predict(observation, state, episode_start, deterministic)  # type: ignore[arg-type]
        self.set_training_mode(False)
        seen = torch.tensor(np.atleast_2d(observation), device=self.device)
        with torch.no_grad():
            actions = self._predict(seen, deterministic).clamp(-1, 1).cpu().numpy()
        return actions if np.ndim(observation) > 1 else actions[0], state

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self.get_distribution(observation).get_actions(deterministic)

    def _judge(self, obs: Tensor) -> tuple[SetDistribution, Tensor]:
        seen = obs.detach().float().contiguous().cpu().numpy()
        shape = (len(seen), self._slot_count(seen))
        if self._is_rescaled(seen):
            raise InputError(
                f"{type(self).__name__} reads physical values, and this observation is rescaled. "
                "Remove VecNormalize or NormalizeObservation, or give VecNormalize norm_obs=False."
            )
        means, values, rows, slots = self._run(seen, obs.device)
        return SetDistribution(means, self.log_std, rows, slots, shape), values

    # What follows is all that depends on the observation's layout.

    def _new_network(self) -> nn.Module:
        return SetNetwork(self._width)

    def _check_spaces(self) -> None:
        seen, acted = self.observation_space.shape, self.action_space.shape
        if not acted or seen != (observation_size(acted[0]),):
            raise InputError(
                f"SetPolicy needs EVTransformer-v0's own spaces, not observations of shape {seen} "
                f"with actions of shape {acted}. Remove wrappers such as frame stacking."
            )

    def _slot_count(self, seen: Array) -> int:
        return slot_count(seen.shape)

    def _is_rescaled(self, seen: Array) -> bool:
        """From the headroom on, no true value is negative. Centred ones soon are."""
        return bool(seen[:, 4:].min(initial=0) < 0)

    def _run(self, seen: Array, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean action of each EV that wants energy, the values, and those EVs' places."""
        arrays = extract(seen, *map(float, self._site.values()))
        site, evs, weights, rows, slots = (torch.from_numpy(a).to(device) for a in arrays)
        means, values = self.network(site, evs, weights, rows)
        return means, values, rows, slots
