"""A model folder, and the agent that plays one.

The folder holds `model.json`, the card, and `weights.pt` with tensors only. Loading runs no code.
"""

import io
import json
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, model_validator
from stable_baselines3.common.policies import ActorCriticPolicy

from baselines.agent import Baseline
from baselines.learned.grid_policy import GridPolicy
from baselines.learned.linear import LinearPolicy, LocalPolicy, SiteLinearPolicy
from baselines.learned.ranges import Ranges, outside
from baselines.learned.set_policy import SetPolicy
from evtx_gym import InputError, Scenario
from evtx_gym.envs.simulator import Simulator
from evtx_gym.problem.equipment import require
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.files import write_atomically
from evtx_gym.support.yaml_files import FORMAT, Fields, Format, validate

CARD, WEIGHTS = "model.json", "weights.pt"
# `grid` and `site` are both `GridPolicy`. The second has learned to play equipment too.
Kind = Literal["set", "mlp", "grid", "site", "linear", "local"]
LINEAR: dict[str, Callable[[], LinearPolicy]] = {"linear": SiteLinearPolicy, "local": LocalPolicy}


class PaperSite(Fields):
    """What a model of the paper's problem takes for granted about its scenarios."""

    rated_kw: float
    max_kw: float
    alpha: float
    step_hours: float
    steps: int
    start_hour: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Read these facts from a scenario."""
        clock = {name: getattr(scenario, name) for name in ("step_hours", "steps", "start_hour")}
        return cls(**vars(scenario.transformer), **clock)


class ModelCard(Fields):
    """The content of `model.json`."""

    format: Format = FORMAT
    policy: Kind
    width: Annotated[int, Field(ge=1, le=4096)]
    slots: int
    site: PaperSite | None = None  # For a model that reads the paper's observation.
    ranges: Ranges | None = None  # These two are for one that reads the grid's.
    observation_size: Annotated[int, Field(ge=1)] | None = None
    features: list[str] | None = None  # The optional ones that its training sites had.
    training: dict[str, Any]  # For the record only: command, config, seed and versions.

    @model_validator(mode="after")
    def _names_one_env(self) -> Self:
        on_grid = self.site is None if self.policy == "mlp" else self.policy != "set"
        needed = "ranges" if on_grid else "site"
        if getattr(self, needed) is None or (self.site and on_grid):
            raise ValueError(f"a {self.policy} model needs just `{needed}`")
        return self

    def differences(self, scenario: WritableScenario) -> list[str]:
        """Return a phrase for each way in which a scenario is unlike the model's training."""
        if self.site is None:
            return outside(self.ranges or {}, scenario)
        played = PaperSite.of(scenario).model_dump()
        unlike = ((name, value) for name, value in self.site if played[name] != value)
        return [f"{name} is {played[name]:g}, not {value:g}" for name, value in unlike]

    def policy_setup(self, scenario: Scenario) -> tuple[type[ActorCriticPolicy], dict[str, Any]]:
        """Return a network policy's class and arguments, for playing this scenario."""
        if self.policy == "mlp":
            return ActorCriticPolicy, {"net_arch": [self.width, self.width]}
        if self.policy in ("grid", "site"):
            return GridPolicy, {"width": self.width, "equipment": self.policy == "site"}
        site = PaperSite.of(scenario).model_dump(include={"rated_kw", "alpha", "step_hours"})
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


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread. Small networks lose nothing, and sums round alike everywhere."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class TrainedAgent(Baseline):
    """Plays the mean action of a folder's model. It warns on a scenario unlike its training."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        super().__init__(scenario)
        card = read_card(folder)
        self.needs_grid = card.site is None
        advice = "Use `ppo-site`, or train on this scenario."
        self.features = frozenset(card.features or ())
        self.plans_voltage = "phases" in self.features and card.policy != "local"
        require(f"the model in {folder}", self.features, self.scenario, advice)
        if scenario.grid_features and not self.needs_grid:
            only_aging = all("aging" in feature for feature in scenario.grid_features)
            proxy = "put `aging: proxy` in the scenario, " if only_aging else ""
            raise InputError(
                f"This model plays EVTransformer-v0, but {scenario.name} uses "
                f"{', '.join(scenario.grid_features)}. Use `ppo-grid`, {proxy}or train on it."
            )
        simulator = Simulator([self.scenario], 1, grid=self.needs_grid)
        size = simulator.observation_shape[1]
        fits = card.slots == scenario.slots and card.observation_size in (None, size)
        if card.policy == "mlp" and not fits:
            raise InputError(
                f"{folder}: this MLP was trained on {card.slots} slots and one layout of nodes and "
                f"prices, and {scenario.name} has {scenario.slots} slots or another layout. Train "
                "it on that scenario, or use the set policy."
            )
        if differences := card.differences(self.scenario):
            instead = "" if self.needs_grid else "use `ppo-grid`, which knows many sites, or "
            warnings.warn(
                f"{scenario.name} is unlike this model's training: {'; '.join(differences)}. "
                f"It may do badly; {instead}train on it with `evtx-gym train --scenario`.",
                stacklevel=4,
            )
        self._policy = _new_policy(card, simulator)
        try:
            self._policy.load_state_dict(read_tensors(folder / WEIGHTS))
        except (RuntimeError, TypeError, KeyError):
            raise InputError(f"{folder}: {WEIGHTS} does not fit {CARD}. Copy it again.") from None

    def act(self, observations: Array) -> Array:
        with one_thread():
            return self._policy.predict(observations, deterministic=True)[0]


def _new_policy(card: ModelCard, simulator: Simulator) -> Any:
    """Build the untrained policy that a card describes, for the simulator's spaces."""
    if card.policy in LINEAR:
        return LINEAR[card.policy]()
    policy_class, arguments = card.policy_setup(simulator.scenarios[0])
    spaces = simulator.observation_space, simulator.action_space
    with torch.random.fork_rng(devices=[]):  # Loading must not disturb the user's own draws.
        return policy_class(*spaces, lambda _: 0.0, **arguments)
