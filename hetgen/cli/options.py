"""The flags for reading files and for building a model, defined once for every command.

A command asks for a finished object, and gets the flags that build it::

    @built_from(model=model_options)
    def fit(model: Any, out: Path) -> None: ...
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hetgen.errors import InputError

Command = Callable[..., Any]


def built_from(**builders: Command) -> Callable[[Command], Command]:
    """Replace each named parameter of a command by those of the function that builds it."""

    def decorate(command: Command) -> Command:
        parts = {name: inspect.signature(build).parameters for name, build in builders.items()}

        @functools.wraps(command)
        def expanded(**values: Any) -> Any:
            for name, build in builders.items():
                values[name] = build(**{key: values.pop(key) for key in parts[name]})
            return command(**values)

        parameters = [
            part.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for own in inspect.signature(command).parameters.values()
            for part in parts.get(own.name, {own.name: own}).values()
        ]
        expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        expanded.__annotations__ = {part.name: part.annotation for part in parameters}
        return expanded

    return decorate


def flag(metavar: str, text: str) -> Any:
    """An option that takes a value."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


def switch(name: str, text: str) -> Any:
    """An option that is off unless it is given."""
    return typer.Option(name, help=text)


Overwrite = Annotated[bool, switch("--overwrite", "Replace results that already exist.")]


def record_options(
    missing: Annotated[
        list[str] | None, flag("[COLUMN=]CODE", "A code for a missing value. Repeat for more.")
    ] = None,
    text: Annotated[list[str] | None, flag("COLUMN", "Keep this column as text.")] = None,
    names: Annotated[str | None, flag("A,B,...", "Column names, for a file without them.")] = None,
    header: Annotated[
        bool | None, typer.Option(help="Whether the records have a header.", show_default=False)
    ] = None,
    sep: Annotated[str | None, flag("MARK", "The separator: a character, tab or space.")] = None,
    decimal: Annotated[str | None, flag("MARK", "The decimal mark: a point or a comma.")] = None,
    encoding: Annotated[str | None, flag("NAME", "The encoding, such as cp1250.")] = None,
    skip: Annotated[int | None, flag("N", "The number of lines above the table.")] = None,
    sheet: Annotated[str | None, flag("NAME", "The sheet of a workbook.")] = None,
) -> dict[str, Any]:
    """The options of ``read_records``."""
    codes: dict[str, list[str]] = {}
    for entry in missing or ():
        column, _, code = entry.rpartition("=")
        codes.setdefault(column or "*", []).append(code)
    return {
        "missing": codes,
        "text": text or (),
        "names": None if names is None else _listed(names),
        "header": header,
        "sep": sep,
        "decimal": decimal,
        "encoding": encoding,
        "skip": skip,
        "sheet": sheet,
    }


def pedigree_options(
    id_column: Annotated[str | None, flag("COLUMN", "The pedigree's animals.")] = None,
    sire_column: Annotated[str | None, flag("COLUMN", "The pedigree's sires.")] = None,
    dam_column: Annotated[str | None, flag("COLUMN", "The pedigree's dams.")] = None,
    mgs_column: Annotated[str | None, flag("COLUMN", "Maternal grandsires, for dams.")] = None,
    unknown: Annotated[
        list[str] | None, flag("CODE", "Another code for an unknown parent. Repeat for more.")
    ] = None,
    groups: Annotated[
        str | None, flag("A,B,...", "Parents that are unknown-parent groups; for renadd, all.")
    ] = None,
    selfing: Annotated[bool, switch("--selfing", "Allow one parent to be sire and dam.")] = False,
    ignore_inbreeding: Annotated[
        bool, switch("--ignore-inbreeding", "Treat every animal as not inbred.")
    ] = False,
    pedigree_format: Annotated[
        Literal["table", "renadd", "fam"] | None,
        typer.Option(help="By default, told from the file's name.", show_default=False),
    ] = None,
    pedigree_header: Annotated[
        bool | None, typer.Option(help="Whether the pedigree has a header.", show_default=False)
    ] = None,
    pedigree_sep: Annotated[str | None, flag("MARK", "The pedigree's separator.")] = None,
    pedigree_encoding: Annotated[str | None, flag("NAME", "The pedigree's encoding.")] = None,
    pedigree_skip: Annotated[int | None, flag("N", "The lines above the pedigree.")] = None,
    pedigree_sheet: Annotated[str | None, flag("NAME", "The pedigree's sheet.")] = None,
) -> dict[str, Any]:
    """The options of ``read_pedigree``."""
    return {
        "id": id_column,
        "sire": sire_column,
        "dam": dam_column,
        "mgs": mgs_column,
        "unknown": unknown or (),
        "groups": groups == "all" or (_listed(groups) if groups else ()),
        "selfing": selfing,
        "inbreeding": not ignore_inbreeding,
        "format": pedigree_format,
        "header": pedigree_header,
        "sep": pedigree_sep,
        "encoding": pedigree_encoding,
        "skip": pedigree_skip,
        "sheet": pedigree_sheet,
    }


@built_from(reading=pedigree_options)
def relationship_options(
    *,
    pedigree: Annotated[Path | None, flag("FILE", "The pedigree.")] = None,
    relationship: Annotated[
        Path | None, flag("FILE", "A relationship matrix, in place of a pedigree.")
    ] = None,
    relationship_inverse: Annotated[
        Path | None, flag("FILE", "The inverse of a relationship matrix.")
    ] = None,
    genotypes: Annotated[
        Path | None, flag("FILE", "Genotypes: a table, VCF, .bed or .raw.")
    ] = None,
    blend: Annotated[
        float | None, flag("SHARE", "The pedigree's or the identity's share of a genomic matrix.")
    ] = None,
    single_step: Annotated[
        bool, switch("--single-step", "Join --genotypes to the whole --pedigree.")
    ] = False,
    min_call_rate: Annotated[float, flag("SHARE", "The least call rate of a marker.")] = 0.0,
    min_animal_call_rate: Annotated[float, flag("SHARE", "The least of an animal.")] = 0.0,
    min_maf: Annotated[float, flag("SHARE", "The least minor allele frequency.")] = 0.0,
    reading: dict[str, Any],
) -> Any:
    """The Pedigree or Relationship that the flags describe, if any."""
    from hetgen.pedigree import Relationship, read_genotypes, read_pedigree

    if sum(map(bool, [pedigree or genotypes, relationship, relationship_inverse])) > 1:
        raise InputError(
            "Give one source of relationships: --pedigree, --genotypes (which may be blended with "
            "a pedigree), --relationship or --relationship-inverse."
        )
    if blend is not None and genotypes is None:
        raise InputError("--blend applies to a genomic matrix. Give --genotypes too.")
    if (min_call_rate or min_animal_call_rate or min_maf) and genotypes is None:
        raise InputError("Call rates and allele frequencies are those of --genotypes. Give it too.")
    if single_step and not (pedigree and genotypes):
        raise InputError("--single-step needs both --pedigree and --genotypes.")
    if matrix := relationship or relationship_inverse:
        return Relationship.read(matrix, inverse=relationship is None)
    animals = None if pedigree is None else read_pedigree(pedigree, **reading)
    if genotypes is None:
        return animals
    counts = read_genotypes(
        genotypes,
        min_call_rate=min_call_rate,
        min_animal_call_rate=min_animal_call_rate,
        min_maf=min_maf,
    )
    blending: dict[str, Any] = {} if blend is None else {"blend": blend}
    if single_step and animals is not None:
        return Relationship.single_step(animals, counts, **blending)
    return Relationship.from_genotypes(counts, pedigree=animals, **blending)


def matrix_options(
    matrix: Annotated[
        list[str] | None, flag("NAME=FILE", "A matrix for related(id, matrix=NAME).")
    ] = None,
    matrix_inverse: Annotated[list[str] | None, flag("NAME=FILE", "The inverse of one.")] = None,
    dominance_genotypes: Annotated[
        Path | None, flag("FILE", "Genotypes for dominance(id), in place of the pedigree.")
    ] = None,
) -> dict[str, Any]:
    """The model's further matrices by name."""
    from hetgen.pedigree import Relationship

    found = {}
    if dominance_genotypes is not None:
        found["dominance"] = Relationship.dominance(dominance_genotypes)
    for entries, inverse in ((matrix, False), (matrix_inverse, True)):
        for name, _, path in (entry.partition("=") for entry in entries or ()):
            if not path or name in found:
                raise InputError(f"Give each matrix once, as NAME=FILE. That fails for {name!r}.")
            found[name] = Relationship.read(path, inverse=inverse)
    return found


_EACH = "once, or per trait with '' for none."


@built_from(reading=record_options, relatives=relationship_options, relationships=matrix_options)
def model_options(
    *,
    records: Annotated[Path, typer.Argument(metavar="RECORDS", help="The file of records.")],
    formula: Annotated[list[str], flag("TEXT", "The model. Repeat it for each further trait.")],
    family: Annotated[
        list[str] | None,
        flag(
            "NAME", "gaussian (default), student, ordinal, ordinal_t or poisson; once or per trait."
        ),
    ] = None,
    residual_variance: Annotated[
        str | None, flag("TEXT", "A formula for the log residual variance.")
    ] = None,
    genetic_variance: Annotated[
        str | None, flag("TEXT", "A formula for the log genetic variance, or proportional.")
    ] = None,
    cluster: Annotated[str | None, flag("COLUMN", "Records that share one t weight.")] = None,
    weights: Annotated[str | None, flag("COLUMN", "Divides the residual variance.")] = None,
    counts: Annotated[str | None, flag("COLUMN", "How many records a row stands for.")] = None,
    categories: Annotated[
        list[str] | None, flag("A,B,...", f"Ordinal categories, in order: {_EACH}")
    ] = None,
    thresholds: Annotated[
        list[str] | None, flag("X,Y", f"Fix the first two thresholds: {_EACH}")
    ] = None,
    censored: Annotated[
        list[str] | None,
        flag("COLUMN", f"Says left, right or interval: {_EACH}"),
    ] = None,
    censored_upper: Annotated[
        list[str] | None, flag("COLUMN", f"The upper end of an interval: {_EACH}")
    ] = None,
    priors: Annotated[
        Literal["default", "flat"], typer.Option(help="The priors that --prior does not set.")
    ] = "default",
    prior: Annotated[
        list[str] | None, flag("NAME=PRIOR", "Such as 'nu=Gamma(2, 0.1)' or nu=4. Repeat for more.")
    ] = None,
    add_founders: Annotated[
        bool, switch("--add-founders", "Add recorded animals that the pedigree lacks.")
    ] = False,
    relatives: Any,
    relationships: dict[str, Any],
    reading: dict[str, Any],
) -> Any:
    """The Model that the flags describe."""
    from hetgen.cli.prior_text import parse_numbers, parse_priors
    from hetgen.model import Model
    from hetgen.tables import read_records

    options: dict[str, Any] = {
        "family": family and _one_or_all(family),
        "residual_variance": residual_variance,
        "genetic_variance": genetic_variance,
        "cluster": cluster,
        "weights": weights,
        "counts": counts,
        "categories": _by_trait(categories, _listed),
        "thresholds": _by_trait(thresholds, lambda text: parse_numbers("--thresholds", text)),
        "censored": _by_trait(censored, str),
        "censored_upper": _by_trait(censored_upper, str),
        "priors": parse_priors(prior or [], flat=priors == "flat"),
        "add_founders": add_founders,
        "relationships": relationships,
    }
    given = {name: value for name, value in options.items() if value}
    return Model(_one_or_all(formula), read_records(records, **reading), relatives, **given)


def _listed(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _by_trait(texts: list[str] | None, read: Callable[[str], Any]) -> Any:
    return texts and _one_or_all([read(text) if text else None for text in texts])


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values
