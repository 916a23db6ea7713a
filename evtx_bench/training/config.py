"""The settings of a training run. The defaults are those of configs/ppo.yaml."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from baselines.learned.model_folder import LINEAR, Kind
from baselines.registry import PACKAGED
from evtx_gym import Scenario
from evtx_gym.scenarios.loading import BUILT_IN, PAPER
from evtx_gym.support.yaml_files import FORMAT, Fields, Format, read_yaml, validate


def _whole(value: Any) -> Any:
    """Let a count be written as 2e6."""
    return float(value) if isinstance(value, str) and "e" in value.lower() else value


def _listed(value: Any) -> Any:
    """Let one name stand for a list of one."""
    return [value] if isinstance(value, str) else value


Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
_MOST_ROLLOUT_STEPS = 2**20
# The defaults on the grid: the slots of all envs together, and slots times steps in a whole run.
_GRID_SLOTS = 1600
_GRID_SLOT_STEPS, _LINEAR_SLOT_STEPS = 25_000_000, 16_000_000
_EVOLUTION = {"reward": "cost", "learning_rate": 0.4, "noise_start": 1.0, "noise_end": 0.3}


class TrainConfig(Fields):
    """A training run's settings. configs/ppo.yaml and configs/ppo-grid.yaml explain each."""

    format: Format = FORMAT
    scenarios: Annotated[tuple[str, ...], BeforeValidator(_listed), Field(min_length=1)] = PAPER
    policy: Kind = "set"
    reward: Literal["regret", "cost"] = "regret"
    width: Annotated[Count, Field(le=4096)] = 48
    skip_idle: bool = True
    total_steps: Count = 1_600_000
    num_envs: Count = 256
    rollout_steps: Count = 16
    batch_size: Annotated[Count, Field(ge=2)] = 1024
    epochs: Count = 1
    optimizer: Literal["muon", "adam"] = "muon"
    learning_rate: Positive = 8e-3
    gamma: Share = 0.95
    gae_lambda: Share = 0.5
    clip_range: Positive = 0.2
    noise_start: Positive = 1.0
    noise_end: Positive = 0.1
    validations: Count = 20
    validation_episodes: Annotated[Count, Field(le=10_000)] = 48
    test_episodes: Annotated[Count, Field(le=10_000)] = 50
    use_gradients: bool = True
    random_sites: Annotated[int, Field(ge=0, le=10_000)] = 0
    random_share: Share = 0.8
    start_from: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, fields: Any) -> Any:
        """Read a config of release 0.2 or 0.3, which split a run between gradients and PPO."""
        if isinstance(fields, dict) and "warm_up_share" in fields:
            fields = dict(fields)
            fields.setdefault("use_gradients", float(str(fields.pop("warm_up_share"))) != 0)
        return fields

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        rollout = self.num_envs * self.rollout_steps
        least = self.batch_size if "batch_size" in self.model_fields_set else 2  # See `fitted`.
        if not least <= rollout <= _MOST_ROLLOUT_STEPS:
            raise ValueError(
                f"num_envs × rollout_steps is {rollout:,}. It must be from batch_size "
                f"({self.batch_size:,}) to {_MOST_ROLLOUT_STEPS:,}"
            )
        return self


def load_config(
    path: Path | None, fallback: dict[str, Any] | None = None, **overrides: Any
) -> TrainConfig:
    """Load and check a config.

    Args:
        path: A YAML file. The paths in it are relative to its folder.
        fallback: The fields to use if there is no file: those of a run that is being resumed.
        **overrides: Fields from the command line. Those that are None are ignored.
    """
    config = validate(TrainConfig, fallback or {}, "The earlier run's config")
    if path is not None:
        config = validate(TrainConfig, read_yaml(path), str(path))
        beside = [s if s in BUILT_IN else str(path.parent / s) for s in config.scenarios]
        config = config.model_copy(update={"scenarios": tuple(beside)})
        if config.start_from is not None and config.start_from not in PACKAGED:
            config = config.model_copy(update={"start_from": str(path.parent / config.start_from)})
    given = {name: value for name, value in overrides.items() if value is not None}
    return validate(TrainConfig, config.model_dump(exclude_unset=True) | given, "The options")


def fitted(config: TrainConfig, scenarios: Sequence[Scenario]) -> TrainConfig:
    """Choose the policy that the sites need, and fill what is unset with its defaults."""
    policy, given = config.policy, config.model_dump(exclude_unset=True)
    if policy == "set" and (config.random_sites or any(s.grid_features for s in scenarios)):
        policy = "grid"
    if policy == "grid" and any(scenario.features for scenario in scenarios):
        policy = "site"
    if policy in ("set", "mlp"):
        return validate(TrainConfig, config.model_dump(), "The config")
    # The work grows with the EVs, so large sites get fewer steps and take about as long.
    slots = max(scenario.slots for scenario in scenarios)
    slot_steps = _LINEAR_SLOT_STEPS if policy in LINEAR else _GRID_SLOT_STEPS
    settings: dict[str, Any] = {
        "width": 64,
        "total_steps": min(max(round(slot_steps // slots, -4), 20_000), 800_000),
        "num_envs": max(min(_GRID_SLOTS // slots, 64), 4, len(scenarios)),
        "rollout_steps": 32,
        "learning_rate": 0.004,
        "noise_start": 0.3,
        "noise_end": 0.05,
        "validations": 10,
    }
    if policy != "grid":  # MPC, which it is compared with, is slow on sites with equipment.
        settings["test_episodes"] = 20
    if policy in LINEAR:
        settings |= {**_EVOLUTION, "num_envs": max(32, 2 * len(scenarios))}
    settings |= given | {"policy": policy}
    settings.setdefault("batch_size", max(settings["num_envs"] * settings["rollout_steps"] // 4, 2))
    return validate(TrainConfig, settings, "The config")
