"""The agents in an experiment, from the ways that a user can name one."""

import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import baselines
from evtx_bench.scoring.sb3_zips import load_zip
from evtx_gym import InputError, Scenario
from evtx_gym.envs.agents import adapted, as_policy, check_agent
from evtx_gym.envs.rollouts import check_fit, widened_for
from evtx_gym.scenarios.loading import resolve
from evtx_gym.support.errors import suggestion
from evtx_gym.support.extras import has_extra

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
        check_agent(agent)
        return Contender(name, partial(_fitting, name, agent))
    path = Path(agent)
    if agent in baselines.NAMES:
        return Contender(name, partial(baselines.make, str(agent)))
    if path.is_dir():
        return Contender(name, partial(baselines.make, path), digest(path.glob("weights.pt")))
    if path.suffix.lower() == ".zip":
        model, files = load_zip(path)
        return Contender(name, partial(_fitting, name, model), digest(files))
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
    """The baselines, without the models whose extra is missing or that cannot play a scenario."""
    left_out = {"ppo"} if any(scenario.grid_features for scenario in scenarios) else set()
    if not has_extra("rl"):
        left_out = {"ppo", "ppo-grid"}
    return [name for name in names if name not in left_out]


def digest(files: Iterable[Path]) -> str:
    """A short hash of the files' contents."""
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]


def _fitting(name: str, agent: Any, scenario: Scenario) -> Any:
    source = widened_for(agent, resolve(scenario))
    try:
        player = adapted(agent, source)
        # A wrapper that only forwards its spaces may change what its agent sees.
        if inspect.getattr_static(player, "observation_space", None) is not None:
            check_fit("It", player, source)
        as_policy(player)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return agent


def _import(text: str) -> tuple[Any, list[Path]]:
    module_name, attribute = text.split(":")
    try:
        module = _users_module(module_name)
        found = reduce(getattr, attribute.split("."), module)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{text}: {error}. Run from the folder that holds the module.") from None
    if isinstance(found, type):
        raise InputError(f"{text} is a class. Name an instance, or a function of the observation.")
    files = [Path(file)] if (file := getattr(module, "__file__", None)) else []
    if files and not files[0].is_relative_to(sysconfig.get_path("purelib")):
        cloudpickle.register_pickle_by_value(module)  # Workers may not have the file.
    return found, files


def _users_module(name: str) -> ModuleType:
    """The module in the working folder, even if Python has its own of that name, such as `test`."""
    folder, top = str(Path.cwd()), name.partition(".")[0]
    if folder not in sys.path:
        sys.path.append(folder)  # Last, so that the user's files hide no library from us.
    importlib.invalidate_caches()
    spec = PathFinder.find_spec(top, [folder])
    # A folder without __init__.py counts only if the module is in it.
    is_here = spec and (spec.origin or Path(folder, *name.split(".")).with_suffix(".py").is_file())
    if (
        not spec
        or not is_here
        or top == "__main__"
        or _place(importlib.util.find_spec(top)) == _place(spec)
    ):
        return importlib.import_module(name)
    alias = f"{top}_{hashlib.sha256(folder.encode()).hexdigest()[:8]}"
    if alias not in sys.modules:
        places = list(spec.submodule_search_locations or ())
        if spec.origin:
            spec = importlib.util.spec_from_file_location(alias, spec.origin)
        else:
            spec = ModuleSpec(alias, None)
            spec.submodule_search_locations = places
        assert spec is not None
        module = sys.modules[alias] = importlib.util.module_from_spec(spec)
        try:
            if spec.origin and spec.loader:
                spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[alias]
            raise
    return importlib.import_module(alias + name.removeprefix(top))


def _place(spec: ModuleSpec | None) -> object:
    return spec and (spec.origin or list(spec.submodule_search_locations or ()))
