"""A Stable-Baselines3 zip as an agent, whatever algorithm wrote it.

SB3 stores a policy's class, its spaces and `VecNormalize` as pickles, which can run any code. So we
read only the fields that playing needs, and let those name only arrays, spaces and network layers.
"""

import base64
import inspect
import io
import json
import pickle
import re
import zipfile
from enum import Enum
from pathlib import Path
from typing import Any

from evtx_gym import InputError
from evtx_gym.envs.sb3_models import ended_together, is_rescaled
from evtx_gym.support.errors import require_extra

_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
TRUSTED = "trusted:"  # Before a zip's path, it lets the zip run its own code.
_FIELDS = r"policy_(class|kwargs)|\w+_space|_last_\w*obs|use_sde|num_timesteps|buffer_size"
# The functions and classes from which pickle rebuilds arrays and random generators.
_PLAIN_DATA = re.compile(
    r"collections OrderedDict|builtins (set|frozenset|slice|complex)|numpy (dtype|ndarray)"
    r"|numpy\._?core\.(multiarray (_reconstruct|scalar)|numeric _frombuffer)"
    r"|numpy\.random\.\w+ (__(bit_)?generator_ctor|PCG64|(__pyx_unpickle_)?SeedSequence)"
)
# The packages whose layers, optimisers and spaces a zip may name.
_KNOWN_MODULES = re.compile(
    r"(torch\.nn\.modules|torch\.optim|gymnasium\.(spaces|vector)|stable_baselines3|sb3_contrib"
    r"|baselines|evtx_gym)(\.[a-z]\w*)*"
)


class _DataUnpickler(pickle.Unpickler):
    """Builds the parts of an ordinary model, and refuses anything else that a pickle names."""

    def find_class(self, module: str, name: str) -> Any:
        if _PLAIN_DATA.fullmatch(f"{module} {name}"):
            return super().find_class(module, name)
        if _KNOWN_MODULES.fullmatch(module) and name.isidentifier():
            from gymnasium import Space
            from stable_baselines3.common.running_mean_std import RunningMeanStd
            from stable_baselines3.common.vec_env import VecNormalize
            from torch import nn, optim

            found = super().find_class(module, name)
            kinds = nn.Module, optim.Optimizer, Space, VecNormalize, RunningMeanStd, Enum
            if isinstance(found, type) and issubclass(found, kinds):
                return found
        raise _NeedsCodeError(f"{module}.{name}")


class _NeedsCodeError(Exception):
    """A pickle names something that is no part of an ordinary model."""


def _unpickle(content: bytes, trusted: bool) -> Any:
    return (pickle.Unpickler if trusted else _DataUnpickler)(io.BytesIO(content)).load()


class SavedModel:
    """A zip's policy and statistics, with as much of an SB3 model as it takes to be played."""

    takes_batches = predicts_as_sb3 = True

    def __init__(self, policy: Any, data: dict[str, Any], statistics: bytes | None) -> None:
        self.policy, self.needs_grid = policy, getattr(policy, "needs_grid", False)
        self.observation_space, self.action_space = policy.observation_space, policy.action_space
        self.num_timesteps, self._last_obs = data.get("num_timesteps"), data.get("_last_obs")
        self._last_original_obs = data.get("_last_original_obs")
        if "buffer_size" in data:  # It marks an off-policy model.
            self.buffer_size = data["buffer_size"]
        # As bytes that `load_zip` has checked: a loaded VecNormalize cannot be pickled again.
        self._statistics = statistics

    def get_vec_normalize_env(self) -> Any:
        """The `VecNormalize` that it was trained under, or None."""
        return None if self._statistics is None else pickle.loads(self._statistics)

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        """As in SB3."""
        return self.policy.predict(observation, state, episode_start, deterministic)


def load_zip(text: str) -> tuple[SavedModel, list[Path]]:
    """Load the model that a path names, and list the files that it came from.

    Args:
        text: The zip's path. With `trusted:` before it, the zip may run its own code.
    """
    require_extra("rl", "A Stable-Baselines3 zip")
    path, trusted = Path(text.removeprefix(TRUSTED)), text.startswith(TRUSTED)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        data, policy = _read_zip(path, trusted)
        last_seen = data.get("_last_obs")
        # A model that was loaded and saved again may have lost its last observations.
        may_need = is_rescaled(last_seen) is not False
        found = _statistics_beside(path, last_seen, policy, trusted) if may_need else None
    except _NeedsCodeError as error:
        raise InputError(
            f"{path}, or the statistics beside it, would run code of its own ({error}). If you "
            f"trust where it came from, name it as {TRUSTED}{path}."
        ) from None
    model = SavedModel(policy, data, found.read_bytes() if found else None)
    return model, [path, found] if found else [path]


def _read_zip(path: Path, trusted: bool) -> tuple[dict[str, Any], Any]:
    """The fields that playing needs, and the policy with its weights."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("data"))
            data = {name: stored[name] for name in stored if re.fullmatch(_FIELDS, name)}
            for name, value in data.items():
                if isinstance(value, dict) and ":serialized:" in value:
                    data[name] = _unpickle(base64.b64decode(value[":serialized:"]), trusted)
            weights = io.BytesIO(archive.read("policy.pth"))
        return data, _policy(data, torch.load(weights, "cpu", weights_only=True))
    except _NeedsCodeError:
        raise
    except ImportError as error:
        raise InputError(f"{path}: {error}. Install the package that trained it.") from None
    except Exception as error:  # A damaged zip or pickle can raise nearly anything.
        raise InputError(
            f"{path}: cannot be loaded as a Stable-Baselines3 model ({error}). "
            "Load it yourself, and name it as module:callable."
        ) from None


def _policy(data: dict[str, Any], weights: Any) -> Any:
    """The policy alone. Its algorithm would want buffers and optimisers, and is not recorded."""
    import torch

    kind = data["policy_class"]
    offered = {"lr_schedule": lambda _: 0.0, "use_sde": data.get("use_sde", False)}
    names = {name for base in kind.__mro__ for name in inspect.signature(base.__init__).parameters}
    arguments = {name: offered[name] for name in names & offered.keys()} | data["policy_kwargs"]
    with torch.random.fork_rng(devices=[]):  # Loading must not disturb the user's own draws.
        policy = kind(data["observation_space"], data["action_space"], **arguments)
    policy.load_state_dict(weights)
    return policy


def _statistics_beside(path: Path, last_seen: Any, policy: Any, trusted: bool) -> Path | None:
    """The file of `VecNormalize`'s statistics that belongs to this zip, if there is one."""
    stem = path.stem
    own = [f"{stem}{joint}{name}" for joint in "_./" for name in _SHARED_NAMES]
    own.append(re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", stem) + ".pkl")  # CheckpointCallback's.
    is_alone = len(list(path.parent.glob("*.zip"))) == 1
    for name in [*own, *(_SHARED_NAMES if last_seen is not None else ())]:
        if not (file := path.parent / name).is_file():
            continue
        normalizer = _read_statistics(file, policy.observation_space.shape, trusted)
        if name in own or is_alone or ended_together(last_seen, normalizer):
            return file
        raise InputError(
            f"{file} was not saved together with {path}, and may be another model's. "
            f"If it is this one's, copy it to {stem}_vecnormalize.pkl."
        )
    return None


def _read_statistics(file: Path, shape: tuple[int, ...], trusted: bool) -> Any:
    """The `VecNormalize` in a file, if it fits observations of this shape."""
    from stable_baselines3.common.vec_env import VecNormalize

    try:
        normalizer = _unpickle(file.read_bytes(), trusted)
    except _NeedsCodeError:
        raise
    except Exception:  # As in `_read_zip`.
        normalizer = None
    if not isinstance(normalizer, VecNormalize) or normalizer.observation_space.shape != shape:
        raise InputError(
            f"{file} does not hold the statistics of observations of shape {shape}. "
            "Write it with the save() of the VecNormalize that the model was trained under."
        )
    return normalizer
