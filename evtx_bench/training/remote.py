"""Training on Dask workers with disks of their own, while the checkpoints are kept here."""

import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Queue, get_client, get_worker

from evtx_bench.scoring.parallel import call, pickled
from evtx_bench.scoring.progress import progress_bar
from evtx_bench.training.learning import Curve, Trainer
from evtx_gym.support.files import write_atomically

Files = dict[str, bytes]

_POLL_SECONDS = 0.05


def train_remotely(trainers: Mapping[Path, Trainer], client: Any) -> dict[Path, Curve]:
    """Run each model folder's trainer on a worker, and return their learning curves.

    A worker starts from a copy of the folder, and sends its files back at each checkpoint.
    """
    homes, saved_steps = list(trainers), [0] * len(trainers)
    total_steps = sum(trainer.config.total_steps for trainer in trainers.values())
    with closing(Queue(client=client)) as queue, progress_bar("Training", total_steps) as advance:
        futures = []
        curves: dict[Path, Curve] = {}
        for number, (home, trainer) in enumerate(trainers.items()):
            task = partial(_train_copy, trainer, _read(home, trainer.files), number, queue.name)
            futures.append(client.submit(partial(call, home, pickled(task)), pure=False))
        while len(curves) < len(futures):
            time.sleep(_POLL_SECONDS)
            finished = [future for future in futures if future.done()]
            for _ in range(queue.qsize()):  # All that the finished ones sent is there by now.
                number, steps, files = queue.get()
                # When a worker dies, its task starts again and repeats earlier checkpoints.
                if steps >= saved_steps[number]:
                    saved_steps[number] = steps
                    _write(homes[number], trainers[homes[number]].files, files)
                    advance(sum(saved_steps))
            curves = dict(future.result() for future in finished)
    return curves


def _train_copy(trainer: Trainer, files: Files, number: int, queue_name: str) -> Curve:
    """On a worker, train in a temporary copy of a model folder, and send each new checkpoint."""
    worker = get_worker()
    sent: Files = {}

    def send_changes(steps: int) -> None:
        if worker.state.tasks[worker.get_current_task()].state == "cancelled":
            raise InterruptedError("The command has stopped.")  # Dask cannot end a task itself.
        if (now := _read(Path(folder), trainer.files)) != sent:
            sent.update(now)
            queue.put((number, steps, now))

    with tempfile.TemporaryDirectory() as folder, closing(Queue(queue_name, get_client())) as queue:
        _write(Path(folder), trainer.files, files)
        return trainer.train(Path(folder), send_changes)


def _read(folder: Path, names: Sequence[str]) -> Files:
    return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}


def _write(folder: Path, names: Sequence[str], files: Files) -> None:
    """Write only the files that were asked for, whatever else a worker has sent."""
    for name in names:
        if name in files:
            write_atomically(folder / name, files[name])
