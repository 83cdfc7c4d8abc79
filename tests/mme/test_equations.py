import numpy as np
import pytest
from numba import typeof
from scipy.linalg import block_diag

from hetgen import mme
from hetgen.design.gaps import Gaps
from hetgen.mme.merged import assemble_right_side, merge_records
from tests import cases


def dense_incidence(design, terms, scale, shift_trait):
    """W with the axes (record, trait, unknown)."""
    n, traits = scale.shape
    blocks = []
    for t, trait in enumerate(design.traits):
        blocks.append(np.einsum("t,ip->itp", np.eye(traits)[t], trait.fixed.matrix.toarray()))
    if shift_trait is not None:
        blocks.append(np.tile(np.eye(traits)[shift_trait], (n, 1))[..., None])
    for term in terms:
        z = np.zeros((n, traits, len(term.structure.levels), len(term.effects)))
        for j, effect in enumerate(term.effects):
            z[np.arange(n), effect.trait, effect.index, j] = effect.value * (effect.index >= 0)
        blocks.append(z.reshape(n, traits, -1) * (scale[..., None] if term.scaled else 1))
    return np.concatenate(blocks, axis=2)


def random_precisions(rng, count, size):
    root = rng.normal(size=(count, size, size + 3))
    return root @ root.swapaxes(1, 2)


@pytest.mark.parametrize(
    ("case", "names", "shift_trait"),
    [
        ("animal", None, None),
        ("animal", ("herd",), None),
        ("animal", (), None),
        ("proportional", None, None),
        ("genetic_variance", None, None),
        ("maternal", None, None),
        ("grandsire", None, None),
        ("slopes", None, None),
        ("two_traits", None, None),
        ("linear_and_threshold", None, 1),
    ],
)
def test_the_equations_equal_their_dense_form(case, names, shift_trait):
    design, rng = cases.model(case).design, np.random.default_rng(1)
    terms = [term for term in design.terms if names is None or term.name in names]
    equations = mme.build_equations(design, names, shift_trait=shift_trait)
    seen = ~np.isnan(design.y)
    y, scale = np.nan_to_num(design.y), rng.uniform(0.5, 2, seen.shape)
    precision = random_precisions(rng, *seen.shape) * seen[:, :, None] * seen[:, None, :]
    fixed = design.fixed_offsets[-1] + (shift_trait is not None)
    fixed_precision, fixed_mean = rng.uniform(size=fixed), rng.normal(size=fixed)
    g_inverse, priors, weights = np.zeros((len(terms), 3, 3)), [np.diag(fixed_precision)], [[]]
    for t, term in enumerate(terms):
        k, inverse = len(term.effects), term.structure.inverse.toarray()
        g_inverse[t, :k, :k] = random_precisions(rng, 1, k)[0]
        free = term.structure.kind == "identity"
        weights.append(rng.uniform(0.5, 2, len(inverse)) if free else np.full(len(inverse), 0.7))
        priors.append(np.kron(weights[-1][:, None] * inverse, g_inverse[t, :k, :k]))
    w = dense_incidence(design, terms, scale, shift_trait)
    matrix = np.einsum("isa,ist,itb->ab", w, precision, w, optimize=True) + block_diag(*priors)
    right = np.einsum("isa,ist,it->a", w, precision, y)
    right[:fixed] += fixed_precision * fixed_mean

    factor, z = np.full(equations.factor_size, np.nan), np.full(equations.size, np.nan)
    prior = fixed_precision, fixed_mean, g_inverse, np.concatenate(weights)
    mme.assemble(equations, y, precision, scale, *prior, factor, z)
    assert mme.factorise(equations, factor) == pytest.approx(np.linalg.slogdet(matrix)[1])
    mme.forward(equations, factor, z)
    solution = np.empty(equations.size)
    mme.backward(equations, factor, z, solution)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-8)
    assert z @ z == pytest.approx(right @ solution)


@pytest.mark.parametrize("case", ["animal", "slopes", "two_traits"])
def test_merged_records_assemble_the_same_equations(case):
    design, rng = cases.model(case).design, np.random.default_rng(1)
    equations, seen = mme.build_equations(design), ~np.isnan(design.y)
    patterns, y = Gaps.of(seen).index, np.nan_to_num(design.y)
    inverses = random_precisions(rng, patterns.max() + 1, seen.shape[1])
    precision = inverses[patterns] * design.weights[:, None, None]
    precision *= seen[:, :, None] * seen[:, None, :]
    factor, (right, found) = np.empty(equations.factor_size), np.empty((2, equations.size))
    mme.assemble_records(equations, y, precision, np.ones(y.shape), factor, right)

    position, source, value = merge_records(design, equations)
    merged = np.bincount(position, value * inverses.ravel()[source], len(factor))
    assemble_right_side(equations, y, precision, found)
    np.testing.assert_allclose(merged, factor, atol=1e-9)
    np.testing.assert_allclose(found, right, atol=1e-9)


def test_all_equations_have_one_compiled_type():
    designs = [cases.model(case).design for case in ("fixed", "animal", "two_traits", "uniformity")]
    assert len({typeof(mme.build_equations(design)) for design in designs}) == 1


def test_equations_past_the_limit_are_refused_with_an_estimate():
    with pytest.raises(mme.TooLarge, match="multiply-adds") as refusal:
        mme.build_equations(cases.model("animal").design, max_flops=100)
    assert refusal.value.flops > 100
