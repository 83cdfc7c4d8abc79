import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.models.sibs import sib_families
from tests import cases


@pytest.mark.parametrize(("kind", "parents"), [("half", ["sire"]), ("full", ["sire", "dam"])])
def test_families_keep_their_block_of_a_and_get_a_weight_each(kind, parents):
    records, pedigree = cases.population()
    table = pedigree.to_frame()
    founder = table["sire"].isna()
    family = pd.factorize(
        table[parents].fillna("").agg(" ".join, axis=1).mask(founder, "own " + table["id"])
    )[0]
    same = family[:, None] == family
    formula = "y ~ student(additive(id), per='family')"
    (term,) = hg.Model(formula, records, sib_families(pedigree, kind)).design.terms
    at = pedigree.locate(term.structure.levels)
    expected = (pedigree.matrix().to_numpy() * same)[np.ix_(at, at)]
    np.testing.assert_allclose(np.linalg.inv(term.structure.inverse.toarray()), expected, atol=1e-9)
    np.testing.assert_array_equal(
        term.tails.index[:, None] == term.tails.index, same[np.ix_(at, at)]
    )


def test_other_kinds_and_grandsires_are_refused():
    with pytest.raises(hg.InputError, match="kind"):
        sib_families(cases.population()[1], "cousins")
    bulls = hg.Pedigree.from_frame(cases.frame("id sire mgs\nA . .\nB . .\nC A B"))
    with pytest.raises(hg.InputError, match="need dams"):
        sib_families(bulls, "full")
