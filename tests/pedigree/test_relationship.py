import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import sparse

from hetgen import InputError, Pedigree, Relationship
from tests.pedigree.tabular import as_frame, pedigrees, seeded, tabular

K = pd.DataFrame([[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]], index=[7, 8, 9], columns=[7, 8, 9])
COUNTS = pd.DataFrame([[0, 1, 2, 2], [1, 1, 0, 2], [2, np.nan, 1, 2]], index=["A", "B", "C"])


@settings(seeded, max_examples=20)
@given(pedigrees(most=150))
def test_every_form_of_a_pedigrees_matrix_gives_the_pedigrees_results(parents):
    frame = as_frame(parents)
    pedigree = Pedigree.from_frame(frame, selfing=True)
    a = pd.DataFrame(tabular(parents), index=frame["id"], columns=frame["id"])
    shuffled = a.sample(frac=1, random_state=1).sample(frac=1, random_state=2, axis=1)
    inverse = pedigree.inverse()
    for matrix in [
        Relationship(shuffled),
        Relationship(sparse.coo_array(a.to_numpy()), a.index),
        Relationship(inverse, pedigree.ids, inverse=True),
        Relationship(inverse.toarray(), pedigree.ids, inverse=True),
    ]:
        at = matrix.locate(pedigree.ids)
        assert_allclose(matrix.inverse()[at][:, at].toarray(), inverse.toarray(), atol=1e-6)
        assert_allclose(matrix.diagonal[at], 1 + pedigree.inbreeding, atol=1e-8)
        assert_allclose(matrix.log_det, np.log(pedigree.mendelian_variance).sum(), atol=1e-7)
        assert_allclose(matrix.matrix(a.index), a, atol=1e-8)


def test_a_pedigrees_dense_matrix_regains_its_sparse_inverse():
    parents = np.array([[-1, -1]] * 5 + [[i - 5, i - 3] for i in range(5, 80)])
    pedigree = Pedigree.from_frame(as_frame(parents), selfing=True)
    assert Relationship(pedigree.matrix()).inverse().nnz == pedigree.inverse().nnz


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 0.5], [0.2, 1]], r"not symmetric: it has 0.5 for \(A, B\) but 0.2"),
        ([[1, 0], [0.2, 1]], "Only one triangle"),
        ([[1, 1], [1, 1]], "not positive definite"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0], [0, 0]], "not positive definite; it fails at animal B"),
        ([[1, np.nan], [np.nan, 1]], "missing or infinite"),
        ([[1, 0, 0], [0, 1, 0]], "is square"),
    ],
)
def test_an_unusable_matrix_is_an_error(form, inverse, values, message):
    with pytest.raises(InputError, match=message):
        Relationship(form(np.array(values, float)), ["A", "B"], inverse=inverse)


@pytest.mark.parametrize(
    ("matrix", "ids", "message"),
    [
        (np.eye(2), None, "Give the ids"),
        (np.eye(2), [1, 1.0], "occur twice"),
        (np.eye(2), ["A", None], "id is missing"),
        (K.set_axis(["X7", "X8", "X9"], axis=1), None, "no column of the same id"),
        ([["a"]], ["A"], "numbers only"),
    ],
)
def test_unusable_labels_are_an_error(matrix, ids, message):
    with pytest.raises(InputError, match=message):
        Relationship(matrix, ids)


@pytest.mark.parametrize(
    "text",
    [
        K.to_csv(),
        K.to_csv(index=False),
        K.to_csv(sep=";", decimal=",", index_label="id"),
        K.to_csv(sep=" ", index_label=False),
        "7 7 1\n8 8 1\n9 7 0.5\n9 8 0.5\n9 9 1",
        "row,column,value\n7,7,1\n8,8,1\n7,9,0.5\n9,7,0.5\n8,9,0.5\n9,9,1",
    ],
)
def test_a_matrix_is_read_as_a_square_or_as_triples(text):
    assert_allclose(Relationship.read(io.StringIO(text)).matrix([7, 8, 9]), K)


def test_triples_that_disagree_are_an_error():
    with pytest.raises(InputError, match="line 4: this pair of animals has another value"):
        Relationship.read(io.StringIO("1 1 1\n2 2 1\n1 2 0.5\n2 1 0.4"))


def test_the_genomic_matrix_follows_vanradens_formula_and_blends():
    z = np.array([[-1, 0, 1], [0, 0, -1], [1, 0, 0]])  # p = ½; the last marker does not vary
    g = z @ z.T / 1.5
    pedigree = Pedigree.from_frame(pd.DataFrame({"id": ["C"], "sire": ["A"], "dam": ["B"]}))
    blended = Relationship.from_genotypes(COUNTS, blend=0.2, pedigree=pedigree)
    assert_allclose(blended.matrix(), 0.8 * g + 0.2 * K.to_numpy())
    assert_allclose(Relationship.from_genotypes(COUNTS).matrix(), 0.95 * g + 0.05 * np.eye(3))
    assert "1 missing genotype" in repr(blended)
    unblended = Relationship.from_genotypes(COUNTS, blend=0, frequencies=0.5)
    assert_allclose(unblended.matrix(), (z @ z.T + 1) / 2)


def test_many_markers_give_the_same_matrix_as_one_product():
    counts = np.random.default_rng(1).binomial(2, 0.3, (6, 5000))
    p = counts.mean(axis=0) / 2
    g = (counts - 2 * p) @ (counts - 2 * p).T / (2 * p * (1 - p)).sum()
    found = Relationship.from_genotypes(pd.DataFrame(counts, index=list("ABCDEF")), blend=0.5)
    assert_allclose(found.matrix(), (g + np.eye(6)) / 2)


@pytest.mark.parametrize(
    "genotypes",
    [
        COUNTS.reset_index(names="id"),
        COUNTS.reset_index(names="name"),
        io.StringIO(COUNTS.add_prefix("snp").to_csv(index_label="id")),
        io.StringIO("A 0122\nB 1102\nC 2512\n"),
    ],
)
def test_genotypes_come_as_a_table_or_a_file(genotypes):
    expected = Relationship.from_genotypes(COUNTS).matrix()
    pd.testing.assert_frame_equal(Relationship.from_genotypes(genotypes).matrix(), expected)


@pytest.mark.parametrize(
    ("genotypes", "options", "message"),
    [
        (COUNTS, {"blend": 0}, "not positive definite.*Blend"),
        (COUNTS, {"blend": 5}, "share from 0 to 1"),
        (COUNTS, {"frequencies": [0.5, 0.5]}, "one for each marker"),
        (COUNTS.replace(0, -1), {}, "animal A has -1 at marker 0"),
        (COUNTS.astype(object).fillna("AT"), {}, "allele counts"),
        (COUNTS[[3]], {}, "no marker varies"),
        (COUNTS[[1]], {}, "animal C has no genotypes"),
        (COUNTS.reset_index(drop=True), {}, "there are no ids"),
        (io.StringIO("A 012\nB 01\n"), {}, "line 2: there are not 3 markers"),
    ],
)
def test_unusable_genotypes_are_an_error(genotypes, options, message):
    with pytest.raises(InputError, match=message):
        Relationship.from_genotypes(genotypes, **options)
