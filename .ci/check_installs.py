"""Install the last commit from a wheel and from a git URL, and run each outside the checkout.

The dependencies come from the interpreter that runs this, so only hetgen itself is installed.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IMPORT_ALL = """
import importlib, pkgutil, sys, hetgen
for module in pkgutil.walk_packages(hetgen.__path__, "hetgen."):
    file = importlib.import_module(module.name).__file__
    assert file.startswith(sys.argv[1]), f"{file} is not the installed copy"
"""


def run(*command: str | Path, cwd: Path, env: dict[str, str] | None = None) -> str:
    """A command's output. If it fails, so does this script."""
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check(kind: str, requirement: str | Path, folder: Path) -> None:
    """Install into a folder of its own, and see that every file is there and the command runs."""
    target = folder / kind
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile"]
    run(*pip, "--target", str(target), requirement, cwd=folder)
    tracked = run("git", "ls-tree", "-r", "--name-only", "HEAD", "hetgen", "models", cwd=ROOT)
    names = [name.removeprefix("hetgen/") for name in tracked.splitlines()]
    shipped = [name for name in names if not name.endswith(".md")]
    if absent := [name for name in shipped if not (target / "hetgen" / name).exists()]:
        sys.exit(f"The install from a {kind} lacks {', '.join(absent)}")
    env = os.environ | {"PYTHONPATH": str(target), "PYTHONDONTWRITEBYTECODE": "1"}
    run(sys.executable, "-c", IMPORT_ALL, target, cwd=folder, env=env)
    # No folder can be made below a file, so compiled code has nowhere to be cached.
    (target / "hetgen" / "__pycache__").touch()
    nowhere = str(target / "hetgen" / "__pycache__")
    env |= {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    (folder / "pedigree.csv").write_text("id,sire,dam\nC,A,B\nD,A,C\n")
    report = run(target / "bin" / "hetgen", "pedigree", "pedigree.csv", cwd=folder, env=env)
    if "largest 0.25" not in report:
        sys.exit(f"The install from a {kind} gives the wrong inbreeding:\n{report}")
    print(f"The install from a {kind} is complete, and runs.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        # Without symbolic links, as on Windows.
        run("git", "clone", "--quiet", "--config=core.symlinks=false", ROOT, "source", cwd=folder)
        # This builds the sdist, and the wheel from that, so both are checked.
        run(sys.executable, "-m", "build", "--outdir", "dist", "source", cwd=folder)
        check("wheel", next(folder.glob("dist/*.whl")), folder)
        check("git-url", f"git+{ROOT.as_uri()}", folder)


if __name__ == "__main__":
    main()
