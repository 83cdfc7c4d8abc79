"""Interactions have formulaic's own columns, and huge ones are refused before any is made."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import hetgen as hg
from hetgen.design import collinearity
from hetgen.design.crossing import CrossingMaterializer
from hetgen.design.expansion import require_small


def table(n=150):
    rng = np.random.default_rng(1)
    found = {name: rng.integers(size, size=n) for name, size in {"a": 12, "b": 7, "c": 3}.items()}
    return pd.DataFrame({**found, "x": rng.normal(size=n).round(0), "y": rng.normal(size=n)})


@pytest.mark.parametrize(
    "text",
    [
        "0",
        "C(a):C(b)",
        "C(a)*C(b)*C(c)",
        "0 + x:C(a):y + C(c)/C(b)",
        "C(a, contr.sum):C(b, contr.poly):poly(y, 2)",
        "2:x:C(b) + I(x > 0):C(c)",
    ],
)
def test_columns_are_those_of_formulaic(text):
    ours = CrossingMaterializer(table()).get_model_matrix(text, output="sparse")
    theirs = formulaic.model_matrix(text, table(), output="sparse")
    assert ours.model_spec.column_names == theirs.model_spec.column_names
    np.testing.assert_allclose(ours.toarray(), theirs.toarray(), rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    ["C(a):C(b)", "C(b):C(a)", "C(a)*C(b) + C(c)", "C(a):C(b) + C(b):C(c)", "C(a)*C(b)*C(c)"],
)
def test_null_vectors_drop_the_columns_that_a_factorisation_in_order_does(text, monkeypatch):
    made = formulaic.model_matrix(text, table(90), output="sparse")
    sizes = [len(columns) for columns in made.model_spec.term_indices.values()]
    matrix, groups = made.__wrapped__.tocsr(), np.repeat(np.arange(len(sizes)), sizes)
    matrix, dense = sparse.csr_array(matrix), matrix.toarray()
    monkeypatch.setattr(collinearity, "SMALL", 0)
    found = collinearity.independent_columns(matrix, groups)
    order = np.argsort(groups != np.argmax(sizes), kind="stable")
    ranks = [np.linalg.matrix_rank(dense[:, order[: j + 1]]) for j in range(len(order))]
    np.testing.assert_array_equal(found[order], np.diff(ranks, prepend=0) > 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C(u):C(v)", "4,000,000 cells"),
        ("x + C(u)*C(v):x", "4,000,000 cells"),
        (":".join(f"C(f{j})" for j in range(16)), "16 factors"),
        ("f0 + " + "*".join(f"(f{j} + f{j + 8})" for j in range(8)) + " - 1", "2,000 terms"),
        ("(" + " + ".join(f"f{j}" for j in range(16)) + ")^4", "2,000 terms"),
    ],
)
def test_huge_crossings_are_refused(text, message):
    records = table(2000).assign(u=np.arange(2000), v=np.arange(2000))
    records = records.assign(**{f"f{j}": records["a"] % 2 for j in range(16)})
    with pytest.raises(hg.InputError, match=message):
        hg.Model(f"y ~ {text}", records)


@pytest.mark.parametrize("text", ["*".join(["(a + b)"] * 8), "(a*b*c*d*e*f)^2"])
def test_products_that_repeat_terms_are_not_refused(text):
    assert require_small(text) is None
