"""Reliability: 1 − PEV/(K[i, i]·σ²) at given variances, averaged over their posterior.

The posterior variance of a breeding value is not that PEV. It includes the doubt about σ², which
grows with the square of the value, and so would give the best animals the lowest reliabilities.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hetgen import mme
from hetgen.design.draws import Draws
from hetgen.design.parameters import Parameters
from hetgen.design.pruning import prune
from hetgen.design.types import Design, Term
from hetgen.engines.reml.approximate_errors import approximate_errors, can_approximate
from hetgen.engines.reml.limits import BLUP_FLOPS
from hetgen.engines.reml.prediction import level_blocks
from hetgen.engines.reml.system import equations_with_room, factorised
from hetgen.results.summaries import information
from hetgen.results.summaries.tables import genetic_term

# Draws of the variances to average over: at most so many, within about so many nanoseconds.
_MOST_DRAWS, _FEWEST_DRAWS, _NANOSECONDS = 200, 3, 1.5e9
# Less than this is what rounding leaves of an animal about which nothing is known.
_ROUNDING = 1e-9


def from_errors(
    term: Term, errors: np.ndarray, covariance: np.ndarray, combinations: np.ndarray
) -> np.ndarray:
    """The reliabilities (q × m) of m combinations, from each level's PEV matrix (q × k × k)."""
    error = np.einsum("mi,qij,mj->qm", combinations, errors, combinations)
    variances = np.einsum("mi,ij,mj->m", combinations, covariance, combinations)
    return from_variances(term, error, variances)


def from_variances(term: Term, error: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """1 − error/(K[i, i]·variance), which is zero for an effect with no variance."""
    prior = np.outer(term.structure.diagonal, variances)
    explained = 1 - np.divide(error, prior, out=np.ones_like(prior), where=prior > 0)
    return np.where(explained < _ROUNDING, 0.0, np.minimum(explained, 1.0))


def posterior_reliability(
    design: Design, draws: Draws, cluster_weights: np.ndarray | None, combinations: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """The mean over some draws of the variances, and whether it is exact.

    Equations that are too large get an approximation in time linear in the data, or None if the
    relationships are a given matrix.
    """
    design, stand_in = _condensed(design)
    linear, equations, count = information.linear_model(design), None, _FEWEST_DRAWS
    with suppress(mme.TooLarge):
        equations = equations_with_room(linear, BLUP_FLOPS)
        cost = 3 * equations.factor_cost + 4 * equations.assembly_cost + 200 * equations.size
        count = int(np.clip(_NANOSECONDS / (cost + 200 * design.y.size), count, _MOST_DRAWS))
    if equations is None and not can_approximate(design.genetic):
        return None, False
    chosen = _spread_draws(design, draws, count)
    found = _mean(design, linear, equations, chosen, cluster_weights, combinations)
    return found[stand_in], equations is not None


def reliability_at(
    design: Design,
    values: Parameters,
    cluster_weights: np.ndarray | None,
    combinations: np.ndarray,
    exact: bool = True,
) -> np.ndarray:
    """The same at known variances, with flat priors on the fixed effects."""
    design, stand_in = _condensed(design)
    flat = (replace(x.fixed, prior_sd=x.fixed.prior_sd + np.inf) for x in design.traits)
    traits = tuple(replace(x, fixed=y) for x, y in zip(design.traits, flat, strict=True))
    linear = information.linear_model(replace(design, traits=traits))
    equations = mme.build_equations(linear) if exact else None
    return _mean(design, linear, equations, [values], cluster_weights, combinations)[stand_in]


def informed(term: Term) -> np.ndarray:
    """Which levels have a record, or any chain of relatives that leads to one."""
    links = sparse.csr_array(term.structure.inverse != 0)
    family = connected_components(links, directed=False)[1]
    recorded = np.concatenate([effect.index[effect.index >= 0] for effect in term.effects])
    return np.isin(family, family[recorded])


def _condensed(design: Design) -> tuple[Design, np.ndarray | slice]:
    """The Design with one of each group of uninformative sibs, and who stands for each animal."""
    pruning = prune(design)
    return (pruning.condensed, pruning.stand_in) if pruning else (design, slice(None))


def _mean(
    design: Design,
    linear: Design,
    equations: mme.Equations | None,
    draws: Iterable[Parameters],
    cluster_weights: np.ndarray | None,
    combinations: np.ndarray,
) -> np.ndarray:
    """Without ``equations``, the errors are approximate."""
    term, traits = genetic_term(design), len(linear.traits)
    total, count = np.zeros((len(term.structure.levels), len(combinations))), 0
    for values in draws:
        records = information.record_information(design, values, cluster_weights, traits)
        matrices = {x.name: information.covariance(x, values) for x in linear.terms}
        if equations is None:
            errors = approximate_errors(linear, matrices, *records)
        else:
            errors = _exact_errors(linear, equations, matrices, *records)
        if np.isfinite(errors).all():
            total += from_errors(term, errors, matrices[term.name], combinations)
            count += 1
    return total / count if count else total + np.nan


def _exact_errors(
    linear: Design,
    equations: mme.Equations,
    matrices: dict[str, np.ndarray],
    precision: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """The genetic term's blocks of C⁻¹, or NaN where C could not be factorised."""
    term = genetic_term(linear)
    prior = np.concatenate([trait.fixed.prior_sd for trait in linear.traits]) ** -2.0
    inverses = [np.linalg.inv(matrix) for matrix in matrices.values()]
    cholesky, _ = factorised(equations, np.zeros(scale.shape), precision, scale, prior, inverses)
    if not np.isfinite(cholesky.log_det):
        return np.array(np.nan)
    offset = equations.incidence.offsets[list(matrices).index(term.name)]
    return level_blocks(cholesky.selected_inverse(), offset, term)


def _spread_draws(design: Design, draws: Draws, count: int) -> Iterator[Parameters]:
    """Draws at evenly spaced quantiles of the genetic variances over the residual ones."""
    values, term = draws.values, genetic_term(design)

    def size(matrix: np.ndarray) -> np.ndarray:
        return np.log(np.einsum("...jj->...j", matrix)).mean(axis=-1)

    ratio = size(values.covariances[term.name]) - size(values.residual)
    count = min(count, ratio.size)
    places = ((np.arange(count) + 0.5) * ratio.size / count).astype(int)
    means = {name: moments.mean for name, moments in draws.moments.items()}
    for at in zip(*np.unravel_index(ratio.argsort(None)[places], ratio.shape), strict=True):
        one = values.map(itemgetter(at))
        yield replace(one, effects={**means, **one.effects})
