"""New records that name no herd or no animal, and so stand for the population of those.

The expected value has such effects at zero. The record itself varies by them too.
"""

import difflib
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from hetgen.design.encoder import Encoder
from hetgen.design.formula import grouping_columns, names_a_parent
from hetgen.design.parameters import Parameters, log_variance
from hetgen.design.records import Records
from hetgen.design.regressors import variables
from hetgen.design.types import Design, Tails
from hetgen.errors import InputError, some


@dataclass(frozen=True, eq=False)
class NewRecords:
    """Their Design, and for each term the effects whose levels they do not name.

    ``estimable`` is that of `Encoder.estimable`.
    """

    design: Design
    unnamed: dict[str, list[int]]
    estimable: tuple[np.ndarray, np.ndarray]
    notes: list[str]

    def spread(self, values: Parameters, weights: dict[str, np.ndarray]) -> np.ndarray:
        """The variance (..., n, T) that the unnamed effects give; t effects have ``weights``."""
        design = self.design
        total = np.zeros((*values.residual.shape[:-2], design.n, len(design.traits)))
        for term in (x for x in design.terms if x.name in self.unnamed):
            own, matrix = np.zeros_like(total), values.covariances[term.name]
            acting = [j for j in self.unnamed[term.name] if term.effects[j].target == "mean"]
            for i, j in product(acting, repeat=2):
                first, second = term.effects[i], term.effects[j]
                if first.trait == second.trait:
                    # As in a heritability, a dam and her offspring share half of their genes.
                    share = 0.5 if first.column != second.column and term.kind == "additive" else 1
                    own[..., first.trait] += (
                        share * matrix[..., i, j, None] * first.value * second.value
                    )
            if term.structure.kind == "matrix":
                own *= term.structure.diagonal.mean()
            if term.scaled:
                own *= np.exp(log_variance(design, values, "genetic"))
            total += own / np.asarray(weights.get(term.name, 1.0))[..., None, None]
        return total


def encode(encoder: Encoder, data: pd.DataFrame) -> NewRecords:
    """Encode the records. A random term's column that they lack leaves its effects unnamed."""
    records, design = Records.of(data), encoder.design
    absent = _absent(encoder, records)
    related = [x for x in design.terms if x is design.genetic or x.kind == "related"]
    columns = {x.column for term in related for x in term.effects}
    genetic = {x for column in columns for x in (column, *grouping_columns(column))}
    optional = {x.strip("`") for term in encoder.gathered for x in term.optional if x}
    filled = records.frame.copy(deep=False)
    for name in absent:
        # A pedigree takes no made-up animal, so a real one holds the place until it is taken out.
        known = encoder.records.column(name)[~encoder.records.missing(name)].iloc[0]
        filled[name] = None if name in optional else known if name in genetic else "(population)"
    if encoder.groups and encoder.groups.column.strip("`") in absent:
        for name in encoder.groups.names:
            filled[name] = np.average(encoder.records.numbers(name), weights=design.counts)
    new = encoder(filled)
    parents = [x for x in absent if names_a_parent(x) and x not in optional]
    if parents and len({len(x.genetic.structure.levels) for x in (design, new) if x.genetic}) > 1:
        raise InputError(f"A new animal needs the column {parents[0]!r}, which the model uses too.")

    def lacks(column: str) -> bool:
        return any(x in absent for x in (column, *grouping_columns(column)))

    terms, unnamed = [], dict[str, list[int]]()
    for term in new.terms:
        effects = list(term.effects)
        for j, effect in enumerate(term.effects):
            if lacks(effect.column) and (
                effect.target == "mean" or term.structure.kind != "identity" or term is new.genetic
            ):
                effects[j] = replace(effect, index=np.full(new.n, -1))
                unnamed.setdefault(term.name, []).append(j)
        terms.append(replace(term, effects=tuple(effects)))
    tails = new.tails
    if tails is not None and encoder.spec.cluster and lacks(encoder.spec.cluster):
        tails = Tails(tails.nu, np.arange(new.n), None)
    new = replace(new, terms=tuple(terms), tails=tails)
    return NewRecords(new, unnamed, encoder.estimable(filled), _notes(new, absent, unnamed))


def _absent(encoder: Encoder, records: Records) -> list[str]:
    """The columns of random terms that the records lack, and that nothing else needs."""
    design, fitted, spec = encoder.design, encoder.records, encoder.spec
    grouping = [x.column for term in design.terms for x in term.effects]
    grouping += [x.column for x in design.factors]
    names = [x for y in grouping for x in fitted.parts(y)]
    formulas = [*spec.formulas, *spec.variances.values()]
    texts = [x.fixed for x in formulas] + [f"I({x.offset})" for x in formulas if x.offset]
    texts += [part.slopes for x in formulas for part in x.random]
    needed = {fitted.find(name) for text in texts for name in variables(text, fitted)}
    absent = [x for x in dict.fromkeys(names) if not records.find(x)]
    spare = [str(x) for x in records.frame.columns if not fitted.find(x)]
    for name in absent:
        if fitted.find(name) in needed:
            raise InputError(
                f"The new records have no column {name!r}, which the model uses as a fixed effect "
                "too. For an average over its levels, use marginal_means()."
            )
        if near := difflib.get_close_matches(name, spare, 1, 0.75):
            raise InputError(
                f"The new records have no column {name!r}, but one called {near[0]!r}. Rename it; "
                "or drop it, to predict for the population."
            )
    return absent


def _notes(new: Design, absent: list[str], unnamed: dict[str, list[int]]) -> list[str]:
    if not absent:
        return []
    notes = [
        f"The new records name no {some(absent, 12)}, so they stand for the population. estimate "
        "and sd have those effects at zero, and the columns about a record include their variance."
    ]
    if new.genetic is not None and new.genetic.name in unnamed:
        notes.append("For the progeny of given parents, name a new animal beside its sire and dam.")
        if any(x.target != "mean" for x in new.genetic.effects):
            notes.append("An unnamed animal's genes for the variance are taken as zero.")
    return notes
