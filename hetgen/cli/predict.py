"""``hetgen predict``: predict new records from a saved result."""

import functools
import inspect
import warnings
from pathlib import Path
from typing import Annotated, Any

from hetgen.cli.folder import saved_in
from hetgen.cli.options import Overwrite, built_from, flag, model_options, record_options
from hetgen.errors import HetgenWarning


@functools.wraps(model_options)
def _model_and_reading(**values: Any) -> tuple[Any, dict[str, Any]]:
    own = {name: values[name] for name in inspect.signature(record_options).parameters}
    return model_options(**values), record_options(**own)


@built_from(fitted=_model_and_reading)
def predict(
    *,
    fitted: tuple[Any, dict[str, Any]],
    fit: Annotated[Path, flag("DIR", "A folder of hetgen fit, reml or blup, or its fit.nc.")],
    new: Annotated[Path, flag("FILE", "The records to predict, laid out like RECORDS.")],
    out: Annotated[Path | None, flag("FILE", "Write them with their predictions as CSV.")] = None,
    prob: Annotated[float, flag("P", "The probability in each interval (0.95).")] = 0.95,
    overwrite: Overwrite = False,
) -> None:
    """Predict new records. A saved result holds no formulas, so repeat the model's flags."""
    import pandas as pd

    from hetgen.fits.loading import load
    from hetgen.results.summaries.summary import as_text
    from hetgen.tables.output import refuse_existing, write_table

    if out is not None:
        refuse_existing(out.expanduser(), overwrite=overwrite)
    model, reading = fitted
    records = _read(new, reading)
    table = load(saved_in(fit), model=model).predict(records, prob=prob)
    given = records.rename(columns={x: f"{x}_given" for x in records if x in table})
    both = pd.concat([given, table], axis=1)
    both.attrs = table.attrs
    print(as_text(both, max_rows=60))
    if out is not None:
        write_table(both, out, overwrite=overwrite)


def _read(path: Path, reading: dict[str, Any]) -> Any:
    """New records may lack a column, such as the trait, for which there is a code or --text."""
    from hetgen.tables import read_records

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HetgenWarning)
        columns = read_records(path, **{**reading, "missing": (), "text": ()}).columns

    def applies(column: str) -> bool:
        return column == "*" or column.isdigit() or column in columns

    missing = {column: codes for column, codes in reading["missing"].items() if applies(column)}
    text = list(filter(applies, reading["text"]))
    return read_records(path, **{**reading, "missing": missing, "text": text})
