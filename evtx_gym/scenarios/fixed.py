"""One episode as a scenario, by itself or as a day of the scenario that it came from."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from evtx_gym.core import draws, state
from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import GridEpisode, episode_dict, slots_needed
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.scenarios.places import Errors
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.scenarios.sources import Extent, range_of
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError


class FixedScenario(WritableScenario):
    """The same episode for every seed.

    Args:
        episode: The episode.
        like: The scenario whose slots, thermal model and knowledge of usual days it keeps.
        slots: The number of slots, or one for each node. By default `like`'s, or else just enough.
        name: What tables and plots call it.
    """

    def __init__(
        self,
        episode: GridEpisode,
        like: WritableScenario | None = None,
        slots: int | Sequence[int] | None = None,
        name: str = "episode",
    ) -> None:
        if like is not None:
            _check_same_site(episode, like)
        if not isinstance(name, str) or not name:
            raise InputError(f"name must be text, not {name!r}.")
        self._episode, self.like = episode, like
        self.name, self.nodes = name, episode.nodes
        self.thermal = like.thermal if like else ThermalModel()
        self.transformer = getattr(episode, "transformer", None)
        inherited_features = like.grid_features if like else ()
        self.grid_features = inherited_features if self.transformer else ("a GridEpisode",)
        self.features = episode.features | like.features if like else episode.features
        self.meter, self.phases = episode.meter, episode.phases
        self.step_hours, self.steps = episode.step_hours, episode.steps
        self.start_hour = episode.start_hour
        self.fairness, self.errors = episode.fairness, like.errors if like else Errors()
        self.has_training_days = like is not None and like.has_training_days
        self.most_evs = max(len(episode.arrival), like.most_evs if like else 0)
        at_nodes = episode.node == np.arange(len(self.nodes))[:, None]
        stays = [(episode.arrival[here], episode.departure[here]) for here in at_nodes]
        self.most_connected = tuple(slots_needed(*node_stays) for node_stays in stays)
        self.node_slots = self._checked_slots(like.node_slots if like and slots is None else slots)
        self.slots = sum(self.node_slots)
        limits.check_size(max(self.most_evs, self.slots), self.steps)
        self.extent = _extent(episode, like.extent if like else None)
        given_slots = None if slots is None else self.node_slots
        self.settings: dict[str, Any] = {"like": like, "slots": given_slots, "name": name}

    def episode(self, seed: int = 0) -> GridEpisode:
        return self._episode

    def day(self, seed: int) -> str:
        return "episode"  # So that intervals count it once, however many seeds are played.

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        state.write_episode(self._episode, batch, rows)

    def as_dict(self) -> dict[str, Any]:
        like = self.like and self.like.as_dict()
        return {**self.settings, "like": like, "episode": episode_dict(self._episode)}

    def _checked_slots(self, slots: Any) -> tuple[int, ...]:
        """Each node's slots, if they are enough for the episode. None gives just enough."""
        needed = self.most_connected
        if slots is None:
            return needed if any(needed) else (1, *needed[1:])
        blocks = list(slots) if np.ndim(slots) == 1 else [slots]
        is_whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in blocks)
        if len(blocks) != len(needed) or not is_whole or sum(blocks) < 1:
            wanted = f"a whole number for each node ({len(needed)} here), and 1 or more in all"
            raise InputError(f"slots must be {wanted}, not {slots!r}. Or give `like`.")
        for node, has, needs in zip(self.nodes, blocks, needed, strict=True):
            if has < needs:
                problem = f"This episode needs {needs} slots at {node.name!r}, but there are {has}"
                raise InputError(f"{problem}. Raise `slots`.")
        return tuple(map(int, blocks))


def _check_same_site(episode: GridEpisode, like: WritableScenario) -> None:
    """Refuse a scenario whose network or steps are not the episode's."""
    for what, ours, theirs in (
        ("the nodes' parents", episode.parents, like.node_records["parent"].tolist()),
        ("steps", episode.steps, like.steps),
        ("step_hours", episode.step_hours, like.step_hours),
        ("start_hour", episode.start_hour, like.start_hour),
    ):
        if ours != theirs:
            problem = f"it has {ours} for {what}, and {like.name} has {theirs}"
            advice = "Give the scenario that it came from."
            raise InputError(f"This episode is not like {like.name}: {problem}. {advice}")


def _extent(episode: GridEpisode, like: Extent | None) -> Extent:
    """The range of this episode's inputs, widened to hold the extent of its scenario, if any.

    It then has the observation space of that scenario.
    """

    def spanning(values: Any, name: str) -> tuple[float, float]:
        return range_of(np.append(values, getattr(like, name, ())))

    batch, meter, drivers = state.batch_of(episode), episode.meter, np.zeros(1, draws.DRIVERS)
    drivers["min_kw"] = episode.min_kw.max(initial=0)
    base_kw = np.hstack([episode.node_load_kw, like.base_load_kw]) if like else episode.node_load_kw
    batteries = batch.equipment.evs[0] if batch.equipment else np.zeros(0, state.EV_EQUIPMENT)
    solar_kw = 0.0 if episode.solar_kw is None else episode.solar_kw.max(axis=1)
    return Extent(
        [(batch.evs[0], drivers), *(like.evs if like else ())],
        np.column_stack([base_kw.min(axis=1), base_kw.max(axis=1)]),
        spanning(episode.ambient_c, "ambient_c"),
        spanning(episode.price_per_kwh, "price_per_kwh"),
        np.concatenate([batteries, like.batteries], dtype=batteries.dtype) if like else batteries,
        np.maximum(solar_kw, like.solar_kw) if like else solar_kw,
        spanning(meter.export_price_per_kwh if meter else episode.price_per_kwh, "export_range"),
        spanning(meter.max_kw if meter else np.inf, "meter_max_kw"),
        [heat for heat in (episode.start_heat, *(like.start_heat if like else ())) if heat],
    )
