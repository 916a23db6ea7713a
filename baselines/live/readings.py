"""What a site reports to the controller: times, cars and measurements, and their checks."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support.arrays import Array, checked_array
from evtx_gym.support.errors import InputError, checked_number, suggestion

Time = datetime | np.datetime64 | str
ByNode = Mapping[Any, Any] | float | None  # By name or index. One number suits a site of one node.

_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class PluggedEV:
    """A car that is plugged in now, or the site's storage.

    Args:
        id: Text or a whole number. The same id with another `arrival` is a new stay.
        node: The name or index of its node. A site of one node needs none.
        arrival: When it was plugged in. By default, when it is first reported.
        stated_departure: When its driver means to leave. It may have passed. By default, as early
            as the site's past sessions make likely.
        stated_energy_kwh: What its driver asked for. By default, it is charged until it is full.
        delivered_kwh: What it has taken since its arrival. It may lag by an hour. Without this or
            `power_kw`, the controller warns and assumes that it took all that it was allowed.
        max_kw: Its charger's power. By default, the scenario's.
        min_kw: The least power at which its charger runs. By default the scenario's, or else 6 A
            on each of its phases. With no phase given, up to 7.4 kW counts as one phase.
        penalty_per_kwh: What each kWh that it lacks at departure costs. By default, the scenario's.
        full: Whether it has stopped taking energy before it got what was asked for.
        soc: Its battery's charge, from 0 to 1, which then says what it needs. Without this, or
            without `evs.battery` in the scenario, it is never asked to give.
        capacity_kwh: Its battery's size. By default, the middle of the scenario's range.
        phase: 1, 2 or 3, or 0 for all three. By default, the scenario's.
        stationary: Whether it is the `storage` of its node. That needs only `id`, `node` and `soc`.
        power_kw: Its measured power now, which is negative while it gives.
    """

    id: str | int
    node: str | int | None = None
    arrival: Time | None = None
    stated_departure: Time | None = None
    stated_energy_kwh: float | None = None
    delivered_kwh: float | None = None
    max_kw: float | None = None
    min_kw: float | None = None
    penalty_per_kwh: float | None = None
    full: bool = False
    soc: float | None = None
    capacity_kwh: float | None = None
    phase: int | None = None
    stationary: bool = False
    power_kw: float | None = None


class Instant(NamedTuple):
    """A point in time, counted from 1970 in two ways that differ if it has a time zone.

    Attributes:
        seconds: In UTC, for durations.
        clock_hours: On the site's clock, for tariffs and daily habits.
        has_zone: Whether it was given with a zone.
    """

    seconds: float
    clock_hours: float
    has_zone: bool

    @classmethod
    def parse(cls, name: str, time: Any, like: "Instant | None" = None) -> "Instant":
        """Read a user's time, which must have a zone if and only if `like` has one."""
        try:
            if isinstance(time, np.datetime64):
                time = time.astype("datetime64[us]").item()
            elif isinstance(time, str):
                time = datetime.fromisoformat(time)
            offset = time.utcoffset()
            clock_seconds = (time.replace(tzinfo=None) - _EPOCH).total_seconds()
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{name} must be a datetime, or text such as '2025-03-01 18:30', not {time!r}."
            ) from None
        if like is not None and like.has_zone != (offset is not None):
            raise InputError(
                f"{name} has {'no' if like.has_zone else 'a'} time zone, unlike the times before "
                "it. Give all times with the site's zone, or all without."
            )
        seconds = clock_seconds - (offset.total_seconds() if offset else 0.0)
        return cls(seconds, clock_seconds / 3600, offset is not None)


class Readings(NamedTuple):
    """All that a site reports at one decision. Arrays go by node, and NaN means not measured."""

    time: Instant
    is_first: bool  # Whether no decision went before.
    hours: float  # Since the last decision, or 0.
    evs: Iterable[PluggedEV]
    base_load_kw: Array
    total_load_kw: Array
    ambient_c: float
    top_oil_c: Array
    solar_kw: Array
    voltage_pu: Array  # [node, phase]
    ahead: dict[str, Array]  # The prices and limits that were given, by their field in `Series`.


def is_missing(reading: Any) -> bool:
    """Whether a reading is None or NaN."""
    return reading is None or (isinstance(reading, (float, np.floating)) and math.isnan(reading))


def number_or(default: float, name: str, reading: Any, low: float, high: float) -> float:
    """The reading, which must lie from `low` to `high`, or the default if it is missing."""
    if isinstance(reading, float) and low <= reading <= high:  # The usual case, ten times as fast.
        return float(reading)
    return default if is_missing(reading) else checked_number(name, reading, low, high)


class NodeNames:
    """Finds a site's nodes by the names or indices that users give."""

    def __init__(self, scenario: Scenario) -> None:
        self.names = [node.name for node in scenario.nodes]
        self._index = {name: index for index, name in enumerate(self.names)}

    def index(self, field: str, node: Any) -> int:
        """The index of a node. `field` is where the user named it, for the error."""
        if isinstance(node, str) and node in self._index:
            return self._index[node]
        if isinstance(node, int | np.integer) and 0 <= node < len(self.names):
            return int(node)
        if node is None and len(self.names) == 1:
            return 0
        raise InputError(f"{field}: there is no node {node!r}. {suggestion(str(node), self.names)}")

    def listed(self, mask: Array) -> str:
        """The first five names of the nodes in a mask, for a message."""
        names = [repr(self.names[node]) for node in np.flatnonzero(mask)]
        return ", ".join(names[:5]) + (" and more" if len(names) > 5 else "")

    def values(self, field: str, given: Any, low: float, high: float, phases: int = 1) -> Array:
        """Check a `ByNode` reading, and return it as [node] or [node, phase], NaN where missing."""
        if not hasattr(given, "items"):
            if not is_missing(given) and len(self.names) > 1:
                raise InputError(f"{field} must go by node, such as {{{self.names[-1]!r}: ...}}.")
            given = {0: given}
        values = np.full((len(self.names), phases), np.nan)
        for node, reading in given.items():
            index = self.index(field, node)
            label = f"{field}[{self.names[index]!r}]"
            if phases == 1:
                values[index] = number_or(np.nan, label, reading, low, high)
            else:
                values[index] = checked_array(label, reading, phases, low, high, also=np.nan)
        return values[:, 0] if phases == 1 else values
