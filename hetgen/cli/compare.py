"""``hetgen compare``: rank saved fits."""

from pathlib import Path
from typing import Annotated

import typer

from hetgen.cli.folder import saved_in
from hetgen.cli.options import Overwrite, flag
from hetgen.errors import InputError


def compare(
    fits: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Folders of hetgen fit, or saved fits.")
    ],
    out: Annotated[Path | None, flag("FILE", "Write the table as CSV too.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Rank fits of the same records by LOO, beside WAIC and DIC."""
    import hetgen as hg
    from hetgen.results.summaries.summary import as_text
    from hetgen.tables.output import refuse_existing, write_table

    paths = [path.expanduser() for path in fits]
    if len({path.resolve() for path in paths}) < max(len(paths), 2):
        raise InputError("Give two or more different fits: hetgen compare usual robust.")
    if out is not None:
        refuse_existing(out.expanduser(), overwrite=overwrite)
    names = [path.resolve().name if path.is_dir() else path.stem for path in paths]
    if len(set(names)) < len(names):
        names = list(map(str, fits))
    table = hg.compare({name: hg.load(saved_in(x)) for name, x in zip(names, paths, strict=True)})
    print(as_text(table))
    if out is not None:
        write_table(table, out, overwrite=overwrite)
