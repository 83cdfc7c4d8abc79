"""Updates that draw location effects as one block, through the mixed model equations."""

import math

import numpy as np

from hetgen.engines.gibbs.records import pattern_inverses
from hetgen.engines.gibbs.state import ABSENT, RESIDUAL, BlockState, ChainState
from hetgen.engines.gibbs.terms import add_to_records
from hetgen.jit import compiled
from hetgen.kernels.matrices import assign, invert
from hetgen.mme import add_priors, assemble_records, backward, factorise, forward
from hetgen.mme.merged import assemble_right_side


@compiled
def side(block: BlockState, trial: bool) -> int:
    """Which of the two factorisations is the current one, or the trial."""
    return (int(block.current[0]) + trial) % 2


@compiled
def set_block_response(chain: ChainState) -> None:
    """Set the block's response: the residuals, with its own random effects put back."""
    block, fixed, records = chain.block, chain.fixed, chain.records
    assign(block.response, records.residual)
    for m in range(block.terms):
        term = chain.terms[m]
        for j in range(len(term.trait)):
            response = block.response[:, term.trait[j]]
            add_to_records(term, j, term.effects[:, j], records.scale, 1.0, response)
    for c in range(len(fixed.b)):
        block.origin[c] = fixed.b[c]
        block.prior_mean[c] = fixed.prior_mean[c] - fixed.b[c]
    for latent in chain.latents:
        if latent.shift_column != ABSENT:
            block.prior_mean[latent.shift_column] = -latent.prior_mean
            for threshold in latent.thresholds:
                block.prior_mean[latent.shift_column] += threshold / len(latent.thresholds)


@compiled
def factorise_block(chain: ChainState, trial: bool, marginal: bool) -> None:
    """Factorise the equations; with ``marginal``, add the log likelihood to the side's density.

    That likelihood has the block integrated out (methods, eq. 3), and leaves out what does not
    depend on the parameters of the collapsed step.
    """
    block, records, equations = chain.block, chain.records, chain.equations
    at = side(block, trial)
    if marginal and block.log_density[at] == -math.inf:
        return
    widest = 1
    for m in range(block.terms):
        widest = max(widest, len(chain.terms[m].trait))
    g_inverse, deviance = np.zeros((block.terms, widest, widest)), 0.0
    for m in range(block.terms):
        covariance = chain.covariances[chain.terms[m].covariance]
        inverse, log_det = invert(covariance.matrix, None)
        deviance += covariance.members * log_det
        for a in range(len(inverse)):
            for b in range(len(inverse)):
                g_inverse[m, a, b] = inverse[a, b]
    factor, rhs, y = block.factor[at], block.rhs[at], block.response
    matrix = chain.covariances[RESIDUAL].matrix
    if len(block.merged_value):
        inverses = pattern_inverses(matrix, records.observed).ravel()
        factor.fill(0.0)
        for e in range(len(block.merged_value)):
            value = block.merged_value[e] * inverses[block.merged_source[e]]
            factor[block.merged_position[e]] += value
        assemble_right_side(equations, y, records.precision, rhs)
    else:
        assemble_records(equations, y, records.precision, records.scale, factor, rhs)
    add_priors(
        equations,
        block.prior_precision,
        block.prior_mean,
        g_inverse,
        block.level_weight,
        factor,
        rhs,
    )
    deviance += factorise(equations, factor)
    forward(equations, factor, rhs)
    if not marginal:
        return
    for z in rhs:
        deviance -= z * z
    for t in range(y.shape[1]):
        for s in range(y.shape[1]):
            for i in range(len(y)):
                deviance += y[i, t] * records.precision[i, t, s] * y[i, s]
    for p in range(len(records.observed)):
        deviance += records.pattern_counts[p] * invert(matrix, records.observed[p])[1]
    for model in chain.variance_models:
        if model.on_residual:
            for c in range(len(model.eta)):
                deviance += model.counts[c] * model.eta[c]
    block.log_density[at] -= 0.5 * deviance


@compiled
def draw_block(chain: ChainState, update_residuals: bool) -> None:
    """Draw the block from its current factorisation (methods, eq. 2)."""
    block, fixed, records, rng = chain.block, chain.fixed, chain.records, chain.rng
    at = side(block, False)
    z = block.rhs[at].copy()
    for p in range(len(z)):
        z[p] += rng.standard_normal()
    drawn = np.empty(len(z))
    backward(chain.equations, block.factor[at], z, drawn)
    for c in range(len(fixed.b)):
        fixed.b[c] = block.origin[c] + drawn[c]
    for m in range(block.terms):
        effects, first = chain.terms[m].effects.ravel(), chain.equations.incidence.offsets[m]
        for p in range(len(effects)):
            effects[p] = drawn[first + p]
    if not update_residuals:
        return

    residual, response = records.residual.ravel(), block.response.ravel()
    for row in range(len(residual)):
        value = response[row]
        for p in range(fixed.start[row], fixed.start[row + 1]):
            value -= fixed.value[p] * drawn[fixed.column[p]]
        residual[row] = value
    for m in range(block.terms):
        term = chain.terms[m]
        for j in range(len(term.trait)):
            of_trait = records.residual[:, term.trait[j]]
            add_to_records(term, j, term.effects[:, j], records.scale, -1.0, of_trait)
    for latent in chain.latents:
        if latent.shift_column != ABSENT:
            # An intercept is the same as lowering every threshold and liability (methods, eq. 13).
            shift = drawn[latent.shift_column]
            for c in range(len(latent.thresholds)):
                latent.thresholds[c] -= shift
            for i in latent.records:
                records.y[i, latent.trait] -= shift
                records.residual[i, latent.trait] -= shift
