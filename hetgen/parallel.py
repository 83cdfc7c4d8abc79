"""Run independent jobs on threads, on local processes, or on any executor."""

import multiprocessing
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextvars import copy_context
from typing import TypeVar

import numpy as np

from hetgen.resources import usable_cores

Job = TypeVar("Job")
Result = TypeVar("Result")

# As many as the chains of a default fit. Each thread also holds its own batches in memory.
_MOST_THREADS = 4


def own_cores() -> int:
    """The cores that this process can fill. In a pool, the other workers have the others."""
    return usable_cores() if multiprocessing.parent_process() is None else 1


def in_threads(function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """As `map`, on several threads. The jobs are taken by the caller's, and only a few ahead."""
    # Once it has freed a block this large, glibc keeps smaller ones and does not map them anew.
    np.empty(30_000_000, np.uint8)
    threads = min(own_cores(), _MOST_THREADS)
    if threads == 1:
        yield from map(function, jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for job in jobs:
            # The context holds NumPy's handling of floating-point errors.
            running.append(pool.submit(copy_context().run, function, job))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def as_finished(
    function: Callable[[Job], Result],
    jobs: Sequence[Job],
    *,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield each job's position and ``function(job)``, in the order in which they finish.

    A job must carry its own seed, so that its result does not depend on where it ran. Without an
    ``executor``, ``workers`` processes run the jobs: by default one for each core, and with 1 this
    process itself. An executor is left open. If a job fails, those not yet started are cancelled.
    """
    if executor is None:
        import joblib

        # Unlike the standard library's, these workers need no __main__ guard in a user's script.
        count = max(1, min(len(jobs), workers or min(joblib.cpu_count(), usable_cores())))
        run = joblib.Parallel(count, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        yield from run(joblib.delayed(_numbered)(function, *item) for item in enumerate(jobs))
        return
    futures = {executor.submit(function, job): position for position, job in enumerate(jobs)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def _numbered(function: Callable[[Job], Result], position: int, job: Job) -> tuple[int, Result]:
    return position, function(job)
