"""Metropolis on the variances with the location effects integrated out (methods, eq. 3 to 7).

A point holds SDs, transformed partial correlations and log-linear coefficients. Proposals are
Crank-Nicolson steps that leave a multivariate t invariant: independent draws at a step of 1, and
ever more local moves below it.
"""

import math

import numpy as np

from hetgen.engines.gibbs.block import side
from hetgen.engines.gibbs.state import ChainState
from hetgen.engines.gibbs.variance_models import set_record_scales
from hetgen.jit import compiled
from hetgen.kernels.prior_densities import from_coordinates, log_prior, to_coordinates

_DF = 5.0
_TARGET_ACCEPTANCE = 0.35


@compiled
def from_variance(variance: float, weight: float) -> float:
    """An SD's coordinate: σ + w·σ² for w ≥ 0, and log(1 − w·σ)/(−w) for w < 0 (eq. 4)."""
    sd = math.sqrt(variance)
    return sd + weight * variance if weight >= 0 else -math.log1p(-weight * sd) / weight


@compiled
def to_sd(x: float, weight: float) -> tuple[float, float]:
    """The SD at such a coordinate, and the coordinate's derivative with respect to it."""
    if weight < 0:
        return -math.expm1(-weight * x) / weight, math.exp(weight * x)
    slope = math.sqrt(1 + 4 * weight * x)
    return 2 * x / (1 + slope), slope


@compiled
def read_point(chain: ChainState) -> None:
    """Take the current point from the state, which other updates may have changed."""
    proposal = chain.proposal
    point = proposal.points[side(chain.block, False)]
    for covariance in chain.covariances:
        matrix = covariance.matrix
        for c in range(len(covariance.proposed)):
            j, p = covariance.proposed[c], covariance.places[c]
            if j < len(matrix):
                point[p] = from_variance(matrix[j, j], proposal.variance_weight[p])
            else:
                point[p] = to_coordinates(matrix)[j]
    for model in chain.variance_models:
        for j in range(len(model.places)):
            point[model.places[j]] = model.coefficients[j]


@compiled
def read_statistics(chain: ChainState) -> None:
    """Summarise what the step is conditioned on, so that the proposal can follow it (eq. 5)."""
    statistics, y, at = chain.proposal.statistics, chain.records.y, 1
    for covariance in chain.covariances:
        if len(covariance.nu):
            total = inverses = 0.0
            for weight in covariance.cluster_weights:
                total += weight
                inverses += 1 / weight
            for value in (math.log(total), math.log(inverses), 1 / covariance.nu[0]):
                statistics[at] = value
                at += 1
    for model in chain.variance_models:
        statistics[at] = 0.0
        for c in range(len(model.eta)):
            statistics[at] += model.counts[c] * model.eta[c] / len(model.member)
        for j in range(len(model.places)):
            statistics[at] -= model.column_means[j] * model.coefficients[j]
        at += 1
    for latent in chain.latents:
        total = squares = 0.0
        for i in latent.records:
            total += y[i, latent.trait]
            squares += y[i, latent.trait] ** 2
        statistics[at] = math.log1p(max(squares - total**2 / max(len(latent.records), 1), 0.0))
        at += 1


@compiled
def write_point(chain: ChainState, trial: bool, reset_density: bool) -> None:
    """Put a point into the state, and reset its side's density to its log prior (eq. 4)."""
    at = side(chain.block, trial)
    point, total = chain.proposal.points[at], 0.0
    for covariance in chain.covariances:
        for c in range(len(covariance.proposed)):
            is_sd = covariance.proposed[c] < len(covariance.matrix)
            if is_sd and not point[covariance.places[c]] > 0:
                chain.block.log_density[at] = -math.inf
                return
    for covariance in chain.covariances:
        if not len(covariance.proposed):
            continue
        matrix, x = covariance.matrix, covariance.coordinates.copy()
        for c in range(len(covariance.proposed)):
            j, p = covariance.proposed[c], covariance.places[c]
            x[j] = point[p]
            if j < len(matrix):
                sd, slope = to_sd(point[p], chain.proposal.variance_weight[p])
                x[j] = math.log(sd)
                total -= x[j] + math.log(slope)
        total += from_coordinates(x, matrix) + log_prior(matrix, covariance.prior)
    for model in chain.variance_models:
        for j in range(len(model.places)):
            step = point[model.places[j]] - model.coefficients[j]
            model.coefficients[j] = point[model.places[j]]
            for p in range(model.class_start[j], model.class_start[j + 1]):
                model.eta[model.class_index[p]] += step * model.class_value[p]
            gap = model.coefficients[j] - model.prior_mean[j]
            total -= 0.5 * model.prior_precision[j] * gap * gap
        if len(model.places):
            set_record_scales(model, chain.records.inverse_sd, chain.records.scale)
    if reset_density:
        chain.block.log_density[at] = total


@compiled
def propose_point(chain: ChainState) -> None:
    """Draw a trial point (eq. 6), and find the log ratio of the t's densities at the two points."""
    proposal, rng = chain.proposal, chain.rng
    point = proposal.points[side(chain.block, False)]
    trial = proposal.points[side(chain.block, True)]
    d, root = len(point), proposal.root
    z, before, after = np.empty(d), 0.0, 0.0
    for i in range(d):
        trial[i] = 0.0
        for s in range(len(proposal.statistics)):
            trial[i] += proposal.regression[i, s] * proposal.statistics[s]
        z[i] = point[i] - trial[i]
        for j in range(i):
            z[i] -= root[i, j] * z[j]
        z[i] /= root[i, i]
        before += z[i] * z[i]
    # A few short steps keep the chain moving wherever the t fits badly.
    step = proposal.step[0] * (1.0 if rng.random() < 0.9 else 0.5 * rng.random())
    df = _DF + d
    sd = step * math.sqrt((df + before) / (2 * rng.standard_gamma(0.5 * (df + d))))
    for i in range(d):
        z[i] = math.sqrt(1 - step * step) * z[i] + sd * rng.standard_normal()
        after += z[i] * z[i]
        for j in range(i + 1):
            trial[i] += root[i, j] * z[j]
    proposal.log_ratio[0] = 0.5 * (df + d) * (math.log(df + after) - math.log(df + before))


@compiled
def accept_or_reject(chain: ChainState, tuning: bool) -> None:
    """Accept or reject the trial (eq. 7); while ``tuning``, also adapt the step."""
    block, proposal = chain.block, chain.proposal
    ratio = block.log_density[side(block, True)] - block.log_density[side(block, False)]
    accepted = ratio + proposal.log_ratio[0] > -chain.rng.standard_exponential()
    if accepted:
        block.current[0] = side(block, True)
    proposal.accepted[0] = accepted
    if tuning:
        step = proposal.step[0] * math.exp(0.1 * (accepted - _TARGET_ACCEPTANCE))
        proposal.step[0] = min(step, 1.0)


@compiled
def remember_point(chain: ChainState) -> None:
    """Keep the point and its statistics, to which the warm-up refits the proposal."""
    proposal = chain.proposal
    row, point = int(proposal.past_count[0]), proposal.points[side(chain.block, False)]
    for p in range(len(point)):
        proposal.past_points[row, p] = point[p]
    for s in range(len(proposal.statistics)):
        proposal.past_statistics[row, s] = proposal.statistics[s]
    proposal.past_count[0] += 1
