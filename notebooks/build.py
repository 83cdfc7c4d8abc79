"""Run the notebooks: ``python -m notebooks.build [--check] [NAME ...]``.

Each is executed, cleaned and written back in place. With ``--check`` they run at a reduced size,
two at a time, and nothing is written. A name is the start of a path inside this folder, such as
``03`` or ``answers/03``. With no name, all the notebooks and all their answers run.
"""

import argparse
import base64
import io
import os
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

from hetgen.engines.compiling import NOTICE
from hetgen.tables import atomic_path

FOLDER = Path(__file__).resolve().parent
# The notebooks read this variable.
SMALL = "HETGEN_SMALL"

_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
_CELL_SECONDS = 1200


def find(names: Sequence[str] = ()) -> list[Path]:
    """The notebooks whose paths begin with one of ``names``; by default all, the answers last."""
    paths = [*sorted(FOLDER.glob("*.ipynb")), *sorted(FOLDER.glob("answers/*.ipynb"))]
    for name in names:
        if not any(_name(path).startswith(name) for path in paths):
            raise LookupError(f"no notebook's name begins with {name!r}")
    return [path for path in paths if _name(path).startswith(tuple(names) or "")]


def build(path: Path, *, check: bool) -> list[str]:
    """Execute one notebook, and return what is wrong with it. Only a sound one is written."""
    notebook, began = nbformat.read(path, as_version=4), time.monotonic()
    environment = {name: value for name, value in os.environ.items() if name != SMALL}
    client = NotebookClient(
        notebook,
        timeout=_CELL_SECONDS,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=["--log-level=ERROR"],
        resources={"metadata": {"path": FOLDER.parent}},
    )
    try:
        client.execute(env=environment | ({SMALL: "1"} if check else {}))
    except CellExecutionError as error:
        return [f"an error: {error}"]
    print(f"{_name(path)}: {time.monotonic() - began:.0f} s", flush=True)
    # Chains of a reduced size rightly warn that they are too short.
    problems = [] if check else blemishes(notebook)
    if not check and not problems:
        clean(notebook)
        with atomic_path(path, overwrite=True) as temporary:
            nbformat.write(notebook, temporary)
    return problems


def blemishes(notebook: nbformat.NotebookNode) -> list[str]:
    """The warnings, progress bars and local paths among the outputs."""
    found, local = [], {str(FOLDER.parent), sys.prefix + os.sep, str(Path.home()) + os.sep} - {"//"}
    for output in _outputs(notebook):
        data = {k: x for k, x in output.get("data", {}).items() if k != "image/png"}
        text = output.get("text", "") + "".join(map(str, data.values()))
        if output.get("name") == "stderr":
            found.append(f"a warning: {text}")
        if any("widget" in kind for kind in data) or "━" in text:
            found.append("a progress bar")
        found += [f"the local path {path}" for path in local if path in text]
    return found


def clean(notebook: nbformat.NotebookNode) -> None:
    """Remove what differs between machines, and make the pictures smaller."""
    notebook.metadata = _METADATA
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type == "code":
            # The notice depends on the state of the cache, and not on the notebook.
            cell.outputs = [x for x in cell.outputs if not _is_notice(x)]
    for output in _outputs(notebook):
        if image := output.get("data", {}).get("image/png"):
            output.data["image/png"] = base64.b64encode(small_png(base64.b64decode(image))).decode()


def small_png(image: bytes) -> bytes:
    """The same picture in 128 colours, which takes a third of the bytes."""
    result = io.BytesIO()
    palette = Image.open(io.BytesIO(image)).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    palette.save(result, "PNG", optimize=True)
    return result.getvalue()


def _name(path: Path) -> str:
    return path.relative_to(FOLDER).as_posix()


def _outputs(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def _is_notice(output: nbformat.NotebookNode) -> bool:
    return bool(output.get("data", {}).get("text/plain", "").strip() == NOTICE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as 03 or answers/03; by default, all")
    parser.add_argument("--check", action="store_true", help="run small, and write nothing")
    arguments = parser.parse_args()
    try:
        paths = find(arguments.names)
    except LookupError as error:
        parser.error(str(error))
    failed = False
    # The outputs hold timings, which a second notebook would disturb.
    with ProcessPoolExecutor(2 if arguments.check else 1) as pool:
        results = pool.map(partial(build, check=arguments.check), paths)
        for path, problems in zip(paths, results, strict=True):
            for problem in problems:
                print(f"{_name(path)} has {problem}", file=sys.stderr)
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
