"""`decode_observation`, which also checks that an observation fits its scenario."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.problem.observations.decoding import AnyObservation, decode, decode_lazily
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError


def decode_observation(
    observation: ArrayLike, scenario: ScenarioLike | list[ScenarioLike] | None = None
) -> AnyObservation:
    """Turn one flat observation, or a batch of them, into named arrays in kW, kWh and hours.

    Args:
        observation: From either env. EVGrid-v0's gives a `GridObservation`.
        scenario: The scenario that it came from, or a vector env's list of them. An observation
            states its own layout, so this serves only as a check.

    Raises:
        InputError: If the observation is not an env's, or its slots, clock, steps, network or
            features cannot be that scenario's.
    """
    values = np.asarray(observation)
    if values.dtype.kind not in "fiu":
        raise InputError(
            "decode_observation takes the flat observation, which is one array of numbers. Tables "
            "need no decoding: `evtx_gym.COLUMNS` names their columns."
        )
    if scenario is not None:
        given = scenario if isinstance(scenario, list | tuple) else [scenario]
        _check_fit(values.reshape(-1, *values.shape[-1:]), [resolve(site) for site in given])
    return _filled(decode_lazily(values))


def _filled(part: Any) -> Any:
    """A copy of a lazy dataclass that holds all its values."""
    if not is_dataclass(part):
        return part
    kind: Any = type(part)
    return kind(**{field.name: _filled(getattr(part, field.name)) for field in fields(part)})


def _check_fit(observations: Array, scenarios: list[WritableScenario]) -> None:
    """Refuse observations as [row, value] unless each row fits one of the scenarios."""
    agreements = [_agreement(observations, scenario) for scenario in scenarios]
    fits = np.any([np.all([*facts.values()], axis=0) for facts in agreements], axis=0)
    if not fits.all():
        unlike = [fact for fact, agrees in agreements[0].items() if not agrees[fits.argmin()]]
        raise InputError(
            f"This observation is not from {' or '.join(site.name for site in scenarios)}: it "
            f"differs from {scenarios[0].name} in its {', '.join(unlike)}. Name the scenario that "
            "the env plays, and remove wrappers that normalise or stack observations."
        )


def _agreement(observations: Array, scenario: WritableScenario) -> dict[str, Array]:
    """For each fact of a scenario that observations show, which rows agree with it.

    A vector env pads EVGrid-v0's observation to its largest site, so that one may have more slots,
    nodes and features than the scenario.
    """
    records, nodes = decode(observations), scenario.node_records
    site, shape, shown = records.site, records.shape, records.nodes[:, : len(nodes)]
    steps = site["progress"] * scenario.steps
    angle = (scenario.start_hour + steps * scenario.step_hours) * np.pi / 12
    clock_error = np.hypot(site["clock_sin"] - np.sin(angle), site["clock_cos"] - np.cos(angle))
    facts: dict[str, Any] = {"clock": (clock_error < 1e-3) & (np.abs(steps - steps.round()) < 0.01)}
    if shape.prices == 0:
        headroom_kw = np.maximum(nodes["max_kw"][0] - site["base_load_kw"], 0)
        facts["limit"] = np.isclose(site["headroom_kw"], headroom_kw, 1e-4, 1e-3)
        facts["limit"] |= site["progress"] == 1  # The last observation is of no step.
        facts |= {"slots": shape.slots == scenario.slots, "env": not scenario.grid_features}
    else:
        facts["slots"] = shape.slots >= scenario.slots
        facts["step length"] = np.isclose(site["step_hours"], scenario.step_hours)
        header = records.added("header")[:, 0]
        facts["features"] = np.all([header[name] > 0 for name in scenario.features], axis=0)
        facts["nodes"] = records.nodes["present"].sum(axis=1) == len(nodes)
        for name in ("parent", "rated_kw", "max_kw", "alpha") if shape.nodes >= len(nodes) else ():
            facts[f"nodes' {name}"] = np.isclose(shown[name], nodes[name]).all(axis=1)
        for name, value in {"fairness": scenario.fairness, **scenario.errors._asdict()}.items():
            facts[name] = np.isclose(site[name], value, atol=1e-6)
    return {fact: np.broadcast_to(agrees, site.shape) for fact, agrees in facts.items()}
