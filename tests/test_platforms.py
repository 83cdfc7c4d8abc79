"""What differs on Windows and on ARM, imitated here."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info

import hetgen as hg
from hetgen.mme import pattern
from hetgen.tables import output
from tests import cases

ROOT = Path(__file__).parents[1]
LIKE_WINDOWS = """
import os, sys, warnings
import hetgen as hg, hetgen.models.blasco, joblib, numba, psutil
from hetgen.cli.app import main

assert hg.models.__file__ == os.path.abspath("models/__init__.py")
sys.modules["pymetis"] = sys.modules["fcntl"] = None
for name in ("fork", "chown", "sched_getaffinity"):
    vars(os).pop(name, None)
warnings.filterwarnings("error", category=EncodingWarning, module="hetgen")
rows = "".join(f"\\u0141{i % 4},{i * i % 7}\\n" for i in range(20))
with open("records.csv", "w", encoding="utf-8") as file:
    file.write("herd,y\\n" + rows)
sys.exit(main(["reml", "records.csv", "--formula", "y ~ herd", "--out", "out"]))
"""


def test_a_clone_without_links_works_in_a_legacy_encoding(tmp_path):
    for folder in ("hetgen", "models"):
        ignored = shutil.ignore_patterns("models", "*.nb?")
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=ignored)
    (tmp_path / "hetgen" / "models").write_text("../models")
    legacy = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-X", "warn_default_encoding", "-c", LIKE_WINDOWS]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | legacy, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    assert any("Ł1".encode() in file.read_bytes() for file in (tmp_path / "out").glob("*.csv"))


def test_a_large_system_is_ordered_without_metis(monkeypatch):
    inverse = cases.population(size=200)[1].inverse()
    matrix = sparse.csr_array(inverse + sparse.eye_array(inverse.shape[0]))
    small = pattern.analyse(matrix)
    monkeypatch.setattr(pattern, "_LARGE", 10)
    monkeypatch.setattr(pattern, "_MINOR_SIZES", (50,))
    monkeypatch.setitem(sys.modules, "pymetis", None)
    np.testing.assert_array_equal(pattern.analyse(matrix).order, small.order)


def test_a_file_that_is_open_elsewhere_is_waited_for_and_then_reported(tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "table.csv", Path.replace, [2]

    def while_open(new, old):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        replace(new, old)

    monkeypatch.setattr(Path, "replace", while_open)
    monkeypatch.setattr(output, "_PAUSES", (0, 0, 0))
    output.write_table(pd.DataFrame({"x": [1]}), path)
    refusals[0] = 3
    with pytest.raises(hg.InputError, match="open in another program"):
        output.write_table(pd.DataFrame({"x": [2]}), path, overwrite=True)
    assert [file.read_text().split() for file in tmp_path.iterdir()] == [["x", "1"]]


@pytest.mark.skipif(sys.platform == "darwin", reason="Accelerate cannot be limited")
def test_the_threads_of_blas_can_be_limited():
    assert "blas" in {library["user_api"] for library in threadpool_info()}
