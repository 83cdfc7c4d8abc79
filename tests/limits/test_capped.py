"""Past a limit, hetgen refuses before it runs out of time or memory."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.limits.capped import TRIALS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")


@pytest.fixture(scope="module")
def answers():
    command, root = [sys.executable, "-m", "tests.limits.capped"], Path(__file__).parents[2]
    # Each thread of BLAS reserves address space, which would tie the cap to the number of cores.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    found, left = {}, list(TRIALS)
    while left:
        done = subprocess.run(command + left, cwd=root, env=env, capture_output=True, text=True)
        found |= {name: said for name, said, _ in map(json.loads, done.stdout.splitlines())}
        if left := [name for name in left if name not in found]:
            found[left.pop(0)] = f"ended with status {done.returncode}: {done.stderr}"
    return found


@pytest.mark.parametrize("name", TRIALS)
def test_a_limit_is_refused_under_the_caps(answers, name):
    assert answers[name].startswith("InputError: ")
    assert TRIALS[name][1] in answers[name]
