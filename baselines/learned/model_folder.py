"""A model folder: `model.json`, and `weights.pt` with tensors only. Loading one runs no code."""

import io
import json
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, model_validator
from stable_baselines3.common.policies import ActorCriticPolicy

from baselines.learned.grid.policy import GridPolicy
from baselines.learned.grid.ranges import Ranges
from baselines.learned.linear import LinearPolicy, SiteLinearPolicy
from baselines.learned.local import LocalPolicy
from baselines.learned.policy import SetPolicy
from evtx_gym import InputError, Scenario
from evtx_gym.support.files import write_atomically
from evtx_gym.support.yaml_files import FORMAT, Fields, Format, validate

CARD, WEIGHTS = "model.json", "weights.pt"
Kind = Literal["set", "mlp", "grid", "site", "linear", "local"]
LINEAR_POLICIES: dict[str, Callable[[], LinearPolicy]] = {
    "linear": SiteLinearPolicy,
    "local": LocalPolicy,
}


class Site(Fields):
    """What a model of the paper's problem takes for granted about its scenarios."""

    rated_kw: float
    max_kw: float
    alpha: float
    step_hours: float
    steps: int
    start_hour: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Site":
        """These facts about a scenario."""
        return cls(
            **vars(scenario.transformer),
            step_hours=scenario.step_hours,
            steps=scenario.steps,
            start_hour=scenario.start_hour,
        )


class ModelCard(Fields):
    """The content of `model.json`."""

    format: Format = FORMAT
    policy: Kind
    width: Annotated[int, Field(ge=1, le=4096)]
    slots: int
    site: Site | None = None  # For a model that reads the paper's observation.
    ranges: Ranges | None = None  # These two are for one that reads the grid's.
    observation_size: Annotated[int, Field(ge=1)] | None = None
    features: list[str] | None = None  # The optional ones that its training sites had.
    training: dict[str, Any]  # For the record only: command, config, seed and versions.

    @model_validator(mode="after")
    def _one_env(self) -> Self:
        on_grid = self.site is None if self.policy == "mlp" else self.policy != "set"
        if (self.ranges if on_grid else self.site) is None or (self.site and on_grid):
            raise ValueError(
                f"a {self.policy} model needs just `{'ranges' if on_grid else 'site'}`"
            )
        return self

    def policy_setup(self, scenario: Scenario) -> tuple[type[ActorCriticPolicy], dict[str, Any]]:
        """A network policy's class and arguments, for playing this scenario."""
        if self.policy == "mlp":
            return ActorCriticPolicy, {"net_arch": [self.width, self.width]}
        if self.policy in ("grid", "site"):
            return GridPolicy, {"width": self.width, "equipment": self.policy == "site"}
        site = Site.of(scenario).model_dump(include={"rated_kw", "alpha", "step_hours"})
        return SetPolicy, {"width": self.width, **site}


def write_card(folder: Path, card: ModelCard) -> None:
    """Write `model.json`."""
    unused = {name for name, value in card if value is None}
    write_atomically(folder / CARD, card.model_dump_json(indent=2, exclude=unused) + "\n")


def read_card(folder: Path) -> ModelCard:
    """Read `model.json`."""
    path = folder / CARD
    try:
        fields = json.loads(path.read_bytes())
    except FileNotFoundError:
        inner = next(iter(sorted(folder.glob(f"*/{CARD}"))), None)
        advice = f"Try {inner.parent}." if inner else "Name a folder that `evtx-gym train` wrote."
        raise InputError(f"{folder} is not a model folder: it has no {CARD}. {advice}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}. Copy the folder again.") from None
    return validate(ModelCard, fields, str(path))


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    """Save tensors and plain values."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def read_tensors(path: Path) -> dict[str, Any]:
    """Load what `write_tensors` saved, and nothing that could run code."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, RuntimeError, KeyError, ValueError, pickle.UnpicklingError):
        raise InputError(
            f"{path}: is missing, damaged, or holds more than tensors. Copy the folder again."
        ) from None
