"""Run independent jobs on local processes, or on any executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import TypeVar

import joblib

from hetgen.resources import usable_cores

Job = TypeVar("Job")
Result = TypeVar("Result")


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
