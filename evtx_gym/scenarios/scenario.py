"""A scenario: a family of episodes, one for each seed."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from evtx_gym.core import state
from evtx_gym.problem.episode import Episode, Transformer, slots_needed
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs, SyntheticLoad, names_a_file
from evtx_gym.scenarios.seeds import seed_array
from evtx_gym.scenarios.synthetic import DrawnEVs, DrawnLoad
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

if TYPE_CHECKING:
    from evtx_gym.scenarios.recorded import Recorded


class Scenario(ABC):
    """A family of episodes, one for each seed. Get one from `load_scenario`.

    It holds its recorded data, so it can be sent to a machine that lacks the files.

    Attributes:
        name: What tables and plots call it.
        transformer: The shared transformer.
        thermal: The model behind hot spot and life lost.
        step_hours: The length of a step.
        steps: The number of steps in an episode.
        start_hour: The clock time at which an episode starts.
        slots: The size of an action.
        notes: What was dropped or left out of its files, and how its days are split.
    """

    name: str
    transformer: Transformer
    thermal: ThermalModel
    step_hours: float
    steps: int
    start_hour: float
    slots: int
    notes: tuple[str, ...] = ()

    @abstractmethod
    def episode(self, seed: int) -> Episode:
        """The episode that this seed names. Seeds from 2**32 up are for training."""

    def day(self, seed: int) -> str | None:
        """The recorded date that this seed picks, or None if the scenario has no dates."""
        return None

    def __setattr__(self, name: str, value: Any) -> None:
        # Compiled code trusts these sizes, and built-in scenarios are shared.
        if name in vars(self) and not name.startswith("_"):
            raise AttributeError(f"{name} is fixed. Use load_scenario(scenario, field=value).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {self.slots} slots, {self.steps} steps>"

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # Nothing changes it, and gym.make copies its arguments.


class FixedScenario(Scenario):
    """The same episode for every seed."""

    def __init__(self, episode: Episode) -> None:
        self.name, self.thermal = "episode", ThermalModel()
        self.transformer, self.step_hours = episode.transformer, episode.step_hours
        self.steps, self.start_hour = episode.steps, episode.start_hour
        self.most_evs = len(episode.arrival)
        self.most_connected = slots_needed(episode.arrival, episode.departure)
        self.slots = max(self.most_connected, 1)
        self._episode = episode

    def episode(self, seed: int = 0) -> Episode:
        return self._episode

    def day(self, seed: int) -> str:
        return "episode"  # So that intervals count it once, however many seeds are played.

    def write(self, sites: Array, steps: Array, evs: Array, rows: Array, seeds: Array) -> None:
        """Write the episode into each row."""
        for row in rows:
            state.write_episode(self._episode, sites, steps, evs, row)


class DescribedScenario(Scenario):
    """The scenario that a file's fields describe."""

    def __init__(self, fields: ScenarioFields) -> None:
        self.fields = fields
        self.name, self.transformer, self.thermal = fields.name, fields.transformer, fields.thermal
        self.step_hours, self.steps = fields.exact_step_hours, fields.steps
        self.start_hour = fields.start_hour
        self._recorded: Recorded | None = None
        if any(map(names_a_file, (fields.evs, fields.base_load, fields.ambient))):
            from evtx_gym.scenarios.recorded import read_recorded  # It loads pandas.

            self._recorded = read_recorded(fields)
            self.notes = tuple(self._recorded.notes)
        self._evs: Any = self._recorded and self._recorded.evs
        self._load: Any = self._recorded and self._recorded.load
        if isinstance(fields.evs, SyntheticEVs):
            self._evs = DrawnEVs(fields, fields.evs)
        if isinstance(fields.base_load, SyntheticLoad):
            self._load = DrawnLoad(fields, fields.base_load)
        self.most_evs: int = self._evs.most_evs
        self.most_connected: int = self._evs.most_connected
        self.slots = fields.slots or self._evs.default_slots
        limits.check_size(self.most_evs, self.steps)

    @property
    def has_training_days(self) -> bool:
        """False only if the files are so short that every day is held out."""
        return self._recorded is None or len(self._recorded.calendar.training) > 0

    def episode(self, seed: int) -> Episode:
        seeds = seed_array([seed])
        sites, steps, evs = state.allocate(1, self.steps, self.most_evs)
        self.write(sites, steps, evs, np.zeros(1, np.int64), seeds)
        ambient_c: Any = self.fields.ambient
        if self._recorded and self._recorded.ambient_c is not None:
            ambient_c = self._recorded.ambient_c[self._recorded.calendar.positions(seeds)[0]]
        present = evs[0, : sites["ev_count"][0]]
        return Episode(
            transformer=self.transformer,
            step_hours=self.step_hours,
            base_load_kw=steps["base_load_kw"][0, :-1],
            start_hour=self.start_hour,
            ambient_c=ambient_c,
            **{name: present[name] for name in state.EV_INPUTS},
        )

    def day(self, seed: int) -> str | None:
        if self._recorded is None:
            return None
        calendar = self._recorded.calendar
        number = calendar.days[calendar.positions(seed_array([seed]))[0]]
        return str(np.datetime64(int(number), "D"))

    def write(self, sites: Array, steps: Array, evs: Array, rows: Array, seeds: Array) -> None:
        """Write each seed's EVs and base load into its row."""
        self._evs.write(sites, evs, rows, seeds)
        self._load.write(steps, rows, seeds)
