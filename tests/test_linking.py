"""A function is translated once, and machine code is made only where it is run."""

import gc
import importlib
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba import types
from numba.core import config

from hetgen import jit

pytestmark = pytest.mark.skipif(not jit.TWO_STAGES, reason="This Numba compiles in one stage.")

SOURCE = """
import numpy as np
from hetgen.jit import compiled

@compiled
def filled(size, negative):
    if size < 0:
        raise ValueError("The size is negative.", size)
    result = np.empty(size)
    for i in range(size):
        result[i] = -1.0 if negative else 1.0
    return result

@compiled
def difference(size):
    return filled(size, False)[0] - filled(size, negative=True)[0]

@compiled
def tail(values):
    return values[1:]

@compiled
def second(values):
    return tail(values)[0]

@compiled
def lost(x):
    return (x + 1e17) - 1e17

@compiled
def twice(x):
    return too_long_to_inline(x, x) * too_long_to_inline(x, 2 * x)

@compiled
def too_long_to_inline(ignored, x):
"""
SOURCE += "    x = np.sin(x)\n" * 200 + "    return x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Import the module as a new process would, with a cache that starts empty."""
    (tmp_path / "trial_linking.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))

    def fresh():
        sys.modules.pop("trial_linking", None)
        return importlib.import_module("trial_linking")

    yield fresh
    del sys.modules["trial_linking"]


def test_a_callee_is_translated_once_and_python_can_still_call_it(fresh):
    module = fresh()
    assert module.difference(3) == 2
    assert not module.filled.overloads
    np.testing.assert_array_equal(module.filled(2, True), [-1, -1])
    assert len(module.filled.body.overloads) == 1
    assert gc.isenabled()


def test_a_cached_callee_serves_a_new_caller_and_its_errors_arrive(fresh):
    np.testing.assert_array_equal(fresh().filled(1, False), [1])
    module = fresh()
    assert module.difference(3) == 2
    np.testing.assert_array_equal(module.filled(2, True), [-1, -1])
    assert module.filled.body.stats.cache_hits
    assert module.filled.stats.cache_hits
    with pytest.raises(ValueError, match=r"negative.*-4"):
        module.difference(-4)


def test_a_function_that_was_cached_only_as_a_callee_returns_its_arrays_to_python(fresh):
    module, values = fresh(), np.arange(3.0)
    assert (module.difference(3), module.second(values)) == (2, 1)
    module = fresh()
    np.testing.assert_array_equal(module.tail(values), [1, 2])
    np.testing.assert_array_equal(module.filled(2, True), [-1, -1])
    assert module.tail.body.stats.cache_hits
    assert not module.tail.stats.cache_hits


def test_code_without_a_wrapper_refuses_a_call_from_python(fresh):
    function = fresh().difference
    assert jit.address_of(function, (types.int64,))
    with pytest.raises(TypeError, match="cannot be called from Python"):
        function.bare(3)
    assert function(3) == 2


def test_a_first_caller_with_fastmath_does_not_change_the_arithmetic(fresh):
    lost = fresh().lost
    numba.njit(fastmath=True)(lambda x: lost(x))(1.0)
    assert lost(1.0) == 0


def test_a_later_caller_does_not_reach_a_copy_that_has_dropped_an_argument(fresh):
    module = fresh()
    inner = module.too_long_to_inline
    assert module.twice(1.0) > 0
    found = numba.njit(lambda x: inner(x, -x))(1.0)
    assert found == pytest.approx(inner.py_func(1.0, -1.0))


def test_numbas_own_functions_and_other_processes_can_use_one(fresh):
    difference = fresh().difference
    assert numba.njit(lambda size: 2 * difference(size))(1) == 4
    sent = pickle.dumps(difference)
    del difference._memo[difference._uuid]
    received = pickle.loads(sent)
    assert received is not difference
    assert received(1) == 2


TWINS = """
from numba.extending import overload
from hetgen.jit import compiled

def multiplier(factor):
    def stub(x): ...
    overload(stub)(lambda x: lambda x: factor * x)
    return stub

double, triple = multiplier(2), multiplier(3)

@compiled
def doubled(x):
    return double(x)

@compiled
def tripled(x):
    return triple(x)

@compiled
def both(x):
    return doubled(x) + tripled(x)
"""


def test_helpers_of_one_name_stay_apart_when_different_processes_cached_them(tmp_path):
    (tmp_path / "twins.py").write_text(TWINS)
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    found = [
        subprocess.check_output(
            [sys.executable, "-c", f"import twins; print(twins.{name}(1))"], **options
        )
        for name in ("doubled", "tripled", "both")
    ]
    assert list(map(int, found)) == [2, 3, 5]
