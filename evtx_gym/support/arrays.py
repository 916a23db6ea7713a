"""Array types, and checking the arrays that users give."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evtx_gym.support.errors import InputError

Array = NDArray[Any]
Record = Any  # One element of a structured array; compiled code reads its fields as attributes.


def checked_array(
    name: str,
    values: ArrayLike,
    length: int | tuple[int, int],
    low: float,
    high: float,
    dtype: type = np.float64,
) -> NDArray[Any]:
    """A read-only copy of `values`, if it holds `length` numbers from `low` to `high`."""
    shape = length if isinstance(length, tuple) else (length,)
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}.") from None
    if array.ndim == 0:
        array = np.full(length, array)
    if array.shape != shape:
        wanted = f"a list of {length} numbers" if len(shape) == 1 else f"the shape {shape}"
        raise InputError(f"{name} has shape {array.shape}. Give {wanted}.")
    good = (array >= low) & (array <= high)
    if dtype is not np.float64:
        good &= array == np.floor(array)
    if not good.all():
        index = np.unravel_index(good.argmin(), shape)
        place = ", ".join(map(str, index))
        kind = "number" if dtype is np.float64 else "whole number"
        raise InputError(
            f"{name}[{place}] is {array[index]:g}. It must be a {kind} from {low:g} to {high:g}."
        )
    array = array.astype(dtype, copy=False)
    array.flags.writeable = False
    return array
