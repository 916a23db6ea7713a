"""From a name, a file or an episode to a `Scenario`, with warnings of what may mislead."""

import copy
import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path
from typing import Any

from evtx_gym.problem.episode import GridEpisode, episode_from
from evtx_gym.problem.network import ProxyAging
from evtx_gym.scenarios import defaults
from evtx_gym.scenarios.fields import WARNING, ScenarioFields, SyntheticEVs, file_sections, nodes_in
from evtx_gym.scenarios.fields.values import RecordedPrice, names_a_file
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.places import DISPLACED, USUAL_ERRORS, inherits, prefixing
from evtx_gym.scenarios.scenario import DescribedScenario, Scenario, WritableScenario
from evtx_gym.support.errors import InputError, check_choice, suggestion
from evtx_gym.support.yaml_files import FORMAT, read_yaml, validate

PAPER = ("S1", "S2", "S3", "S4")
TASKS = ("heat", "drivers", "tariff", "feeder", "district")
SITE_TASKS = ("v2g", "solar", "hub", "village")
FITTED_TASKS = ("homes", "workplace", "homes-uk", "workplace-office")
BUILT_IN = PAPER + TASKS + SITE_TASKS + FITTED_TASKS
ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario | GridEpisode

# A file replaces a synthetic section, but for what it says of the drivers and not of their days.
_KEPT_FOR_A_FILE = {"penalty_per_kwh", "fairness", "min_kw", "stay_error", "energy_error"}
_KEPT_FOR_A_FILE |= {"battery", "phase"}
_BUILT_IN_FOLDER = Path(__file__).with_name("built_in")
_NOTHING_GIVEN: dict[str, Any] = {"evs": {}, "base_load": {}}
_SIZES = ("storage.capacity_kwh", "storage.max_kw", "solar.peak_kw", "battery.capacity_kwh")
_HAS_NO_FIELDS = "An Episode takes only `like`, `slots` and `name`. Use dataclasses.replace on it."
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
    if isinstance(scenario, str) and scenario in BUILT_IN:
        scenario = _built_in(scenario)
    if isinstance(scenario, WritableScenario) and not overrides:
        return scenario
    if isinstance(scenario, FixedScenario):
        return resolve(scenario.episode(), **(scenario.settings | overrides))
    if isinstance(scenario, Mapping) and "episode" in scenario:
        settings = _without(scenario, "episode") | overrides
        return resolve(episode_from(scenario["episode"]), **settings)
    if isinstance(scenario, GridEpisode):
        if not overrides.keys() <= {"like", "slots", "name"}:
            raise InputError(_HAS_NO_FIELDS)
        like = overrides.pop("like", None)
        return FixedScenario(scenario, None if like is None else resolve(like), **overrides)
    overrides = _anchored(overrides, Path.cwd())
    if isinstance(scenario, DescribedScenario):
        return _build(scenario, [overrides], scenario.name)
    if isinstance(scenario, Mapping):
        given = {"name": "scenario", **_anchored(scenario, Path.cwd())}
        given = defaults.migrated(given) if defaults.is_dump(given) else given
        source = str(given["name"])
    elif isinstance(scenario, str | os.PathLike):
        given, source = _fields_in(Path(scenario).expanduser()), str(scenario)
    else:
        forms = "a built-in name, a YAML path, a dict of fields, a Scenario or an Episode"
        raise InputError(f"A scenario is {forms}, not {scenario!r}.")
    return _build(_base_of(given, source), [given, overrides], source)


def fields_of(scenario: Scenario) -> ScenarioFields:
    """The fields that a scenario was built from."""
    if not isinstance(scenario, DescribedScenario):
        raise InputError(_HAS_NO_FIELDS)
    return scenario.fields


def with_fields(
    scenario: ScenarioLike, values: Mapping[str, Any], name: str | None = None
) -> WritableScenario:
    """The scenario with new values for some fields, each named by a dotted path.

    A path such as `network.north.max_kw` picks a node by its name. A size of 0 removes the storage,
    the panels or the cars' batteries. Where only a `rated_kw` is set, its `max_kw` keeps its ratio.
    """
    loaded = resolve(scenario)
    present, changes = fields_of(loaded).as_dict("json"), {"name": name or loaded.name}
    for path, value in values.items():
        *parents, field = path.split(".")
        old, new = _sections_at(parents, present, changes)
        new[field] = value
        if field == "rated_kw" and ".".join([*parents, "max_kw"]) not in values:
            with suppress(KeyError, TypeError, ValueError):  # No limit, or validation will object.
                new["max_kw"] = old["max_kw"] * float(value) / old["rated_kw"]
    for path, value in values.items():
        parts = path.split(".")
        if ".".join(parts[-2:]) in _SIZES and str(value) in ("0", "0.0"):
            # A grid file's generators would come back if its `solar` were left out.
            no_sun = parts == ["solar", "peak_kw"] and names_a_file(present.get("network"))
            if not no_sun or names_a_file(present.get("solar")):
                _sections_at(parts[:-2], present, changes)[1][parts[-2]] = None
    return resolve(loaded, **changes)


def _sections_at(path: Sequence[str], present: Any, changes: Any) -> tuple[Any, Any]:
    """Follow a path into the present fields and into the changes, which gain what they lack."""
    for depth, part in enumerate(path):
        if isinstance(changes, list):
            names = [str(item.get("name", number)) for number, item in enumerate(changes)]
            if part not in names:
                where = ".".join(path[:depth])
                raise InputError(f"{where} has no {part!r}. {suggestion(part, names)}")
            present, changes = present[names.index(part)], changes[names.index(part)]
            continue
        present = present.get(part) if isinstance(present.get(part), dict | list) else {}
        if not isinstance(changes.get(part), dict | list):
            # Top-level sections merge field by field. Anything else is replaced whole.
            merges = depth == 0 and isinstance(present, dict) and part != "price"
            changes[part] = {} if merges else copy.deepcopy(present)
        changes = changes[part]
    if isinstance(changes, list):
        raise InputError(f"{'.'.join(path)} is a list. Name an item's field: network.NAME.max_kw.")
    return present, changes


def with_usual_errors(scenario: DescribedScenario) -> DescribedScenario:
    """The scenario with drivers who misstate their stay and energy as real ones do.

    It is the same scenario if its files hold statements, or if it says how its drivers state.
    """
    sections = [place.evs for place in scenario.places if place.evs]
    if any((evs.stated, evs.stay_error, evs.energy_error) != (None,) * 3 for evs in sections):
        return scenario
    fields = scenario.fields.as_dict()
    owners = fields["network"] if isinstance(scenario.fields.network, tuple) else [fields]
    for owner, place in zip(owners, scenario.places, strict=False):
        if place.evs:  # A battery reports its charge, so its driver can misstate only the stay.
            energy_error = 0 if place.evs.battery else USUAL_ERRORS.energy_error
            owner["evs"] |= {"stay_error": USUAL_ERRORS.stay_error, "energy_error": energy_error}
    changed = _described(validate(ScenarioFields, fields, scenario.name))
    return changed.with_values(notes=scenario.notes)


def comparable(dump: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's dump in today's form, whichever release wrote it.

    Two dumps describe the same scenario if these are equal. Files count by their names alone.
    """
    fields = copy.deepcopy(defaults.migrated(dump))
    for section in file_sections(fields):
        section.pop("sha256", None)
        section["file"] = Path(section["file"]).name
        if section.get("stated") == "drawn":  # Without `recorded`, that is what is played.
            del section["stated"]
    valid = validate(ScenarioFields, _without(fields, "base"), "A stored scenario")
    # Releases differ in which of the fields without a value they wrote.
    sparse = valid.network is not None  # As in `ScenarioFields.as_dict`.
    return valid.model_dump(mode="json", exclude_none=True, exclude_unset=sparse, warnings=False)


def resolve_as_stored(source: str | os.PathLike[str], dump: Mapping[str, Any]) -> WritableScenario:
    """A scenario file with the defaults of the release that wrote `dump`, if it then matches it.

    So a training that is resumed goes on with the scenario that it began with. If the file has
    changed since, this is `resolve(source)`, which then differs from the dump.
    """
    if source not in BUILT_IN and "ev_scale" not in dump:
        given = _fields_in(Path(source).expanduser())
        base = _base_of(given, str(source))
        stored = defaults.migrated(_merge(base.given if base else _NOTHING_GIVEN, given))
        valid = validate(ScenarioFields, stored, str(source))
        if comparable(valid.as_dict("json")) == comparable(dump):
            return _described(valid)
    return resolve(source)


@cache
def _built_in(name: str) -> DescribedScenario:
    given = _fields_in(_BUILT_IN_FOLDER / f"{name}.yaml")
    return _build(_base_of(given, name), [given], name, is_built_in=True)


def _fields_in(path: Path) -> dict[str, Any]:
    """The fields of a scenario file, which is named after the file unless it says otherwise."""
    if not path.exists():
        advice = suggestion(str(path), BUILT_IN)
        raise InputError(f"{path}: there is no such file or built-in scenario. {advice}")
    return {"name": path.stem, **_anchored(read_yaml(path), path.absolute().parent)}


def _base_of(given: Mapping[str, Any], source: str) -> DescribedScenario | None:
    """The built-in that `base` names, if any."""
    check_choice(f"{source}: base", base := given.get("base"), (*BUILT_IN, None))
    return None if base is None else _built_in(base)


def _build(
    base: DescribedScenario | None, changes: list[dict], source: str, is_built_in: bool = False
) -> DescribedScenario:
    """Apply each set of changes in turn to a scenario or to the defaults, and raise new warnings.

    Args:
        base: The scenario to start from, if any.
        changes: Fields as a file gives them.
        source: What errors and warnings name as their origin.
        is_built_in: Whether this is a built-in itself. No other may have its name.
    """
    given = base.given if base else _NOTHING_GIVEN
    if base and base.transformer:  # So that a change may give one of its ratings alone.
        ratings = {"rated_kw": base.transformer.rated_kw, "max_kw": base.transformer.max_kw}
        given = {"transformer": ratings} | given
    for change in changes:
        merged = copy.deepcopy(_merge(given, change))
        defaults.carry_penalties(given, change, merged)
        given = merged
    valid = validate(ScenarioFields, fields := defaults.with_aging(given), source)
    with prefixing(f"{source}: "):
        fields = defaults.with_defaults(fields, valid)
    valid = validate(ScenarioFields, fields, source)
    if valid.name in BUILT_IN and not is_built_in:
        valid = valid.model_copy(update={"name": _name_if_edited(valid)})
    with prefixing(f"{source}: "):
        scenario = _described(valid)
    unused = _unused(scenario, reduce(_merge, changes))
    cautions = [f"{field} has no effect: {why}." for field, why in unused]
    if defaults.uses_proxy(fields) and not defaults.uses_proxy(given):
        cautions.append("Agents cannot steer by this thermal model, so aging is the paper's proxy.")
    cautions += _price_warnings(scenario)
    notes = (*(WARNING + caution for caution in cautions), *scenario.notes)
    for note in notes:
        if note.startswith(WARNING) and not (base and note in base.notes):
            warnings.warn(f"{source}: {note.removeprefix(WARNING)}", stacklevel=2)
    return scenario.with_values(notes=notes, given=given)


def _described(fields: ScenarioFields) -> DescribedScenario:
    """The scenario of these validated fields."""
    if not fields.has_recorded_days:
        return DescribedScenario(fields)
    from evtx_gym.scenarios.periods import RecordedScenario  # It loads pandas.

    return RecordedScenario(fields)


def _name_if_edited(fields: ScenarioFields) -> str:
    """A name such as "S3 (edited 3fa2)" for what has a built-in's name but not its fields."""
    edited = comparable(fields.as_dict("json"))
    if edited | {"format": FORMAT} == comparable(_built_in(fields.name).fields.as_dict("json")):
        return fields.name
    digest = hashlib.sha256(json.dumps(edited, sort_keys=True).encode()).hexdigest()
    return f"{fields.name} (edited {digest[:4]})"


def _anchored(fields: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The fields, with the paths of their files made absolute."""
    anchored = copy.deepcopy(dict(fields))
    for section in file_sections(anchored):
        if isinstance(section["file"], str | os.PathLike):
            path = folder / Path(str(section["file"]).replace("\\", "/")).expanduser()
            # A dump may come from a machine that has the package in another place.
            is_packaged = path.parent.parts[-3:] == _BUILT_IN_FOLDER.parts[-3:]
            section["file"] = _BUILT_IN_FOLDER / path.name if is_packaged else path
    return anchored


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The base with these changes. Sections merge field by field."""
    merged = _beside_network(base, changes.get("network"))
    for name, new in changes.items():
        old = merged.get(name)
        if name == "aging":
            old, new = ({"kind": kind} if isinstance(kind, str) else kind for kind in (old, new))
        if isinstance(old, dict) and isinstance(new, dict):
            new = _merged_section(name, old, new)
        merged[name] = new
    return merged


def _beside_network(base: Mapping[str, Any], network: Any) -> dict[str, Any]:
    """The base without the fields that a new list of nodes or a new grid file takes over."""
    if isinstance(network, list | tuple):
        taken_over = {"evs": ["count", "critical_count"]}
        if defaults.uses_proxy(base) and not base.get("aging"):
            base = {**base, "aging": "proxy"}  # The transformer, whose alpha said so, is dropped.
        if all(node.get("base_load") is None for node in nodes_in({"network": network})):
            base = {**base, "base_load": {}}
    elif names_a_file(network) and not names_a_file(base.get("network")):
        taken_over = {"base_load": ["scale"], "phases": ["nominal_v", "source_pu"]}
    else:
        return dict(base)
    kept = _without(base, "transformer", "slots")
    for name, fields in taken_over.items():
        if isinstance(kept.get(name), dict):
            kept[name] = _without(kept[name], *fields)
    return kept


def _merged_section(name: str, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The new fields of a section, and those of the old that can stand beside them."""
    changes_a_file = names_a_file(old) and set(new) <= set(RecordedPrice.model_fields)
    changes_kind = name == "aging" and new.get("kind", old.get("kind")) != old.get("kind")
    if (name in _BY_CLOCK and not changes_a_file) or changes_kind:
        return dict(new)
    if names_a_file(new) and not names_a_file(old):
        old = {field: value for field, value in old.items() if field in _KEPT_FOR_A_FILE}
    given = [field for field, value in new.items() if value is not None]
    merged = _without(old, *(gone for field in given for gone in DISPLACED.get(field, ())))
    for field, value in new.items():
        is_section = field in ("battery", *_BY_CLOCK) and isinstance(value, dict)
        if is_section and isinstance(merged.get(field), dict):
            value = _merged_section(field, merged[field], value)
        merged[field] = value
    return merged


def _without(fields: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names}


def _unused(scenario: DescribedScenario, given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each given field that has no effect, with the reason."""
    fields, agings = scenario.fields, [node.aging for node in scenario.nodes]
    if fields.network is None:
        alpha = fields.transformer.alpha
        if "alpha" in given.get("transformer", {}) and agings != [ProxyAging(alpha)]:
            yield "transformer.alpha", "`aging` says how this transformer ages"
        return
    if given.get("aging") and not any(node.rated_kw for node in scenario.nodes):
        yield "aging", "no node has a rated_kw"
    if not isinstance(fields.network, tuple):
        return
    for name in ("evs", "base_load"):
        sections = [getattr(node, name) for node in fields.network if getattr(node, name)]
        for field, value in given.get(name, {}).items():
            if value is not None and not any(inherits(section, field) for section in sections):
                yield f"{name}.{field}", "each node has its own, or reads a file in its place"


def _price_warnings(scenario: DescribedScenario) -> Iterator[str]:
    """Warn if it is best never to charge, as when prices and penalties differ in their units."""
    worth_per_kwh = []
    for place in (place for place in scenario.places if place.evs):
        if place.per_kwh:
            worth_per_kwh.append(place.penalty)
        elif isinstance(place.evs, SyntheticEVs):
            worth_per_kwh.append(place.penalty / (sum(place.evs.energy_kwh) / 2))
    most = max(worth_per_kwh, default=math.inf) * (1 + scenario.fairness)
    if (cheapest := scenario.extent.price_per_kwh[0]) > most:
        problem = f"The lowest price is {cheapest:g} per kWh, but a kWh is worth at most {most:.2g}"
        advice = "Give evs.penalty_per_kwh in the prices' currency, well above them."
        yield f"{problem} to a typical EV, so it is cheapest not to charge. {advice}"
