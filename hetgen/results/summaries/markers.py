"""Marker effects solved back from breeding values, and predictions from them."""

import numpy as np
import pandas as pd

from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.pedigree.genomic import Genomic
from hetgen.pedigree.genotypes import Genotypes, genotype_table
from hetgen.results.summaries.tables import animal_ids, effect_suffixes, with_notes


def genomic_part(relatives: object) -> Genomic:
    """The markers behind a model's relationships, or an error."""
    genomic = getattr(relatives, "genomic", None)
    if genomic is None:
        raise InputError(
            "This needs a model whose relationships come from markers: "
            "hg.Relationship.single_step or hg.Relationship.from_genotypes."
        )
    return genomic


def marker_effects(
    design: Design, genomic: Genomic, values: np.ndarray, of_groups: np.ndarray
) -> pd.DataFrame:
    """From the breeding values (q × k), and the part of them that is due to parent groups."""
    effects = genomic.marker_effects((values - of_groups)[_genotyped(design, genomic)])
    names = [f"effect{suffix}" for suffix in effect_suffixes(design)]
    table = pd.DataFrame(effects, genomic.markers.names.rename("snp"), names)
    table["frequency"] = genomic.markers.frequencies
    if alleles := genomic.markers.alleles:
        table["allele"] = [alleles.get(name, (None,))[0] for name in table.index]
    return with_notes(table, "An effect is that of one more copy of the counted allele.")


def genomic_values(
    design: Design, genomic: Genomic, values: np.ndarray, of_groups: np.ndarray, new: Genotypes
) -> pd.DataFrame:
    """The same values for newly genotyped animals."""
    (counts, source), at = genotype_table(new), _genotyped(design, genomic)
    if (untyped := counts.isna().all(axis=1)).any():
        raise source.error(f"animal {counts.index[untyped][0]} has no genotypes. Remove it.")
    found = genomic.predict((values - of_groups)[at], counts, source)
    own = animal_ids(design).get_indexer(counts.index)
    found += np.where((own >= 0)[:, None], of_groups[own], of_groups[at].mean(axis=0))
    if (own < 0).any() and design.parent_groups is not None:
        source.warn(
            f"{(own < 0).sum():,} animals are not in the pedigree, and were given the average "
            "shares of the unknown-parent groups that the genotyped animals have."
        )
    table = pd.DataFrame(found, counts.index, [f"ebv{x}" for x in effect_suffixes(design)])
    note = "These values follow from the marker effects of the fit."
    return with_notes(table, *source.notes, note)


def _genotyped(design: Design, genomic: Genomic) -> np.ndarray:
    return animal_ids(design).get_indexer(genomic.markers.ids)
