"""Records of features as a network's input, and two ways to scale a feature."""

from typing import Any

import numpy as np

from evtx_gym.core.state import columns, record_type
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel


def feature_record(names: str) -> np.dtype[Any]:
    """Make a record of float32 features, with names as `columns` takes them."""
    return record_type(columns("f4", names))


def feature_count(features: np.dtype[Any]) -> int:
    """The number of inputs that a record of float32 features gives a network."""
    return features.itemsize // np.dtype(np.float32).itemsize


def as_matrix(features: Array) -> Array:
    """View a list of records of float32 features as [record, feature]."""
    return features.view(np.float32).reshape(len(features), feature_count(features.dtype))


@inner_kernel
def clip(value: float, most: float) -> float:
    """Keep a feature within ±`most`, the range that training covers."""
    return min(max(value, -most), most)


@inner_kernel
def log_cost(cost: float) -> float:
    """Put a cost per kWh, in units of the penalty v, on a scale where small ones still differ."""
    return min(0.5 * np.log(max(cost, 0.0) + 0.002) + 1.0, 3.0)
