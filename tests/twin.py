"""Compare a PyMC model's log density with `tests.dense`, without sampling or compiling."""

import warnings
from dataclasses import replace

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from scipy import special, stats

import hetgen as hg
from hetgen.design.names import named, nu_name, unnamed
from hetgen.priors import Fixed, Grid
from tests import cases, dense

INTERPRETED = Mode("py", None)


def small(formula, **options):
    """The Design of a model on 48 records, which are too few to identify it well."""
    records, pedigree = cases.population(size=8)
    with warnings.catch_warnings(action="ignore", category=hg.HetgenWarning):
        return hg.Model(formula, records, options.pop("pedigree", pedigree), **options).design


def function(model, outputs):
    """Evaluate outputs at a point of the model's value variables."""
    inputs = model.value_vars
    outputs = model.replace_rvs_by_values(outputs)
    run = pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")
    return lambda point: run(*(point[x.name] for x in inputs))


def parameters(design, found):
    """One value of each unknown, from arrays by name."""
    return unnamed(design, found, (1,)).map(lambda x: x[0])


def random_point(model, rng):
    """A point on the unconstrained scale, near where chains start."""
    point = model.initial_point()
    for x in model.continuous_value_vars:
        point[x.name] = np.asarray(point[x.name] + 0.4 * rng.normal(size=point[x.name].shape))
    for x in model.discrete_value_vars:
        point[x.name] = np.asarray(rng.integers(2))
    return point


def assert_same_posterior(model, design, *, gradient=True):
    """The model's log density is the dense one times a numerical Jacobian, up to a constant.

    Its variables must also have the usual names, values and labels.
    """
    variables = model.free_RVs + model.deterministics
    evaluate, logp = function(model, variables), function(model, [model.logp()])

    def by_name(point):
        return {x.name: value for x, value in zip(variables, evaluate(point), strict=True)}

    rng, differences = np.random.default_rng(0), []
    for _ in range(2):
        point = random_point(model, rng)
        expected = _summed(design, by_name(point), point) + _log_jacobian(design, by_name, point)
        differences.append(logp(point)[0] - expected)
    assert np.isfinite(differences).all()
    np.testing.assert_allclose(differences, differences[0], rtol=0, atol=1e-5)

    found = by_name(point)
    for quantity in named(design, parameters(design, found)):
        np.testing.assert_allclose(found[quantity.name], quantity.value, strict=True)
        dims = model.named_vars_to_dims.get(quantity.name, ())
        assert {x: model.coords[x] for x in dims} == {
            x: tuple(y) for x, y in quantity.coords.items()
        }
    if gradient:
        assert_gradient(model, logp, point, rng)


def assert_gradient(model, logp, point, rng):
    inputs = model.continuous_value_vars
    gradients = function(model, pytensor.grad(model.logp(), inputs))(point)
    for x, gradient in zip(inputs, gradients, strict=True):
        step = 1e-6 * rng.normal(size=gradient.shape)
        ends = [logp({**point, x.name: np.asarray(point[x.name] + s)})[0] for s in (step, -step)]
        np.testing.assert_allclose(2 * np.sum(gradient * step), ends[0] - ends[1], 1e-4, 1e-10)


def _summed(design, found, point):
    """The dense density, summed over each grid that the model sums over."""
    values, weights = parameters(design, found), found.get("weight_residual")
    if "y_unobserved" in found:
        complete = design.y
        complete[np.isnan(complete)] = found["y_unobserved"]
        traits = (replace(x, y=y) for x, y in zip(design.traits, complete.T, strict=True))
        design = replace(design, traits=tuple(traits))
    total = joint = dense.log_density(design, values, weights)
    for term in (None, *design.terms):
        x = point.get(f"{nu_name(term)}_quantile__")
        if x is not None:
            grid = (design if term is None else term).tails.nu.values
            options = (
                replace(values, term_nu={**values.term_nu, term.name: nu})
                if term
                else replace(values, nu=nu)
                for nu in grid
            )
            each = [dense.log_density(design, option, weights) for option in options]
            total += special.logsumexp(each) - joint + stats.logistic.logpdf(x)
            quantile = np.searchsorted(np.cumsum(special.softmax(each)), special.expit(x))
            assert found[nu_name(term)] == grid[quantile]
    return total


def _log_jacobian(design, by_name, point):
    columns = []
    for name, value in point.items():
        if value.dtype.kind == "f" and not name.endswith("_quantile__"):
            for step in 1e-5 * np.eye(value.size).reshape(value.size, *value.shape):
                ends = [by_name({**point, name: np.asarray(value + s)}) for s in (step, -step)]
                columns.append((_unknowns(design, ends[0]) - _unknowns(design, ends[1])) / 2e-5)
    return np.linalg.slogdet(np.array(columns))[1]


def _unknowns(design, found):
    """The continuous unknowns that `tests.dense` is a density of, end to end."""
    values = parameters(design, found)
    parts = [values.b, found.get("weight_residual", []), found.get("y_unobserved", [])]
    for group in (values.effects, values.log_linear, values.factors, values.term_weights):
        parts += group.values()
    parts += [values.alphas[x.name] for x in design.factors if not isinstance(x.alpha, Fixed)]
    if design.ordinal:
        parts.append(values.thresholds[len(design.ordinal.fixed) :])
    for term in (None, *design.terms):
        prior, tails = (design.residual, design.tails) if term is None else (term.prior, term.tails)
        matrix = values.residual if term is None else values.covariances[term.name]
        parts.append(np.diag(matrix)[[not isinstance(x, Fixed) for x in prior.variances]])
        if not isinstance(prior.joint, np.ndarray):
            parts.append(matrix[np.triu_indices(len(matrix), 1)])
        if tails and not isinstance(tails.nu, Fixed | Grid):
            parts.append(found[nu_name(term)])
    return np.concatenate([np.ravel(part) for part in parts])
