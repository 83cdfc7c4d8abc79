"""Allele counts from PLINK's .bed and .raw files."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from hetgen.errors import InputError
from hetgen.tables import limits
from hetgen.tables.content import plain_text, read_bytes
from hetgen.tables.source import Source, counted

# The columns of a .raw table that describe the animal.
RAW_COLUMNS = ("FID", "IID", "SID", "PAT", "MAT", "SEX", "PHENOTYPE")
_BED_START = b"\x6c\x1b\x01"
_RAW_MARKER = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")
# With fewer markers, a real animal may have two copies of every counted allele.
_MANY_MARKERS = 20


class Alleles(dict[str, tuple[str, str]]):
    """Each marker's counted allele, and its other one."""

    def __deepcopy__(self, memo: object) -> "Alleles":
        """pandas would otherwise copy all of them whenever one column of the table is taken."""
        return self


def bed_path(file: object) -> Path | None:
    """The .bed file that a path names, with or without its suffix."""
    if not isinstance(file, str | Path):
        return None
    path = Path(file).expanduser()
    if path.suffix in (".bed", ".bim", ".fam"):
        return path.with_suffix(".bed")
    whole = Path(f"{path}.bed")
    return whole if not path.is_file() and whole.is_file() else None


def is_bed(data: bytes) -> bool:
    return data.startswith(_BED_START[:2])


def is_raw(names: list[str]) -> bool:
    """Whether a header begins as that of a .raw table."""
    first = [name.lstrip("#").upper() for name in names[:2]]
    return first == ["FID", "IID"] or first in (["IID", "PAT"], ["IID", "SID"])


def is_plain_raw(data: bytes) -> bool:
    """Whether it is as PLINK wrote it. R would add quotation marks, or a number to each row."""
    if not is_raw(data[:100].decode("utf-8-sig", "replace").split()) or b'"' in data:
        return False
    lines = io.BytesIO(data)
    return len(lines.readline().split()) + 1 != len(lines.readline().split())


def read_bed(path: Path, source: Source) -> pd.DataFrame:
    """The counts of A1, labelled from the .fam and the .bim beside the file."""
    from bed_reader import open_bed

    if not path.is_file():
        raise InputError(f"Cannot read {str(path)!r}: there is no such file.")
    animals, markers = (_companion(path.with_suffix(x), source) for x in (".fam", ".bim"))
    with path.open("rb") as stream:
        if stream.read(3) != _BED_START:
            raise source.error("this is not a .bed file as PLINK's --make-bed writes it.")
    width, size = -(-len(animals) // 4), path.stat().st_size
    described = f"{counted(len(animals), 'animal')} in the .fam"
    if size != (expected := 3 + width * len(markers)):
        raise source.error(
            f"there are {size:,} bytes, but {described} and {counted(len(markers), 'marker')} in "
            f"the .bim need {expected:,}. One of the three is cut short, or from another data set."
        )
    limits.check(len(animals), limits.MAX_DENSE_LEVELS, "genotyped animals")
    # Four animals share a byte, so a .fam may be a few rows out and still give the right size.
    last = np.array(np.memmap(path, np.uint8, "r", 3, (len(markers), width))[:, -1])
    shift = 2 * ((len(animals) - 1) % 4)
    if (last >> shift > 3).any() or (len(markers) >= _MANY_MARKERS and not (last >> shift).any()):
        raise source.error(f"the genotypes are not those of the {described}. Use its own .fam.")
    with open_bed(path, iid_count=len(animals), sid_count=len(markers), num_threads=1) as bed:
        counts = bed.read(dtype="float32")
    names = [f"{x[0]}:{x[3]}" if x[1] == "." else x[1] for x in markers]
    ids = _ids([x[0] for x in animals], [x[1] for x in animals], source)
    table = pd.DataFrame(counts, ids, names, copy=False)
    table.attrs["alleles"] = Alleles(zip(names, ((x[4], x[5]) for x in markers), strict=True))
    return table


def read_raw(data: bytes, source: Source) -> pd.DataFrame:
    """A .raw file, a row at a time, since it may hold hundreds of millions of counts."""
    lines = io.BytesIO(data)
    header = lines.readline().decode("utf-8-sig", "replace").split()
    leading = _leading(header)
    width, labels = len(header) - leading, list[list[str]]()
    counts = np.empty((data.count(b"\n"), width), np.float32)
    for number, line in enumerate(lines, 2):
        if not (fields := line.split(None, leading)):
            continue
        try:
            row = _raw_counts(fields[leading].strip() if len(fields) > leading else b"", width)
        except ValueError:
            raise source.error("a genotype is neither a number nor NA.", [number]) from None
        if len(row) != width:
            cause = "The file may be cut short" if len(row) < width else "An id may hold a space"
            raise source.error(
                f"there are {counted(len(row), 'genotype')} for the header's {width:,} markers. "
                f"{cause}.",
                [number],
            )
        counts[len(labels)] = row
        labels.append([x.decode(errors="replace") for x in fields[:leading]])
    animals = pd.DataFrame(labels, columns=header[:leading])
    markers = pd.DataFrame(counts[: len(labels)], columns=header[leading:], copy=False)
    return _labelled(animals, markers, source)


def from_raw_frame(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The same from a .raw table that has been read already."""
    leading = _leading([str(name) for name in frame.columns])
    return _labelled(frame.iloc[:, :leading], frame.iloc[:, leading:], source)


def _leading(names: list[str]) -> int:
    about = [name.lstrip("#").upper() in RAW_COLUMNS for name in names]
    return [*about, False].index(False)


def _raw_counts(text: bytes, width: int) -> np.ndarray:
    letters = np.frombuffer(text.replace(b"NA", b"?"), np.uint8)
    if len(letters) == 2 * width - 1 and (letters[1::2] <= ord(" ")).all():
        digits, missing = letters[::2] - ord("0"), letters[::2] == ord("?")
        if ((digits < 10) | missing).all():
            return np.where(missing, np.nan, digits)
    return np.array(text.replace(b"NA", b"nan").split(), float)


def _labelled(animals: pd.DataFrame, markers: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A marker's column is named for it and for its counted allele, as in rs12_A."""
    if not animals.columns.is_unique:
        raise source.error("a column that describes the animals occurs twice in the header.")
    columns = {str(name).lstrip("#").upper(): animals[name].tolist() for name in animals}
    if (dominant := np.array([str(x).endswith("_HET") for x in markers.columns], bool)).any():
        source.note(f"left out {counted(int(dominant.sum()), 'column')} of heterozygosity.")
        markers = markers.loc[:, ~dominant]
    table = markers.set_axis(_ids(columns.get("FID"), columns["IID"], source))
    parts = [x for name in table.columns if (x := _RAW_MARKER.fullmatch(str(name)))]
    if len(parts) == table.shape[1] and len({x[1] for x in parts}) == len(parts):
        table.columns = pd.Index([x[1] for x in parts])
        table.attrs["alleles"] = Alleles((x[1], (x[2], x[3] or "")) for x in parts)
    return table


def _companion(path: Path, source: Source) -> list[list[str]]:
    if not path.is_file():
        raise source.error(f"it needs {path.name} beside it.")
    own = Source(path.name, flag=None)
    lines = plain_text(read_bytes(path, own), own).decode().splitlines()
    rows = {number: line.split() for number, line in enumerate(lines, 1) if line.strip()}
    if faulty := [number for number, row in rows.items() if len(row) != 6]:
        raise own.error("there are not 6 fields. The file may be cut short.", faulty)
    if not rows:
        raise own.error("the file is empty.")
    return list(rows.values())


def _ids(families: list[str] | None, ids: list[str], source: Source) -> pd.Index:
    """The individual's id, after the family's only where that is needed, as in a .fam pedigree."""
    if families is not None and len(set(zip(families, ids, strict=True))) > len(set(ids)):
        ids = [f"{family}_{x}" for family, x in zip(families, ids, strict=True)]
        source.note(f"an id recurs in several families, so animals are named as {ids[0]} is.")
    return pd.Index(ids, dtype=object, name="id")
