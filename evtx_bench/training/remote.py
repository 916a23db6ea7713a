"""Training on workers with disks of their own, while the checkpoints are kept here."""

import tempfile
from collections.abc import Callable, Generator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from baselines.learned.model_folder import CARD, WEIGHTS
from evtx_bench.scoring.parallel import Send, Workers, stop_if_abandoned
from evtx_bench.training.learning import CHECKPOINT, Curve, OnProgress
from evtx_gym.support.files import write_atomically

Files = dict[str, bytes]
Train = Callable[[Path, OnProgress], Curve]  # Trains into the folder that it is given.


def train_remotely(
    trainings: Mapping[int, Train], homes: Mapping[int, Path], log_name: str, pool: Workers
) -> Generator[tuple[int, Curve]]:
    """Train each seed on a worker, and yield it with its learning curve when it is done.

    A worker starts from a copy of the seed's model folder in `homes`, and sends its own files back
    at each checkpoint.
    """
    names = (CHECKPOINT, WEIGHTS, CARD, log_name)  # In the order that `Trainer` writes them.
    saved_steps = dict.fromkeys(homes, 0)

    def receive(message: dict[str, Any]) -> None:
        seed, steps = message["seed"], message["steps"]
        # When a worker dies, its task starts again and repeats checkpoints that are here already.
        if steps >= saved_steps[seed]:
            saved_steps[seed] = steps
            _write(homes[seed], names, message["files"])

    tasks = {
        seed: partial(_train_in_scratch, train, seed, names, _read(homes[seed], names))
        for seed, train in trainings.items()
    }
    return pool.run_sending(tasks, receive)


def _train_in_scratch(
    train: Train, seed: int, names: tuple[str, ...], files: Files, send: Send
) -> Curve:
    """On a worker, train in a temporary copy of a model folder, and send each new checkpoint."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, sent_checkpoint, latest_steps = Path(scratch), b"", 0

        def send_folder() -> None:
            send({"seed": seed, "steps": latest_steps, "files": _read(folder, names)})

        def on_progress(steps: int, _best: float) -> None:
            nonlocal sent_checkpoint, latest_steps
            stop_if_abandoned()
            if (checkpoint := (folder / CHECKPOINT).read_bytes()) != sent_checkpoint:
                sent_checkpoint, latest_steps = checkpoint, steps
                send_folder()

        _write(folder, names, files)
        curve = train(folder, on_progress)
        if not sent_checkpoint:  # It had no steps left, but may have restored its weights.
            send_folder()
        return curve


def _read(folder: Path, names: tuple[str, ...]) -> Files:
    return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}


def _write(folder: Path, names: tuple[str, ...], files: Files) -> None:
    """Write only the files that were asked for, whatever else a worker has sent."""
    for name in names:
        if name in files:
            write_atomically(folder / name, files[name])
