"""An episode as data that fits in JSON, and back."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from evtx_gym.problem.episode import Episode, GridEpisode, Transformer
from evtx_gym.problem.equipment import Batteries, Meter, Phases
from evtx_gym.problem.network import Impedance, Node, ProxyAging, ThermalAging
from evtx_gym.problem.thermal import ThermalModel, ThermalState
from evtx_gym.support.errors import InputError

_CLASSES = (Episode, GridEpisode, Transformer, Node, ProxyAging, ThermalAging, ThermalModel)
_PARTS = (Impedance, Batteries, Meter, Phases, ThermalState)
_KINDS = {kind.__name__: kind for kind in (*_CLASSES, *_PARTS)}


def episode_dict(episode: GridEpisode) -> dict[str, Any]:
    """Its arguments as lists, numbers and dicts. Each dict names its class as `kind`."""
    return _plain(episode)


def episode_from(data: Any) -> GridEpisode:
    """The inverse of `episode_dict`."""
    try:
        episode = _built(data)
    except (KeyError, TypeError) as error:
        raise InputError(f"episode is not one that an env's spec stored ({error}).") from None
    if not isinstance(episode, GridEpisode):
        raise InputError(f"episode must describe an Episode or a GridEpisode, not {data!r}.")
    return episode


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        named = {one.name: _plain(getattr(value, one.name)) for one in fields(value) if one.init}
        return {"kind": type(value).__name__, **named}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _built(data: Any) -> Any:
    if isinstance(data, Mapping):
        arguments = {name: _built(value) for name, value in data.items() if name != "kind"}
        return _KINDS[data["kind"]](**arguments)
    return [_built(item) for item in data] if isinstance(data, list) else data
