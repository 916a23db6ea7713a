"""The settings of a training run. The defaults are those of configs/ppo.yaml."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evtx_gym.scenarios.loading import BUILT_IN, PAPER
from evtx_gym.support.yaml_files import FORMAT, Fields, Format, read_yaml, validate


def _whole(value: Any) -> Any:
    """Lets a count be written as 2e6."""
    return float(value) if isinstance(value, str) and "e" in value.lower() else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
_MOST_ROLLOUT_STEPS = 2**20


class TrainConfig(Fields):
    """configs/ppo.yaml explains the fields."""

    format: Format = FORMAT
    scenarios: Annotated[tuple[str, ...], BeforeValidator(_listed), Field(min_length=1)] = PAPER
    policy: Literal["set", "mlp"] = "set"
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

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        rollout = self.num_envs * self.rollout_steps
        if not self.batch_size <= rollout <= _MOST_ROLLOUT_STEPS:
            raise ValueError(
                f"num_envs × rollout_steps is {rollout:,}. It must be from batch_size "
                f"({self.batch_size:,}) to {_MOST_ROLLOUT_STEPS:,}"
            )
        return self


def load_config(
    path: Path | None, fallback: dict[str, Any] | None = None, **overrides: Any
) -> TrainConfig:
    """The config in a file, or else the fallback's or the default. A file's paths start at it."""
    config = validate(TrainConfig, fallback or {}, "The earlier run's config")
    if path is not None:
        config = validate(TrainConfig, read_yaml(path), str(path))
        beside = [s if s in BUILT_IN else str(path.parent / s) for s in config.scenarios]
        config = config.model_copy(update={"scenarios": tuple(beside)})
    given = {name: value for name, value in overrides.items() if value is not None}
    return validate(TrainConfig, config.model_dump() | given, "The options")
