"""A second process shares the compiling where it may, and the fit never depends on it."""

import os
import subprocess
import sys
import threading

import psutil
import pytest
from numba.core import config, event

from hetgen.engines import compiling
from hetgen.engines.gibbs import block, collapsed, schedule
from hetgen.engines.gibbs.layout import lay_out
from hetgen.engines.gibbs.plan import make_plan
from hetgen.kernels.matrices import cholesky
from tests import cases

POPEN = subprocess.Popen
FIT = """
import hashlib, warnings
from hetgen.engines import compiling
from tests import cases
warnings.simplefilter("ignore")
compiling.own_cores, compiling.free_memory = lambda: 2, lambda: 1e10
fit = cases.model("student").fit(draws=20, tune=20, chains=2, cores=2, seed=1, progress=False)
print(hashlib.sha256(fit.summary().to_csv().encode()).hexdigest())
"""
ENDS = """
import psutil
from hetgen.engines import compiling
compiling._can_assist = lambda: True
compiling._start([])
print(psutil.Process().children()[0].pid)
"""


def miss_the_cache(*functions):
    with compiling.assisted_compilation(lambda: functions):
        for _ in range(2):
            event.start_event("numba:compile", data={"dispatcher": cholesky})
            event.end_event("numba:compile", data={"dispatcher": cholesky})


@pytest.fixture
def started(tmp_path, monkeypatch):
    """The commands that would be run on a machine with room, where each lasts for the test."""
    commands, over = [], threading.Event()

    class Process:
        def __init__(self, command, **_):
            commands.append(command)
            self.wait, self.kill = over.wait, over.set

    monkeypatch.setattr(compiling.subprocess, "Popen", Process)
    monkeypatch.setattr(compiling, "_assistant_runs", threading.Lock())
    monkeypatch.setattr(compiling, "own_cores", lambda: 2)
    monkeypatch.setattr(compiling, "free_memory", lambda: 1e10)
    monkeypatch.setattr(config, "NUMBA_NUM_THREADS", 2)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    yield commands
    over.set()
    assert compiling._assistant_runs.acquire(timeout=60)


def test_one_assistant_is_started_and_only_when_something_is_compiled(started):
    with compiling.assisted_compilation():
        assert not started
    miss_the_cache(block.draw_block, collapsed.read_point)
    miss_the_cache()
    names = ["hetgen.engines.gibbs.block:draw_block", "hetgen.engines.gibbs.collapsed:read_point"]
    assert [command[-3:] for command in started] == [[str(os.getpid()), *names]]


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (compiling, "own_cores", lambda: 1),
        (compiling, "free_memory", lambda: 1e9),
        (config, "NUMBA_NUM_THREADS", 1),
        (config, "CACHE_DIR", os.path.join(__file__, "below a file")),
        (sys, "executable", "qgis"),
        (sys, "executable", None),
    ],
)
def test_no_assistant_is_started_without_room_for_it(started, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    miss_the_cache()
    assert not started


def test_an_assistant_that_cannot_start_is_no_error(started, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(compiling.subprocess, "Popen", lambda *_, **__: open(os.curdir))  # noqa: SIM115
        miss_the_cache()
    miss_the_cache()
    assert len(started) == 1


def test_the_assistant_ends_with_the_program(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    pid = subprocess.check_output([sys.executable, "-W", "error", "-c", ENDS], env=environment)
    assert not psutil.pid_exists(int(pid))


@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
def test_the_assistant_compiles_the_forms_that_a_fit_calls():
    from hetgen.assistant import compile_updates

    compile_updates(os.getpid(), [])
    plan = make_plan(cases.model("student").design, "collapsed")
    functions = schedule.functions(plan, lay_out(plan, 0, {}).template)
    with event.install_recorder("numba:compile") as recorder:
        cases.model("student").fit(draws=10, tune=20, chains=1, sampler="collapsed", seed=1)
    assert len(functions) > 15
    assert all(len(getattr(x, "bare", x).overloads) == 1 for x in functions)
    assert not {x.data["dispatcher"].py_func for _, x in recorder.buffer} & {
        x.py_func for x in functions
    }


def test_the_assistant_compiles_nothing_for_a_program_that_is_gone(monkeypatch):
    from hetgen import assistant

    asked = []
    monkeypatch.setattr(assistant.Chain, "address", lambda _, function: asked.append(function))
    monkeypatch.setattr(psutil, "pid_exists", lambda _: len(asked) < 1)
    names = [f"{block.__name__}:draw_block", f"{collapsed.__name__}:read_point"]
    assistant.compile_updates(os.getpid(), names)
    assert asked == [collapsed.read_point]


def test_the_assistants_command_runs_to_its_end(started):
    miss_the_cache(collapsed.read_point)
    with POPEN(started[0]) as process:
        assert process.wait() == 0


@pytest.mark.slow
def test_a_first_fit_has_the_same_draws_with_an_assistant(tmp_path):
    def first_fit(threads):
        settings = {"NUMBA_CACHE_DIR": str(tmp_path / threads), "NUMBA_NUM_THREADS": threads}
        command = [sys.executable, "-c", FIT]
        return subprocess.check_output(command, env={**os.environ, **settings}).split()

    assert first_fit("2") == first_fit("1")
