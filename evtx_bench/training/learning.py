"""One model's training: lessons from whole episodes where its policy has them, and then PPO."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from baselines.learned import model_folder
from baselines.learned.model_folder import LINEAR_POLICIES, ModelCard
from baselines.learned.trained import one_thread
from evtx_bench.training.config import TrainConfig
from evtx_bench.training.keeper import CHECKPOINT, Curve, Keeper, OnProgress
from evtx_bench.training.logs import EventLog
from evtx_bench.training.made_up.sites import random_sites
from evtx_bench.training.methods import warm_up
from evtx_bench.training.methods.evolution import Evolution
from evtx_bench.training.optimizer import MuonWithAdam
from evtx_bench.training.validation import Validation
from evtx_gym import Scenario, make_sb3_env
from evtx_gym.scenarios.seeds import draw_seeds

_RATE_AFTER_WARM_UP = 0.03  # Of the learning rate. PPO's noisier steps would undo the warm-up.
_ROUGH_SOLVE = 3e-3  # The regret reward has the same best policy however rough its prices are.


def learn(
    config: TrainConfig,
    scenarios: Sequence[Scenario],
    card: ModelCard,
    seed: int,
    log_name: str,
    folder: Path,
    on_progress: OnProgress,
    first_weights: dict[str, Any] | None = None,
) -> Curve:
    """Train into a model folder, going on from its checkpoint if it has one.

    Returns the learning curve. From the first moment that the folder holds a card, it also holds
    the best weights so far.
    """
    with one_thread():
        model = None if config.policy in LINEAR_POLICIES else _build(config, scenarios, card, seed)
        policy = LINEAR_POLICIES[config.policy]() if model is None else model.policy
        validation = Validation(scenarios, config.validation_episodes)
        keeper = Keeper(policy, config, validation, folder, on_progress)
        if (folder / CHECKPOINT).exists():
            keeper.restore()
            if model is not None:  # New episodes and noise, not those that the run began with.
                fresh = np.random.SeedSequence([seed, keeper.steps]).generate_state(1)
                model.set_random_seed(int(fresh[0]))
        else:
            _start_from(policy, first_weights or {})
            keeper.begin()
        model_folder.write_card(folder, card)
        if keeper.steps < config.total_steps:
            keeper.logger = Logger(None, [EventLog(folder / log_name)])
            _learn_from_episodes(config, scenarios, keeper, seed)
        if model is not None and (steps_left := config.total_steps - keeper.steps) > 0:
            model.num_timesteps = keeper.steps
            model.set_logger(keeper.logger)
            model.learn(steps_left, _CheckIn(keeper), reset_num_timesteps=False)
        return keeper.curve


def _start_from(policy: Any, weights: dict[str, Any]) -> None:
    """Take another model's weights. Inputs and outputs that it lacks start without effect."""
    for name, own in policy.state_dict().items() if weights else ():
        if own.ndim == 2:
            own.zero_()
        own[tuple(map(slice, weights[name].shape))] = weights[name]


def _steps_before_ppo(config: TrainConfig) -> float:
    if config.policy in LINEAR_POLICIES:
        return config.total_steps
    return config.total_steps * config.warm_up_share * (config.policy in ("grid", "site"))


def _learn_from_episodes(
    config: TrainConfig, scenarios: Sequence[Scenario], keeper: Keeper, seed: int
) -> None:
    random, steps = np.random.default_rng([seed, keeper.steps]), _steps_before_ppo(config)
    train_on = (
        Evolution(keeper.policy, config.reward, random).train_on
        if config.policy in LINEAR_POLICIES
        else partial(warm_up.train_on, keeper.policy)
    )
    while keeper.steps < steps:
        rate = config.learning_rate * min(1.5 * (1 - keeper.steps / steps), 1.0)
        sites = _sites(config, scenarios, random)
        seeds = draw_seeds(random.bit_generator, config.num_envs)
        keeper.steps += train_on(sites, seeds, keeper.noise, rate)
        keeper.check_in(is_last=keeper.steps >= steps)


def _sites(
    config: TrainConfig, scenarios: Sequence[Scenario], random: np.random.Generator
) -> list[Any]:
    """The scenarios that the envs take in turn."""
    if not config.random_sites:
        return list(scenarios)
    made_up = random_sites(config.random_sites, config.policy == "site")
    named = random.random(config.num_envs) < 1 - config.random_share
    pools = [scenarios if is_named else made_up for is_named in named]
    return [pool[int(random.integers(len(pool)))] for pool in pools]


def _learning_rate(config: TrainConfig, share_left: float) -> float:
    """PPO's rate, which falls to 0 at the end."""
    if not _steps_before_ppo(config):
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


class _CheckIn(BaseCallback):
    """Between PPO's rollouts, reports to the keeper and lowers the noise."""

    def __init__(self, keeper: Keeper) -> None:
        super().__init__()
        self._keeper = keeper

    def _on_rollout_start(self) -> None:
        self._keeper.steps = self.model.num_timesteps
        self._keeper.check_in()
        self.model.policy.get_parameter("log_std").data.fill_(math.log(self._keeper.noise))

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._keeper.steps = self.model.num_timesteps
        self._keeper.check_in(is_last=True)
