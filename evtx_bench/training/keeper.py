"""What every way of learning shares: validations, the best weights so far, and checkpoints."""

import copy
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

from baselines.learned import model_folder
from evtx_bench.training.config import TrainConfig
from evtx_bench.training.validation import Validation
from evtx_gym import InputError

CHECKPOINT = "checkpoint.pt"
_CURVE_BASELINES = ("mpc-myopic", "proportional")
_GRID_CURVE_BASELINES = ("proportional",)  # MPC takes longer there than all validations.

Curve = list[dict[str, Any]]
OnProgress = Callable[[int, float], None]  # Gets the steps so far, and the best score so far.


class Keeper:
    """Follows a policy as it learns. Whoever trains it adds to `steps`."""

    def __init__(
        self,
        policy: Any,
        config: TrainConfig,
        validation: Validation,
        folder: Path,
        on_progress: OnProgress,
    ) -> None:
        self.policy, self.steps, self.logger = policy, 0, Logger(None, [])
        self.curve: Curve = []
        self._config, self._validation, self._folder = config, validation, folder
        self._on_progress = on_progress
        self._optimizer = getattr(policy, "optimizer", None)
        self._best_score, self._validated_at = -math.inf, 0
        self._best_weights: dict[str, Any] = {}

    @property
    def noise(self) -> float:
        """It falls geometrically over the run."""
        config = self._config
        ends = np.log([config.noise_start, config.noise_end])
        return math.exp(np.interp(self.steps, [0, config.total_steps], ends))

    def begin(self) -> None:
        """Score the rivals and the untrained policy, and write the first checkpoint."""
        on_paper = self._config.policy in ("set", "mlp")
        for name in _CURVE_BASELINES if on_paper else _GRID_CURVE_BASELINES:
            self.curve += self._validation.score(name, name, 0)
        self._validate()

    def restore(self) -> None:
        """Go back to the folder's checkpoint."""
        path, best_path = self._folder / CHECKPOINT, self._folder / model_folder.WEIGHTS
        saved = model_folder.read_tensors(path)
        try:
            self.policy.load_state_dict(saved["weights"])
            if self._optimizer is not None:
                self._optimizer.load_state_dict(saved["optimizer"])
            self.steps = self._validated_at = saved["steps"]
            self._best_score, self.curve = saved["best_score"], saved["curve"]
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{path} is not a checkpoint of this run. Put the run's own back, or train into "
                "another --out."
            ) from None
        if "best_weights" in saved:  # A kill may have come before they reached their own file.
            self._best_weights = saved["best_weights"]
            model_folder.write_tensors(best_path, self._best_weights)
        else:  # Release 0.1.0 wrote that file first, and kept them only there.
            self._best_weights = model_folder.read_tensors(best_path)

    def check_in(self, is_last: bool = False) -> None:
        """Between updates: validate if that is due, or if a way of learning has just ended."""
        interval = self._config.total_steps / self._config.validations
        is_due = is_last or self.steps // interval > self._validated_at // interval
        if is_due and self.steps != self._validated_at:
            self.logger.record("validation/gap_closed", self._validate())
            self.logger.dump(self.steps)
        self._on_progress(self.steps, self._best_score)

    def _validate(self) -> float:
        weights = self.policy.state_dict()
        rows = self._validation.score(self.policy, "model", self.steps)
        self.curve += rows
        score = float(np.mean([row["gap_closed"] for row in rows]))
        if is_best := score > self._best_score:
            self._best_score, self._best_weights = score, copy.deepcopy(weights)
        self._validated_at = self.steps
        checkpoint = {
            "weights": weights,
            "optimizer": {} if self._optimizer is None else self._optimizer.state_dict(),
            "steps": self.steps,
            "best_score": self._best_score,
            "best_weights": self._best_weights,
            "curve": self.curve,
        }
        model_folder.write_tensors(self._folder / CHECKPOINT, checkpoint)
        if is_best:
            model_folder.write_tensors(self._folder / model_folder.WEIGHTS, weights)
        return score
