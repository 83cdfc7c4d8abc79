"""``hetgen fit``: fit a model, and write its results to a folder."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hetgen.cli.folder import prepare_folder, print_written, show_tables, write_results
from hetgen.cli.options import Overwrite, built_from, flag, model_options, switch
from hetgen.cli.questions import Asked, question_options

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


@built_from(model=model_options, sampling=sampling_options, asked=question_options)
def fit(
    *,
    model: Any,
    out: Annotated[Path, flag("DIR", "The folder for the results.")],
    sampling: dict[str, Any],
    asked: Asked,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model. Write its summary, breeding values, saved fit and report."""
    from hetgen.results.summaries.summary import as_text

    prepare_folder(out, overwrite)
    tables = asked.tables(model)
    print(f"{model!r}\n", flush=True)
    result = model.fit(**sampling)
    write_results(result, out, overwrite)
    table = result.summary()
    print(as_text(table[~table.index.str.startswith("factor_")], max_rows=60))
    show_tables(result, tables, out)
    print_written(out)
