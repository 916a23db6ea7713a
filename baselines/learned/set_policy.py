"""A policy over the set of connected EVs (a Deep Sets network), for Stable-Baselines3's PPO.

Saved weights are stored under the names of the networks' attributes, so those must stay.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.distributions import Normal

from baselines.learned.records import feature_count
from baselines.learned.set_features import EV_FEATURES, SITE_FEATURES, set_features
from evtx_gym.problem.observations import paper
from evtx_gym.problem.observations.decoding import decode
from evtx_gym.problem.observations.grid_layout import Shape
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_POOL_GAIN = 2.0
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)

Critic = Callable[[], Tensor]  # Gives each row's value. Only training calls it.


class SetDistribution(DiagGaussianDistribution):
    """A clipped Gaussian for each EV that has a choice. Every other slot is -1 for certain.

    Args:
        means: The mean action of each such EV.
        log_std: The logarithm of the noise that they share.
        places: Each EV's row in the batch, and its slot.
        shape: The numbers of rows and slots in the batch.
    """

    def __init__(
        self, means: Tensor, log_std: Tensor, places: tuple[Array, Array], shape: tuple[int, ...]
    ) -> None:
        self.action_dim, self._shape = shape[1], shape
        self._means, self._log_std = means, log_std.clone()  # An optimiser changes it in place.
        self._places = places

    @property
    def _rows(self) -> Tensor:
        return torch.from_numpy(self._places[0]).to(self._means.device)

    def clipped_actions(self, deterministic: bool) -> Array:
        """The mode or a sample, within -1 to 1, as NumPy. For small batches torch is slower."""
        actions = np.full(self._shape, -1, np.float32)
        actions[self._places] = (self._means if deterministic else self._draw()).numpy(force=True)
        return actions.clip(-1, 1)

    @property
    def distribution(self) -> Normal:  # type: ignore[override]
        """The Gaussians by slot, before clipping. Idle slots add nothing to a KL divergence."""
        return Normal(self.mode(), self._by_slot(self._log_std.exp(), idle=1e-6))

    def mode(self) -> Tensor:
        return self._by_slot(self._means)

    def sample(self) -> Tensor:
        return self._by_slot(self._draw())

    def entropy(self) -> Tensor:
        counts = torch.bincount(self._rows, minlength=self._shape[0])
        return counts * (0.5 + _HALF_LOG_TAU + self._log_std)

    def log_prob(self, actions: Tensor) -> Tensor:
        # The env clips, so all draws past a bound are one action, with the tail's probability.
        # Slots that are sure to be clipped then add no noise to the gradient.
        chosen = actions[self._places]
        errors = (chosen.clamp(-1, 1) - self._means) / self._log_std.exp()
        density = -0.5 * errors.square() - self._log_std - _HALF_LOG_TAU
        tail = torch.special.log_ndtr(-errors * chosen.sign())
        by_ev = torch.where(chosen.abs() < 1, density, tail)
        return by_ev.new_zeros(self._shape[0]).index_add_(0, self._rows, by_ev)

    def _draw(self) -> Tensor:
        return self._means + self._log_std.exp() * torch.randn_like(self._means)

    def _by_slot(self, values: Tensor, idle: float = -1.0) -> Tensor:
        table = values.new_full(self._shape, idle)
        table[self._places] = values
        return table


class PerEVPolicy(ActorCriticPolicy):
    """What the set policy and the grid policy share: one network gives each EV's mean action.

    A subclass writes `_new_network` and `_run`.
    """

    takes_any_slots = True
    _settings: dict[str, Any]  # The subclass's own arguments, which a saved policy records.

    def _new_network(self) -> Any:
        """Check that the env's spaces fit, and build the network."""
        raise NotImplementedError

    def _run(self, observations: Array) -> tuple[SetDistribution, Critic]:
        """Run the actor on observations as [row, value]."""
        raise NotImplementedError

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = self._new_network()
        self.log_std = nn.Parameter(torch.full((1,), float(self.log_std_init)))
        settings: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._settings

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return actions, values and the actions' log-probabilities."""
        distribution, critic = self._run(obs.numpy(force=True))
        actions = distribution.get_actions(deterministic)
        return actions, critic(), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values, the log-probabilities of these actions, and entropies."""
        distribution, critic = self._run(obs.numpy(force=True))
        return critic(), distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> SetDistribution:
        """Return the distribution of the actions."""
        return self._run(obs.numpy(force=True))[0]

    def predict_values(self, obs: Any) -> Tensor:
        """Return the critic's estimate of the return."""
        return self._run(obs.numpy(force=True))[1]()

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
        with torch.inference_mode():
            actions = self._run(np.atleast_2d(observation))[0].clipped_actions(deterministic)
        return actions if np.ndim(observation) > 1 else actions[0], state


class SetEncoder(nn.Module):
    """Makes a code for each EV, and a summary of each site from the sum of its EVs' codes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        site_inputs = feature_count(SITE_FEATURES)
        self.site_in = nn.Linear(site_inputs, width)
        self.ev_in = nn.Linear(feature_count(EV_FEATURES), width, bias=False)
        self.encode = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.summarise = nn.Sequential(nn.Linear(width + site_inputs, 2 * width), nn.SiLU())

    def forward(self, site: Tensor, evs: Tensor, weights: Tensor, rows: Tensor) -> Any:
        """Return the codes by EV, and the summaries by row. `set_features` gives the arguments."""
        codes = self.encode(self.ev_in(evs) + self.site_in(site).index_select(0, rows))
        pooled = codes.new_zeros(len(site), codes.shape[1])
        pooled.index_add_(0, rows, codes * (_POOL_GAIN * weights[:, None]))
        return codes, self.summarise(torch.cat([pooled, site], dim=1))


class SetNetwork(nn.Module):
    """An actor that joins each EV's code with its site's summary, and a smaller critic."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.actor = SetEncoder(width)
        self.site_out = nn.Linear(2 * width, width)
        self.ev_out = nn.Linear(width, width, bias=False)
        self.act = nn.Sequential(nn.SiLU(), nn.Linear(width, 1))
        narrow = math.ceil(2 * width / 3)
        self.critic = SetEncoder(narrow)
        self.value = nn.Sequential(nn.Linear(2 * narrow, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, site: Tensor, evs: Tensor, weights: Tensor, rows: Tensor) -> Any:
        """Return each EV's mean action, and the `Critic`."""
        codes, summary = self.actor(site, evs, weights, rows)
        means = self.act(self.ev_out(codes) + self.site_out(summary).index_select(0, rows))
        return means.squeeze(1), lambda: self.value(self.critic(site, evs, weights, rows)[1])


class SetPolicy(PerEVPolicy):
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

    def __init__(
        self,
        *args: Any,
        width: int = 48,
        rated_kw: float = 100.0,
        alpha: float = 2.0,
        step_hours: float = 0.25,
        **kwargs: Any,
    ) -> None:
        self._site = {"rated_kw": rated_kw, "alpha": alpha, "step_hours": step_hours}
        self._settings = {"width": width, **self._site}
        super().__init__(*args, **kwargs)

    def _new_network(self) -> SetNetwork:
        observed, actions = self.observation_space.shape, self.action_space.shape
        if not actions or observed != (paper.observation_size(actions[0]),):
            raise InputError(
                f"SetPolicy needs EVTransformer-v0's own spaces, not observations of shape "
                f"{observed} with actions of shape {actions}. Remove wrappers such as frame "
                "stacking."
            )
        return SetNetwork(self._settings["width"])

    def _run(self, observations: Array) -> tuple[SetDistribution, Critic]:
        records = decode(observations, Shape(1, paper.slot_count(observations.shape), 0))
        # From the headroom on, no true value is negative. Centred ones soon are.
        if observations[:, paper.SITE.at.headroom_kw :].min(initial=0) < 0:
            raise InputError(
                "SetPolicy reads physical values, and this observation is rescaled. Remove "
                "VecNormalize or NormalizeObservation, or give VecNormalize norm_obs=False."
            )
        constants, device = tuple(map(float, self._site.values())), self.log_std.device
        *arrays, rows, slots = set_features(records.site, records.slots, constants)
        means, critic = self.network(*(torch.from_numpy(a).to(device) for a in (*arrays, rows)))
        return SetDistribution(means, self.log_std, (rows, slots), records.slots.shape), critic
