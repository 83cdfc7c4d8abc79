"""Genotypes that contradict the pedigree, repeat each other, or belong to no known animal."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hetgen.errors import some
from hetgen.pedigree.genomic import Markers
from hetgen.pedigree.pedigree import Pedigree
from hetgen.tables.source import Source, counted

# Shares of the markers called in both animals, beyond which errors of genotyping do not reach.
_OPPOSED, _DIFFERENT = 0.01, 0.02
# With fewer markers, relatives may be alike by chance.
_FEWEST_MARKERS = 100
_COLUMNS = ["id", "problem", "other", "share"]


def matched_ids(ids: pd.Index, pedigree: Pedigree, source: Source) -> pd.Index:
    """The genotyped animals as the pedigree names them, which may be without PLINK's family."""
    if (pedigree.locate(ids) >= 0).any():
        return ids
    short = pd.Index([name.partition("_")[2] for name in ids], dtype=object, name="id")
    if short.is_unique and (pedigree.locate(short) >= 0).all():
        source.warn(f"the pedigree has no {ids[0]}, so it was read as {short[0]}, and so on.")
        return short
    hint = pedigree.explain_absent(ids)
    raise source.error(f"none of the animals is in the pedigree: {some(ids)}. {hint}".strip())


def genotype_problems(
    markers: Markers, matrix: np.ndarray, pedigree: Pedigree, source: Source
) -> pd.DataFrame:
    """Warn of each kind of problem, and list them all. ``matrix`` is VanRaden's."""
    absent = markers.ids[pedigree.locate(markers.ids) < 0]
    conflicts, twins = list(_conflicts(markers, pedigree)), list(_duplicates(markers, matrix))
    if len(absent):
        source.warn(
            f"added {counted(len(absent), 'genotyped animal')} that the pedigree lacks, as "
            f"founders: {some(absent)}. {pedigree.explain_absent(absent)}".strip()
        )
    if conflicts:
        shown = some(f"{x[0]} and {x[2]} ({x[3]:.1%})" for x in conflicts)
        source.warn(
            f"in {counted(len(conflicts), 'pair')} of offspring and parent, the two are opposite "
            f"homozygotes at over {_OPPOSED:.0%} of the markers: {shown}. The pedigree or a sample "
            "is wrong. The table `problems` lists them all."
        )
    if twins:
        shown = some(f"{x[0]} and {x[2]}" for x in twins)
        source.warn(
            f"{counted(len(twins), 'pair')} of samples have nearly the same genotypes: {shown}. "
            "Unless they are identical twins or clones, one of each is mislabelled."
        )
    lacking = [(name, "not in the pedigree", None, np.nan) for name in absent]
    return pd.DataFrame([*lacking, *conflicts, *twins], columns=_COLUMNS)


def _conflicts(markers: Markers, pedigree: Pedigree) -> Iterator[tuple[str, str, str, float]]:
    at = pedigree.locate(markers.ids)
    row = np.full(len(pedigree) + 1, -1)
    row[at[at >= 0]] = np.flatnonzero(at >= 0)
    # A grandsire may well be the opposite homozygote.
    sides = ("sire", "dam") if pedigree.shares[1] == 0.5 else ("sire",)
    for side, name in enumerate(sides):
        parent = np.where(at >= 0, row[pedigree.parents[at, side]], -1)
        for i in np.flatnonzero(parent >= 0).tolist():
            gaps = _gaps(markers, i, parent[i])
            if (opposed := int((gaps > 1.5).sum())) > max(_OPPOSED * len(gaps), 1):
                other = markers.ids[parent[i]]
                yield markers.ids[i], f"contradicts its {name}", other, opposed / len(gaps)


def _duplicates(markers: Markers, matrix: np.ndarray) -> Iterator[tuple[str, str, str, float]]:
    """Each sample is compared with the nearest of those above it."""
    diagonal = matrix.diagonal().copy()
    for i in range(1, len(matrix)):
        nearest = int((diagonal[:i] - 2 * matrix[i, :i]).argmin())
        gaps = _gaps(markers, i, nearest)
        if len(gaps) >= _FEWEST_MARKERS and (share := float((gaps > 0.5).mean())) < _DIFFERENT:
            yield markers.ids[i], "duplicate", markers.ids[nearest], share


def _gaps(markers: Markers, first: int, second: int) -> np.ndarray:
    a, b = markers.counts[first], markers.counts[second]
    return abs(a - b)[(a >= 0) & (b >= 0)]
