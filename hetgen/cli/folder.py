"""The folder of results that ``hetgen fit``, ``hetgen reml`` and ``hetgen blup`` write."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hetgen.errors import InputError, warn

SAVED_FIT, _REPORT = "fit.nc", "report.html"
_TABLES = (
    *("summary", "breeding_values", "heritability", "genetic_parameters", "wald_tests"),
    *("derived", "marginal_means", "contrasts", "selection_index"),
    *("genetic_parameters_at", "breeding_values_at", "snp_effects"),
)
# A command does not replace the results of one before it here, which took longer to make.
_COMMANDS = ("fit", "reml", "blup")

Tables = Mapping[str, Callable[[Any], Any]]


def saved_in(path: Path) -> Path:
    """The saved result in a folder, or the file itself."""
    path = path.expanduser()
    return path / SAVED_FIT if path.is_dir() else path


def prepare_folder(folder: Path, overwrite: bool, command: str = "fit") -> None:
    """Make sure, before any long work, that the results can be written."""
    from hetgen.results.saving.files import kind_of
    from hetgen.tables.output import refuse_existing

    folder = folder.expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the name of a folder for the results.")
    earlier = kind_of(folder / SAVED_FIT) if (folder / SAVED_FIT).exists() else None
    if earlier in _COMMANDS[: _COMMANDS.index(command)]:
        raise InputError(f"{folder} holds the results of hetgen {earlier}. Choose another folder.")
    for name in (SAVED_FIT, _REPORT, *(f"{x}.csv" for x in _TABLES)):
        refuse_existing(folder / name, overwrite=overwrite)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error


def write_results(result: Any, folder: Path, overwrite: bool) -> None:
    """Write a result's files, the saved result first."""
    from hetgen.tables import write_table

    folder = folder.expanduser()
    result.save(folder / SAVED_FIT, overwrite=overwrite)
    for name in _TABLES if overwrite else ():
        # An earlier model's table would pass for this one's.
        (folder / f"{name}.csv").unlink(missing_ok=True)
    for name in _usual_tables(result):
        try:
            table = getattr(result, name)()
        except InputError as error:
            warn(f"There is no {name}.csv. {error}")
        else:
            write_table(table, folder / f"{name}.csv")
    result.report(folder / _REPORT, overwrite=overwrite)


def show_tables(result: Any, asked: Tables, folder: Path | None) -> None:
    """Print the tables that were asked for with their notes, and write them to any folder."""
    from hetgen.results.summaries.summary import as_text
    from hetgen.tables import write_table

    for name, make in asked.items():
        table = make(result)
        if folder is not None:
            write_table(table, folder.expanduser() / f"{name}.csv")
        if table.index.name == "id":
            name, table = f"{name}, the highest", table.nlargest(10, table.columns[0])
        print(f"\n{name}\n{as_text(table, max_rows=60)}")


def print_written(folder: Path) -> None:
    """Name the files that the folder now holds."""
    names = (SAVED_FIT, *(f"{x}.csv" for x in _TABLES), _REPORT)
    written = [name for name in names if (folder.expanduser() / name).exists()]
    print(f"\nWrote {', '.join(written)} to {folder}.")


def _has_markers(result: Any) -> bool:
    """Whether the result's relationships were made from genotypes."""
    return getattr(getattr(result._encoder, "relatives", None), "genomic", None) is not None


def _usual_tables(result: Any) -> list[str]:
    design = result.design
    wanted = {
        "summary": True,
        "breeding_values": design.genetic,
        "heritability": design.genetic and any(x.target == "mean" for x in design.genetic.effects),
        "snp_effects": design.genetic and _has_markers(result),
        "genetic_parameters": design.terms or len(design.traits) > 1,
        "wald_tests": hasattr(result, "wald_tests") and design.fixed_offsets[-1] > 0,
    }
    return [name for name, applies in wanted.items() if applies]
