"""A Stable-Baselines3 zip as an agent, whatever algorithm wrote it."""

import inspect
import pickle
import re
import warnings
from pathlib import Path
from typing import Any

from evtx_gym import InputError
from evtx_gym.envs.sb3_models import ended_together, is_rescaled
from evtx_gym.support.errors import require_extra

_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    AttributeError,
    EOFError,
    pickle.PickleError,
)
_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")


class SavedModel:
    """A zip's policy and statistics, with as much of an SB3 model as it takes to be played."""

    takes_batches = predicts_as_sb3 = True

    def __init__(self, policy: Any, data: dict[str, Any], statistics: bytes | None) -> None:
        self.policy, self.needs_grid = policy, getattr(policy, "needs_grid", False)
        self.observation_space, self.action_space = policy.observation_space, policy.action_space
        kept = ("_last_obs", "_last_original_obs", "num_timesteps")
        vars(self).update({name: data.get(name) for name in kept})
        if "buffer_size" in data:  # It marks an off-policy model.
            self.buffer_size = data["buffer_size"]
        self._statistics = statistics  # As bytes: a loaded VecNormalize cannot be pickled again.

    def get_vec_normalize_env(self) -> Any:
        """The `VecNormalize` that it was trained under, or None."""
        return None if self._statistics is None else pickle.loads(self._statistics)

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        """As in SB3."""
        return self.policy.predict(observation, state, episode_start, deterministic)


def load_zip(path: Path) -> tuple[SavedModel, list[Path]]:
    """The model, and the files that it came from."""
    require_extra("rl", "A Stable-Baselines3 zip")
    from stable_baselines3.common.save_util import load_from_zip_file

    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    warnings.warn(f"Loading {path} runs pickle. Use only a zip that you trust.", stacklevel=2)
    try:
        data, weights, _ = load_from_zip_file(path, device="cpu")
        data = data or {}
        policy = _policy(data, weights["policy"])
    except ImportError as error:
        raise InputError(f"{path}: {error}. Install the package that trained it.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: cannot be loaded as a Stable-Baselines3 model ({error}). "
            "Load it yourself, and name it as module:callable."
        ) from None
    last_seen = data.get("_last_obs")
    # A model that was loaded and saved again may have lost its last observations.
    may_need = is_rescaled(last_seen) is not False
    found = _statistics_beside(path, last_seen, policy) if may_need else None
    model = SavedModel(policy, data, found.read_bytes() if found else None)
    return model, [path, found] if found else [path]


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


def _statistics_beside(path: Path, last_seen: Any, policy: Any) -> Path | None:
    """The file of `VecNormalize`'s statistics that belongs to this zip, if there is one."""
    stem = path.stem
    own = [f"{stem}{joint}{name}" for joint in "_./" for name in _SHARED_NAMES]
    own.append(re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", stem) + ".pkl")  # CheckpointCallback's.
    is_alone = len(list(path.parent.glob("*.zip"))) == 1
    for name in [*own, *(_SHARED_NAMES if last_seen is not None else ())]:
        if not (file := path.parent / name).is_file():
            continue
        warnings.warn(f"{path} is scored with {file}, which runs pickle too.", stacklevel=3)
        normalizer = _read_statistics(file, policy.observation_space.shape)
        if name in own or is_alone or ended_together(last_seen, normalizer):
            return file
        raise InputError(
            f"{file} was not saved together with {path}, and may be another model's. "
            f"If it is this one's, copy it to {stem}_vecnormalize.pkl."
        )
    return None


def _read_statistics(file: Path, shape: tuple[int, ...]) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    try:
        normalizer = pickle.loads(file.read_bytes())
    except (*_DAMAGE, ImportError, IndexError):
        normalizer = None
    if not isinstance(normalizer, VecNormalize) or normalizer.observation_space.shape != shape:
        raise InputError(
            f"{file} does not hold the statistics of observations of shape {shape}. "
            "Write it with the save() of the VecNormalize that the model was trained under."
        )
    return normalizer
