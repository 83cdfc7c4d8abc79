"""The commands, and how their errors and warnings reach the user."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from hetgen import __version__
from hetgen.cli.blup import blup
from hetgen.cli.compare import compare
from hetgen.cli.compile import compile_ahead
from hetgen.cli.demo import demo
from hetgen.cli.fit import fit
from hetgen.cli.pedigree import pedigree
from hetgen.cli.predict import predict
from hetgen.cli.reml import reml
from hetgen.cli.reproduce import reproduce
from hetgen.errors import HetgenWarning, InputError

# Help is plain text: formulas and parameter names are full of brackets that look like markup.
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(fit)
app.command()(reml)
app.command()(blup)
app.command()(predict)
app.command()(compare)
app.command()(demo)
app.command()(reproduce)
app.command()(pedigree)
app.command("compile")(compile_ahead)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hetgen {__version__}")
        raise typer.Exit


@app.callback()
def _hetgen(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian animal breeding with unequal variances and heavy-tailed errors."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 for bad input and 2 for bad usage."""
    for stream in (sys.stdout, sys.stderr):
        # A terminal that cannot show σ² must not cost the user a finished fit.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings():
            app(args=arguments, prog_name="hetgen")
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("There is not enough memory for this job.")
    return 0


def _fail(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 1


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of hetgen's warnings once, with no file name and no line of code."""
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, HetgenWarning):
            usual(message, category, *where, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", HetgenWarning)
        warnings.showwarning = show
        yield
