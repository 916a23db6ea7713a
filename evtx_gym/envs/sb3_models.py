"""Giving a Stable-Baselines3 model the observations that it was trained on. No torch is loaded.

SB3 does not record the wrappers of a training. It keeps the last observation, which shows whether
they rescaled it, but drops that when a model is loaded with an env.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_PACKAGES = ("stable_baselines3.", "sb3_contrib.")
_CLOCK_WITHIN = 8  # Every observation of ours has the clock's sine and cosine among its first.
_LEAST_COUNTED_SHARE = 0.5  # Of a model's steps, which its own statistics have all seen.
_KEEP_STATISTICS = (
    'Keep the statistics of the training with envs.save("NAME_vecnormalize.pkl") beside the zip '
    "and name the zip, or load the model with env=VecNormalize.load(statistics, envs)."
)
_CANNOT_TELL = (
    "This model was loaded with an env, so SB3 dropped the last observation of its training, "
    "which tells whether they were rescaled. If they were not, as with norm_obs=False, name its "
    f"zip or load it without an env. If they were, it scores wrongly here. {_KEEP_STATISTICS}"
)


def is_from_sb3(agent: object) -> bool:
    """Whether it is an SB3 model or policy, or of a class derived from one."""
    return any(base.__module__.startswith(_PACKAGES) for base in type(agent).__mro__)


def is_stock(agent: object) -> bool:
    """Whether its `predict` is SB3's own, and so does nothing that its wrappers did in training."""
    home = str(getattr(getattr(type(agent), "predict", None), "__module__", ""))
    return home.startswith(_PACKAGES) or hasattr(type(agent), "predicts_as_sb3")


def is_rescaled(observations: Any) -> bool | None:
    """Whether a batch has lost the clock's sine and cosine. None if it shows nothing."""
    if isinstance(observations, dict):  # Tables, whose `site` starts with the clock.
        observations = observations.get("site")
    if not isinstance(observations, np.ndarray):
        return None
    squares = np.square(observations.reshape(len(observations), -1)[:, :_CLOCK_WITHIN])
    squares = squares[squares.any(axis=1)]  # A stack of frames starts with zeros.
    on_circle = abs(squares[:, :-1] + squares[:, 1:] - 1) < 1e-5
    return not on_circle.all(axis=0).any() if len(squares) else None


def normalizer_of(model: Any) -> Callable[[Array], Array] | None:
    """What `VecNormalize` did to a model's observations. It refuses if that is not known."""
    if not _is_model(model):
        return None
    if normalize := own_statistics(model):
        if not is_rescaled(model._last_original_obs):  # Or a second wrapper lay below.
            return normalize
    elif not is_rescaled(model._last_obs):
        _check_dropped_observation(model)
        return None
    raise InputError(
        "This model was trained on rescaled observations, and would score wrongly on plain ones. "
        f"{_KEEP_STATISTICS} Give any other wrapper to compare(wrappers=...)."
    )


def own_statistics(model: Any) -> Callable[[Array], Array] | None:
    """The rescaling of the `VecNormalize` that a model holds, if it can be its training's."""
    normalizer = model.get_vec_normalize_env() if _is_model(model) else None
    if normalizer is None or not normalizer.norm_obs:
        return None
    check_statistics(model, normalizer)
    return normalizer.normalize_obs


def check_statistics(model: Any, normalizer: Any) -> None:
    """Refuse a `VecNormalize` that a model cannot have been trained under."""
    if not _is_model(model):
        return
    if getattr(model.policy, "takes_any_slots", False):
        raise InputError(
            "A set policy reads physical values, and this one is under VecNormalize. "
            "Train it without, or with norm_obs=False."
        )
    if not model.num_timesteps or ended_together(model._last_obs, normalizer):
        return
    if is_rescaled(model._last_obs) is False or model._last_original_obs is None:
        raise InputError(
            "This model was trained on plain observations, and this VecNormalize would rescale "
            "them. Leave it out, or give it norm_obs=False."
        )
    moments = normalizer.obs_rms  # Of tables, there is one for each that is rescaled.
    count = (next(iter(moments.values())) if isinstance(moments, dict) else moments).count
    if count < _LEAST_COUNTED_SHARE * model.num_timesteps:
        doubt = (
            f"This model trained for {model.num_timesteps:,} steps, but the statistics of its "
            f"VecNormalize have seen {count:,.0f} observations. With others than its own it "
            f"scores wrongly. {_KEEP_STATISTICS}"
        )
        if normalizer.training or count < 1:
            raise InputError(doubt)
        warnings.warn(doubt, stacklevel=2)  # They may have been frozen during the training too.


def ended_together(last_seen: Any, normalizer: Any) -> bool:
    """Whether the last observation that a model saw is the last that a `VecNormalize` gave."""
    if last_seen is None or "old_obs" not in vars(normalizer):
        return False
    given = normalizer.normalize_obs(normalizer.old_obs)
    if isinstance(given, dict) != isinstance(last_seen, dict):
        return False
    if isinstance(given, dict):
        given, last_seen = given["site"], last_seen["site"]
    return given.shape == last_seen.shape and np.allclose(given, last_seen, atol=1e-4)


@contextmanager
def guarding(parts: Iterable[Any]) -> Iterator[None]:
    """Refuse when a user's agent passes plain observations to a model that needs rescaled ones."""
    with ExitStack() as hooks:
        for model in filter(_is_model, parts):
            if is_rescaled(model._last_obs):
                for name, module in model.policy.named_modules():
                    if name.endswith("features_extractor"):
                        hooks.enter_context(module.register_forward_pre_hook(_guard()))
        yield


def _guard() -> Callable[[Any, tuple[Any, ...]], None]:
    plain_in_a_row = 0  # One rescaled observation may look plain by chance.

    def check(_: Any, inputs: tuple[Any, ...]) -> None:
        nonlocal plain_in_a_row
        given: Any = inputs[0].get("site") if isinstance(inputs[0], dict) else inputs[0]
        is_plain = hasattr(given, "detach") and is_rescaled(given.detach().cpu().numpy()) is False
        if (plain_in_a_row := plain_in_a_row + 1 if is_plain else 0) == 3:
            raise InputError(
                "This agent gives plain observations to a model that was trained on rescaled ones, "
                "as under VecNormalize. Rescale them as in its training."
            )

    return check


def _is_model(agent: object) -> bool:
    return is_stock(agent) and hasattr(agent, "get_vec_normalize_env")


def _check_dropped_observation(model: Any) -> None:
    """For a model that is about to get plain observations."""
    if model._last_obs is not None or model._last_original_obs is None:
        return
    # On-policy models keep the original observation only under VecNormalize, and others always.
    normalizer, is_off_policy = model.get_vec_normalize_env(), hasattr(model, "buffer_size")
    if normalizer is None and not is_off_policy:
        raise InputError(f"It was trained under VecNormalize. {_CANNOT_TELL}")
    if normalizer is None or normalizer.ret_rms.count < 1:
        warnings.warn(_CANNOT_TELL, stacklevel=2)
