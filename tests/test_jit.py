"""Compiled code is never loaded from the cache once anything that it depends on has changed."""

import shutil
import subprocess
import sys
from pathlib import Path

import hetgen

CALLER = """
from hetgen.callee import half
from hetgen.jit import compiled

@compiled
def whole():
    return 2 * half()
"""
CALLEE = """
from hetgen.jit import compiled
from hetgen.numbers import SIZE

@compiled
def half():
    return SIZE / {}
"""


def test_the_cache_follows_a_function_and_a_number_in_other_files(tmp_path):
    package = tmp_path / "hetgen"
    package.mkdir()
    shutil.copy(Path(hetgen.__file__).with_name("jit.py"), package)
    (package / "__init__.py").write_text("__version__ = '1'")
    (package / "caller.py").write_text(CALLER)

    def result(size, divisor):
        (package / "numbers.py").write_text(f"SIZE = {size}")
        (package / "callee.py").write_text(CALLEE.format(divisor))
        script = "from hetgen.caller import whole; print(whole(), len(whole.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert result(8, 2) == ["8.0", "0"]
    assert result(8, 2) == ["8.0", "1"]
    assert result(8, 4) == ["4.0", "0"]
    assert result(6, 4) == ["3.0", "0"]
