"""A table of allele counts by id, from any file of genotypes or from a DataFrame."""

import io
from numbers import Real

import numpy as np
import pandas as pd

from hetgen.errors import InputError, some
from hetgen.pedigree import plink, vcf
from hetgen.pedigree.matrices import table_numbers, unique_ids
from hetgen.tables import limits
from hetgen.tables.columns import holds_ids, role
from hetgen.tables.content import File, file_name, plain_text, read_bytes
from hetgen.tables.layout import Expected
from hetgen.tables.records import refuse_faults
from hetgen.tables.source import Source, counted
from hetgen.tables.table import read_table
from hetgen.tables.workbook import is_workbook

Genotypes = pd.DataFrame | File

_BLUPF90_MISSING = 5


def read_genotypes(
    path: Genotypes,
    *,
    min_call_rate: float = 0.0,
    min_animal_call_rate: float = 0.0,
    min_maf: float = 0.0,
) -> pd.DataFrame:
    """Allele counts from 0 to 2, with a row for each animal and NaN where one is missing.

    Parameters
    ----------
    path
        PLINK's .bed (beside its .bim and .fam) or .raw, a VCF file, BLUPF90's layout, or a table of
        ids and counts; all but .bed may be compressed. Codes of −1, 0 and 1 become 0, 1 and 2.
    min_call_rate, min_maf
        Leave out markers that are called in a smaller share of the animals, or whose minor allele
        has a lower frequency.
    min_animal_call_rate
        Leave out animals with less than this share of their markers called. This comes first.

    Returns
    -------
    pandas.DataFrame
        The counts by id and marker. ``attrs["notes"]`` says what was left out, and
        ``attrs["alleles"]`` holds each marker's counted allele and its other one, where the file
        names them.

    Examples
    --------
    >>> genotypes.to_csv("genotypes.csv")
    >>> hg.read_genotypes("genotypes.csv", min_maf=0.05).shape
    (120, 200)
    """
    for name, value, most in (
        ("min_call_rate", min_call_rate, 1),
        ("min_animal_call_rate", min_animal_call_rate, 1),
        ("min_maf", min_maf, 0.5),
    ):
        if not (isinstance(value, Real) and 0 <= value <= most):
            raise InputError(f"{name}= takes a share from 0 to {most}, not {value!r}.")
    table, source = genotype_table(path)
    alleles, counts = table.attrs["alleles"], table.to_numpy()
    ids, markers = table.index, table.columns
    if (poor := (~np.isnan(counts)).mean(axis=1) < min_animal_call_rate).any():
        source.note(
            f"left out {counted(int(poor.sum()), 'animal')} with a call rate below "
            f"{min_animal_call_rate:g}: {some(ids[poor])}."
        )
        counts, ids = counts[~poor], ids[~poor]
    if len(ids) and (min_call_rate or min_maf):
        known = ~np.isnan(counts)
        seen, total = known.sum(axis=0), counts.sum(axis=0, where=known, dtype=float)
        poor = seen / len(ids) < min_call_rate
        rare = ~poor & (np.minimum(total, 2 * seen - total) / np.maximum(2 * seen, 1) < min_maf)
        source.note(
            f"left out {counted(int(poor.sum()), 'marker')} for their call rate, and "
            f"{rare.sum():,} for their allele frequency."
        )
        counts, markers = counts[:, ~poor & ~rare], markers[~poor & ~rare]
    if not counts.size:
        raise source.error("these thresholds leave no animal or no marker.")
    table = pd.DataFrame(counts, ids, markers, copy=isinstance(path, pd.DataFrame))
    table.attrs.update(alleles=alleles, notes=source.notes)
    return table


def genotype_table(genotypes: Genotypes) -> tuple[pd.DataFrame, Source]:
    """Checked counts as floats, indexed by id, and the notes on reading them."""
    if isinstance(genotypes, np.ndarray):
        raise InputError("Genotypes need ids: give pd.DataFrame(counts, index=ids).")
    if isinstance(genotypes, pd.DataFrame):
        source = Source("The genotypes", unit="row", notes=list(genotypes.attrs.get("notes", ())))
        frame = _indexed(genotypes, source)
    else:
        source = Source(file_name(genotypes), flag=None)
        frame = _read(genotypes, source)
    if frame.empty:
        raise source.error("there must be at least one animal and one marker.")
    limits.check(len(frame), limits.MAX_DENSE_LEVELS, "genotyped animals")
    ids = unique_ids(frame.index, "genotypes")
    table = pd.DataFrame(_counts(frame, source), ids, frame.columns, copy=False)
    table.attrs["alleles"] = frame.attrs.get("alleles", {})
    return table, source


def _indexed(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    names = [str(name) for name in frame.columns[: len(plink.RAW_COLUMNS)]]
    if plink.is_raw(names):
        return plink.from_raw_frame(frame, source)
    unnamed = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    if names and (holds_ids(names[0]) or unnamed):
        if not holds_ids(names[0]) and pd.api.types.is_numeric_dtype(frame.iloc[:, 0]):
            raise source.error("there are no ids. Put them in the index, or first as 'id'.")
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))
    about = [name for name in frame.columns if str(name).upper() in plink.RAW_COLUMNS]
    if about:
        source.note(f"the columns {some(about, 7)} are not markers, and were left out.")
    return frame.drop(columns=about) if about else frame


def _read(file: File, source: Source) -> pd.DataFrame:
    if (path := plink.bed_path(file)) is not None:
        return plink.read_bed(path, source)
    data = read_bytes(file, source)
    if plink.is_bed(data):
        raise source.error("give the path of the uncompressed .bed, beside its .bim and .fam.")
    if not is_workbook(data):
        data = plain_text(data, source)
    if vcf.is_vcf(data):
        return vcf.read_vcf(data, source)
    if plink.is_plain_raw(data):
        return plink.read_raw(data, source)
    table = read_table(io.BytesIO(data), source, Expected())
    refuse_faults(table)
    cells, names = table.cells, table.names and list(table.names)
    if cells.shape[1] == 1:
        raise source.error("there is only one column. Give the ids and then the counts.")
    if names and not names[0] and any(role(x) == "id" for x in names):
        source.note("the first column has no name, and was left out as the numbers of the rows.")
        cells, names = cells[:, 1:], names[1:]
    if names and plink.is_raw(names):
        labelled = plink.from_raw_frame(pd.DataFrame(cells, columns=names), source)
        numbers = table_numbers(labelled.to_numpy(object), table.lines, source)
        frame = pd.DataFrame(numbers, labelled.index, labelled.columns)
        frame.attrs = labelled.attrs
        return frame
    at = 0
    if names and not holds_ids(names[0]) and (own := [x for x in names if role(x) == "id"]):
        at = names.index(own[0])
        names.insert(0, names.pop(at))
    ids, cells = cells[:, at], np.delete(cells, at, axis=1) if at else cells[:, 1:]
    packed = cells.shape[1] == 1 and all(x.isascii() and x.isdigit() for x in cells[:, 0])
    if not packed:
        numbers, names = table_numbers(cells, table.lines, source), names and names[1:]
        return _indexed(pd.DataFrame(numbers, pd.Index(ids, name="id"), names), source)
    # BLUPF90's layout: an id, then one digit for each marker with nothing between them.
    lengths = np.array([len(digits) for digits in cells[:, 0]])
    if (uneven := lengths != lengths[0]).any():
        lines = table.lines[uneven].tolist()
        raise source.error(f"there are not {lengths[0]:,} markers, as in the first row.", lines)
    digits = np.frombuffer("".join(cells[:, 0]).encode(), np.uint8).reshape(len(ids), -1) - ord("0")
    return pd.DataFrame(np.where(digits == _BLUPF90_MISSING, np.float32("nan"), digits), index=ids)


def _counts(frame: pd.DataFrame, source: Source) -> np.ndarray:
    """In single precision where that loses nothing, since there may be very many."""
    kinds = set(frame.dtypes)
    small = all(isinstance(x, np.dtype) and np.can_cast(x, np.float32) for x in kinds)
    try:
        counts = frame.to_numpy(np.float32) if small else frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise source.error(f"genotypes must be allele counts from 0 to 2: {error}.") from None
    lowest, highest = np.fmin.reduce(counts, None), np.fmax.reduce(counts, None)
    if lowest == -1 and highest <= 1:
        source.note("read the codes −1, 0 and 1 as the counts 0, 1 and 2.")
        return counts + 1
    if lowest < 0 or highest > 2:
        row, column = np.argwhere((counts < 0) | (counts > 2))[0]
        raise source.error(
            f"animal {frame.index[row]} has {counts[row, column]:g} at marker "
            f"{frame.columns[column]!r}. Give allele counts from 0 to 2, and NA where missing."
        )
    return counts
