"""Draws that are the same in every run and on every machine."""

import math
from typing import Any

from evtx_gym.core.draws import uniforms

Fields = dict[str, Any]
_DRAWS = 2000


class Dice:
    """The draws of one site."""

    def __init__(self, number: int) -> None:
        self._draws = iter(uniforms(number, 0, _DRAWS).tolist())

    def between(self, low: float, high: float) -> float:
        return round(low + (high - low) * next(self._draws), 4)

    def scaled(self, low: float, high: float) -> float:
        """Even on a log scale."""
        return round(math.exp(self.between(math.log(low), math.log(high))), 4)

    def chance(self, share: float) -> bool:
        return next(self._draws) < share

    def one_of(self, *options: Any) -> Any:
        return options[int(next(self._draws) * len(options))]
