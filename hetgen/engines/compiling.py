"""Tell the user why the first run of a model waits."""

from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event
from rich.console import Console

NOTICE = "Compiling, once. Later runs of this kind of model start at once."


class _Notice(event.Listener):
    """Numba sends this event only where its cache has nothing."""

    def __init__(self, console: Console) -> None:
        self._console, self._shown = console, False

    def on_start(self, found: event.Event) -> None:
        module = getattr(found.data["dispatcher"].py_func, "__module__", None) or ""
        if not self._shown and module.startswith("hetgen."):
            self._shown = True
            self._console.print(NOTICE, highlight=False)

    def on_end(self, found: event.Event) -> None:
        """There is nothing to take back."""


@contextmanager
def announcing_compilation(shown: bool = True) -> Iterator[None]:
    """Print one line if anything has to be compiled, wherever a progress bar would be shown."""
    console = Console(stderr=True)
    console.quiet = not (shown and (console.is_terminal or console.is_jupyter))
    with event.install_listener("numba:compile", _Notice(console)):
        yield
