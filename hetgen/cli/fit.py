"""``hetgen fit``: fit a model, and write its results to a folder."""

import tempfile
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hetgen.cli.options import Overwrite, built_from, flag, model_options, switch
from hetgen.errors import InputError

SAVED_FIT = "fit.nc"
_REPORT = "report.html"
_TABLES = ("summary.csv", "breeding_values.csv", "heritability.csv")

Quiet = Annotated[bool, switch("--quiet", "Show no progress bar.")]
Cores = Annotated[int | None, flag("N", "Cores to use. They do not change the draws.")]
Engine = Annotated[
    Literal["auto", "gibbs", "nuts", "steps"], typer.Option(help="auto takes the fastest.")
]


def sampling_options(
    *,
    engine: Engine = "auto",
    draws: Annotated[int | None, flag("N", "Draws kept in each chain.")] = None,
    tune: Annotated[int | None, flag("N", "Warm-up iterations in each chain.")] = None,
    chains: Annotated[int | None, flag("N", "The number of chains.")] = None,
    cores: Cores = None,
    seed: Annotated[int | None, flag("N", "The same seed gives the same draws.")] = None,
    sampler: Annotated[str | None, flag("NAME", "gibbs: a sampler by name.")] = None,
    thin: Annotated[int | None, flag("N", "gibbs: keep one draw in so many.")] = None,
    target_ess: Annotated[int | None, flag("N", "gibbs: sample until this ESS.")] = None,
    max_iterations: Annotated[int | None, flag("N", "gibbs: the cap on iterations.")] = None,
    checkpoint: Annotated[Path | None, flag("FILE", "gibbs: save progress, and resume.")] = None,
    target_accept: Annotated[float | None, flag("X", "nuts: raise against divergences.")] = None,
    centred: Annotated[bool, switch("--centred", "nuts: centre the random effects.")] = False,
    collapsed: Annotated[bool, switch("--collapsed", "nuts: integrate the effects out.")] = False,
    quiet: Quiet = False,
) -> dict[str, Any]:
    """The options of ``Model.fit``."""
    options = {
        "engine": engine,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "seed": seed,
        "sampler": sampler,
        "thin": thin,
        "target_ess": target_ess,
        "max_iterations": max_iterations,
        "checkpoint": checkpoint,
        "target_accept": target_accept,
        "centred": centred or None,
        "collapsed": collapsed or None,
        "progress": not quiet,
    }
    return {name: value for name, value in options.items() if value is not None}


@built_from(model=model_options, sampling=sampling_options)
def fit(
    *,
    model: Any,
    out: Annotated[Path, flag("DIR", "The folder for the results.")],
    sampling: dict[str, Any],
    overwrite: Overwrite = False,
) -> None:
    """Fit a model. Write its summary, breeding values, saved fit and report."""
    from hetgen.results.summaries.summary import as_text

    prepare_folder(out, overwrite)
    print(f"{model!r}\n", flush=True)
    result = model.fit(**sampling)
    written = write_results(result, out, overwrite)
    table = result.summary()
    shown = table[~table.index.str.startswith("factor_")]
    print(f"{as_text(shown, max_rows=60)}\n\nWrote {', '.join(written)} to {out}.")


def prepare_folder(folder: Path, overwrite: bool) -> None:
    """Make sure, before any sampling, that the results can be written."""
    from hetgen.tables.output import refuse_existing

    folder = folder.expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the name of a folder for the results.")
    for name in (SAVED_FIT, _REPORT, *_TABLES):
        refuse_existing(folder / name, overwrite=overwrite)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error


def write_results(result: Any, folder: Path, overwrite: bool) -> list[str]:
    """Write a fit's files, the draws first, and return their names."""
    from hetgen.tables import write_table

    folder = folder.expanduser()
    result.save(folder / SAVED_FIT, overwrite=overwrite)
    summary = result.summary()
    tables = (
        summary,
        result.breeding_values() if result.design.genetic else None,
        result.heritability() if summary.index.str.startswith("h2").any() else None,
    )
    written = [SAVED_FIT]
    for name, table in zip(_TABLES, tables, strict=True):
        if table is not None:
            write_table(table, folder / name, overwrite=overwrite)
            written.append(name)
        elif overwrite:
            # An earlier model's table would pass for this one's.
            (folder / name).unlink(missing_ok=True)
    result.report(folder / _REPORT, overwrite=overwrite)
    return [*written, _REPORT]
