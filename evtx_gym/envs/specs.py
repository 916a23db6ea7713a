"""Env specs that can be stored as JSON, which Minari needs to make a dataset's env again."""

import json
from dataclasses import fields, replace
from typing import Any

from gymnasium.envs.registration import EnvSpec

from evtx_gym.scenarios.loading import resolve


class PortableSpec(EnvSpec):
    """A spec that writes its scenario as a dict of fields. Recorded files are named, not held."""

    def to_json(self) -> str:
        kwargs = {**self.kwargs, "scenario": resolve(self.kwargs["scenario"]).as_dict()}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


def portable(spec: Any) -> Any:
    """The spec, as a `PortableSpec` if JSON cannot hold its scenario."""
    try:
        json.dumps(spec and spec.kwargs.get("scenario"))
    except TypeError:
        return PortableSpec(**{f.name: getattr(spec, f.name) for f in fields(spec) if f.init})
    return spec
