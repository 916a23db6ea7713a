"""Making sure that `import baselines` gives ours: the name is a common one."""

import sys
from importlib.util import find_spec
from pathlib import Path


def check_baselines() -> None:
    """Get past a user's plain folder of that name, and refuse a package or a module."""
    spec = find_spec("baselines")
    if spec is None or (spec.origin is None and "baselines" not in sys.modules):
        # An editable install that is not on the path loses to any folder. On the path it wins.
        sys.path.append(str(Path(__file__).parents[1]))
        spec = find_spec("baselines")
    if spec is None:
        return
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ())))
    place = place.parent if place.stem == "__init__" else place
    if not (place / "foresight.py").is_file():
        from evtx_gym import InputError

        raise InputError(
            f"{place} hides evtx-gym's own package `baselines`. Rename it, run from another "
            "folder, or, if it is an installed package, use a virtual environment without it."
        )
