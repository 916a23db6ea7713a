"""The agents in an experiment, from the ways that a user can name one."""

import importlib.util
import os
import pkgutil
import re
import sys
import sysconfig
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import baselines
from evtx_bench.scoring.sb3_zips import load_zip
from evtx_gym import InputError, Scenario
from evtx_gym.envs.agents import adapted, as_policy, check_agent
from evtx_gym.envs.fit import check_fit, widened_for
from evtx_gym.envs.rollouts import Wrapped, Wrapper
from evtx_gym.scenarios.loading import resolve
from evtx_gym.support.errors import has_extra, suggestion
from evtx_gym.support.files import digest

REFERENCE = "urgency"
_SEED_NAME = r"seed[-_]?\d+(\.zip)?"


@dataclass(frozen=True)
class Contender:
    """An entry in a comparison: one agent, or several training runs of one method.

    Attributes:
        name: What tables and plots call it.
        make: Builds the agent for a scenario, and refuses one that it does not fit.
        fingerprint: A hash of the files that it came from, so that a resumed run sees a change.
        runs: Its training runs by name, if it has several.
    """

    name: str
    make: Callable[[Scenario], Any] = field(compare=False)
    fingerprint: str = ""
    runs: Mapping[str, "Contender"] = field(default_factory=dict, compare=False)


def contender(name: str, agent: Any, wrappers: Sequence[Wrapper] = ()) -> Contender:
    """Turn any of the ways to give an agent into a `Contender`.

    Args:
        name: What tables and plots call it.
        agent: A baseline's name, a model folder, an SB3 zip, `module:callable`, or an agent itself.
            A list of those, or a folder of seeds, is several training runs of one method.
        wrappers: The env wrappers that it was trained under, the innermost first.
    """
    if runs := _runs_in(name, agent):
        return method(name, {label: contender(name, run, wrappers) for label, run in runs.items()})
    if not isinstance(agent, str | os.PathLike):
        check_agent(agent)
        return Contender(name, partial(_make_and_check, name, lambda _: agent, wrappers))
    path = Path(agent)
    if agent in baselines.NAMES or path.is_dir():
        files = [] if agent in baselines.NAMES else list(path.glob("weights.pt"))
        make = partial(_make_and_check, name, partial(baselines.make, agent), wrappers)
        return Contender(name, make, digest(files) if files else "")
    is_zip = path.suffix.lower() == ".zip"
    if is_zip or re.fullmatch(r"[\w.]+:[\w.]+", str(agent)):
        loaded, files = load_zip(str(agent)) if is_zip else import_agent(str(agent))
        return replace(contender(name, loaded, wrappers), fingerprint=digest(files))
    raise InputError(
        f"{str(agent)!r} is not a baseline, a model folder, a .zip or module:callable. "
        + suggestion(str(agent), baselines.NAMES)
    )


def method(name: str, runs: Mapping[str, Contender]) -> Contender:
    """Join training runs into one contender. Only a comparison can play it, run by run."""

    def refuse(_scenario: Scenario) -> Any:
        raise InputError(f"{name} holds {len(runs)} runs, such as {min(runs)}. Name one of them.")

    return Contender(name, refuse, "".join(run.fingerprint for run in runs.values()), runs)


def named(agents: Iterable[str]) -> list[Contender]:
    """Contenders that go by the text that names them, once each."""
    return [contender(agent, agent) for agent in dict.fromkeys(agents)]


def installed(names: Iterable[str], scenarios: Sequence[Scenario] = ()) -> list[str]:
    """The baselines, without the models whose extra is missing, or that refuse a scenario."""
    able = []
    for name in names:
        # Any warnings are given later, when the agent is made to play.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            for scenario in (scenario for scenario in scenarios if scenario.grid_features):
                contender(name, name).make(scenario)
            able.append(name)
    return [name for name in able if has_extra("rl") or not name.startswith("ppo")]


def import_agent(text: str) -> tuple[Any, list[Path]]:
    """The agent that `module:callable` names, and the file that it came from."""
    text_to_resolve = _from_working_folder(text)
    try:
        agent = pkgutil.resolve_name(text_to_resolve)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{text}: {error}. Run from the folder that holds the module.") from None
    if isinstance(agent, type):
        raise InputError(f"{text} is a class. Name an instance, or a function of the observation.")
    module = sys.modules[text_to_resolve.partition(":")[0]]
    files = [Path(file)] if (file := getattr(module, "__file__", None)) else []
    if files and not files[0].is_relative_to(sysconfig.get_path("purelib")):
        cloudpickle.register_pickle_by_value(module)  # Workers may not have the file.
    return agent, files


def _from_working_folder(text: str) -> str:
    """Make `module:callable` mean the user's module, even if Python has one of that name.

    The working folder goes last on the path, so that the user's files hide no library from us.
    A module that loses there, such as a `test.py`, is imported through a package made for it.
    """
    folder, parts = Path.cwd(), text.partition(":")[0].split(".")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    path = folder.joinpath(*parts)
    if not (path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()):
        return text
    winner = None if parts[0] == "__main__" else importlib.util.find_spec(parts[0])
    if not winner or not winner.origin or folder in Path(winner.origin).parents[:2]:
        return text
    package = ModuleType(f"working_folder_{zlib.crc32(bytes(folder))}")
    package.__path__ = [str(folder)]
    sys.modules.setdefault(package.__name__, package)
    return f"{package.__name__}.{text}"


def _runs_in(name: str, agent: Any) -> dict[str, Any]:
    """Return each training run of a list or a folder of seeds by its name, or else nothing."""
    if isinstance(agent, list | tuple) and not hasattr(agent, "predict"):
        if not agent or any(isinstance(run, list | tuple) for run in agent):
            raise InputError(f"{name}: a list holds one agent for each training run, not {agent}.")
        if any(run is other for index, run in enumerate(agent) for other in agent[:index]):
            raise InputError(f"{name} lists one run twice, so its intervals would be too narrow.")
        return {f"run-{index}": run for index, run in enumerate(agent)}
    is_path = isinstance(agent, str | os.PathLike) and agent not in baselines.NAMES
    if not is_path or not Path(agent).is_dir() or (Path(agent) / "model.json").exists():
        return {}
    # By name, since the other zips in a folder may be one run's checkpoints.
    found = (path for path in Path(agent).iterdir() if re.fullmatch(_SEED_NAME, path.name))
    return {path.name: path for path in sorted(found)}


def _make_and_check(
    name: str, make: Callable[[Scenario], Any], wrappers: Sequence[Wrapper], scenario: Scenario
) -> Any:
    """Build the agent, and refuse it before anything is played if it does not fit the scenario."""
    agent = make(scenario)
    source = widened_for(agent, resolve(scenario))
    try:
        if wrappers:
            agent = Wrapped(agent, wrappers)
        check_fit(agent, source, any_spaces=True)
        if not wrappers:
            as_policy(adapted(agent, source))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return agent
