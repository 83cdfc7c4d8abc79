"""A Design's log posterior density, written plainly with SciPy and dense matrices.

It shares no arithmetic with the package. The density is that of the unknowns in a Parameters:
variances and covariances themselves, and effects on their own scale, up to a constant.
"""

import numpy as np
from scipy import linalg, stats

from hetgen import priors


def log_density(design, values, record_weights=None):
    """The log posterior at one value of the unknowns, given any explicit residual gamma weights."""
    return log_prior(design, values, record_weights) + log_likelihood(
        design, values, record_weights
    )


def relationship(structure):
    """K: by the tabular method for a pedigree."""
    if structure.kind != "pedigree":
        return np.linalg.inv(structure.inverse.toarray())
    size = len(structure.levels)
    matrix = np.zeros((size, size))
    for i, parents in enumerate(structure.parents):
        flow = np.zeros(size)
        for parent, share in zip(parents, structure.shares, strict=True):
            flow[parent] += share * (parent >= 0)
        matrix[i, :i] = matrix[:i, i] = (flow @ matrix)[:i]
        matrix[i, i] = structure.diagonal[i]
    return matrix


def log_prior(design, values, record_weights=None):
    total = covariance_prior(design.residual, values.residual)
    total += _normal(values.b, [trait.fixed for trait in design.traits])
    for part, x in design.log_linear.items():
        total += _normal(values.log_linear[part].ravel(), [x] * len(design.traits))
    if design.ordinal and np.isfinite(design.ordinal.prior_sd):
        free = values.thresholds[len(design.ordinal.fixed) :]
        total += stats.norm.logpdf(free, design.ordinal.prior_mean, design.ordinal.prior_sd).sum()
    for factor in design.factors:
        for alpha, own in zip(values.alphas[factor.name], values.factors[factor.name], strict=True):
            total += positive_prior(factor.alpha, alpha)
            total += stats.invgamma.logpdf(own, alpha, scale=alpha - 1).sum()
    if design.tails:
        total += _tails(design.tails, values.nu, record_weights)
    for term in design.terms:
        matrix, between = values.covariances[term.name], relationship(term.structure)
        if term.tails:
            weights = values.term_weights[term.name]
            total += _tails(term.tails, values.term_nu[term.name], weights)
            between = between / np.sqrt(np.outer(*[weights[term.tails.index]] * 2))
        total += covariance_prior(term.prior, matrix)
        total += _multinormal(values.effects[term.name].ravel(), np.kron(between, matrix))
    return float(total)


def positive_prior(prior, x):
    match prior:
        case priors.Fixed():
            return 0.0 if np.isclose(x, prior.value) else -np.inf
        case priors.Grid():
            return 0.0 if x in prior.values else -np.inf
        case priors.Flat():
            return 0.0
        case priors.FlatSD():
            return -np.log(2 * np.sqrt(x))
        case priors.FlatLog():
            return -np.log(x)
        case priors.Uniform():
            return stats.uniform.logpdf(x, prior.lower, prior.upper - prior.lower)
        case priors.ScaledInverseChiSquared():
            return stats.chi2.logpdf(prior.df * prior.scale / x, prior.df) - 2 * np.log(x)
        case priors.InverseGamma():
            return stats.invgamma.logpdf(x, prior.shape, scale=prior.scale)
        case priors.Gamma():
            return stats.gamma.logpdf(x, prior.shape, scale=1 / prior.rate)
        case priors.HalfNormal():
            return stats.norm.logpdf(np.sqrt(x), 0, prior.scale) - np.log(x) / 2
        case priors.HalfStudentT():
            return stats.t.logpdf(np.sqrt(x), prior.df, 0, prior.scale) - np.log(x) / 2
        case priors.InverseSquare():
            return -2 * np.log(1 + x)
    raise TypeError(prior)


def covariance_prior(prior, matrix):
    total = sum(map(positive_prior, prior.variances, np.diag(matrix)))
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    if isinstance(prior.joint, priors.InverseWishart):
        return total + stats.invwishart.logpdf(matrix, prior.joint.df, np.array(prior.joint.scale))
    if isinstance(prior.joint, priors.LKJ):
        jacobian = np.log(scale[np.triu_indices(len(matrix), 1)]).sum()
        return total + (prior.joint.eta - 1) * np.linalg.slogdet(matrix / scale)[1] - jacobian
    if isinstance(prior.joint, np.ndarray) and not np.allclose(matrix / scale, prior.joint):
        return -np.inf
    return total


def moments(design, values):
    """Each record's mean (n × T), and its covariance matrix (n × T × T) before any gamma weight."""
    residual = _log_variance(design, values, "residual")
    genetic = residual if design.proportional else _log_variance(design, values, "genetic")
    coefficients = np.split(values.b, design.fixed_offsets[1:-1])
    mean = np.column_stack(
        [x.fixed.matrix.toarray() @ b for x, b in zip(design.traits, coefficients, strict=True)]
    )
    mean = mean + np.column_stack([x.known_mean for x in design.traits])
    for term in design.terms:
        scale = np.exp(genetic / 2) if term.scaled else 1
        mean = mean + scale * _effects(design, term, values, "mean")
    sd = np.exp(residual / 2) / np.sqrt(design.weights)[:, None]
    return mean, sd[:, :, None] * values.residual * sd[:, None, :]


def log_likelihood(design, values, record_weights=None):
    if record_weights is not None and design.tails.labels is None:
        design = design.expanded()
    mean, covariance = moments(design, values)
    nu = values.nu
    if record_weights is not None:
        covariance, nu = covariance / record_weights[design.tails.index, None, None], None
    if design.traits[0].family.name == "poisson":
        (y,), sd = design.y.T, np.sqrt(covariance[:, 0, 0])
        return design.counts @ np.log(count_probability(y, mean[:, 0], sd))
    lower, upper = _intervals(design, values)
    # One multivariate density for each cluster, with its counted rows written out.
    if nu is not None and design.tails.labels is not None:
        index = design.tails.index
        members = [np.repeat(np.arange(design.n), design.counts * (index == c)) for c in set(index)]
        repeats = np.ones(len(members))
    else:
        members, repeats = np.arange(design.n)[:, None], design.counts
    return sum(
        count
        * _cluster(
            *(x[rows].ravel() for x in (lower - mean, upper - mean)),
            linalg.block_diag(*covariance[rows]),
            nu,
        )
        for rows, count in zip(members, repeats, strict=True)
    )


def count_probability(y, mean, sd):
    """P(y) for a Poisson count whose log rate is normal, on a fine grid."""
    z = np.linspace(-10, 10, 1001)[:, None]
    return 0.02 * (stats.poisson.pmf(y, np.exp(mean + sd * z)) * stats.norm.pdf(z)).sum(axis=0)


def _cluster(lower, upper, covariance, nu):
    """Residuals that are exact (equal ends), missing (NaN), or at most one within an interval."""
    exact, (bounded,) = lower == upper, np.nonzero(lower < upper)
    e, own = lower[exact], covariance[np.ix_(exact, exact)]
    total = 0.0
    if exact.any():
        total = (
            _multinormal(e, own) if nu is None else stats.multivariate_t.logpdf(e, None, own, nu)
        )
    if len(bounded):
        (j,) = bounded
        slopes = np.linalg.solve(own, covariance[exact, j])
        centre, variance = slopes @ e, covariance[j, j] - slopes @ covariance[exact, j]
        if nu is not None:
            variance *= (nu + e @ np.linalg.solve(own, e)) / (nu + len(e))
        ends = (np.array([lower[j], upper[j]]) - centre) / np.sqrt(variance)
        ends = -ends[::-1] if ends[0] > 0 else ends
        below = stats.norm.cdf(ends) if nu is None else stats.t.cdf(ends, nu + len(e))
        total += np.log(below[1] - below[0])
    return total


def _intervals(design, values):
    lower, upper = design.y, design.y
    for t, trait in enumerate(design.traits):
        seen = ~np.isnan(trait.y)
        if trait.ordinal:
            ends, category = np.r_[-np.inf, values.thresholds, np.inf], trait.y[seen].astype(int)
            lower[seen, t], upper[seen, t] = ends[category], ends[category + 1]
        elif trait.bounds is not None:
            lower[seen, t], upper[seen, t] = trait.bounds[seen].T
    return lower, upper


def _log_variance(design, values, part):
    eta = np.zeros((design.n, len(design.traits)))
    if part in design.log_linear:
        eta += design.log_linear[part].matrix.toarray() @ values.log_linear[part].T
    for factor in design.factors:
        if factor.part == part:
            eta += np.log(values.factors[factor.name].T[factor.index])
    return eta + sum(_effects(design, term, values, part) for term in design.terms)


def _effects(design, term, values, target):
    total = np.zeros((design.n, len(design.traits)))
    for effect, u in zip(term.effects, values.effects[term.name].T, strict=True):
        if effect.target == target:
            incidence = effect.value[:, None] * (effect.index[:, None] == np.arange(len(u)))
            total[:, effect.trait] += incidence @ u
    return total


def _normal(b, parts):
    mean, sd = (np.concatenate([getattr(x, f"prior_{m}") for x in parts]) for m in ("mean", "sd"))
    proper = np.isfinite(sd)
    return stats.norm.logpdf(b[proper], mean[proper], sd[proper]).sum()


def _tails(tails, nu, weights):
    total = positive_prior(tails.nu, float(nu)) if nu > 2 else -np.inf
    return total + (
        0 if weights is None else stats.gamma.logpdf(weights, nu / 2, scale=2 / nu).sum()
    )


def _multinormal(x, covariance):
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    return stats.multivariate_normal.logpdf(x, cov=root)
