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
    length: int | tuple[int, ...] | None,
    low: float,
    high: float,
    dtype: type = np.float64,
    also: float | None = None,
) -> NDArray[Any]:
    """Return a read-only copy of `values`, or refuse them by `name`.

    Args:
        length: The length or shape that they must have, which one number fills. None takes any.
        low: The least value allowed.
        high: The largest value allowed.
        dtype: The copy's type. Any but float64 takes whole numbers only.
        also: NaN or infinity, if that is allowed too.
    """
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}.") from None
    if length is not None:
        shape = length if isinstance(length, tuple) else (length,)
        if array.ndim == 0:
            array = np.full(shape, array)
        if array.shape != shape:
            wanted = f"a list of {shape[0]} numbers" if len(shape) == 1 else f"the shape {shape}"
            raise InputError(f"{name} has shape {array.shape}. Give {wanted}.")
    good = (array >= low) & (array <= high)
    if dtype is not np.float64:
        good &= array == np.floor(array)
    if also is not None:
        good |= np.isnan(array) if np.isnan(also) else array == also
    if not good.all():
        index = np.unravel_index(good.argmin(), array.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        kind = "number" if dtype is np.float64 else "whole number"
        raise InputError(
            f"{name}{place} is {array[index]:g}. It must be a {kind} from {low:g} to {high:g}."
        )
    array = array.astype(dtype, copy=False)
    array.flags.writeable = False
    return array
