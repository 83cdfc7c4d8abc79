"""Updates that integrate one term's effects out while its variance moves (methods, eq. 29 to 32).

With the sires held still, every animal has at most one parent that is not held, so the pedigree
is a forest. One pass from the youngest animal to the oldest then absorbs each into its dam, and a
pass back draws them all. The same holds for the sires when the dams are held. An animal's
permanent effect, the *partner* term, is absorbed in the same pass.
"""

import math

import numpy as np

from hetgen.engines.gibbs.block import side
from hetgen.engines.gibbs.state import ABSENT, RESIDUAL, AbsorptionState, ChainState
from hetgen.engines.gibbs.terms import GRADIENT, PRECISION
from hetgen.jit import compiled
from hetgen.kernels.variances import draw_marginal_variance

# The columns of a level's likelihood exp(linear·u − ½·precision·u²), as in `TermState.sums`.
LINEAR = GRADIENT
# The rows of `AbsorptionState.held`. The first holds the parents of the sex that has fewer.
FEWER, MORE = range(2)


@compiled
def draw_absorbed_variance(chain: ChainState, term_index: int) -> None:
    """The variance of independent levels, with them integrated out. They must be drawn next."""
    term = chain.terms[term_index]
    covariance, size = chain.covariances[term.covariance], len(term.effects)
    precisions, squares = np.empty(size), np.empty(size)
    for level in range(size):
        precision, weight = term.sums[level, PRECISION], term.level_weight[level]
        linear = term.sums[level, GRADIENT] + precision * term.effects[level, 0]
        precisions[level], squares[level] = precision / weight, linear * linear / weight
    covariance.matrix[0, 0] = draw_marginal_variance(
        chain.rng, covariance.matrix[0, 0], precisions, squares, covariance.prior[0]
    )


@compiled
def _variances(chain: ChainState) -> tuple[float, float, float]:
    """Those of the absorbed term, of its partner (zero if there is none) and of the residual."""
    absorbed = chain.absorptions[0]
    own = chain.covariances[chain.terms[absorbed.term].covariance].matrix[0, 0]
    partner = 0.0
    if absorbed.partner != ABSENT:
        partner = chain.covariances[chain.terms[absorbed.partner].covariance].matrix[0, 0]
    return own, partner, chain.covariances[RESIDUAL].matrix[0, 0]


@compiled
def gather_levels(chain: ChainState) -> None:
    """Put the term and its partner back into the sums over records, at a residual variance of 1."""
    absorbed = chain.absorptions[0]
    term, residual = chain.terms[absorbed.term], chain.covariances[RESIDUAL]
    variance, squares = residual.matrix[0, 0], residual.scatter[0, 0]
    sums, likelihoods, steps = term.sums, absorbed.likelihoods, term.steps
    for level in range(len(steps)):
        steps[level] = -term.effects[level, 0]
    if absorbed.partner != ABSENT:
        partner = chain.terms[absorbed.partner].effects
        for own in range(len(partner)):
            steps[absorbed.partner_level[own]] -= partner[own, 0]
    for level in range(len(steps)):
        gradient, precision = variance * sums[level, GRADIENT], variance * sums[level, PRECISION]
        linear = gradient - precision * steps[level]
        likelihoods[level, LINEAR], likelihoods[level, PRECISION] = linear, precision
        squares -= steps[level] * (gradient + linear)
    absorbed.squares[0] = squares
    absorbed.growth[side(chain.block, False)] = 1.0


@compiled
def hold_parents(chain: ChainState, sex: int) -> None:
    """Sum what each animal gets from its parents that are held."""
    absorbed = chain.absorptions[0]
    u, held, parents = chain.terms[absorbed.term].effects, absorbed.held[sex], absorbed.parents
    for level in range(len(u)):
        total = 0.0
        for column in range(2):
            parent = parents[level, column]
            if held[parent]:
                total += absorbed.shares[column] * u[parent, 0]
        absorbed.inherited[level] = total


@compiled
def _absorb(
    absorbed: AbsorptionState,
    sex: int,
    u: np.ndarray,
    growth: float,
    variances: tuple[float, float, float],
) -> float:
    """Pass each animal's likelihood to its free parent, and return the log marginal (eq. 31).

    ``messages`` is left with each animal's likelihood from its own records and its descendants.
    The values of the held animals are ``growth`` times u.
    """
    genetic, partner, residual = variances
    likelihoods, messages, held = absorbed.likelihoods, absorbed.messages, absorbed.held[sex]
    free_parent, free_share = absorbed.free_parent[sex], absorbed.free_share[sex]
    inherited, mendelian = absorbed.inherited, absorbed.mendelian
    messages.fill(0.0)
    # A logarithm costs as much as an animal, so take one of the product of many divisors.
    twice, product, size = -absorbed.squares[0] / residual, 1.0, len(u)
    for visit in range(size):
        level = np.uint64(size - 1 - visit)
        shrink = 1 / (residual + partner * likelihoods[level, PRECISION])
        linear = likelihoods[level, LINEAR] * shrink
        twice += partner / residual * linear * likelihoods[level, LINEAR]
        linear += messages[level, LINEAR]
        precision = messages[level, PRECISION] + likelihoods[level, PRECISION] * shrink
        messages[level, LINEAR], messages[level, PRECISION] = linear, precision
        variance, known = genetic * mendelian[level], growth * inherited[level]
        if held[level]:
            value = growth * u[level, 0]
            twice += value * (2 * linear - precision * value)
            divisor, precision = 1 / variance, 1 / variance
            linear = value * precision
            twice -= value * linear
        else:
            divisor = 1 / (1 + variance * precision)
            twice += variance * linear * linear * divisor
            linear, precision = linear * divisor, precision * divisor
        twice += known * (2 * linear - precision * known)
        parent, share = free_parent[level], free_share[level]
        messages[parent, LINEAR] += share * (linear - precision * known)
        messages[parent, PRECISION] += share * share * precision
        product *= divisor * shrink * residual
        if not 1e-100 < product < 1e100:
            twice, product = twice + math.log(product), 1.0
    return 0.5 * (twice + math.log(product))


@compiled
def absorbed_density(chain: ChainState, trial: bool, non_centred: bool) -> None:
    """Add the marginal log likelihood to a side's density.

    With ``non_centred``, the held animals of the trial grow with the term's SD (eq. 32).
    """
    absorbed, block = chain.absorptions[0], chain.block
    at, current = side(block, trial), side(block, False)
    if block.log_density[at] == -math.inf:
        return
    variances = _variances(chain)
    absorbed.variance[at], ratio = variances[0], 1.0
    if non_centred:
        ratio = math.sqrt(absorbed.variance[at] / absorbed.variance[current])
        chain.proposal.log_ratio[0] += absorbed.held_count * math.log(ratio)
    absorbed.growth[at] = absorbed.growth[current] * ratio
    u, records = chain.terms[absorbed.term].effects, chain.covariances[RESIDUAL].members
    block.log_density[at] += _absorb(absorbed, FEWER, u, absorbed.growth[at], variances)
    block.log_density[at] -= 0.5 * records * math.log(variances[2])


@compiled
def draw_free_animals(chain: ChainState, sex: int) -> None:
    """Draw all animals that are not held at once, with the partner integrated out."""
    absorbed, rng, variances = chain.absorptions[0], chain.rng, _variances(chain)
    u, at = chain.terms[absorbed.term].effects, side(chain.block, False)
    growth, absorbed.growth[at] = absorbed.growth[at], 1.0
    _absorb(absorbed, sex, u, growth, variances)
    messages, held = absorbed.messages, absorbed.held[sex]
    free_parent, free_share = absorbed.free_parent[sex], absorbed.free_share[sex]
    for level in range(len(u)):
        if held[level]:
            u[level, 0] *= growth
            continue
        mean = growth * absorbed.inherited[level]
        if free_share[level]:
            mean += free_share[level] * u[free_parent[level], 0]
        variance, precision = variances[0] * absorbed.mendelian[level], messages[level, PRECISION]
        variance /= 1 + variance * precision
        mean += variance * (messages[level, LINEAR] - precision * mean)
        u[level, 0] = mean + math.sqrt(variance) * rng.standard_normal()


@compiled
def draw_partner(chain: ChainState) -> None:
    """Draw the partner given the term, and leave the change of their sum in the term's steps."""
    absorbed, rng = chain.absorptions[0], chain.rng
    term, likelihoods = chain.terms[absorbed.term], absorbed.likelihoods
    u, steps = term.effects, term.steps
    for level in range(len(u)):
        steps[level] += u[level, 0]
    if absorbed.partner == ABSENT:
        return
    _, prior, residual = _variances(chain)
    partner = chain.terms[absorbed.partner].effects
    for own in range(len(partner)):
        level = absorbed.partner_level[own]
        shrink = prior / (residual + prior * likelihoods[level, PRECISION])
        mean = shrink * (likelihoods[level, LINEAR] - likelihoods[level, PRECISION] * u[level, 0])
        partner[own, 0] = mean + math.sqrt(shrink * residual) * rng.standard_normal()
        steps[level] += partner[own, 0]
