"""Check that every required dependency, direct or not, has a wheel for each platform.

pip is asked, with its own configuration, for this interpreter's version of Python. It evaluates
markers for the machine that it runs on, so the dependencies are followed here instead.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
MANYLINUX = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 29))]
# platform.system(), platform.machine(), and the tags of the wheels that run there.
PLATFORMS = {
    "Linux on x86": ("Linux", "x86_64", [f"{x}_x86_64" for x in MANYLINUX]),
    "Linux on ARM": ("Linux", "aarch64", [f"{x}_aarch64" for x in MANYLINUX]),
    "macOS on x86": ("Darwin", "x86_64", ["macosx_15_0_x86_64"]),
    "macOS on ARM": ("Darwin", "arm64", ["macosx_15_0_arm64"]),
    "Windows on x86": ("Windows", "AMD64", ["win_amd64"]),
    "Windows on ARM": ("Windows", "ARM64", ["win_arm64"]),
}
# Gaps that hetgen cannot close, and that docs/installing.md tells users of.
KNOWN_GAPS = {
    "macOS on x86": {"llvmlite"},
    "Windows on ARM": {
        "google-crc32c",
        "numcodecs",
        "nutpie",
        "pyarrow",
        *(("llvmlite", "numba", "pyyaml") if sys.version_info < (3, 12) else ()),
    },
}


def compiled_requirements(system: str, machine: str) -> dict[str, SpecifierSet]:
    """All that hetgen needs on a platform, except what is installed here from a universal wheel."""
    markers = {
        "platform_system": system,
        "platform_machine": machine,
        "sys_platform": "win32" if system == "Windows" else system.lower(),
        "os_name": "nt" if system == "Windows" else "posix",
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    waiting = [(text, "") for text in project["dependencies"]]
    needed: dict[str, SpecifierSet] = {}
    seen = set()
    while waiting:
        text, extra = entry = waiting.pop()
        required = Requirement(text)
        marker, name = required.marker, canonicalize_name(required.name)
        if entry in seen or (marker and not marker.evaluate(markers | {"extra": extra})):
            continue
        seen.add(entry)
        installed = next(iter(metadata.distributions(name=name)), None)
        if installed is None or "-none-any" not in (installed.read_text("WHEEL") or ""):
            needed[name] = needed.get(name, SpecifierSet()) & required.specifier
        if installed is not None:
            waiting += [(x, e) for x in installed.requires or () for e in ("", *required.extras)]
    return needed


def without_wheel(platform: str) -> set[str] | None:
    """The packages that lack a wheel, beyond the known gaps; None if the index gives no answer."""
    system, machine, tags = PLATFORMS[platform]
    required, lacking = compiled_requirements(system, machine), set()
    needed = {k: x for k, x in required.items() if k not in KNOWN_GAPS.get(platform, ())}
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary", ":all:"]
        pip += ["--dest", folder, "--disable-pip-version-check", "--retries", "2"]
        pip += [f"--platform={tag}" for tag in tags]
        while needed:
            wanted = [f"{name}{versions}" for name, versions in needed.items()]
            done = subprocess.run(pip + wanted, capture_output=True, text=True)
            if not done.returncode:
                break
            failed = re.search(r"No matching distribution found for ([\w.-]+)", done.stderr)
            # NumPy has a wheel for every platform, so an index that lacks it cannot answer.
            if not failed or failed[1] == "numpy" or "Retrying" in done.stderr:
                return None
            # pip stops at the first that it lacks, so those before it need no second look.
            names = list(needed)
            lacking.add(failed[1])
            needed = {name: needed[name] for name in names[names.index(failed[1]) + 1 :]}
    return lacking


def main() -> int:
    with ThreadPoolExecutor(2) as pool:
        answers = pool.map(without_wheel, PLATFORMS)
    status = 0
    for platform, lacking in zip(PLATFORMS, answers, strict=True):
        if lacking is None:
            print(f"{platform}: NOT CHECKED, since the package index gave no answer.")
        elif lacking:
            print(f"{platform}: there is no wheel of {', '.join(sorted(lacking))}.")
            status = 1
        elif platform in KNOWN_GAPS:
            gaps = ", ".join(sorted(KNOWN_GAPS[platform]))
            print(f"{platform}: all have a wheel, EXCEPT the known gaps: {gaps}.")
        else:
            print(f"{platform}: every required dependency has a wheel.")
    return status


if __name__ == "__main__":
    sys.exit(main())
