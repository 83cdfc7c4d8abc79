"""Compiled code is cached wherever that can be done, and is never loaded once it is stale."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import config

import hetgen
from hetgen import jit

SOURCES = {
    "caller": """
from hetgen.trial_callee import half
from hetgen.jit import compiled

@compiled
def whole(pair):
    return 2 * half(pair)
""",
    "callee": """
import numba
from hetgen.trial_plain import SIZE, Pair

@numba.njit
def half(pair):
    return pair.a * SIZE / 2
""",
    "plain": """
from collections import namedtuple
SIZE = 8
Pair = namedtuple("Pair", "a b")
""",
}


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Import three small modules afresh, with one edit. Give the result, and if it was cached."""
    monkeypatch.setattr(hetgen, "__path__", [*hetgen.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "named"))

    def call(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"trial_{name}.py").write_text(source.replace(old, new))
            sys.modules.pop(f"hetgen.trial_{name}", None)
        importlib.invalidate_caches()
        jit.source_digest.cache_clear()
        whole = importlib.import_module("hetgen.trial_caller").whole
        return whole(sys.modules["hetgen.trial_plain"].Pair(1, 10)), bool(whole.stats.cache_hits)

    yield call
    for name in SOURCES:
        del sys.modules[f"hetgen.trial_{name}"]
        delattr(hetgen, f"trial_{name}")


def test_the_cache_follows_functions_numbers_and_types_in_other_files(call, monkeypatch):
    assert [call(), call()] == [(8, False), (8, True)]
    assert call("SIZE / 2", "SIZE / 4") == (4, False)
    assert call("SIZE = 8", "SIZE = 6") == (6, False)
    assert call('"a b"', '"b a"') == (80, False)
    assert call('Pair = namedtuple("Pair"', 'Pair = New = namedtuple("New"') == (8, False)
    assert call() == (8, True)
    monkeypatch.setattr(hetgen, "__version__", "99")
    assert call() == (8, False)


def test_a_damaged_entry_in_the_named_folder_is_compiled_again(call, tmp_path):
    call()
    for entry in (tmp_path / "named" / f"hetgen-{hetgen.__version__}").iterdir():
        entry.write_bytes(entry.read_bytes()[:500])
    assert [call(), call()] == [(8, False), (8, True)]


def test_the_cache_is_the_users_or_else_the_installs_or_else_none(call, tmp_path, monkeypatch):
    """No folder can be made below a file, even by root."""
    (tmp_path / "file").touch()
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)

    def used(home, install):
        monkeypatch.setattr(jit, "user_cache_dir", lambda *_: str(home))
        monkeypatch.setattr(jit, "__file__", str(tmp_path / install / "jit.py"))
        results, entries = [call(), call()], list(tmp_path.rglob("*.nbc"))
        assert results == [(8, False), (8, bool(entries))]
        return list({x.unlink() or x.relative_to(tmp_path).parts[0] for x in entries})

    assert used(tmp_path / "home", "install") == ["home"]
    assert used(tmp_path / "file", "install") == ["install"]
    assert used(tmp_path / "file", "file") == []
    assert used("~/.cache", "file") == []


OTHER_NUMBA = """
import sys
import numba
from numba import types

numba.version_info = numba.version_info._replace(short=(0, 99))
from hetgen.jit import address_of, compiled

@compiled
def lost(x):
    return (x + 1e17) - 1e17 + 1 / x

assert type(lost) is type(numba.njit(lost.py_func)) and lost.targetoptions["nogil"]
assert numba.njit(fastmath=True)(lambda x: lost(x))(1.0) == 1
assert lost(0.0) == float("inf")
assert address_of(lost, (types.float64,))
print("hetgen.jit.linking" in sys.modules, bool(lost.stats.cache_hits))
"""


def test_an_untested_numba_compiles_in_its_own_way_and_is_cached(tmp_path):
    (tmp_path / "trial.py").write_text(OTHER_NUMBA)
    command = [sys.executable, str(tmp_path / "trial.py")]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert printed == ["False False\n", "False True\n"]


def test_a_pinned_numba_compiles_in_two_stages():
    """Otherwise a new pin would silently make every first run slower."""
    pins = "".join(x.read_text() for x in Path(__file__).parents[1].glob("constraints/*.txt"))
    if numba.__version__ not in re.findall(r"^numba==(\S+)", pins, re.MULTILINE):
        pytest.skip("This Numba is not a pinned one.")
    assert jit.TWO_STAGES
