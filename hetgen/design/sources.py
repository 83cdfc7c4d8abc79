"""Which pedigree or matrix relates the levels of each random term."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hetgen.design import structures
from hetgen.design.formula import RandomPart
from hetgen.design.records import Records
from hetgen.design.structures import Relatives, pedigree_of
from hetgen.design.types import GENETIC, Structure
from hetgen.errors import InputError, some, suggest, warn
from hetgen.pedigree import Pedigree

Matrices = Mapping[str, Relatives]

_TAKEN = ("additive", "sire", "permanent", "maternal", "mgs", "residual", "genetic", "phenotypic")


def checked_matrices(given: Any, parts: Sequence[RandomPart]) -> dict[str, Relatives]:
    """The user's ``relationships=``, without those that no term uses, of which it warns."""
    if not isinstance(given, Mapping | None):
        raise InputError('relationships= takes a dict, such as {"space": hg.Relationship(table)}.')
    for name, matrix in (given or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN:
            raise InputError(f"{name!r} cannot name a matrix. Use a word of your own, as 'space'.")
        if not isinstance(matrix, Relatives):
            raise InputError(
                f"relationships[{name!r}] must be an hg.Relationship or hg.Pedigree, not "
                f"{type(matrix).__name__}. Use hg.Relationship(matrix, ids)."
            )
        if isinstance(matrix, Pedigree) and name == "dominance":
            raise InputError("For dominance from a pedigree, give it as the model's pedigree.")
        if getattr(pedigree_of(matrix), "groups", ()):
            raise InputError(f"related() cannot fit the unknown-parent groups of {name!r}.")
    used = {part.matrix for part in parts}
    if absent := sorted(used - {"", "dominance", *(given or ())}):
        hint = suggest(absent[0], given) if given else "Give relationships={name: matrix}."
        raise InputError(f"related() names the matrix {absent[0]!r}, which is not given. {hint}")
    if unused := [name for name in given or () if name not in used]:
        warn(f"No formula uses the matrix {some(unused)}. Add related(id, matrix={unused[0]}).")
    return {name: matrix for name, matrix in (given or {}).items() if name in used}


def source_of(
    part: RandomPart, relatives: Relatives | None, matrices: Matrices
) -> Relatives | None:
    """What holds a term's levels, or None if they are unrelated."""
    if not _is_pedigree_dominance(part, matrices):
        return relatives if part.kind in GENETIC else matrices.get(part.matrix)
    if (pedigree := pedigree_of(relatives)) is None:
        raise InputError(
            "dominance() needs a pedigree, or a matrix from markers: "
            'relationships={"dominance": hg.Relationship.dominance(genotypes)}.'
        )
    return pedigree


def structure_of(
    part: RandomPart, source: Relatives, seen: np.ndarray, matrices: Matrices
) -> Structure:
    """All levels of the source; or for dominance from a pedigree, the animals with records."""
    if not (isinstance(source, Pedigree) and _is_pedigree_dominance(part, matrices)):
        return structures.related(source)
    at = np.unique(source.locate(seen))
    inbreeding = replace(source, ignores_inbreeding=False).inbreeding.iloc[at]
    if inbreeding.any():
        warn(
            f"dominance() assumes that no animal is inbred, but {(inbreeding > 0).sum():,} of the "
            f"{len(at):,} with records are, with F up to {inbreeding.max():.3g}. var_dominance is "
            "then approximate. Put F in the fixed part, to allow for inbreeding depression."
        )
    return structures.dominance(source, source.ids.to_numpy(object)[at])


def with_new_levels(
    parts: Sequence[RandomPart],
    source: Relatives,
    levels: np.ndarray,
    records: Records,
    matrices: Matrices,
) -> Structure:
    """The Structure for these levels, of which the last are new with these records."""
    if (pedigree := pedigree_of(source)) is None:
        new = levels[source.locate(levels) < 0]
        raise InputError(f"These animals are not in the relationship matrix: {some(new)}.")
    pedigree = structures.with_new_animals(pedigree, levels, records, parts)
    if _is_pedigree_dominance(parts[0], matrices):
        if parts[0].student is not None:
            raise InputError("student(dominance()) cannot predict animals that have no record.")
        return structures.dominance(pedigree, levels)
    return structures.related(structures.on_pedigree(source, pedigree))


def _is_pedigree_dominance(part: RandomPart, matrices: Matrices) -> bool:
    return part.matrix == "dominance" and part.matrix not in matrices
