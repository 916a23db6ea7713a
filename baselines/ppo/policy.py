"""A policy over the set of connected EVs, for Stable-Baselines3's PPO."""

import math
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from baselines.ppo.features import EV_FEATURES, SITE_FEATURES, extract
from evtx_gym.problem.observation import slot_count

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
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
    the slots does not matter, and the same weights serve any number of them.

    Args:
        width: The width of the hidden layers.
        rated_kw: The scenario's rating. The defaults of these three fit S1–S4.
        alpha: The scenario's aging exponent.
        step_hours: The scenario's step length.
    """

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

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = SetNetwork(self._width)
        self.log_std = nn.Parameter(torch.full((1,), float(self.log_std_init)))
        settings: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "width": self._width, **self._site}

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Actions, values and log-probabilities."""
        means, values, rows, slots = self._run(obs)
        chosen = means if deterministic else means + self.log_std.exp() * torch.randn_like(means)
        actions = means.new_full((len(obs), slot_count(obs.shape)), -1.0)
        actions[rows, slots] = chosen
        return actions, values, self._log_prob(chosen, means, rows, len(obs))

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values, log-probabilities and entropies."""
        means, values, rows, slots = self._run(obs)
        entropy = torch.bincount(rows, minlength=len(obs)) * (0.5 + _HALF_LOG_TAU + self.log_std)
        return values, self._log_prob(actions[rows, slots], means, rows, len(obs)), entropy

    def predict_values(self, obs: Any) -> Tensor:
        """The critic's estimate of the return."""
        return self._run(obs)[1]

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self.forward(observation, deterministic)[0]

    def _run(self, obs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        seen = obs.detach().float().contiguous().cpu().numpy()
        arrays = extract(seen, *map(float, self._site.values()))
        site, evs, weights, rows, slots = (torch.from_numpy(a).to(obs.device) for a in arrays)
        means, values = self.network(site, evs, weights, rows)
        return means, values, rows, slots

    def _log_prob(self, actions: Tensor, means: Tensor, rows: Tensor, batch: int) -> Tensor:
        # The env clips, so all draws past a bound are one action, with the tail's probability.
        # Slots that are sure to be clipped then add no noise to the gradient.
        errors = (actions.clamp(-1, 1) - means) / self.log_std.exp()
        density = -0.5 * errors.square() - self.log_std - _HALF_LOG_TAU
        tail = torch.special.log_ndtr(-errors * actions.sign())
        each = torch.where(actions.abs() < 1, density, tail)
        return each.new_zeros(batch).index_add_(0, rows, each)
