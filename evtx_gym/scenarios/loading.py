"""From a name, a file or an episode to a `Scenario`."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from evtx_gym.problem.episode import Episode
from evtx_gym.scenarios.fields import ScenarioFields, names_a_file
from evtx_gym.scenarios.scenario import DescribedScenario, FixedScenario, Scenario
from evtx_gym.support.errors import InputError, suggestion
from evtx_gym.support.yaml_files import read_yaml, validate

BUILT_IN = ("S1", "S2", "S3", "S4")
ScenarioLike = str | os.PathLike[str] | Scenario | Episode
AnyScenario = DescribedScenario | FixedScenario


def load_scenario(scenario: ScenarioLike = "S3", /, **overrides: Any) -> Scenario:
    """Get a scenario.

    Args:
        scenario: "S1" to "S4", the path of a YAML file, a `Scenario`, or one `Episode`.
        **overrides: Fields to change, as in a file: `load_scenario("S3", evs={"count": 50})`.
    """
    return resolve(scenario, **overrides)


def resolve(scenario: ScenarioLike, /, **overrides: Any) -> AnyScenario:
    """`load_scenario`, typed for the code that writes episodes into the compiled state."""
    loaded: AnyScenario
    if isinstance(scenario, DescribedScenario | FixedScenario):
        loaded = scenario
    elif isinstance(scenario, Episode):
        loaded = FixedScenario(scenario)
    elif isinstance(scenario, str) and scenario in BUILT_IN:
        loaded = _built_in(scenario)
    elif isinstance(scenario, str | os.PathLike):
        return _from_file(Path(scenario).expanduser(), overrides)
    else:
        raise InputError(
            "A scenario is a built-in name, a YAML path, a Scenario or an Episode, "
            f"not {scenario!r}."
        )
    if not overrides:
        return loaded
    return _build(_merge(_as_dict(loaded), _anchored(overrides, Path.cwd())), loaded.name)


def fields_of(scenario: Scenario) -> ScenarioFields:
    """The fields that a scenario was built from."""
    if not isinstance(scenario, DescribedScenario):
        raise InputError("A single Episode has no fields to change. Use dataclasses.replace on it.")
    return scenario.fields


@cache
def _built_in(name: str) -> DescribedScenario:
    return _build(read_yaml(Path(__file__).with_name("built_in") / f"{name}.yaml"), name)


def _from_file(path: Path, overrides: Mapping[str, Any]) -> DescribedScenario:
    if not path.exists():
        advice = suggestion(str(path), BUILT_IN)
        raise InputError(f"{path}: there is no such file or built-in scenario. {advice}")
    fields = {"name": path.stem, **_anchored(read_yaml(path), path.absolute().parent)}
    start: dict[str, Any] = {"evs": {}, "base_load": {}}
    if (base := fields.get("base")) is not None:
        if base not in BUILT_IN:
            raise InputError(f"{path}: base cannot be {base!r}. {suggestion(str(base), BUILT_IN)}")
        start = _as_dict(_built_in(base))
    return _build(_merge(_merge(start, fields), _anchored(overrides, Path.cwd())), str(path))


def _build(fields: Mapping[str, Any], source: str) -> DescribedScenario:
    valid = validate(ScenarioFields, fields, source)
    try:
        return DescribedScenario(valid)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _as_dict(scenario: Scenario) -> dict[str, Any]:
    return fields_of(scenario).model_dump(warnings=False)


def _anchored(fields: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The fields, with the paths of their files made absolute."""
    anchored = dict(fields)
    for name, section in fields.items():
        if isinstance(section, dict) and isinstance(section.get("file"), str | os.PathLike):
            path = Path(str(section["file"]).replace("\\", "/")).expanduser()
            anchored[name] = {**section, "file": folder / path}
    return anchored


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge field by field, except that one from a file replaces a synthetic one."""
    merged = dict(base)
    for name, new in changes.items():
        old = base.get(name)
        both_sections = isinstance(old, dict) and isinstance(new, dict)
        if both_sections and (names_a_file(old) or not names_a_file(new)):
            new = {**base[name], **new}
        merged[name] = new
    return merged
