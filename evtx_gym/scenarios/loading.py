"""From a name, a file or an episode to a `Scenario`."""

import copy
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path
from typing import Any

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.episode_dicts import episode_from
from evtx_gym.scenarios.cautions import cautions
from evtx_gym.scenarios.fields import WARNING, ScenarioFields, file_sections
from evtx_gym.scenarios.fields.values import RecordedPrice, names_a_file
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.places import DISPLACED
from evtx_gym.scenarios.scenario import DescribedScenario, Scenario, WritableScenario
from evtx_gym.support.errors import InputError, suggestion
from evtx_gym.support.yaml_files import read_yaml, validate

PAPER = ("S1", "S2", "S3", "S4")
TASKS = ("heat", "drivers", "tariff", "feeder", "district")
SITE_TASKS = ("v2g", "solar", "hub", "village")
BUILT_IN = PAPER + TASKS + SITE_TASKS
ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario | GridEpisode
AnyScenario = WritableScenario  # FORWARD

# A file replaces a synthetic section, but for what it says of the drivers and not of their days.
_KEPT_FOR_A_FILE = {"penalty_per_kwh", "fairness", "min_kw", "stay_error", "energy_error"}
_KEPT_FOR_A_FILE |= {"battery", "phase"}
_BY_CLOCK = ("price", "export_price", "max_kw")  # A new table replaces the old one whole.


def load_scenario(scenario: ScenarioLike = "S3", /, **overrides: Any) -> Scenario:
    """Get a scenario.

    Args:
        scenario: A built-in name, the path of a YAML file, a dict of the same fields, a
            `Scenario`, or one `Episode` or `GridEpisode`.
        **overrides: Fields to change, as in a file: `load_scenario("S3", evs={"count": 50})`.
            An episode takes `name`, `slots`, and `like`: the scenario whose slots and observation
            it keeps, so that a model trained on that scenario can play it.
    """
    return resolve(scenario, **overrides)


def resolve(scenario: ScenarioLike, /, **overrides: Any) -> WritableScenario:
    """`load_scenario`, typed for the code that writes episodes into the compiled state."""
    loaded: WritableScenario
    if isinstance(scenario, WritableScenario):
        loaded = scenario
    elif isinstance(scenario, GridEpisode):
        loaded = FixedScenario(scenario)
    elif isinstance(scenario, str) and scenario in BUILT_IN:
        loaded = _built_in(scenario)
    elif isinstance(scenario, str | os.PathLike):
        return _from_file(Path(scenario).expanduser(), overrides)
    elif isinstance(scenario, Mapping) and "episode" in scenario:
        settings = {**_without(scenario, "episode"), **overrides}
        return resolve(episode_from(scenario["episode"]), **settings)
    elif isinstance(scenario, Mapping):
        fields = {"name": "scenario", **_anchored(scenario, Path.cwd())}
        return _on_its_base(fields, overrides, str(fields["name"]))
    else:
        raise InputError(
            "A scenario is a built-in name, a YAML path, a dict of fields, a Scenario or an "
            f"Episode, not {scenario!r}."
        )
    if not overrides:
        return loaded
    if isinstance(loaded, FixedScenario) and overrides.keys() <= loaded.settings.keys():
        settings = loaded.settings | overrides
        like = settings.pop("like")
        return FixedScenario(loaded.episode(), None if like is None else resolve(like), **settings)
    return _build(loaded, [_anchored(overrides, Path.cwd())], loaded.name)


def fields_of(scenario: Scenario) -> ScenarioFields:
    """The fields that a scenario was built from."""
    if not isinstance(scenario, DescribedScenario):
        raise InputError(
            "A single Episode has no fields to change. Use dataclasses.replace on it. "
            "load_scenario takes only `like`, `slots` and `name` with one."
        )
    return scenario.fields


@cache
def _built_in(name: str) -> DescribedScenario:
    fields = read_yaml(Path(__file__).with_name("built_in") / f"{name}.yaml")
    return _on_its_base(fields, {}, name)


def _from_file(path: Path, overrides: Mapping[str, Any]) -> DescribedScenario:
    if not path.exists():
        advice = suggestion(str(path), BUILT_IN)
        raise InputError(f"{path}: there is no such file or built-in scenario. {advice}")
    fields = {"name": path.stem, **_anchored(read_yaml(path), path.absolute().parent)}
    return _on_its_base(fields, overrides, str(path))


def _on_its_base(
    fields: Mapping[str, Any], overrides: Mapping[str, Any], source: str
) -> DescribedScenario:
    if (base := fields.get("base")) is not None and base not in BUILT_IN:
        raise InputError(f"{source}: base cannot be {base!r}. {suggestion(str(base), BUILT_IN)}")
    start = None if base is None else _built_in(base)
    return _build(start, [fields, _anchored(overrides, Path.cwd())], source)


def _build(
    base: Scenario | None, changes: Sequence[Mapping[str, Any]], source: str
) -> DescribedScenario:
    start = fields_of(base) if base else None
    fields = start.as_dict() if start else {"evs": {}, "base_load": {}}
    fields = reduce(_merge, changes, fields)
    try:
        valid = validate(ScenarioFields, fields, source)
    except InputError as error:
        raise InputError(_with_node_names(str(error), fields.get("network"))) from None
    try:
        scenario = DescribedScenario(valid)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    found = cautions(scenario, start, reduce(_merge, changes))
    # Only here is it known what was changed. Once it is handed out, a scenario is fixed.
    vars(scenario)["notes"] = (*(WARNING + one for one in found), *scenario.notes)
    for note in scenario.notes:
        if note.startswith(WARNING) and not (base and note in base.notes):
            warnings.warn(f"{source}: {note.removeprefix(WARNING)}", stacklevel=2)
    return scenario


def _with_node_names(message: str, network: Any) -> str:
    """An error about network.3.max_kw, as one about network.north.max_kw."""

    def named(match: re.Match[str]) -> str:
        with suppress(LookupError, TypeError):
            return f"network.{network[int(match[1])]['name']}"
        return match[0]

    return re.sub(r"\bnetwork\.(\d+)", named, message)


def _anchored(fields: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The fields, with the paths of their files made absolute."""
    anchored = copy.deepcopy(dict(fields))
    for section in file_sections(anchored):
        if isinstance(section["file"], str | os.PathLike):
            section["file"] = folder / Path(str(section["file"]).replace("\\", "/")).expanduser()
    return anchored


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge field by field. What a change cannot stand beside is dropped from the base."""
    merged = dict(base)
    if isinstance(nodes := changes.get("network"), list | tuple):
        merged = _without(merged, "transformer", "slots")
        if isinstance(merged.get("evs"), dict):
            merged["evs"] = _without(merged["evs"], "count", "critical_count")
        if not any(isinstance(one, dict) and one.get("base_load") is not None for one in nodes):
            merged["base_load"] = {}
    elif names_a_file(nodes) and not names_a_file(merged.get("network")):
        merged = _without(merged, "transformer", "slots")
        for name, own in (("base_load", ["scale"]), ("phases", ["nominal_v", "source_pu"])):
            if isinstance(merged.get(name), dict):  # The grid file gives these.
                merged[name] = _without(merged[name], *own)
    for name, new in changes.items():
        old = merged.get(name)
        if name == "aging":
            old, new = ({"kind": one} if isinstance(one, str) else one for one in (old, new))
        if isinstance(old, dict) and isinstance(new, dict):
            new = _merged_section(name, old, new)
        merged[name] = new
    return merged


def _merged_section(name: str, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    merged = _kept_beside(name, old, new)
    for field, value in new.items():
        is_section = field in ("battery", *_BY_CLOCK) and isinstance(value, dict)
        if is_section and isinstance(merged.get(field), dict):
            value = _merged_section(field, merged[field], value)
        merged[field] = value
    return merged


def _kept_beside(name: str, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    if names_a_file(new) and not names_a_file(old):
        old = {field: value for field, value in old.items() if field in _KEPT_FOR_A_FILE}
    if name in _BY_CLOCK and not (
        names_a_file(old) and set(new) <= set(RecordedPrice.model_fields)
    ):
        return {}
    if name == "aging" and new.get("kind", old.get("kind")) != old.get("kind"):
        return {}
    given = (field for field, value in new.items() if value is not None)
    return _without(old, *(gone for field in given for gone in DISPLACED.get(field, ())))


def _without(fields: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names}
