"""The days on which a count is judged."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from evtx_bench.output.run_folder import describe
from evtx_gym.core.draws import uniforms
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support.arrays import Array

_EXPORTS = 12  # Each is played in full, so they are few, and Student's t makes up for that.


@dataclass(frozen=True)
class Days:
    """Seeds to play, and the recorded days that they take in turn; None without files."""

    seeds: tuple[int, ...]
    positions: tuple[int, ...] | None = None  # In the scenario's calendar. They may repeat.

    @classmethod
    def of(cls, scenario: DescribedScenario, seeds: Sequence[int], held_out: bool = False) -> Self:
        """Every recorded day or every held-out one, as often as the seeds allow and at least once.

        The EVs of each day are drawn from the sessions of all these days.
        """
        if scenario.recorded is None:
            return cls(tuple(seeds))
        calendar = scenario.recorded.calendar
        positions = np.sort(calendar.benchmark) if held_out else np.arange(len(calendar.days))
        episodes = len(positions) * max(len(seeds) // len(positions), 1)
        first = seeds[0] % (FIRST_TRAINING_SEED // episodes) * episodes
        return cls(tuple(range(first, first + episodes)), tuple(positions.tolist()))

    def scenario(self, fields: ScenarioFields) -> DescribedScenario:
        """The scenario whose benchmark seeds play these days."""
        return DescribedScenario(fields, np.array(self.positions) if self.positions else None)

    def other_exports(self, scenario: DescribedScenario) -> list[Self]:
        """Exports that the site might as well have given: its days, drawn with replacement.

        There are none without recorded sessions, since only those are shared between days.
        """
        if scenario.recorded is None or not scenario.recorded.arrivals or not self.positions:
            return []
        positions, exports = np.array(self.positions), []
        for picks in resamples(len(positions), _EXPORTS):
            drawn = positions[picks]
            for arrivals in scenario.recorded.arrivals.values():
                if not arrivals[drawn].any():  # A quiet node still needs sessions to draw from.
                    drawn = np.append(drawn, positions[arrivals[positions].argmax()])
            exports.append(replace(self, positions=tuple(drawn.tolist())))
        return exports


def resamples(days: int, count: int) -> Array:
    """As [resample, draw], which day each draw picks. They are the same in every run."""
    return (uniforms(0, 0, count * days) * days).astype(int).reshape(count, days)


def was_trained_on(agent: str, scenario: DescribedScenario) -> bool:
    """Whether this is a model folder that has seen the scenario's sessions or base load.

    A file counts by its content or, since exports grow, by its name and its scenario's.
    """
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):  # Not a model's.
        card = json.loads((Path(agent) / "model.json").read_bytes())
        own = set(_marks(describe(scenario)))
        return any(own.intersection(_marks(one)) for one in card["training"]["scenarios"])
    return False


def _marks(described: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    for owner in described.get("network") or [described]:
        for section in (owner.get("evs"), owner.get("base_load")):
            if section and "file" in section:
                where = json.dumps((section.get("read") or {}).get("where"), sort_keys=True)
                yield section["sha256"], where
                yield described["name"], section["file"], where
