"""What needs an optional extra, and the error that names its install command."""

from importlib.util import find_spec

from evtx_gym.support.errors import InputError

_MODULES = {
    "rl": ("stable_baselines3", "torch"),
    "dask": ("distributed",),
    "pettingzoo": ("pettingzoo",),
    "parquet": ("pyarrow",),
}


def has_extra(extra: str) -> bool:
    """Whether an extra's packages are installed."""
    return all(find_spec(module) for module in _MODULES[extra])


def require_extra(extra: str, purpose: str) -> None:
    """Raise an error with the install command unless the extra is installed."""
    if not has_extra(extra):
        raise InputError(
            f'{purpose} needs the `{extra}` extra. Run: pip install "evtx-gym[{extra}]"\n'
            f'Or, in a checkout: pip install ".[{extra}]"'
        )
