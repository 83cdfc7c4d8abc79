"""Running one measurement with the hetgen of another checkout, such as an earlier release."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parents[1]
# The module is loaded by its path, so that all it imports comes from the other checkout.
_CALL = """
import json, runpy, sys, warnings
warnings.simplefilter("ignore")
print(json.dumps(runpy.run_path(sys.argv[1])[sys.argv[2]](*json.loads(sys.argv[3]))))
"""


def in_checkout(folder: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a benchmark's function in a new interpreter. Arguments and result must suit JSON."""
    path = function.__code__.co_filename
    command = [sys.executable, "-c", _CALL, path, function.__name__, json.dumps(arguments)]
    environment = {**os.environ, "PYTHONPATH": str(folder.resolve())}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))
