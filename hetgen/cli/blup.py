"""``hetgen blup``: predict breeding values at known variances."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hetgen.cli.entries import numbers
from hetgen.cli.expressions import known_name
from hetgen.cli.folder import prepare_folder, print_written, show_tables, write_results
from hetgen.cli.options import Overwrite, built_from, flag, model_options
from hetgen.cli.questions import Asked, parameter_names, question_options, trial_fit
from hetgen.errors import InputError

# Each pair gives one number in two ways, and the first would win over a second that the user gave.
_ALTERNATIVES = {"corr_": "cov_", "scale2_": "var_"}


@built_from(model=model_options, asked=question_options)
def blup(
    *,
    model: Any,
    out: Annotated[Path, flag("DIR", "The folder for the results.")],
    variance: Annotated[
        list[str] | None, flag("NAME=X", "Such as var_additive=20. Repeat for more.")
    ] = None,
    variances: Annotated[
        Path | None, flag("PATH", "A folder of hetgen reml or fit, or its summary.csv.")
    ] = None,
    method: Annotated[
        Literal["auto", "direct", "pcg"],
        typer.Option(help="pcg takes little memory, and its reliabilities are approximate."),
    ] = "auto",
    max_iterations: Annotated[int | None, flag("N", "Give up after so many iterations.")] = None,
    asked: Asked,
    overwrite: Overwrite = False,
) -> None:
    """Predict breeding values at known variances."""
    if asked.top is not None and method == "pcg":
        raise InputError("--top needs joint errors, which --method pcg does not give.")
    prepare_folder(out, overwrite, "blup")
    tables, known = asked.tables(model), {} if variances is None else _read(variances)
    names = parameter_names(trial_fit(model))
    given = {known_name(k, names): x for k, x in numbers("--variance", variance).items()}
    for name in given:
        for start, other in _ALTERNATIVES.items():
            if name.startswith(start):
                known.pop(name.replace(start, other, 1), None)
    result = model.blup(known | given, method=method, max_iterations=max_iterations)
    print(result)
    if not result.converged:
        raise InputError("BLUP did not converge, so nothing was written.")
    write_results(result, out, overwrite)
    show_tables(result, tables, out)
    print_written(out)


def _read(path: Path) -> dict[str, float]:
    """The estimates in a summary, less the fixed effects, which other records may not share."""
    from hetgen.tables import read_records

    path = path.expanduser()
    table = read_records(path / "summary.csv" if path.is_dir() else path)
    if not {"parameter", "estimate"} <= set(table.columns):
        raise InputError(f"{path} is no summary: it needs the columns parameter and estimate.")
    rows = table[["parameter", "estimate"]].dropna().itertuples(index=False)
    return {
        name: value for name, value in rows if not str(name).startswith(("b[", "group_effect["))
    }
