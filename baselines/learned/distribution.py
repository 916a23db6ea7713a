"""The distribution of a set policy's actions."""

import math

import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from torch import Tensor
from torch.distributions import Normal

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


class SetDistribution(DiagGaussianDistribution):
    """A clipped Gaussian for each EV that wants energy. Every other slot is -1 for certain.

    Args:
        means: The mean action of each such EV.
        log_std: The noise that they share.
        rows: Each one's row in the batch.
        slots: Each one's slot.
        shape: The rows and slots of the batch.
    """

    def __init__(
        self, means: Tensor, log_std: Tensor, rows: Tensor, slots: Tensor, shape: tuple[int, int]
    ) -> None:
        self.action_dim = shape[1]
        self._means, self._log_std = means, log_std.clone()  # An optimiser changes it in place.
        self._rows, self._slots, self._shape = rows, slots, shape

    @property
    def distribution(self) -> Normal:  # type: ignore[override]
        """The Gaussians by slot, before clipping. Idle slots add nothing to a KL divergence."""
        return Normal(self.mode(), self._by_slot(self._log_std.exp(), idle=1e-6))

    def mode(self) -> Tensor:
        return self._by_slot(self._means)

    def sample(self) -> Tensor:
        return self._by_slot(self._means + self._log_std.exp() * torch.randn_like(self._means))

    def entropy(self) -> Tensor:
        counts = torch.bincount(self._rows, minlength=self._shape[0])
        return counts * (0.5 + _HALF_LOG_TAU + self._log_std)

    def log_prob(self, actions: Tensor) -> Tensor:
        # The env clips, so all draws past a bound are one action, with the tail's probability.
        # Slots that are sure to be clipped then add no noise to the gradient.
        chosen = actions[self._rows, self._slots]
        errors = (chosen.clamp(-1, 1) - self._means) / self._log_std.exp()
        density = -0.5 * errors.square() - self._log_std - _HALF_LOG_TAU
        tail = torch.special.log_ndtr(-errors * chosen.sign())
        each = torch.where(chosen.abs() < 1, density, tail)
        return each.new_zeros(self._shape[0]).index_add_(0, self._rows, each)

    def _by_slot(self, values: Tensor, idle: float = -1.0) -> Tensor:
        table = values.new_full(self._shape, idle)
        table[self._rows, self._slots] = values
        return table
