"""Muon for weight matrices and Adam for the rest, as one optimizer."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.nn import Parameter


class MuonWithAdam(torch.optim.Optimizer):
    """The best policy switches sharply at a price, and Muon learns such edges much sooner."""

    def __init__(self, params: Iterable[Parameter], lr: float) -> None:
        matrices: list[Parameter] = []
        others: list[Parameter] = []
        for parameter in params:
            is_matrix = parameter.ndim == 2 and min(parameter.shape) > 1
            (matrices if is_matrix else others).append(parameter)
        super().__init__(matrices + others, {"lr": lr})
        muon = torch.optim.Muon(
            matrices, weight_decay=0, momentum=0.9, nesterov=False, adjust_lr_fn="match_rms_adamw"
        )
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
