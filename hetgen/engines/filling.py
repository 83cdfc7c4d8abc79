"""Give the animals that were left out of sampling their draws, or their means and SDs."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hetgen.design.coordinates import user_effects
from hetgen.design.draws import Draws, Moments
from hetgen.design.parameters import Parameters
from hetgen.design.pruning import Descent, Pruning
from hetgen.design.types import Design
from hetgen.engines.trend import left_out_variances
from hetgen.errors import InputError
from hetgen.jit import compiled
from hetgen.resources import free_memory


def filled(pruning: Pruning | None, draws: Draws) -> Draws:
    """Draws from the pruned Design, as draws from the whole one.

    Running moments must be those of `with_descendants`.
    """
    if pruning is None:
        return draws
    name = pruning.term.name
    info = {**draws.info, "animals_sampled": len(pruning.kept)}
    if name in draws.moments:
        return replace(draws, info=info, moments={**draws.moments, name: _moments(pruning, draws)})
    effects = {**draws.values.effects, name: _effects(pruning, draws)}
    return replace(draws, info=info, values=replace(draws.values, effects=effects))


def with_descendants(
    name: str, descent: Descent, report: Callable[[Parameters], Parameters] | None, draw: Parameters
) -> Parameters:
    """``report(draw)``, in which the term also has the means of the animals that descend."""
    draw = draw if report is None else report(draw)
    return replace(draw, effects={**draw.effects, name: descent.expected(draw.effects[name])})


def require_room(design: Design, draws: int) -> None:
    """Where effects are drawn last, that would be a late time to find that they do not fit."""
    effects = sum(len(term.structure.levels) * len(term.effects) for term in design.terms)
    needed, free = 8 * draws * effects, free_memory()
    if needed > free:
        raise InputError(
            f"The draws of the random effects need about {needed / 1e9:,.1f} GB, and "
            f'{free / 1e9:,.1f} GB is free. Ask for fewer draws or chains, or use engine="gibbs".'
        )


def _moments(pruning: Pruning, draws: Draws) -> Moments:
    """Var(u) = Var(E[u | kept animals]) + E[Var(u | kept animals)]."""
    term, values, sampled = pruning.term, draws.values, draws.moments[pruning.term.name]
    roots = np.linalg.cholesky(values.covariances[term.name]).swapaxes(-1, -2)
    variances = np.square(user_effects(pruning.whole, term, roots, values.log_linear)).sum(axis=-2)
    weights, cluster = _weights(pruning, values)
    by_cluster = np.einsum("cdm,cdk->mk", 1 / weights, variances) / math.prod(weights.shape[:2])
    own = pruning.unexplained()[:, None] * by_cluster[cluster]
    sd = np.sqrt(sampled.sd[pruning.stand_in] ** 2 + own)
    if (trend := sampled.trend) is not None:
        # Each mean gets its right distribution, which is all that a table of the trend reads.
        spread = (1 / weights) @ left_out_variances(pruning, cluster, weights.shape[-1])
        z = np.random.default_rng([int(draws.info["seed"]), 1]).standard_normal(trend.shape)
        trend = trend + z * np.sqrt(spread[..., None] * variances[..., None, :])
    mean, kept = sampled.mean[pruning.stand_in], pruning.kept[sampled.kept]
    return Moments(mean, sd, kept, sampled.draws, trend)


def _effects(pruning: Pruning, draws: Draws) -> np.ndarray:
    term, values = pruning.term, draws.values
    sampled, size = values.effects[term.name], len(pruning.parents)
    effects = np.empty((*sampled.shape[:2], size, sampled.shape[-1]))
    roots = np.ascontiguousarray(np.linalg.cholesky(values.covariances[term.name]))
    weights, cluster = _weights(pruning, values)
    others = np.setdiff1d(np.arange(size), pruning.kept, assume_unique=True)
    rule = (
        pruning.parents[others].astype(np.int64),
        np.array(term.structure.shares),
        np.sqrt(pruning.mendelian[others]),
        cluster[others],
    )
    # The second number sets these generators apart from those of the chains.
    for c, rng in enumerate(np.random.default_rng([int(draws.info["seed"]), 1]).spawn(len(roots))):
        effects[c][:, pruning.kept] = sampled[c]
        _drop_genes(
            rng, effects[c], others, *rule, roots[c], np.array(weights[c] ** -0.5, order="C")
        )
    return effects


def _weights(pruning: Pruning, values: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The gamma weights (chain, draw, cluster), which are 1 without a t, and each one's animals."""
    term = pruning.term
    if term.tails is None:
        return np.ones((*values.residual.shape[:2], 1)), np.zeros(len(pruning.parents), np.int64)
    return values.term_weights[term.name], term.tails.index.astype(np.int64)


@compiled
def _drop_genes(
    rng: np.random.Generator,
    effects: np.ndarray,
    animals: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    sd: np.ndarray,
    cluster: np.ndarray,
    roots: np.ndarray,
    scales: np.ndarray,
) -> None:
    """In each draw, u = shares·u[parents] + sd·scales[cluster]·root·z for these ``animals``."""
    z = np.empty(effects.shape[2])
    for draw in range(len(effects)):
        u, root = effects[draw], roots[draw]
        for i in range(len(animals)):
            for j in range(len(z)):
                z[j] = rng.standard_normal() * sd[i] * scales[draw, cluster[i]]
                value = 0.0
                for m in range(j + 1):
                    value += root[j, m] * z[m]
                for side in range(2):
                    if parents[i, side] >= 0:
                        value += shares[side] * u[parents[i, side], j]
                u[animals[i], j] = value
