"""Giving a Stable-Baselines3 model the observations that it was trained on. No torch is loaded."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_PACKAGES = ("stable_baselines3.", "sb3_contrib.")
_CLOCK_WITHIN = 8  # Every observation of ours has the clock's sine and cosine among its first.


def is_from_sb3(agent: object) -> bool:
    """Whether it is an SB3 model or policy, or of a class derived from one."""
    return any(base.__module__.startswith(_PACKAGES) for base in type(agent).__mro__)


def is_stock(agent: object) -> bool:
    """Whether its `predict` is SB3's own, and so does nothing that its wrappers did in training."""
    home = str(getattr(getattr(type(agent), "predict", None), "__module__", ""))
    return home.startswith(_PACKAGES) or hasattr(type(agent), "predicts_as_sb3")


def was_rescaled(last_seen: Any, last_original: Any) -> bool:
    """Whether a model trained on rescaled observations, from the last ones that SB3 keeps."""
    if last_seen is None:
        return last_original is not None  # Loading with an env drops the other.
    if not isinstance(last_seen, np.ndarray):
        return False
    squares = np.square(last_seen.reshape(len(last_seen), -1)[:, :_CLOCK_WITHIN])
    return not (abs(squares[:, :-1] + squares[:, 1:] - 1) < 1e-5).all(axis=0).any()


def normalizer_of(model: Any) -> Callable[[Array], Array] | None:
    """What `VecNormalize` did to a model's observations. It refuses if that is not known."""
    if not _is_model(model):
        return None
    normalizer = model.get_vec_normalize_env()
    if normalizer is not None and normalizer.norm_obs:
        if getattr(model.policy, "takes_any_slots", False):
            raise InputError(
                "A set policy reads physical values, and this one is under VecNormalize. "
                "Train it without, or with norm_obs=False."
            )
        # A second wrapper below it would go unnoticed.
        if not was_rescaled(model._last_original_obs, None):
            return normalizer.normalize_obs
    elif not _trained_rescaled(model, normalizer):
        return None
    raise InputError(
        "This model was trained on rescaled observations, and would score wrongly on plain ones. "
        "After VecNormalize, keep its statistics beside the zip with "
        'envs.save("NAME_vecnormalize.pkl") and name the zip, or load the model with '
        "env=VecNormalize.load(statistics, envs). After any other wrapper, give a function that "
        "rescales the observation and calls the model."
    )


@contextmanager
def guarding(parts: Iterable[Any]) -> Iterator[None]:
    """Refuse when a user's agent passes plain observations to a model that needs rescaled ones."""
    with ExitStack() as hooks:
        for model in filter(_is_model, parts):
            if was_rescaled(model._last_obs, None):
                for name, module in model.policy.named_modules():
                    if name.endswith("features_extractor"):
                        hooks.enter_context(module.register_forward_pre_hook(_guard()))
        yield


def _guard() -> Callable[[Any, tuple[Any, ...]], None]:
    plain_in_a_row = 0  # One rescaled observation may look plain by chance.

    def check(_: Any, inputs: tuple[Any, ...]) -> None:
        nonlocal plain_in_a_row
        is_tensor = hasattr(inputs[0], "detach")
        is_plain = is_tensor and not was_rescaled(inputs[0].detach().cpu().numpy(), None)
        if (plain_in_a_row := plain_in_a_row + 1 if is_plain else 0) == 3:
            raise InputError(
                "This agent gives plain observations to a model that was trained on rescaled ones, "
                "as under VecNormalize. Give the model itself, or call normalize_obs first."
            )

    return check


def _is_model(agent: object) -> bool:
    return is_stock(agent) and hasattr(agent, "get_vec_normalize_env")


def _trained_rescaled(model: Any, normalizer: Any) -> bool:
    # Off-policy models keep `_last_original_obs` with or without VecNormalize.
    tells = normalizer is None and not hasattr(model, "replay_buffer")
    return was_rescaled(model._last_obs, model._last_original_obs if tells else None)
