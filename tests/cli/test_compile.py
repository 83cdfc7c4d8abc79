import os
import subprocess
import sys

import pytest
from numba.core import event

from hetgen.cli.app import main
from hetgen.cli.compile import KINDS
from hetgen.engines.compiling import NOTICE, announcing_compilation
from hetgen.kernels.matrices import cholesky

FITS = """
import warnings
from tests import cases
warnings.simplefilter("ignore")
cases.model("animal").reml()
for name in ("animal", "student"):
    cases.model(name).fit(draws=10, tune=20, chains=1).breeding_values()
"""


def test_an_unknown_kind_is_refused_before_any_work(capsys):
    assert main(["compile", "reml", "gausian"]) == 1
    out, err = capsys.readouterr()
    assert not out
    assert "gaussian" in err


@pytest.mark.parametrize(("shown", "lines"), [(True, 1), (False, 0)])
def test_compiling_is_announced_once(shown, lines, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    with announcing_compilation(shown):
        assert not capsys.readouterr().err
        for _ in range(2):
            event.start_event("numba:compile", data={"dispatcher": cholesky})
            event.end_event("numba:compile", data={"dispatcher": cholesky})
    assert capsys.readouterr().err.count(NOTICE) == lines


@pytest.mark.slow
def test_after_compile_first_fits_compile_nothing(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "FORCE_COLOR": "1"}
    options = {"env": environment, "capture_output": True, "text": True, "check": True}
    done = subprocess.run([sys.executable, "-m", "hetgen", "compile"], **options)
    assert done.stdout.count("ready") == len(KINDS)
    assert NOTICE in done.stderr
    assert NOTICE not in subprocess.run([sys.executable, "-c", FITS], **options).stderr
