"""Counts of the ALT allele from the GT fields of a VCF file."""

import io
import re

import numpy as np
import pandas as pd

from hetgen.errors import some
from hetgen.pedigree.plink import Alleles
from hetgen.tables.source import Source, counted

_FIXED = 9
# A haploid call counts twice, as in PLINK, and a call with one unknown allele is missing.
_CALLS = {b"0": 0.0, b"1": 2.0, b".": np.nan} | {
    f"{a}{mark}{b}".encode(): np.nan if "." in a + b else float(int(a) + int(b))
    for a in "01."
    for b in "01."
    for mark in "/|"
}
_ALLELES = np.full(256, np.inf, np.float32)
_ALLELES[list(b"01.")] = 0, 1, np.nan


def is_vcf(data: bytes) -> bool:
    return data.startswith((b"##fileformat=VCF", b"#CHROM\t"))


def read_vcf(data: bytes, source: Source) -> pd.DataFrame:
    """A row for each sample. Sites with several ALT alleles are left out, with a warning."""
    lines = enumerate(io.BytesIO(data), 1)
    header = next((line for _, line in lines if not line.startswith(b"##")), b"")
    samples = header.decode(errors="replace").rstrip(" \r\n").split("\t")[_FIXED:]
    if not header.startswith(b"#CHROM") or not samples:
        raise source.error("there is no #CHROM line that names samples. It may be cut short.")
    counts = np.empty((data.count(b"\n"), len(samples)), np.float32)
    names, alleles, skipped = list[str](), Alleles(), []
    for number, line in lines:
        if not line.strip():
            continue
        *site, calls = line.rstrip(b" \r\n").split(b"\t", _FIXED)
        found = calls.count(b"\t") + 1 if len(site) == _FIXED else 0
        if found != len(samples) or (not line.endswith(b"\n") and re.search(rb"\t.\Z", line)):
            raise source.error(
                f"there are not whole calls for all {len(samples):,} samples. The file may be "
                "cut short.",
                [number],
            )
        chromosome, position, name, ref, alt = (x.decode(errors="replace") for x in site[:5])
        name = f"{chromosome}:{position}" if name == "." else name
        if "," in alt:
            skipped.append(name)
            continue
        if site[-1].split(b":")[0] != b"GT":
            raise source.error("the FORMAT does not begin with GT, the called genotype.", [number])
        try:
            counts[len(names)] = _counts(calls, len(samples))
        except KeyError as error:
            call = error.args[0].decode(errors="replace")[:20]
            raise source.error(f"{call!r} is not a call such as 0/1 or ./.", [number]) from None
        names.append(name)
        alleles[name] = (alt, ref)
    if skipped:
        source.warn(
            f"left out {counted(len(skipped), 'site')} with several ALT alleles: {some(skipped)}."
        )
    ids = pd.Index(_undoubled(samples, source), dtype=object, name="id")
    table = pd.DataFrame(counts[: len(names)].T, ids, names, copy=False)
    table.attrs["alleles"] = alleles
    return table


def _counts(calls: bytes, samples: int) -> np.ndarray:
    if len(calls) == 4 * samples - 1 and not calls[1::4].strip(b"/|"):
        alleles = _ALLELES[np.frombuffer(calls, np.uint8)[::2]]
        if not np.isinf(alleles).any():
            return alleles[::2] + alleles[1::2]
    return np.array([_CALLS[call.partition(b":")[0]] for call in calls.split(b"\t")])


def _undoubled(samples: list[str], source: Source) -> list[str]:
    """PLINK names a sample FAMILY_ID, and without families it repeats the id."""
    halves = [name[: len(name) // 2] for name in samples]
    if any(name != f"{half}_{half}" for name, half in zip(samples, halves, strict=True)):
        return samples
    source.note(f"every sample's name repeats its id, so {samples[0]} is read as {halves[0]}.")
    return halves
