"""``hetgen pedigree``: check a pedigree, describe it, and write a clean copy."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hetgen.cli.options import Overwrite, built_from, flag, pedigree_options
from hetgen.errors import InputError


@built_from(reading=pedigree_options)
def pedigree(
    *,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The pedigree.")],
    out: Annotated[
        Path | None, flag("FILE", "Write a clean copy, with parents first and inbreeding.")
    ] = None,
    overwrite: Overwrite = False,
    reading: dict[str, Any],
) -> None:
    """Check a pedigree, and report its problems, size, depth and inbreeding."""
    from hetgen.pedigree import read_pedigree
    from hetgen.pedigree.linking import PedigreeError
    from hetgen.tables.output import refuse_existing, write_table
    from hetgen.tables.source import counted

    if out is not None:
        refuse_existing(out, overwrite=overwrite)
    try:
        animals = read_pedigree(file, **reading)
    except PedigreeError as error:
        problems = [*error.problems, *(f"{file.name}: {text}" for text in error.conflicts)]
        found = f"{counted(len(problems), 'problem')} in {file.name}:"
        raise InputError("\n  ".join([found, *problems])) from None
    print(animals)
    if animals.conflicts:
        found = f"{counted(len(animals.conflicts), 'conflict')} with sexes or dates of birth:"
        print(found, *animals.conflicts, sep="\n  ")
    if out is not None:
        clean = animals.to_frame()
        if not animals.ignores_inbreeding:
            clean["inbreeding"] = animals.inbreeding.to_numpy()
        write_table(clean, out, overwrite=overwrite)
        print(f"Wrote {out}")
