"""Advance all chains together, in short batches between which a run can report, save or stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from rich.progress import Progress

from hetgen.engines.gibbs.checkpoint import Position
from hetgen.engines.gibbs.progress import Countdown

_BATCH_SECONDS = 0.2
# A batch on an executor first has to be sent there and laid out.
_REMOTE_BATCH_SECONDS = 60.0
_SHORTEST_REMOTE_SECONDS = 1.0
_CHECKPOINT_SECONDS = 2.0

# Runs iterations of one chain. On an executor, it returns the call that makes them the chain's.
Batch = Callable[..., Callable[[], None] | None]


@dataclass
class Driver:
    """Where batches end depends on the clock, and no draw depends on where they end."""

    position: Position
    pool: Executor
    bar: Progress
    countdown: Countdown
    length: int  # the iterations that are planned after the warm-up
    tune: int
    stop: threading.Event
    save: Callable[[], None] | None
    remote: bool
    _rate: float = 0.0
    _next_save: float = 0.0

    def advance(self, runners: Sequence[Batch], last: int, trace: np.ndarray | None = None) -> bool:
        """Run to iteration ``last``: of the warm-up, or of sampling into ``trace``.

        Returns False if the user interrupted it first.
        """
        counter, position = "tuned" if trace is None else "sampled", self.position
        task = self.bar.task_ids[0]
        while (first := getattr(position, counter)) < last:
            if self.stop.is_set():
                return False
            if time.monotonic() > self._next_save:
                self.save_now()
            began, end = time.monotonic(), min(first + self._batch_size(trace), last)
            jobs = [
                self.pool.submit(
                    run, first, end, *(() if trace is None else (position.thin, trace[c]))
                )
                for c, run in enumerate(runners)
            ]
            if not self._complete(jobs):
                return False
            setattr(position, counter, end)
            self._rate = (end - first) / max(time.monotonic() - began, 1e-6)
            left = self.tune - position.tuned + (self.length if trace is None else last - end)
            self.countdown.expect(left, 1 / self._rate)
            stage = "Warming up" if trace is None else "Sampling"
            self.bar.update(task, description=stage, completed=end, total=last)
        return True

    def _batch_size(self, trace: np.ndarray | None) -> int:
        size = self._rate * (_REMOTE_BATCH_SECONDS if self.remote else _BATCH_SECONDS)
        if self.remote and trace is not None:
            # Ctrl-C can cost the batch in progress, so that is at most a third of the draws.
            size = min(size, max(self._rate * _SHORTEST_REMOTE_SECONDS, self.position.sampled / 2))
        return max(1, int(size))

    def _complete(self, jobs: Sequence[Future]) -> bool:
        """Take in the batch of every chain; or of none, if Ctrl-C has stopped a worker."""
        failures = [error for job in jobs if (error := job.exception()) is not None]
        interrupted = self.stop.is_set() or any(isinstance(x, KeyboardInterrupt) for x in failures)
        if failures and self.remote and interrupted:
            return False
        for take_in in [job.result() for job in jobs]:
            if take_in is not None:
                take_in()
        return True

    def save_now(self) -> None:
        """Write the checkpoint, and put off the next so that saving takes a tenth of the time."""
        if self.save is not None:
            began = time.monotonic()
            self.save()
            took = time.monotonic() - began
            self._next_save = time.monotonic() + max(_CHECKPOINT_SECONDS, 10 * took)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that it never lands inside a batch."""
    stop = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield stop
        return

    def handle(*_: object) -> None:
        stop.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, previous)
