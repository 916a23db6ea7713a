"""Muon for weight matrices and Adam for the rest, as one optimizer.

Muon makes each matrix's momentum orthogonal before it steps, so that it moves equally far in all
directions. The best policy switches sharply at a price, and Muon learns such edges sooner.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch.nn import Parameter

_NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315  # From Keller Jordan's Muon, as is the method.


class _Muon(torch.optim.Optimizer):
    """Muon in float32. Torch's uses bfloat16, twenty times slower on a processor without it."""

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        group, (a, b, c) = self.param_groups[0], _NEWTON_SCHULZ
        for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
            momentum = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 1 - group["momentum"])
            is_tall = matrix.shape[0] > matrix.shape[1]
            update = (momentum.T if is_tall else momentum) / momentum.norm().clamp(min=1e-7)
            for _ in range(5):  # Each Newton-Schulz round brings the singular values nearer to 1.
                gram = update @ update.T
                update = a * update + (b * gram + c * gram @ gram) @ update
            rate = group["lr"] * 0.2 * max(matrix.shape) ** 0.5  # As large as Adam's steps.
            matrix.sub_(update.T if is_tall else update, alpha=rate)


class MuonWithAdam(torch.optim.Optimizer):
    """Gives the matrices to Muon and all other parameters to Adam, with one learning rate."""

    def __init__(self, params: Iterable[Parameter], lr: float) -> None:
        params = list(params)
        matrices = [weights for weights in params if weights.squeeze().ndim == 2]
        others = [weights for weights in params if weights.squeeze().ndim != 2]
        super().__init__(matrices + others, {"lr": lr})
        muon = _Muon(matrices, {"momentum": 0.9})
        self._parts = {"muon": muon, "adam": torch.optim.Adam(others, eps=1e-5, fused=True)}

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """Step both, at the rate that the schedule last set."""
        for part in self._parts.values():
            part.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            part.step()

    def state_dict(self) -> dict[str, Any]:
        """Both optimizers' states."""
        return {name: part.state_dict() for name, part in self._parts.items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what `state_dict` gave."""
        for name, part in self._parts.items():
            part.load_state_dict(state_dict[name])
