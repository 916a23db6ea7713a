"""A scenario: a family of episodes, one for each seed."""

import copy
import datetime
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from evtx_gym.core import state
from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import Episode, GridEpisode, Transformer
from evtx_gym.problem.equipment import NO_FEATURES, Batteries, Meter, Phases
from evtx_gym.problem.network import Node, ProxyAging
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.scenarios.fields import (
    GridFile,
    RecordedEVs,
    ScenarioFields,
    SyntheticSolar,
    is_fitted_file,
)
from evtx_gym.scenarios.places import Errors, errors_of, fairness_of, places_of
from evtx_gym.scenarios.seeds import (
    FIRST_FORECAST_SEED,
    Calendar,
    scattered_seeds,
    seed_array,
)
from evtx_gym.scenarios.series import METER_SERIES
from evtx_gym.scenarios.sources import Extent, Sources, Supplied
from evtx_gym.scenarios.synthetic import ASSUMED_LATITUDE
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

if TYPE_CHECKING:
    from evtx_gym.scenarios.recorded import Recorded
    from evtx_gym.scenarios.street import Street

_HISTORY_EPISODES = 256
_PAPER_EV_INPUTS = ("arrival", "departure", "energy_kwh", "max_kw", "critical")


class Scenario(ABC):
    """A family of episodes, one for each seed. Get one from `load_scenario`.

    It holds its recorded data, so it can be sent to a machine that lacks the files.

    Attributes:
        name: What tables and plots call it.
        nodes: Its network. A site without one has a single node.
        transformer: That single node's ratings; None on a network.
        thermal: The model behind hot spot and life lost.
        step_hours: The length of a step.
        steps: The number of steps in an episode.
        start_hour: The clock time at which an episode starts.
        slots: The size of an action.
        node_slots: How many of the slots each node owns. Their blocks follow in this order.
        grid_features: What it uses beyond the paper's problem. With any, it needs EVGrid-v0.
        features: Which it has of "batteries", "meter", "phases" and "sun".
        notes: What was dropped or left out of its files, and how its days are split.
        assumed: Short phrases for what it assumes, and that moves its results.
        cut_share: The share of recorded energy whose stays cross an episode's start or end.
    """

    name: str
    nodes: tuple[Node, ...]
    transformer: Transformer | None
    thermal: ThermalModel
    step_hours: float
    steps: int
    start_hour: float
    slots: int
    node_slots: tuple[int, ...]
    grid_features: tuple[str, ...]
    features: frozenset[str] = NO_FEATURES
    notes: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    cut_share: float = 0.0
    calendar: Calendar | None = None  # With recorded days, which of them each seed plays.

    @abstractmethod
    def episode(self, seed: int) -> GridEpisode:
        """The episode that this seed names. Seeds from 2**32 up are for training."""

    def day(self, seed: int) -> str | None:
        """The recorded date that this seed picks, or None if the scenario has no dates."""
        return self.calendar.day(seed) if self.calendar else None

    def seed_of(self, day: str | datetime.date) -> int:
        """The lowest seed that plays a recorded date. It is below 2**32 for a benchmark day."""
        if self.calendar is None:
            raise InputError(f"{self.name} has no recorded dates. Choose an episode by its seed.")
        return self.calendar.seed_of(day)

    def __setattr__(self, name: str, value: Any) -> None:
        # Compiled code trusts these sizes, and built-in scenarios are shared.
        if name in vars(self) and not name.startswith("_"):
            raise AttributeError(f"{name} is fixed. Use load_scenario(scenario, field=value).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {self.slots} slots, {self.steps} steps>"

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # Nothing changes it, and gym.make copies its arguments.


class WritableScenario(Scenario):
    """A scenario that writes its episodes straight into the compiled state.

    Attributes:
        fairness: The weight f of the squared shortfall.
        errors: How its drivers' statements stray from the truth.
        extent: The range of each input over all its episodes.
        most_evs: The most EVs that an episode has.
        most_connected: By node, the most that can be connected at once.
        has_training_days: Whether training seeds play days from which agents may learn.
        meter: What all episodes share of the meter.
        phases: Its phases, fitted to the nodes. Their `ev_phase` means nothing.
        like: For a single episode, the scenario that it is a day of, if any.
    """

    fairness: float
    errors: Errors
    extent: Extent
    most_evs: int
    most_connected: tuple[int, ...]
    has_training_days: bool
    meter: Meter | None = None
    phases: Phases | None = None
    like: "WritableScenario | None" = None

    @cached_property
    def node_records(self) -> Array:
        """The nodes' constants, with their blocks of slots."""
        nodes = state.node_records(self.nodes, self.step_hours)
        nodes["first_slot"] = np.cumsum(self.node_slots) - self.node_slots
        return nodes

    @cached_property
    def line_records(self) -> Array | None:
        """The nodes' constants by phase, if it has phases."""
        return state.line_records(self.nodes, self.phases) if self.phases else None

    @property
    def usual(self) -> "WritableScenario":
        """The scenario from whose training episodes agents learn their forecasts."""
        return self.like.usual if self.like else self

    def with_values(self, **attributes: Any) -> Self:
        """A copy with the same episodes, and with new values for some attributes."""
        other = copy.copy(self)
        for cached in ("node_records", "line_records"):
            vars(other).pop(cached, None)
        vars(other).update(attributes)
        return other

    def with_nodes(self, nodes: Sequence[Node]) -> Self:
        """A copy with the same episodes, on a network whose nodes have other limits."""
        return self.with_values(nodes=tuple(nodes))

    def prepare(self, batch: Batch, rows: slice) -> None:
        """Write what all its episodes share into these rows."""
        state.write_site(batch, rows, self.node_records, self.step_hours, self.steps, self.fairness)
        if batch.equipment is not None:
            state.write_equipment(batch.equipment, rows, self.meter, self.line_records)

    @abstractmethod
    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's episode into its prepared row."""

    @abstractmethod
    def as_dict(self) -> dict[str, Any]:
        """Data that fits in JSON, from which `load_scenario` makes the same scenario."""

    def empty_batch(self, rows: int, evs: int) -> Batch:
        """A new batch, prepared for its episodes, with room for this many EVs in each."""
        batch = state.allocate(rows, self.steps, evs, len(self.nodes), features=self.features)
        self.prepare(batch, slice(None))
        return batch

    def batch(self, seeds: Array) -> Batch:
        """A new batch with these seeds' episodes, to read or to solve."""
        batch = self.empty_batch(len(seeds), self.most_evs)
        self.write(batch, np.arange(len(seeds)), seeds)
        return batch

    def episode(self, seed: int) -> GridEpisode:
        return self.episode_in(self.batch(seed_array([seed])))

    def episode_in(self, batch: Batch) -> GridEpisode:
        """The episode that is written in the first row of a batch from `empty_batch`."""
        evs, steps = batch.evs[0, : batch.sites["ev_count"][0]], batch.steps[0, :-1]
        given: dict[str, Any] = {
            "step_hours": self.step_hours,
            "start_hour": self.start_hour,
            "ambient_c": steps["ambient_c"],
            "start_heat": state.read_heat(batch, 0),
        }
        if self.transformer is not None and not self.grid_features:
            given |= {name: evs[name] for name in _PAPER_EV_INPUTS}
            # Rounding gives back the 2 of a scenario's file, and not 2.0000000000000004.
            given["penalty"] = np.round(evs["penalty_per_kwh"] * evs["energy_kwh"], 12)
            return Episode(self.transformer, base_load_kw=batch.base_load_kw[0, :-1, 0], **given)
        given |= {name: evs[name] for name in state.EV_INPUTS}
        given |= {"price_per_kwh": steps["price_per_kwh"], "fairness": self.fairness}
        given |= self._equipment_in(batch, len(evs))
        return GridEpisode(self.nodes, base_load_kw=batch.base_load_kw[0, :-1].T, **given)

    def _equipment_in(self, batch: Batch, ev_count: int) -> dict[str, Any]:
        """The first row's batteries, sun, meter and phases, as arguments of `GridEpisode`."""
        parts: dict[str, Any] = {}
        if batch.equipment is None:
            return parts
        evs, steps = batch.equipment.evs[0, :ev_count], batch.equipment.steps[0, :-1]
        if "batteries" in self.features:
            evs["capacity_kwh"][evs["capacity_kwh"] == 0] = np.nan
            parts["batteries"] = Batteries(**{name: evs[name] for name in state.BATTERY_INPUTS})
        if "sun" in self.features:
            parts["solar_kw"] = batch.equipment.solar_kw[0, :-1].T
        if self.meter is not None:
            given = [name for name in METER_SERIES if getattr(self.meter, name) is not None]
            series: dict[str, Any] = {name: steps[name] for name in given}
            parts["meter"] = replace(self.meter, **series)
        if self.phases is not None:
            parts["phases"] = replace(self.phases, ev_phase=evs["phase"])
        return parts

    def history(self, most_values: int, most_episodes: int = _HISTORY_EPISODES) -> Batch:
        """Training episodes to learn forecasts from: as many as fit `most_values`, or 8."""
        affordable = most_values // (self.most_evs + self.steps * len(self.nodes))
        count = min(max(affordable, 8), most_episodes)
        return self.batch(seed_array(scattered_seeds(FIRST_FORECAST_SEED, count)))


class DescribedScenario(WritableScenario):
    """The scenario that a file's fields describe.

    With files, each seed plays one recorded day. `load_scenario` then gives the subclass
    `periods.RecordedScenario`, which adds the heat that went before that day.

    Attributes:
        fields: What it was built from, with the defaults filled in.
        given: The same as plain data and without the defaults, for changes to start from.
        places: Each node, with what stands at it.
        street: What it takes from a grid file, if it has one.
        fitted: The EVs of each node that draws them from a fitted file.
        recorded: What its other files hold, if it has any.
    """

    street: "Street | None" = None
    recorded: "Recorded | None" = None

    def __init__(self, fields: ScenarioFields) -> None:
        # The code for each kind of file is imported only where it is needed, since it loads pandas.
        self.fields, self.name, self.thermal = fields, fields.name, fields.thermal
        self.step_hours, self.steps = fields.exact_step_hours, fields.steps
        self.start_hour, self.given = fields.start_hour, fields.as_dict()
        if isinstance(fields.network, GridFile):
            from evtx_gym.scenarios.street import Street

            self.street = Street(fields, fields.network)
        self.places = places_of(fields, self.street.listed if self.street else ())
        self.nodes = tuple(place.node for place in self.places)
        alpha = getattr(self.nodes[0].aging, "alpha", 2.0)
        self.transformer = None if fields.network else replace(fields.transformer, alpha=alpha)
        self.fairness, errors = fairness_of(self.places), errors_of(self.places)
        self.fitted = {}
        for place in self.places:
            if isinstance(place.evs, RecordedEVs) and is_fitted_file(place.evs.file):
                from evtx_gym.scenarios.recorded.fitted import FittedEVs

                self.fitted[place.index] = FittedEVs(fields, place)
        errors = next((fitted.errors for fitted in self.fitted.values() if fitted.errors), errors)
        evs = {node: fitted.for_episodes(fields) for node, fitted in self.fitted.items()}
        supplied, notes = Supplied(evs), self.street.notes if self.street else []
        if fields.has_recorded_days:
            from evtx_gym.scenarios.recorded import Recorded, RecordedEpisodes

            self.recorded = Recorded(fields, self.places)
            episodes = RecordedEpisodes(fields, self.recorded)
            self.calendar, self.cut_share = episodes.calendar, episodes.cut_share
            supplied = Supplied({**episodes.evs, **evs}, episodes.series, self.calendar.dates)
            suns = [place.solar for place in self.places if isinstance(place.solar, SyntheticSolar)]
            if any(sun.latitude is None for sun in suns):
                self.assumed = (f"drawn sun at {ASSUMED_LATITUDE:g}° north",)
                notes = [*notes, f"Assumed: {self.assumed[0]}. solar.latitude sets that."]
            notes, errors = notes + episodes.notes, episodes.errors or errors
        if all(place.evs.battery for place in self.places if place.evs):
            errors = errors._replace(energy_error=0.0)  # Batteries report their charge.
        self.notes, self.errors = tuple(notes), errors
        self.has_training_days = self.calendar is None or len(self.calendar.training) > 0
        self._sources = sources = self.sources_with(fields, supplied)
        self.features, self.meter, self.phases = sources.features, sources.meter, sources.phases
        self.most_evs, self.most_connected = sources.most_evs, sources.most_connected
        self.node_slots = sources.node_slots()
        self.slots = sum(self.node_slots)
        limits.check_size(max(self.most_evs, self.slots), self.steps)
        self.grid_features = self._grid_features()

    def sources_with(self, fields: ScenarioFields, supplied: Supplied) -> Sources:
        """Make its nodes' sources, for episodes of these fields' start and length."""
        if self.street is None:
            return Sources(fields, self.places, supplied)
        from evtx_gym.scenarios.street import StreetSources

        return StreetSources(self.street, fields, self.places, supplied)

    @cached_property
    def extent(self) -> Extent:  # type: ignore[override]
        return self._sources.extent()

    def as_dict(self) -> dict[str, Any]:
        data = self.fields.as_dict("json")
        data.pop("base", None)  # Its fields are merged in already.
        if self.transformer and self.nodes[0].aging != ProxyAging(self.fields.transformer.alpha):
            # Stating it would draw a warning that it does nothing.
            del data["transformer"]["alpha"]
        return data

    def _grid_features(self) -> tuple[str, ...]:
        """The names of the fields that take it beyond the paper's problem."""
        fields = self.fields
        is_used = {
            "network": fields.network,
            "aging": not fields.network and not isinstance(self.nodes[0].aging, ProxyAging),
            "price": fields.price,
            "a range for ambient": isinstance(fields.ambient, tuple),
            "evs.penalty_per_kwh": fields.evs.penalty_per_kwh is not None,
            "evs.stated": fields.evs.stated == "recorded",
        }
        for name in ("fairness", "min_kw", "stay_error", "energy_error"):
            is_used[f"evs.{name}"] = getattr(fields.evs, name)
        return *(name for name in is_used if is_used[name]), *sorted(self.features)

    def prepare(self, batch: Batch, rows: slice) -> None:
        super().prepare(batch, rows)
        self._sources.prepare(batch, rows)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        self._sources.write_series(batch, rows, seeds)
        self._sources.write_evs(batch, rows, seeds)
