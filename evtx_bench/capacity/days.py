"""The days on which a count is judged."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from evtx_bench.capacity.stretches import Stretches, first_dates
from evtx_bench.capacity.variants import with_evs
from evtx_bench.report.run_folder import describe
from evtx_gym.core.draws import uniforms
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support.arrays import Array

_EXPORTS = 12  # Each is played in full, so they are few, and Student's t makes up for that.


@dataclass(frozen=True)
class Days:
    """Seeds to play, and the recorded days that are judged.

    Attributes:
        seeds: They take the days in turn, or else the stretches.
        positions: The days, in the scenario's calendar. They may repeat. None without files.
        stretches: With recorded sessions, what `first_dates` gives.
    """

    seeds: tuple[int, ...]
    positions: tuple[int, ...] | None = None
    stretches: tuple[tuple[int, ...], int] | None = None

    @classmethod
    def of(
        cls, site: DescribedScenario, seeds: Sequence[int], max_evs: int, held_out: bool = False
    ) -> Self:
        """Every recorded day or every held-out one, as often as the seeds allow and at least once.

        The EVs of each day are drawn from the sessions of all these days.
        """
        if site.recorded is None:
            return cls(tuple(seeds))
        calendar = site.recorded.calendar
        positions = np.sort(calendar.benchmark) if held_out else np.arange(len(calendar.days))
        stretches = first_dates(site, max_evs) if site.recorded.stays else None
        episodes = len(stretches[0] if stretches else positions)
        episodes *= max(len(seeds) // len(positions), 1)
        first = seeds[0] % (FIRST_TRAINING_SEED // episodes) * episodes
        return cls(tuple(range(first, first + episodes)), tuple(positions.tolist()), stretches)

    @property
    def parts(self) -> int:
        """How many days an episode is measured in."""
        return self.stretches[1] + 2 if self.stretches else 1

    def scenario(self, site: DescribedScenario, count: int) -> DescribedScenario:
        """The site with this many EVs a day, whose seeds play these days."""
        fields, positions = with_evs(site, count), np.array(self.positions or (), int)
        if self.stretches is None:
            return DescribedScenario(fields, positions if self.positions else None)
        return Stretches(fields, site, self.stretches, positions, self.seeds)

    def judged(self, site: DescribedScenario, rows: pd.DataFrame) -> pd.DataFrame:
        """From a row for each part of each episode, those of the judged days, by their dates."""
        if self.stretches is None:
            return rows
        assert site.recorded is not None
        rows = rows[rows["part"].between(1, self.parts - 2)]
        dates = rows["day"].to_numpy().astype("datetime64[D]") + rows["part"].to_numpy()
        wanted = site.recorded.calendar.days[list(self.positions or ())].astype("datetime64[D]")
        by_date = rows.assign(day=dates.astype(str)).set_index("day")
        return by_date.loc[wanted.astype(str)].reset_index()[rows.columns]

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
    network = described.get("network")
    for owner in network if isinstance(network, list) else [described]:
        for section in (owner.get("evs"), owner.get("base_load")):
            if section and "file" in section:
                where = json.dumps((section.get("read") or {}).get("where"), sort_keys=True)
                yield section["sha256"], where
                yield described["name"], section["file"], where
