"""``hetgen reml``: estimate the variances by restricted maximum likelihood."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hetgen.cli.folder import prepare_folder, print_written, show_tables, write_results
from hetgen.cli.options import Overwrite, built_from, flag, model_options
from hetgen.cli.questions import Asked, question_options
from hetgen.errors import InputError


@built_from(model=model_options, asked=question_options)
def reml(
    *,
    model: Any,
    out: Annotated[Path | None, flag("DIR", "Write the results to this folder.")] = None,
    method: Annotated[
        Literal["ai", "em"], typer.Option(help="Average information, or the slower EM.")
    ] = "ai",
    max_iterations: Annotated[int | None, flag("N", "Give up after so many iterations.")] = None,
    asked: Asked,
    overwrite: Overwrite = False,
) -> None:
    """Estimate the variances by REML, and predict breeding values with them."""
    if out is not None:
        prepare_folder(out, overwrite, "reml")
    tables = asked.tables(model)
    result = model.reml(method=method, max_iterations=max_iterations)
    print(result)
    if not result.converged:
        raise InputError("REML did not converge, so nothing was written.")
    if out is not None:
        write_results(result, out, overwrite)
    show_tables(result, tables, out)
    if out is not None:
        print_written(out)
