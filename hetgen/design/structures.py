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
from hetgen.pedigree.unknown import is_unknown
from hetgen.tables.columns import role

Relatives = Pedigree | Relationship


def independent(levels: np.ndarray) -> Structure:
    """Unrelated levels."""
    size = len(levels)
    return Structure("identity", levels, sparse.eye_array(size, format="csr"), 0.0, np.ones(size))


def related(source: Relatives) -> Structure:
    """The animals of a pedigree or of a given matrix."""
    levels, inverse = source.ids.to_numpy(object), sparse.csr_array(source.inverse())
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


def unknown(labels: np.ndarray, source: Relatives | None) -> np.ndarray:
    """Where a parent's label is empty, or a code for unknown that is not also an animal's id."""
    coded = is_unknown(labels, source.unknown_codes if isinstance(source, Pedigree) else ())
    return coded if source is None else coded & (source.locate(labels) < 0)


def with_recorded(source: Relatives, labels: np.ndarray, add_founders: bool) -> Relatives:
    """The same animals, after making sure that these are among them."""
    absent = pd.unique(labels[source.locate(labels) < 0])
    if not len(absent):
        return source
    if add_founders and isinstance(source, Pedigree):
        return source.with_founders(absent)
    kind = "pedigree" if isinstance(source, Pedigree) else "relationship matrix"
    message = f"{len(absent):,} animals in the records are not in the {kind}: {some(absent)}."
    message = f"{message} {source.explain_absent(absent)}".strip()
    if isinstance(source, Pedigree):
        message += " To add them as unrelated founders, pass add_founders=True (--add-founders)."
    raise InputError(message)


def with_new_animals(
    source: Relatives, new: np.ndarray, records: Records, parts: Sequence[RandomPart]
) -> Structure:
    """The known animals, then the ``new`` ones that these terms find in the records.

    The columns sire and dam hold the parents of a record's own animal. A new sire, dam or grandsire
    is not that animal, and is an unrelated founder.
    """
    if isinstance(source, Relationship):
        raise InputError(f"These animals are not in the relationship matrix: {some(new)}.")
    own = [part.column for part in parts if _is_own_animal(part)]
    others = [x for part in parts for x in (part.column, part.second) if x and x not in own]
    is_other = pd.Index(new).isin([x for column in others for x in records.labels(column)])
    founded = source.with_founders(new[is_other])
    parents = np.vstack([founded.parents, np.full(((~is_other).sum(), 2), -1)])
    ids = founded.ids.append(pd.Index(new[~is_other], dtype=object))
    for column in dict.fromkeys(own):
        animal = ids.get_indexer(pd.Index(records.labels(column), dtype=object))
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
    return related(replace(source, ids=ids, parents=parents.astype(source.parents.dtype)))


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
