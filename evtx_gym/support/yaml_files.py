"""Reading users' YAML into validated models, with errors that name the field."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from evtx_gym.support import limits
from evtx_gym.support.errors import InputError, suggestion

FORMAT = 1
Model = TypeVar("Model", bound=BaseModel)


class Fields(BaseModel):
    """A section of a YAML file: immutable, finite, and with no unknown fields."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )


def _known_format(version: int) -> int:
    if version != FORMAT:
        raise ValueError(f"this version reads format {FORMAT}, not {version}. Upgrade evtx-gym")
    return version


Format = Annotated[int, AfterValidator(_known_format)]


class _TextConstructor(SafeConstructor):
    """Leaves plain values as text for the model to convert, so that a meter `007` stays `007`."""


for _kind in ("int", "float", "bool", "timestamp", "value"):
    _TextConstructor.add_constructor(f"tag:yaml.org,2002:{_kind}", SafeConstructor.construct_scalar)


def read_yaml(path: Path) -> dict[str, Any]:
    """The fields of a YAML file, with plain values as text."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.MAX_YAML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > limits.MAX_YAML_BYTES:
        raise InputError(
            f"{path}: is past the limit of {limits.MAX_YAML_BYTES // 1024} KiB for YAML. "
            "Recorded data goes in a file of its own, which the YAML names."
        )
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor, yaml.max_depth = _TextConstructor, limits.MAX_YAML_DEPTH
    try:
        # YAML marks its Unicode encodings as JSON does. Text from a web page has no-break spaces.
        text = data.decode(json.detect_encoding(data)).replace("\N{NO-BREAK SPACE}", " ")
        root = yaml.compose(text)
        _check_expanded_size(root)
        fields = root and yaml.constructor.construct_document(root)
    except UnicodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    except MaxDepthExceededError:
        raise InputError(f"{path}: nests deeper than {limits.MAX_YAML_DEPTH} levels.") from None
    except MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{path}, line {line}: not valid YAML: {error.problem}.{advice}") from None
    except (YAMLError, ValueError, TypeError) as error:
        raise InputError(f"{path}: cannot be used: {error}.") from None
    if not isinstance(fields, dict) or not fields:
        raise InputError(f"{path}: must hold fields, one `name: value` to a line.")
    return fields


def _check_expanded_size(root: Node) -> None:
    """Refuse aliases that expand to too many values, before anything is built from them."""
    nodes, limit = [root], limits.MAX_YAML_VALUES
    for node in nodes:  # The list grows as it is walked, breadth first.
        if isinstance(node, MappingNode):
            nodes += [part for pair in node.value for part in pair]
        elif isinstance(node, SequenceNode):
            nodes += node.value
        if len(nodes) > limit:
            raise YAMLError(f"it is past the limit of {limit:,} values, aliases expanded")


def validate(model: type[Model], fields: Mapping[str, Any], source: str) -> Model:
    """The fields as a model, or an error that names each wrong one."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        problems = error.errors()
        # Another format's fields would all look wrong.
        problems = [problem for problem in problems if problem["loc"] == ("format",)] or problems
        lines = [f"{source}: {_explain(model, fields, problem)}" for problem in problems[:10]]
        raise InputError("\n".join(lines)) from None


def _explain(model: type[BaseModel], given: Any, problem: Any) -> str:
    """One of pydantic's errors as a sentence that names the field and says what to do."""
    # Parts in angle brackets name a union's member, not a field.
    place = [part for part in problem["loc"] if not str(part).startswith("<")]
    field = ".".join(map(str, place))
    with suppress(LookupError, TypeError):  # A node goes by its name: network.north.max_kw.
        field = ".".join(map(str, [place[0], given[place[0]][place[1]]["name"], *place[2:]]))
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return _misplaced(model, field, place)
    if problem["type"] == "missing":
        return f"{field} is missing. Add it."
    if problem["input"] is None:
        return f"{field} has no value. Give it one, or remove the line."
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"]).rstrip(".")
        return f"{field}: {reason}." if field else f"{reason}."
    if problem["type"] in ("model_type", "dataclass_type"):
        return f"{field} must be a section of `name: value` fields, not {problem['input']!r}."
    return f"{field} cannot be {problem['input']!r}. {problem['msg']}."


def _misplaced(model: type[BaseModel], field: str, place: list[Any]) -> str:
    """Why a field is not known here, and what was probably meant."""
    parent = "".join(f"{part}." for part in place[:-1] if isinstance(part, str))
    word, paths = str(place[-1]), list(_paths(model))
    if parent + word in paths:
        return (
            f"{field} does not fit the other fields of {parent[:-1]}. Some go only with a `file`, "
            "and some only without one; docs/scenarios.md and docs/recorded.md list them."
        )
    below = [path.removeprefix(parent) for path in paths if path.startswith(parent)]
    homes = [path for path in paths if path.rpartition(".")[2] == word]
    if homes:
        home = min(homes, key=lambda path: not path.startswith(parent))
        return f"unknown field {field!r}. Did you mean {home!r}?"
    return f"unknown field {field!r}. {suggestion(word, (p for p in below if '.' not in p))}"


def _field_types(annotation: Any) -> dict[str, Any]:
    """The fields of the sections that an annotation allows."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {name: info.rebuild_annotation() for name, info in annotation.model_fields.items()}
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        return {field.name: field.type for field in dataclasses.fields(annotation)}
    return {k: v for inner in get_args(annotation) for k, v in _field_types(inner).items()}


def _paths(annotation: Any, prefix: str = "") -> Iterator[str]:
    """The dotted name of every field in and below a section."""
    for name, inner in _field_types(annotation).items():
        yield prefix + name
        yield from _paths(inner, f"{prefix}{name}.")
