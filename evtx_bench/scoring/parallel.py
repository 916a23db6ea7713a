"""Running tasks here, in other processes, or on a Dask cluster, through joblib."""

import copyreg
import gc
import io
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import joblib

from evtx_bench.scoring.progress import tracked
from evtx_gym import InputError
from evtx_gym.support.errors import require_extra

Key = TypeVar("Key")
Result = TypeVar("Result")

_MOST_PROCESSES = 1024
_WAIT_SECONDS = 20
_POLL_SECONDS = 0.05
# What an SB3 model holds only to train: open logs, other processes, and gigabytes.
_FOR_TRAINING = ("_logger", "env", "replay_buffer", "rollout_buffer")


class Workers:
    """Where tasks run. Get one from `workers`. `client` is the Dask cluster's, if there is one."""

    def __init__(self, settings: dict[str, Any], client: Any = None) -> None:
        self._settings, self.client = settings, client

    @property
    def count(self) -> int:
        """How many tasks can run at once."""
        with joblib.parallel_config(**self._settings):
            return int(joblib.effective_n_jobs(None))

    def run(
        self, tasks: Mapping[Key, Callable[[], Result]], progress: str | None = None
    ) -> Generator[tuple[Key, Result]]:
        """Yield each task's key and result as it finishes, under a progress bar with this label."""
        # A task carries its data inside it. joblib would scatter arguments to single workers,
        # and lose them with a worker that dies.
        keys = list(tasks)
        sent = tasks.values() if self._settings["n_jobs"] == 1 else map(pickled, tasks.values())
        calls = (joblib.delayed(partial(call, *numbered))() for numbered in enumerate(sent))
        with joblib.parallel_config(**self._settings):
            finished = joblib.Parallel(return_as="generator_unordered", batch_size=1)(calls)
            for number, result in tracked(finished, progress, len(keys)):
                yield keys[number], result


@contextmanager
def workers(jobs: int | str) -> Iterator[Workers]:
    """The workers for a number of processes (-1 for one a core), or a Dask scheduler's address."""
    if ":" in str(jobs):
        with _dask_client(str(jobs)) as client:
            settings = {"backend": "dask", "n_jobs": -1, "wait_for_workers_timeout": _WAIT_SECONDS}
            yield Workers(settings, client)
    else:
        start = {"initializer": _start_worker, "initargs": (os.getpid(), gc.get_threshold())}
        yield Workers({"backend": "loky", "n_jobs": _process_count(jobs), **start})


def _start_worker(parent: int, gc_threshold: tuple[int, ...]) -> None:
    """Collect garbage as the parent does, and end when it ends, even if it is killed."""
    gc.set_threshold(*gc_threshold)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    if os.name == "posix":  # Elsewhere, the parent's id says nothing of whether it lives.
        threading.Thread(target=watch, daemon=True).start()


def _process_count(jobs: int | str) -> int:
    """The number of processes that `--jobs` asks for. To joblib too, -1 means one a core."""
    if not (str(jobs) == "-1" or (str(jobs).isdecimal() and 1 <= int(jobs) <= _MOST_PROCESSES)):
        raise InputError(
            f"jobs cannot be {jobs!r}. Give a number of processes from 1 to {_MOST_PROCESSES}, -1 "
            "for one a core, or a Dask scheduler's address such as tcp://127.0.0.1:8786."
        )
    return int(jobs)


def _dask_client(address: str) -> Any:
    """Connect to a scheduler, and wait until it has a worker."""
    require_extra("dask", "A scheduler's address")
    from distributed import Client

    try:
        client = Client(address, timeout=_WAIT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_WAIT_SECONDS)
    except TimeoutError:
        client.close()
        raise InputError(f"The scheduler has no workers. Run: dask worker {address}") from None
    return client


class _Pickler(cloudpickle.Pickler):
    """Sends an SB3 model without what it needs only to train."""

    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "get_vec_normalize_env"):  # An SB3 model, however it is wrapped.
            state = vars(value) | dict.fromkeys(_FOR_TRAINING)
            return copyreg.__newobj__, (type(value),), state  # type: ignore[attr-defined]
        return super().reducer_override(value)


def pickled(task: Callable[[], Any]) -> bytes:
    """A task as bytes for another process, or a clear error if its agent cannot be sent."""
    file = io.BytesIO()
    try:
        _Pickler(file).dump(task)
    except (TypeError, RuntimeError, pickle.PicklingError) as error:
        raise InputError(
            f"An agent cannot be sent to other processes: {error}. Let it hold no open file, lock "
            "or process, or run with one job."
        ) from None
    return file.getvalue()


def call(key: Any, task: Any) -> tuple[Any, Any]:
    """Run a task, pickled or not, and give its key with the result."""
    return key, (pickle.loads(task) if isinstance(task, bytes) else task)()
