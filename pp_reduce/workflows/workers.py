"""Run tasks in processes or on a Dask cluster, and outlive a worker that dies."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any

import joblib

from ..errors import InputError, import_extra

_CONNECT_TIMEOUT_S = 15


Row = tuple[int, dict[str, Any]]  # with the number of its input
Task = Callable[[], Row]
_Runner = Callable[[list[Task]], Iterator[Row]]


@contextlib.contextmanager
def worker_pool(n_jobs: int, cluster: Any) -> Iterator[tuple[_Runner, int]]:
    """Yield a function that runs tasks and leaves out those lost to a dying worker, and how many run at once."""
    if cluster is None:
        yield partial(_with_joblib, n_jobs), joblib.effective_n_jobs(n_jobs)
        return
    distributed = import_extra("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if not isinstance(cluster, distributed.Client):
            try:
                cluster = stack.enter_context(distributed.Client(cluster, timeout=_CONNECT_TIMEOUT_S))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(f"Cannot reach the Dask cluster {cluster!r}: {error}") from error
        yield partial(_with_dask, distributed, cluster), max(sum(cluster.nthreads().values()), 1)


def _with_joblib(n_jobs: int, tasks: list[Task]) -> Iterator[Row]:
    # At least two if several are wanted, since with one joblib works in this process, which a crash would end.
    n_jobs = min(joblib.effective_n_jobs(n_jobs), max(len(tasks), 2))
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="n_jobs")
    with contextlib.suppress(BrokenExecutor):
        yield from parallel(joblib.delayed(task)() for task in tasks)


def _with_dask(distributed: Any, client: Any, tasks: list[Task]) -> Iterator[Row]:
    """joblib's own Dask backend waits forever for a task whose worker died."""
    for future in distributed.as_completed([client.submit(task, pure=False) for task in tasks], loop=client.loop):
        with contextlib.suppress(distributed.KilledWorker):
            yield future.result()


def finished(tasks: list[Task], run: _Runner, at_once: int) -> Iterator[Row]:
    def attempt(numbers: list[int]) -> Iterator[Row]:
        for number, row in run([tasks[number] for number in numbers]):
            pending.remove(number)
            yield number, row

    pending = list(range(len(tasks)))
    while pending:
        yield from attempt(pending)
        # A worker died. Its task is among the first unfinished ones, so those run alone.
        for number in pending[:at_once]:
            yield from attempt([number])
            if number in pending:
                pending.remove(number)
                error = "The process that reduced it died. It may have run out of memory, or the simulator crashed."
                yield number, {"notes": (), "warnings": (), "error": error}
