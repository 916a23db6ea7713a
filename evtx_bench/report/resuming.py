"""Whether a command goes on with the run that a folder holds, and what to advise if not."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evtx_bench.report.run_record import RunRecord
from evtx_gym import InputError
from evtx_gym.scenarios.fields import ScenarioFields

START_OVER = "start over with another --out, or with --overwrite in place of --resume"


def check_same_run(
    folder: Path, earlier: RunRecord, command: str, settings: dict[str, Any]
) -> None:
    """Refuse settings or files other than those that the run was started with."""
    before, now = _comparable(earlier.settings), _comparable(settings)
    old_hashes, new_hashes = _hashes(earlier.settings), _hashes(settings)
    changed_files = [
        place[-1] for place, sha in new_hashes.items() if old_hashes.get(place, sha) != sha
    ]
    if changed_files:
        raise InputError(
            f"{' and '.join(dict.fromkeys(changed_files))} changed since the run in {folder} was "
            f"started, and results from before and after must not be mixed. Put the earlier "
            f"version back, or {START_OVER}."
        )
    if changed := [key for key in now if before.get(key) != now[key]]:
        fields = [place for key in changed for place in _differing(before.get(key), now[key])]
        detail = f" ({', '.join(list(dict.fromkeys(fields))[:5])})" if fields else ""
        own = _what_to_run(earlier.command)
        if own == _what_to_run(command):
            advice = "The command is the same, so a file that it reads has changed. Change it back"
        else:
            again = shlex.join([*own, "--out", str(folder), "--resume"])
            advice = f"To go on, use the files that it had then, and its own command:\n  {again}\n"
        joint = "Or " if advice.endswith("\n") else ", or "
        raise InputError(
            f"{folder} was started with other {' and '.join(changed)}{detail}. "
            f"{advice}{joint}{START_OVER}."
        )


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    """With the fields that an earlier release did not have, at their defaults."""
    filled = dict(settings)
    try:
        scenarios = [ScenarioFields.model_validate(_unhashed(s)) for s in settings["scenarios"]]
        filled["scenarios"] = [one.model_dump(mode="json", warnings=False) for one in scenarios]
    except (KeyError, TypeError, ValueError):
        pass  # They are compared as they stand.
    return filled


def _unhashed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unhashed(inner) for key, inner in value.items() if key != "sha256"}
    return [_unhashed(inner) for inner in value] if isinstance(value, list) else value


def _hashes(value: Any, place: tuple[Any, ...] = ()) -> dict[tuple[Any, ...], str]:
    """The hash of each data file and agent, by a place that ends in its name."""
    if isinstance(value, dict) and "sha256" in value:
        return {(*place, str(value.get("file"))): value["sha256"]}
    if place[:1] == ("agents",) and isinstance(value, list) and len(place) == len(value) == 2:
        return {("agents", str(value[0])): value[1]}
    inner = enumerate(value) if isinstance(value, list) else ()
    return {
        where: sha
        for key, item in (value.items() if isinstance(value, dict) else inner)
        for where, sha in _hashes(item, (*place, key)).items()
    }


def _differing(old: Any, new: Any, place: str = "") -> Iterator[str]:
    """The dotted names of the fields that differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differing(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _differing(*pair, place=place)
    elif old != new and place:
        yield place


def _what_to_run(command: str) -> list[str]:
    """A command's words, without the options that have no bearing on its results."""
    try:
        words = iter(shlex.split(command))
    except ValueError:
        return [command]
    kept = []
    for word in words:
        if word in ("--out", "--jobs"):
            next(words, None)
        elif word.partition("=")[0] not in ("--out", "--jobs", "--resume", "--overwrite"):
            kept.append(word)
    return kept
