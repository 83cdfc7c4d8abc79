"""The levels of random terms, and the relationships between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.formula import RandomPart, names_a_parent
from hetgen.design.records import Records
from hetgen.design.types import Structure
from hetgen.errors import InputError, some
from hetgen.pedigree import Pedigree, Relationship
from hetgen.pedigree.dominance import pedigree_dominance
from hetgen.pedigree.single_step import SingleStep
from hetgen.pedigree.unknown import is_unknown
from hetgen.tables.columns import role

Relatives = Pedigree | Relationship


def independent(levels: np.ndarray) -> Structure:
    """Unrelated levels."""
    size = len(levels)
    return Structure("identity", levels, sparse.eye_array(size, format="csr"), 0.0, np.ones(size))


def pedigree_of(source: Relatives | None) -> Pedigree | None:
    """The pedigree itself, or that behind a single-step matrix."""
    source = source.pedigree if isinstance(source, SingleStep) else source
    return source if isinstance(source, Pedigree) else None


def related(source: Relatives) -> Structure:
    """The animals of a pedigree or of a given matrix."""
    levels, inverse = source.ids.to_numpy(object), sparse.csr_array(source.inverse())
    if isinstance(source, SingleStep):
        return replace(
            related(source.pedigree),
            kind="matrix",
            inverse=inverse,
            log_det=source.log_det,
            diagonal=source.diagonal,
            genotyped=source.genotyped,
        )
    if isinstance(source, Relationship):
        diagonal = np.asarray(source.diagonal, float)
        return Structure("matrix", levels, inverse, source.log_det, diagonal)
    mendelian = np.asarray(source.mendelian_variance, float)
    return Structure(
        "pedigree",
        levels,
        inverse,
        float(np.log(mendelian).sum()),
        1 + source.inbreeding.to_numpy(),
        parents=np.asarray(source.parents),
        shares=(float(source.shares[0]), float(source.shares[1])),
        mendelian=mendelian,
    )


def dominance(pedigree: Pedigree, levels: np.ndarray) -> Structure:
    """The dominance relationships among some animals of a pedigree."""
    return Structure("matrix", levels, *pedigree_dominance(pedigree, levels), np.ones(len(levels)))


def regression(structure: Structure, known: int) -> tuple[sparse.csr_array, np.ndarray]:
    """For a matrix's levels after the ``known`` ones: their regression on those, and their SDs."""
    rows = structure.inverse[known:]
    covariance = np.linalg.inv(rows[:, known:].toarray())
    return sparse.csr_array(-covariance @ rows[:, :known]), np.sqrt(covariance.diagonal())


def unknown(labels: np.ndarray, source: Relatives | None) -> np.ndarray:
    """Where a parent's label is empty, or a code for unknown that is not also an animal's id."""
    coded = is_unknown(labels, getattr(pedigree_of(source), "unknown_codes", ()))
    return coded if source is None else coded & (source.locate(labels) < 0)


def with_recorded(source: Relatives, labels: np.ndarray, add_founders: bool) -> Relatives:
    """The same animals, after making sure that these are among them."""
    absent = pd.unique(labels[source.ids.get_indexer(pd.Index(labels, dtype=object)) < 0])
    if not len(absent):
        return source
    pedigree = pedigree_of(source)
    if add_founders and pedigree is not None:
        return on_pedigree(source, pedigree.with_founders(absent))
    kind = "pedigree" if pedigree is not None else "relationship matrix"
    message = f"{len(absent):,} animals in the records are not in the {kind}: {some(absent)}."
    message = f"{message} {source.explain_absent(absent)}".strip()
    if pedigree is not None:
        message += " To add them as unrelated founders, pass add_founders=True (--add-founders)."
    raise InputError(message)


def on_pedigree(source: Relatives, pedigree: Pedigree) -> Relatives:
    """The same source of relationships, once its pedigree has grown."""
    return source.on(pedigree) if isinstance(source, SingleStep) else pedigree


def with_new_animals(
    source: Pedigree, seen: np.ndarray, records: Records, parts: Sequence[RandomPart]
) -> Pedigree:
    """The known animals, then the new ones among those ``seen`` by these terms in the records.

    The columns sire and dam hold the parents of a record's own animal. A new sire, dam or grandsire
    is not that animal, and is an unrelated founder.
    """
    new = pd.unique(seen[source.locate(seen) < 0])
    if not len(new):
        return source
    own = [part.column for part in parts if _is_own_animal(part)]
    others = [x for part in parts for x in (part.column, part.second) if x and x not in own]
    is_other = pd.Index(new).isin([x for column in others for x in records.labels(column)])
    founded = source.with_founders(new[is_other])
    parents = np.vstack([founded.parents, np.full(((~is_other).sum(), 2), -1)])
    ids = founded.ids.append(pd.Index(new[~is_other], dtype=object))
    groups = source.with_founders(new).parent_groups
    for column in dict.fromkeys(own):
        animal = records.positions(column, ids)
        is_new = animal >= len(source.ids)
        if not is_new.any():
            continue
        young, animal = records.take(is_new), animal[is_new]
        found = _parents(source, founded, young, column, others)
        young.refuse(
            (animal < len(founded.ids)) & (found >= 0).any(axis=1),
            "a new animal has parents and is also named as a parent, so it must be in the pedigree",
        )
        parents[animal] = found
        young.refuse((parents[animal] != found).any(axis=1), "a new animal has two sets of parents")
        for side, name in enumerate(("sire", "dam")):
            if groups is not None and young.find(name):
                groups[animal, side] = young.positions(name, source.groups)
    parents = parents.astype(source.parents.dtype)
    return replace(source, ids=ids, parents=parents, parent_groups=groups)


def _is_own_animal(part: RandomPart) -> bool:
    return role(part.column) == "id" if part.kind == "sire" else not names_a_parent(part.column)


def _parents(
    source: Pedigree, founded: Pedigree, young: Records, column: str, others: list[str]
) -> np.ndarray:
    """The parents (n × 2) in ``founded``. One is new only if its record has it in ``others``."""
    names = ("sire", "dam" if source.shares[1] == 0.5 else "mgs")
    if not any(map(young.find, names)):
        raise InputError(
            f"These animals are not in the pedigree: {some(pd.unique(young.labels(column)))}. Give "
            f"their parents in the columns {' and '.join(names)}, left empty where unknown."
        )
    parents = np.full((len(young), 2), -1)
    for side, name in enumerate(names):
        if young.find(name):
            labels = young.labels(name)
            absent = unknown(labels, source)
            allowed = absent | (source.locate(labels) >= 0)
            for other in others:
                allowed |= labels == young.labels(other)
            young.refuse(~allowed, f"the {name} is not in the pedigree")
            parents[:, side] = np.where(absent, -1, founded.locate(labels))
    return parents
