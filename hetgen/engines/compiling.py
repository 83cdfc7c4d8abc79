"""The first run of a model: say why it waits, and let a second process share the compiling."""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import config, event
from rich.console import Console

from hetgen.jit import cache_folders
from hetgen.parallel import own_cores
from hetgen.resources import free_memory

NOTICE = "Compiling, once. Later runs of this kind of model start at once."
# The second process must never be why a job runs out of memory.
_SPARE_MEMORY = 2e9
# The path is set after Python has started, so that a user's file hides no more than it does here.
_ASSISTANT = """import os, sys
sys.path[:] = sys.argv[1].split(os.pathsep)
from hetgen.assistant import main
main(int(sys.argv[2]), sys.argv[3:])"""

_assistant_runs = threading.Lock()


class _FirstCompilation(event.Listener):
    """Numba sends this event only where its cache has nothing."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._action, self._done = action, False

    def on_start(self, found: event.Event) -> None:
        module = getattr(found.data["dispatcher"].py_func, "__module__", None) or ""
        if not self._done and module.startswith("hetgen."):
            self._done = True
            self._action()

    def on_end(self, found: event.Event) -> None:
        """There is nothing to take back."""


@contextmanager
def announcing_compilation(shown: bool = True) -> Iterator[None]:
    """Print one line if anything has to be compiled, wherever a progress bar would be shown."""
    console = Console(stderr=True)
    console.quiet = not (shown and (console.is_terminal or console.is_jupyter))
    notice = _FirstCompilation(lambda: console.print(NOTICE, highlight=False))
    with event.install_listener("numba:compile", notice):
        yield


@contextmanager
def assisted_compilation(updates: Callable[[], Iterable[Any]] = tuple) -> Iterator[None]:
    """If anything has to be compiled, start `hetgen.assistant` on the functions from ``updates``.

    The two processes share only the cache, and this one never waits for the other. So whatever
    becomes of the assistant, the result is the same.
    """
    with event.install_listener("numba:compile", _FirstCompilation(lambda: _start(updates()))):
        yield


def _start(functions: Iterable[Any]) -> None:
    """Start the assistant, unless one is running. It ends with this process at the latest."""
    if not (_can_assist() and _assistant_runs.acquire(blocking=False)):
        return
    names = [f"{x.py_func.__module__}:{x.__name__}" for x in functions]
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _ASSISTANT, path, str(os.getpid()), *names],
            env={**os.environ, "NUMBA_CACHE_DIR": config.CACHE_DIR},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        _assistant_runs.release()
        return

    def wait() -> None:
        process.wait()
        _assistant_runs.release()

    def end(owner: int) -> None:
        if os.getpid() == owner:  # and not a fork of it
            process.kill()
            process.wait()

    atexit.register(end, os.getpid())
    threading.Thread(target=wait, daemon=True).start()


def _can_assist() -> bool:
    return (
        min(own_cores(), config.NUMBA_NUM_THREADS) > 1
        # A program that embeds Python may give its own name here.
        and Path(sys.executable or "").name.lower().startswith("python")
        and free_memory() > _SPARE_MEMORY
        and any(map(_is_writable, cache_folders()))
    )


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)
