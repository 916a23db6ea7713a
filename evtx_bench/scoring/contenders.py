"""The agents in an experiment, from the ways that a user can name one."""

import hashlib
import importlib
import os
import re
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import cloudpickle

import baselines
from evtx_gym import InputError, Scenario
from evtx_gym.envs.agents import as_policy
from evtx_gym.envs.outlook import shape_of
from evtx_gym.envs.rollouts import plays_on_grid
from evtx_gym.problem.observation import observation_size
from evtx_gym.scenarios.loading import resolve
from evtx_gym.support.errors import suggestion
from evtx_gym.support.extras import has_extra, require_extra

REFERENCE = "urgency"


@dataclass(frozen=True)
class Contender:
    """A named way to make an agent for any scenario."""

    name: str
    make: Callable[[Scenario], Any]
    fingerprint: str = ""  # Of the files that it came from, so that a resumed run sees a change.


def contender(name: str, agent: Any) -> Contender:
    """From a baseline's name, a model folder, an SB3 zip, `module:callable`, or an agent."""
    if not isinstance(agent, str | os.PathLike):
        as_policy(agent)  # Refuses what cannot play, before any work is done.
        return Contender(name, partial(_fitting, name, agent))
    path = Path(agent)
    if agent in baselines.NAMES:
        return Contender(name, partial(baselines.make, str(agent)))
    if path.is_dir():
        return Contender(name, partial(baselines.make, path), digest(path.glob("weights.pt")))
    if path.suffix.lower() == ".zip":
        return Contender(name, partial(_fitting, name, _load_zip(path)), digest([path]))
    if re.fullmatch(r"[\w.]+:[\w.]+", str(agent)):
        policy, files = _import(str(agent))
        return Contender(name, contender(name, policy).make, digest(files))
    raise InputError(
        f"{str(agent)!r} is not a baseline, a model folder, a .zip or module:callable. "
        + suggestion(str(agent), baselines.NAMES)
    )


def named(agents: Iterable[str]) -> list[Contender]:
    """Contenders that go by the text that names them, once each."""
    return [contender(agent, agent) for agent in dict.fromkeys(agents)]


def installed(names: Iterable[str], scenarios: Iterable[Scenario] = ()) -> list[str]:
    """The baselines, without `ppo` if its extra is missing or a scenario is beyond it."""
    has_ppo = has_extra("rl") and not any(scenario.grid_features for scenario in scenarios)
    return [name for name in names if name != "ppo" or has_ppo]


def digest(files: Iterable[Path]) -> str:
    """A short hash of the files' contents."""
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]


def _fitting(name: str, agent: Any, scenario: Scenario) -> Any:
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    source = resolve(scenario)
    on_grid = plays_on_grid(agent, source)
    wanted = (shape_of([source]).size if on_grid else observation_size(scenario.slots),)
    any_slots = getattr(getattr(agent, "policy", agent), "takes_any_slots", False)
    if shape is not None and shape != wanted and not (any_slots and not on_grid):
        raise InputError(
            f"{name} takes observations of shape {shape}, but {scenario.name} gives {wanted}. "
            "Use a scenario with as many slots as it was trained on."
        )
    return agent


def _import(text: str) -> tuple[Any, list[Path]]:
    module_name, attribute = text.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # As `python -m` would have it.
    try:
        module = importlib.import_module(module_name)
        found = reduce(getattr, attribute.split("."), module)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{text}: {error}. Run from the folder that holds the module.") from None
    if isinstance(found, type):
        raise InputError(f"{text} is a class. Name an instance, or a function of the observation.")
    files = [Path(file)] if (file := getattr(module, "__file__", None)) else []
    if files and not files[0].is_relative_to(sysconfig.get_path("purelib")):
        cloudpickle.register_pickle_by_value(module)  # Workers may not have the file.
    return found, files


def _load_zip(path: Path) -> Any:
    require_extra("rl", "A Stable-Baselines3 zip")
    import stable_baselines3 as sb3
    from stable_baselines3.common.save_util import load_from_zip_file

    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    warnings.warn(f"Loading {path} runs pickle. Use only a zip that you trust.", stacklevel=2)
    try:
        data = load_from_zip_file(path, device="cpu")[0] or {}
        home = data["policy_class"].__module__
        # A2C and DDPG share their policies with PPO and TD3, and only the policy is played.
        algorithm: Any = sb3.SAC if ".sac." in home else sb3.TD3 if ".td3." in home else sb3.PPO
        overrides = {"buffer_size": 1, "n_envs": 1}
        return algorithm.load(path, device="cpu", custom_objects=overrides).policy
    except (ValueError, KeyError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(
            f"{path}: cannot be loaded as a PPO, A2C, SAC, TD3 or DDPG model ({error}). "
            "Load it yourself, and name it as module:callable."
        ) from None
