"""Making an agent's random draws repeat."""

import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np


@contextmanager
def repeatable(seeds: Sequence[int], parts: Iterable[Any] = ()) -> Iterator[int]:
    """Seed every random generator that an agent may draw from, and restore them afterwards.

    Those are the global ones of Python, NumPy and torch, and any that the agent holds.

    Args:
        seeds: Of the episodes about to be played. The generators' seeds are derived from them, so
            that an agent's draws never repeat those of an episode.
        parts: The objects that the agent holds. Those that are no generator are ignored.

    Yields:
        One more seed, for the agent's own `reset`.
    """
    kinds: tuple[type, ...] = (random.Random, np.random.RandomState, np.random.Generator)
    of_torch: list[Any] = []
    if torch := sys.modules.get("torch"):
        kinds += (torch.Generator,)
        of_torch = [torch.default_generator, *torch.cuda.default_generators]
    held = [part for part in parts if isinstance(part, kinds)]
    held = [part for part in held if not isinstance(part, random.SystemRandom)]  # It has no state.
    # Torch's come last, so that whether it is loaded does not shift the others' seeds.
    generators = [random, np.random, *held, *of_torch]
    sequence = np.random.SeedSequence([int(seed) for seed in seeds], spawn_key=(0,))
    agents_seed, *others = sequence.generate_state(1 + len(generators)).tolist()
    with ExitStack() as restoring:
        for generator, seed in zip(generators, others, strict=True):
            _seed(generator, seed, restoring)
        yield agents_seed


def _seed(generator: Any, seed: int, restoring: ExitStack) -> None:
    """Seed one generator, and have `restoring` put its state back. Each library names it apart."""
    if isinstance(generator, np.random.Generator):
        bits: Any = generator.bit_generator
        restoring.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
    elif hasattr(generator, "getstate"):
        restoring.callback(generator.setstate, generator.getstate())
        generator.seed(seed)
    else:
        restoring.callback(generator.set_state, generator.get_state())
        (getattr(generator, "manual_seed", None) or generator.seed)(seed)
