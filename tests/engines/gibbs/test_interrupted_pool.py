"""Ctrl-C in a terminal reaches every process of a job, the workers of a pool among them."""

import multiprocessing
import signal
import sys
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

import hetgen as hg
from hetgen.design.digest import digest
from hetgen.engines.gibbs import driver
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")

SHORT = {"draws": 40, "tune": 2, "chains": 2, "seed": 1, "progress": False}
# Run in a worker, this presses Ctrl-C for it and its parent in the middle of the tenth draw.
PRESS = """
import os, signal
from hetgen.engines.gibbs import remote
def batch(recipe, tuning, memory, rng, first, *rest, usual=remote._batch):
    global due
    due = first == 9
    return usual(recipe, tuning, memory, rng, first, *rest)
def runner(*arguments, usual=remote.local_runner):
    if due and not pressed:
        pressed.append(os.kill(os.getppid(), signal.SIGINT))
        signal.raise_signal(signal.SIGINT)
    return usual(*arguments)
pressed, remote._batch, remote.local_runner = [], batch, runner
"""


@pytest.fixture(autouse=True)
def batches_of_one(monkeypatch):
    monkeypatch.setattr(driver, "_REMOTE_BATCH_SECONDS", 0)


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill would end the tests")
def test_a_spawned_worker_finishes_its_batch():
    model, context = cases.model("animal"), multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, exec, (PRESS, {})) as pool,
        pytest.warns(hg.HetgenWarning, match="returning the 10 draws"),
    ):
        part = model.fit(**SHORT, executor=pool)
    np.testing.assert_array_equal(part.draws.values.b, model.fit(**SHORT).draws.values.b[:, :10])


class Breaking(ThreadPoolExecutor):
    """A pool that loses the tenth draw of one chain, as when Ctrl-C ends a worker that is idle."""

    def __init__(self, pressed):
        super().__init__(1)
        self.pressed, self.failures = pressed, [BrokenProcessPool(), None]

    def submit(self, function, *arguments):
        if arguments[-3] == 9 and (failure := self.failures.pop()):
            if self.pressed:
                signal.raise_signal(signal.SIGINT)
            lost = Future()
            lost.set_exception(failure)
            return lost
        return super().submit(function, *arguments)


def test_a_pool_that_breaks_costs_one_batch_and_the_run_resumes_exactly(tmp_path):
    model, options = cases.model("animal"), SHORT | {"checkpoint": tmp_path / "run"}
    with Breaking(pressed=True) as pool, pytest.warns(hg.HetgenWarning, match="the 9 draws"):
        model.fit(**options, executor=pool)
    assert digest(model.fit(**options).draws.values) == digest(model.fit(**SHORT).draws.values)
    with Breaking(pressed=False) as pool, pytest.raises(BrokenProcessPool):
        model.fit(**SHORT, executor=pool)
