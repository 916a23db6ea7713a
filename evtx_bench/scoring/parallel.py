"""Running tasks here, in other processes, or on a Dask cluster, through joblib."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import joblib

from evtx_gym import InputError
from evtx_gym.support.extras import require_extra

Key = TypeVar("Key")
Result = TypeVar("Result")

_MOST_PROCESSES = 1024
_WAIT_SECONDS = 20


class Workers:
    """Where tasks run. Get one from `workers`."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._settings = settings
        self.in_this_process = settings["n_jobs"] == 1
        self.share_the_disk = settings["backend"] != "dask"

    def run(self, tasks: Mapping[Key, Callable[[], Result]]) -> Iterator[tuple[Key, Result]]:
        """Yield each task's key and result, in the order that they finish."""
        # A task carries its data inside it. joblib would scatter arguments to single workers,
        # and lose them with a worker that dies.
        calls = (
            joblib.delayed(
                partial(_call, key, task if self.in_this_process else cloudpickle.dumps(task))
            )()
            for key, task in tasks.items()
        )
        with joblib.parallel_config(**self._settings):
            yield from joblib.Parallel(return_as="generator_unordered", batch_size=1)(calls)


@contextmanager
def workers(jobs: int | str) -> Iterator[Workers]:
    """The workers for a number of processes (-1 for one a core), or a Dask scheduler's address."""
    with ExitStack() as stack:
        if ":" in str(jobs):
            stack.enter_context(_dask_client(str(jobs)))
            yield Workers(
                {"backend": "dask", "n_jobs": -1, "wait_for_workers_timeout": _WAIT_SECONDS}
            )
        else:
            yield Workers({"backend": "loky", "n_jobs": _process_count(jobs)})


def _process_count(jobs: int | str) -> int:
    if str(jobs) == "-1":
        return int(joblib.cpu_count())
    if not str(jobs).isdecimal() or not 1 <= int(jobs) <= _MOST_PROCESSES:
        raise InputError(
            f"jobs cannot be {jobs!r}. Give a number of processes from 1 to {_MOST_PROCESSES}, -1 "
            "for one a core, or a Dask scheduler's address such as tcp://127.0.0.1:8786."
        )
    return int(jobs)


def _dask_client(address: str) -> Any:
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


def _call(key: Any, task: Any) -> tuple[Any, Any]:
    return key, (pickle.loads(task) if isinstance(task, bytes) else task)()
