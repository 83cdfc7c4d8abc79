import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hetgen import parallel
from hetgen.parallel import as_finished


def test_every_way_of_running_gives_each_job_its_result():
    expected = {0: 3.0, 1: 2.0, 2: 1.0}
    with ThreadPoolExecutor(2) as threads:
        for options in ({"workers": 1}, {"workers": 2}, {"executor": threads}):
            assert dict(as_finished(math.sqrt, [9, 4, 1], **options)) == expected
        assert threads.submit(abs, -1).result() == 1


def test_a_failing_job_raises_its_own_error():
    with ThreadPoolExecutor(1) as threads:
        for options in ({"workers": 1}, {"executor": threads}):
            with pytest.raises(ValueError, match=r"domain|nonnegative"):
                list(as_finished(math.sqrt, [1, -1, 4], **options))


@pytest.mark.parametrize("cores", [1, 3])
def test_threads_keep_the_order_take_few_jobs_ahead_and_raise_a_jobs_error(cores, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: cores)
    assert list(parallel.in_threads(abs, range(0, -50, -1))) == list(range(50))
    jobs = iter(range(100))
    assert next(parallel.in_threads(abs, jobs)) == 0
    assert next(jobs) <= 2 * cores + 1
    with pytest.raises(FloatingPointError), np.errstate(divide="raise"):
        list(parallel.in_threads(np.log, [1.0, 0.0]))


def test_a_worker_of_a_pool_keeps_to_one_core():
    assert dict(as_finished(lambda _: parallel.own_cores(), [0, 1], workers=2)) == {0: 1, 1: 1}
