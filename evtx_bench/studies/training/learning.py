"""PPO, in rounds that each end with a validation and a checkpoint."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from baselines.ppo import model_folder
from baselines.ppo.model_folder import ModelCard
from baselines.ppo.trained import one_thread
from evtx_bench.studies.training import warm_up
from evtx_bench.studies.training.config import TrainConfig
from evtx_bench.studies.training.logs import EventLog
from evtx_bench.studies.training.optimizer import MuonWithAdam
from evtx_bench.studies.training.random_sites import random_sites
from evtx_bench.studies.training.validation import Validation
from evtx_gym import InputError, Scenario, make_sb3_env
from evtx_gym.scenarios.seeds import draw_seeds

CHECKPOINT = "checkpoint.pt"
_CURVE_BASELINES = ("mpc-myopic", "proportional")
_GRID_CURVE_BASELINES = ("proportional",)  # MPC takes longer there than all validations.
_NAMED_SHARE = 0.2  # Of the episodes, when there are random sites beside the named scenarios.
_RATE_AFTER_WARM_UP = 0.03  # Of the learning rate. PPO's noisier steps would undo the warm-up.
_ROUGH_SOLVE = 3e-3  # The regret reward has the same best policy however rough its prices are.

Curve = list[dict[str, Any]]
OnProgress = Callable[[int, float], None]  # Gets the steps so far, and the best score so far.


def learn(
    config: TrainConfig,
    scenarios: Sequence[Scenario],
    card: ModelCard,
    seed: int,
    log_name: str,
    folder: Path,
    on_progress: OnProgress,
) -> Curve:
    """Train into a model folder, going on from its checkpoint if it has one.

    Returns the learning curve. From the first moment that the folder holds a card, it also holds
    the best weights so far.
    """
    with one_thread():
        model = _build(config, scenarios, card, seed)
        validation = Validation(scenarios, config.validation_episodes)
        trainer = _Trainer(config, validation, folder, on_progress)
        trainer.init_callback(model)
        if (folder / CHECKPOINT).exists():
            trainer.restore()
            # New episodes and noise, not those that the run began with.
            model.set_random_seed(
                int(np.random.SeedSequence([seed, model.num_timesteps]).generate_state(1)[0])
            )
        else:
            trainer.begin()
        model_folder.write_card(folder, card)
        if model.num_timesteps < config.total_steps:
            model.set_logger(Logger(None, [EventLog(folder / log_name)]))
            _warm_up(config, scenarios, model, trainer, seed)
            steps_left = config.total_steps - model.num_timesteps
            model.learn(max(steps_left, 0), trainer, reset_num_timesteps=False)
        return trainer.curve


def _warm_up_steps(config: TrainConfig) -> float:
    return config.total_steps * config.warm_up_share if config.policy == "grid" else 0


def _warm_up(
    config: TrainConfig, scenarios: Sequence[Scenario], model: PPO, trainer: "_Trainer", seed: int
) -> None:
    random, steps = np.random.default_rng([seed, model.num_timesteps]), _warm_up_steps(config)
    while model.num_timesteps < steps:
        trainer.on_rollout_start()
        if model.logger.name_to_value:
            model.logger.dump(model.num_timesteps)
        share_left = 1 - model.num_timesteps / steps
        rate = config.learning_rate * min(1.5 * share_left, 1.0)
        model.policy.optimizer.param_groups[0]["lr"] = rate
        sites = _sites(config, scenarios, random)
        seeds = draw_seeds(random.bit_generator, config.num_envs)
        model.num_timesteps += warm_up.train_on(model.policy, sites, seeds)
    if steps:
        trainer.validate_once()  # So that the curve shows what PPO adds.


def _sites(
    config: TrainConfig, scenarios: Sequence[Scenario], random: np.random.Generator
) -> list[Any]:
    """The scenarios that the envs take in turn."""
    if not config.random_sites:
        return list(scenarios)
    named = random.random(config.num_envs) < _NAMED_SHARE
    pools = [scenarios if is_named else random_sites(config.random_sites) for is_named in named]
    return [pool[int(random.integers(len(pool)))] for pool in pools]


def _learning_rate(config: TrainConfig, share_left: float) -> float:
    """PPO's rate, which falls to 0 at the end."""
    if not _warm_up_steps(config):
        return config.learning_rate * max(share_left, 0.0)
    own_share_left = min(max(share_left, 0.0) / max(1 - config.warm_up_share, 1e-9), 1.0)
    return _RATE_AFTER_WARM_UP * config.learning_rate * own_share_left


def _build(config: TrainConfig, scenarios: Sequence[Scenario], card: ModelCard, seed: int) -> PPO:
    sites, on_grid = _sites(config, scenarios, np.random.default_rng(seed)), card.site is None
    env: Any = make_sb3_env(sites, config.num_envs, config.reward, config.skip_idle, grid=on_grid)
    env.simulator.solver_tolerance = _ROUGH_SOLVE
    policy, policy_arguments = card.policy_setup(scenarios[0])
    if config.optimizer == "muon":
        policy_arguments["optimizer_class"] = MuonWithAdam
    model = PPO(
        policy,
        env,
        learning_rate=partial(_learning_rate, config),
        n_steps=config.rollout_steps,
        batch_size=config.batch_size,
        n_epochs=config.epochs,
        gamma=config.gamma,
        gae_lambda=config.gae_lambda,
        clip_range=config.clip_range,
        policy_kwargs=policy_arguments,
        seed=seed,
        device="cpu",
    )
    model.policy.log_std.requires_grad_(False)  # The noise follows a schedule.
    return model


class _Trainer(BaseCallback):
    """Lowers the noise, validates, keeps the best weights and writes checkpoints."""

    def __init__(
        self, config: TrainConfig, validation: Validation, folder: Path, on_progress: OnProgress
    ) -> None:
        super().__init__()
        self._config, self._validation, self._folder = config, validation, folder
        self._on_progress = on_progress
        self.curve: Curve = []
        self._best_score, self._validated_at = -math.inf, 0
        self._best_weights: dict[str, Any] = {}

    def begin(self) -> None:
        for name in _GRID_CURVE_BASELINES if self._config.policy == "grid" else _CURVE_BASELINES:
            self.curve += self._validation.score(name, name, 0)
        self._validate()

    def restore(self) -> None:
        path, best_path = self._folder / CHECKPOINT, self._folder / model_folder.WEIGHTS
        saved = model_folder.read_tensors(path)
        try:
            self.model.policy.load_state_dict(saved["weights"])
            self.model.policy.optimizer.load_state_dict(saved["optimizer"])
            self.model.num_timesteps = self._validated_at = saved["steps"]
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

    def validate_once(self) -> None:
        if self._validated_at != self.model.num_timesteps:
            self.logger.record("validation/gap_closed", self._validate())

    def _on_rollout_start(self) -> None:
        config, steps = self._config, self.model.num_timesteps
        interval = config.total_steps / config.validations
        if steps // interval > self._validated_at // interval:
            self.logger.record("validation/gap_closed", self._validate())
        log_std = np.interp(
            steps, [0, config.total_steps], np.log([config.noise_start, config.noise_end])
        )
        self.model.policy.get_parameter("log_std").data.fill_(log_std)
        self._on_progress(steps, self._best_score)

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self.validate_once()
        self.logger.dump(self.model.num_timesteps)
        self._on_progress(self.model.num_timesteps, self._best_score)

    def _validate(self) -> float:
        steps, weights = self.model.num_timesteps, self.model.policy.state_dict()
        rows = self._validation.score(self.model, "model", steps)
        self.curve += rows
        score = float(np.mean([row["gap_closed"] for row in rows]))
        if is_best := score > self._best_score:
            self._best_score, self._best_weights = score, copy.deepcopy(weights)
        self._validated_at = steps
        checkpoint = {
            "weights": weights,
            "optimizer": self.model.policy.optimizer.state_dict(),
            "steps": steps,
            "best_score": self._best_score,
            "best_weights": self._best_weights,
            "curve": self.curve,
        }
        model_folder.write_tensors(self._folder / CHECKPOINT, checkpoint)
        if is_best:
            model_folder.write_tensors(self._folder / model_folder.WEIGHTS, weights)
        return score
