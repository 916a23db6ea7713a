"""One model's training, by PPO, gradients or evolution, with its validations and checkpoints."""

import copy
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from baselines.learned.grid_policy import is_narrow
from baselines.learned.model_folder import (
    CARD,
    LINEAR,
    WEIGHTS,
    ModelCard,
    one_thread,
    read_tensors,
    write_card,
    write_tensors,
)
from evtx_bench.scoring.progress import progress_bar, tracked
from evtx_bench.scoring.validation import Validation
from evtx_bench.training import gradients
from evtx_bench.training.config import TrainConfig
from evtx_bench.training.evolution import Evolution
from evtx_bench.training.irregular_sites import training_sites
from evtx_bench.training.optimizer import MuonWithAdam
from evtx_gym import InputError, Scenario, make_sb3_env
from evtx_gym.scenarios.seeds import draw_seeds
from evtx_gym.support.files import write_atomically

CHECKPOINT = "checkpoint.pt"
_CURVE_BASELINES = ("mpc-myopic", "proportional")
_GRID_CURVE_BASELINES = ("proportional",)  # MPC takes longer there than all validations.
_RESUMED = ("steps", "best_score", "best_weights", "curve")  # A checkpoint's keys that carry on.
_ROUGH_SOLVE = 3e-3  # The regret reward has the same best policy however rough its prices are.

Curve = list[dict[str, Any]]  # The rows of learning_curve.csv.
Weights = dict[str, Any]


class Trainer(BaseCallback):
    """Trains one model into a folder. While PPO runs, it is PPO's callback.

    Args:
        config: The run's settings, after `fitted`.
        scenarios: The scenarios to train and validate on.
        card: The model's card, whose `training` holds the seed.
        start: The weights of the model to start from, if any.

    Attributes:
        files: All that it writes into the folder, in the order in which a copy must be made.
    """

    def __init__(
        self, config: TrainConfig, scenarios: Sequence[Scenario], card: ModelCard, start: Weights
    ) -> None:
        super().__init__()
        self.config, self._scenarios, self._card, self._start = config, scenarios, card, start
        # TensorBoard reads a folder's logs in the order of their names.
        self._log_name = f"tensorboard/events.out.tfevents.{int(time.time())}.{uuid4().hex[:8]}"
        self.files = (CHECKPOINT, WEIGHTS, CARD, self._log_name)
        self._steps = 0
        # What the latest checkpoint holds.
        self._saved: dict[str, Any] = {"best_score": -math.inf, "curve": []}

    def train(self, folder: Path, on_steps: Callable[[int], None] = lambda _: None) -> Curve:
        """Train to the end, from the folder's checkpoint if it has one. Returns the learning curve.

        From the first moment that the folder holds a card, it also holds the best weights so far.
        `on_steps` is told the steps so far, at the start and between updates.
        """
        config, seed = self.config, self._card.training["seed"]
        self._folder, self._on_steps = folder, on_steps
        # SB3 picks its log's name, and a run must list its files first. So that log is copied over.
        with one_thread(), tempfile.TemporaryDirectory() as self._scratch:
            ppo = None if config.policy in LINEAR else self._new_ppo(seed)
            self._policy: Any = LINEAR[config.policy]() if ppo is None else ppo.policy
            self._validations = [Validation(s, config.validation_episodes) for s in self._scenarios]
            if (folder / CHECKPOINT).exists():
                self._restore()
                if ppo is not None:  # New episodes and noise, not those that the run began with.
                    fresh = np.random.SeedSequence([seed, self._steps]).generate_state(1)
                    ppo.set_random_seed(int(fresh[0]))
            else:
                self._begin()
            write_card(folder, self._card)
            on_steps(self._steps)
            bar = progress_bar(f"Training seed {seed}", config.total_steps, self._steps)
            with closing(configure(self._scratch, ["tensorboard"])) as self._log, bar as self._show:
                if ppo is None or (config.use_gradients and config.policy in ("grid", "site")):
                    self._learn_from_episodes(np.random.default_rng([seed, self._steps]))
                elif self._steps < config.total_steps:
                    ppo.num_timesteps = self._steps
                    ppo.set_logger(self._log)
                    ppo.learn(config.total_steps - self._steps, self, reset_num_timesteps=False)
        return self._saved["curve"]

    def _new_ppo(self, seed: int) -> PPO:
        """Build the network policy, inside the PPO that may train it."""
        config, grid = self.config, self._card.site is None
        sites = self._draw_sites(np.random.default_rng(seed))
        env: Any = make_sb3_env(sites, config.num_envs, config.reward, config.skip_idle, grid=grid)
        env.simulator.solver_tolerance = _ROUGH_SOLVE
        policy, policy_arguments = self._card.policy_setup(self._scenarios[0])
        if config.optimizer == "muon":
            policy_arguments["optimizer_class"] = MuonWithAdam
        ppo = PPO(
            policy,
            env,
            learning_rate=lambda share_left: config.learning_rate * max(share_left, 0.0),
            n_steps=config.rollout_steps,
            n_epochs=config.epochs,
            **config.model_dump(include={"batch_size", "gamma", "gae_lambda", "clip_range"}),
            policy_kwargs=policy_arguments,
            seed=seed,
            device="cpu",
        )
        ppo.policy.log_std.requires_grad_(False)  # The noise follows a schedule.
        return ppo

    def _draw_sites(self, random: np.random.Generator) -> list[Any]:
        """Choose the scenarios that the envs take in turn, with any random sites among them."""
        config = self.config
        if not config.random_sites:
            return list(self._scenarios)
        generated = training_sites(config.random_sites, config.policy == "site")
        is_named = random.random(config.num_envs) < 1 - config.random_share
        pools = [self._scenarios if named else generated for named in is_named]
        return [pool[int(random.integers(len(pool)))] for pool in pools]

    def _learn_from_episodes(self, random: np.random.Generator) -> None:
        """Train on batches of whole episodes. The rate holds for a third of the run, then falls."""
        config = self.config
        train_on: Callable[..., int] = partial(gradients.train_on, self._policy)
        if config.policy in LINEAR:
            train_on = Evolution(self._policy, config.reward, random).train_on
        while self._steps < config.total_steps:
            rate = config.learning_rate * min(1.5 * (1 - self._steps / config.total_steps), 1.0)
            sites = self._draw_sites(random)
            seeds = draw_seeds(random.bit_generator, config.num_envs)
            # Days without any EV must not keep a run from ending.
            steps = max(train_on(sites, seeds, self._noise(), rate), len(seeds))
            self._reach(self._steps + steps)

    def _noise(self) -> float:
        """The standard deviation of the exploration noise, which falls geometrically."""
        ends = np.log([self.config.noise_start, self.config.noise_end])
        return math.exp(np.interp(self._steps, [0, self.config.total_steps], ends))

    def _on_rollout_start(self) -> None:
        self._reach(self.model.num_timesteps)
        self._policy.log_std.data.fill_(math.log(self._noise()))

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._reach(self.model.num_timesteps)

    def _reach(self, steps: int) -> None:
        """Between updates: note the steps so far, and validate if that is due, as at the end."""
        self._steps, total, validations = steps, self.config.total_steps, self.config.validations
        if steps * validations // total > self._saved["steps"] * validations // total:
            self._log.record("validation/gap_closed", self._validate())
            self._log.dump(steps)
            log = next(Path(self._scratch).iterdir())
            write_atomically(self._folder / self._log_name, log.read_bytes())
        self._show(steps, f"best gap closed {self._saved['best_score']:.2f}")
        self._on_steps(steps)

    def _begin(self) -> None:
        """Score the baselines and the untrained policy, and write the first checkpoint."""
        if self._start:
            self._policy.load_state_dict(self._start)
        on_paper = self.config.policy in ("set", "mlp")
        names = _CURVE_BASELINES if on_paper else _GRID_CURVE_BASELINES
        for name in tracked(names, "Scoring the baselines", len(names)):
            self._saved["curve"] += self._curve_rows(name, name)
        self._validate()

    def _curve_rows(self, agent: Any, name: str) -> Curve:
        """Score a policy, or a baseline by its name, on each scenario's validation episodes."""
        rows = []
        for validation in self._validations:
            score = validation.score(agent)
            row = {"scenario": validation.scenario.name, "agent": name, "steps": self._steps}
            rows.append(row | {"cost": score.cost, "gap_closed": score.gap_closed})
        return rows

    def _validate(self) -> float:
        """Score the policy and write a checkpoint. Returns the mean gap closed."""
        saved, weights = self._saved, self._policy.state_dict()
        rows = self._curve_rows(self._policy, "model")
        score = float(np.mean([row["gap_closed"] for row in rows]))
        if is_best := score > saved["best_score"]:
            saved.update(best_score=score, best_weights=copy.deepcopy(weights))
        optimizer = {} if self.config.policy in LINEAR else self._policy.optimizer.state_dict()
        saved.update(weights=weights, optimizer=optimizer, steps=self._steps)
        saved["curve"] += rows
        write_tensors(self._folder / CHECKPOINT, saved)
        if is_best:
            write_tensors(self._folder / WEIGHTS, weights)
        return score

    def _restore(self) -> None:
        """Go back to the folder's checkpoint."""
        saved = read_tensors(self._folder / CHECKPOINT)
        try:
            _migrate_checkpoint(saved, self._folder)
            self._policy.load_state_dict(saved["weights"])
            if saved["optimizer"]:
                self._policy.optimizer.load_state_dict(saved["optimizer"])
            self._steps = saved["steps"]
            self._saved = {key: saved[key] for key in _RESUMED}
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError, AttributeError):
            raise InputError(
                f"{self._folder / CHECKPOINT} is not a checkpoint of this run. Put the run's own "
                "back, or train into another --out."
            ) from None
        # A kill may have come before the best weights reached their own file.
        write_tensors(self._folder / WEIGHTS, saved["best_weights"])


def _migrate_checkpoint(saved: dict[str, Any], folder: Path) -> None:
    """Bring a checkpoint of an earlier release into today's form, in place."""
    if is_narrow(saved["weights"]):  # The policy widens those, and the momentum starts anew.
        saved["optimizer"] = {}
    if "best_weights" not in saved:  # Release 0.1.0 kept them only in their own file.
        saved["best_weights"] = read_tensors(folder / WEIGHTS)
