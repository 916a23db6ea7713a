"""All that the controller remembers between two decisions, and the JSON file that holds it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, NonNegativeFloat, TypeAdapter, with_config

from baselines.live.readings import Instant
from evtx_gym.problem.thermal import AMBIENT_RANGE_C
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support import limits
from evtx_gym.support.errors import InputError
from evtx_gym.support.yaml_files import FORMAT

RUNNING_KW = 1e-3  # Less is rounding, and starts no charger.
# The least and the most that top oil, h1 and -h2 can be.
HEAT_RANGES = (AMBIENT_RANGE_C[0], 0.0, -1000.0), (300.0, 1000.0, 1000.0)
_LEAST_WINDING_K = -50.0  # After a fall in load, the hot spot may dip a little under the oil.
_ADVICE = "Leave `state` out to start anew, and give the first decision a measured top_oil_c."
_STRICT = ConfigDict(allow_inf_nan=False, extra="forbid")


@with_config(_STRICT)
@dataclass
class Stay:
    """One car or storage, as it was at the last decision.

    Attributes:
        node: Its node's index.
        slot: Its slot among its node's.
        arrival_seconds: When it came.
        delivered_kwh: The estimate of what it has taken.
        left_kwh: What it still wanted.
        power_kw: What it was offered.
        starts: How often its power has started or turned around.
        charger_kw: Its charger's power, as it was last reported.
        tried_kw: The most that it has been offered.
        draws_kw: The most that it draws, if it has drawn less than it was offered.
        counter_kwh: The last reading of its counter that was believed or repaired.
        blind_hours: The time since then.
        rejected_kwh: Its last reading, if that was impossible.
        unconfirmed_kwh: What it was offered that its counter may not show yet.
        unoffered_kwh: What the last reading showed beyond all offers.
        doubted_kwh: The sum of such jumps. They count as heat, but not against its need.
        offers: The hours and power of its last offers, the newest first.
        checked_kwh: Its `delivered_kwh` when that was last compared with those offers.
        unchecked_hours: The time since then.
    """

    node: int
    slot: int
    arrival_seconds: float
    delivered_kwh: float = 0.0
    left_kwh: float = 0.0
    power_kw: float = 0.0
    starts: int = 0
    charger_kw: NonNegativeFloat | None = None
    tried_kw: float = 0.0
    draws_kw: NonNegativeFloat | None = None
    counter_kwh: float | None = None
    blind_hours: float = 0.0
    rejected_kwh: float | None = None
    unconfirmed_kwh: float = 0.0
    unoffered_kwh: float = 0.0
    doubted_kwh: float = 0.0
    offers: list[tuple[float, float]] = field(default_factory=list)
    checked_kwh: float = 0.0
    unchecked_hours: float = 0.0

    def allow(self, power_kw: float) -> None:
        """Record its new power, and count a start if it begins to charge or to discharge."""
        begins_to_charge = power_kw > RUNNING_KW >= self.power_kw
        begins_to_discharge = power_kw < -RUNNING_KW <= self.power_kw
        self.starts += begins_to_charge or begins_to_discharge
        self.power_kw, self.tried_kw = power_kw, max(self.tried_kw, power_kw)


@with_config(_STRICT)
@dataclass
class SiteState:
    """The site at the last decision. Lists go by node.

    Attributes:
        time: When the decision was made.
        step: Its step on the site's clock, counted from 1970.
        base_load_kw: Each node's base load, without that of the nodes below it.
        highest_base_load_kw: The highest so far, which stands in for a missing reading.
        ambient_c: The air temperature.
        lags_c: By each transformer's name, the three lags of IEC 60076-7: top oil, h1 and -h2.
            Their sum is the hot spot.
        stays: By id, the longest connected first.
        arrivals: The step and the node of each recent arrival, since agents see their count.
        voltage_pu: The linear model's voltages after the decision. Empty without phases.
        peaks_kw: The peak of all load and that of the base load, in this billing period.
        doubt_hours: How much longer the clock may turn out to have been far ahead.
        before_jump: The state before it, if the clock jumped ahead to it and may come back.
    """

    time: Instant
    step: int
    base_load_kw: list[float]
    highest_base_load_kw: list[float]
    ambient_c: float
    lags_c: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    stays: dict[str, Stay] = field(default_factory=dict)
    arrivals: list[tuple[int, int]] = field(default_factory=list)
    voltage_pu: list[tuple[float, float, float]] = field(default_factory=list)
    peaks_kw: tuple[float, float] = (0.0, 0.0)
    doubt_hours: float = 0.0
    before_jump: "SiteState | None" = None


def to_json(state: SiteState | None, scenario: Scenario) -> str:
    """The text of a state file. The state is None before the first decision."""
    names = [node.name for node in scenario.nodes]
    saved = {"format": FORMAT, "nodes": names, "memory": state and asdict(state)}
    return json.dumps(saved, indent=1) + "\n"


def read_state(path: Path, scenario: Scenario) -> SiteState | None:
    """Read a state file, and refuse heat that no transformer can have."""
    try:
        state = from_json(path.read_bytes(), scenario, path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Leave `state` out to start anew.") from None
    for name, lags in state.lags_c.items() if state else ():
        if (np.clip(lags, *HEAT_RANGES) != lags).any() or sum(lags[1:]) < _LEAST_WINDING_K:
            raise InputError(f"{path} gives {name!r} an impossible heat, {list(lags)}. {_ADVICE}")
    return state


def from_json(text: str | bytes, scenario: Scenario, source: Path | str) -> SiteState | None:
    """Read what `to_json` wrote, and refuse it if it is damaged or is another site's."""
    try:
        saved: Any = json.loads(text)
        version, names = saved["format"], saved["nodes"]
        state = TypeAdapter(SiteState | None).validate_python(saved["memory"])
    except (ValueError, TypeError, KeyError, RecursionError):
        version = None
    if version != FORMAT:
        raise InputError(f"{source} is damaged, or is not a controller's state. {_ADVICE}")
    if names != [node.name for node in scenario.nodes] or (state and not _fits(state, scenario)):
        raise InputError(f"{source} does not fit the nodes of {scenario.name}. {_ADVICE}")
    return state


def _fits(state: SiteState, scenario: Scenario) -> bool:
    """Whether all sizes and indices suit the scenario. Compiled code would not check them."""
    nodes = len(scenario.nodes)
    slots = [(stay.node, stay.slot) for stay in state.stays.values()]
    return (
        len(state.base_load_kw) == len(state.highest_base_load_kw) == nodes
        and len(state.voltage_pu) in (0, nodes)
        and list(state.lags_c) == [node.name for node in scenario.nodes if node.rated_kw]
        and all(0 <= node < nodes for _, node in state.arrivals)
        and all(0 <= node < nodes and 0 <= slot < limits.MAX_EVS for node, slot in slots)
        and len(set(slots)) == len(slots)
        and (state.before_jump is None or _fits(state.before_jump, scenario))
    )
