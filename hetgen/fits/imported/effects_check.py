"""Refuse a PyMC model whose random effects, weights or factors have another distribution.

The integrated likelihood, reliabilities and predictions all rely on those distributions. Each such
block is moved with everything else held still. The model's log density must then change as the
Design's does. That also holds for non-centred effects, which are linear in their free variables:
the Jacobian does not depend on the block that moves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from pytensor.graph.traversal import ancestors

from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import Term
from hetgen.errors import InputError, some
from hetgen.fits.imported.likelihood_check import ADVICE, agree, likelihood_factors
from hetgen.fits.imported.unknowns import Point, Unknowns


@dataclass(frozen=True)
class DensityPart:
    """Variables, and their log density apart from terms that hold none of them."""

    names: list[str]
    log_density: Callable[[dict[str, np.ndarray], Parameters], float]
    positive: bool


def require_effects(unknowns: Unknowns, points: list[Point]) -> None:
    """Move each block in turn, from each of the points."""
    model, rng = unknowns.model, np.random.default_rng(0)
    blocks, likelihood = list(_blocks(unknowns)), likelihood_factors(unknowns)
    # A variable that nothing depends on, such as a future record, leaves the posterior as it is.
    used = set(ancestors([*likelihood, *model.potentials, *(model[x] for x in unknowns.names)]))
    priors = [x for x in model.basic_RVs + model.potentials if x in used and x not in likelihood]
    held = unknowns.sources(unknowns.parameter_names)
    free = []
    for block in blocks:
        free.append([rv for rv in model.free_RVs if rv in unknowns.sources(block.names) - held])
        held |= set(free[-1])
    totals = {str(i): unknowns.graph.total(priors, holding=rvs) for i, rvs in enumerate(free)}
    program = unknowns.program(**totals)

    for point in points:
        before = unknowns.at(point)
        for i, (block, rvs) in enumerate(zip(blocks, free, strict=True)):
            moved = {**point, **_moved(point, rvs, block.positive, rng)}
            after = unknowns.at(moved)
            # Non-centred effects move with their weights, and their own density stays as it is.
            still = [x for x in blocks if all((before[k] == after[k]).all() for k in x.names)]
            ours = [
                sum(x.log_density(found, unknowns.parameters(found)) for x in (block, *still))
                for found in (before, after)
            ]
            theirs = [float(program.bind(x)(str(i))) for x in (point, moved)]
            sizes = sum(point[rv.name].size for rv in rvs), sum(before[x].size for x in block.names)
            change = theirs[1] - theirs[0], ours[1] - ours[0]
            if sizes[0] != sizes[1] or not agree(*change, np.abs([*ours, *theirs]).sum()):
                raise InputError(
                    f"The distribution of {some(block.names)} in this model is not the one that "
                    f"build() or to_pymc() gave it, and LOO and predictions rely on it. {ADVICE}"
                )


def _moved(point: Point, rvs: list[Array], positive: bool, rng: np.random.Generator) -> Point:
    """Far enough to leave any range to which the variables might have been cut."""
    moved = {}
    for rv in rvs:
        x, noise = point[rv.name], rng.standard_normal(point[rv.name].shape)
        moved[rv.name] = x * np.exp(noise) if positive else (x.std() or 1) * noise - 2 * x
    return moved


def _blocks(unknowns: Unknowns) -> Iterator[DensityPart]:
    """Those that others may be computed from come first."""
    design = unknowns.design
    for factor in design.factors:
        yield DensityPart([f"factor_{factor.name}"], partial(_inverse_gamma, factor.name), True)
    for name in unknowns.names + unknowns.augmenting:
        if name.startswith("weight_"):
            nu = "nu" if name == "weight_residual" else name.replace("weight", "nu", 1)
            yield DensityPart([name], partial(_gamma, name, nu), True)
    for term in design.terms:
        if columns := unknowns.columns(term):
            yield DensityPart(unknowns.effect_names(term), partial(_effects, term, columns), False)


def _inverse_gamma(name: str, found: dict[str, np.ndarray], _: Parameters) -> float:
    factors, alpha = found[f"factor_{name}"], found[f"alpha_{name}"][..., None]
    return float(-((alpha + 1) * np.log(factors) + (alpha - 1) / factors).sum())


def _gamma(name: str, nu: str, found: dict[str, np.ndarray], _: Parameters) -> float:
    weights, shape = found[name], found[nu] / 2
    return float(((shape - 1) * np.log(weights) - shape * weights).sum())


def _effects(term: Term, columns: list[int], _: dict[str, np.ndarray], values: Parameters) -> float:
    """N(0, K ⊗ G); given its weights, or as a t if the model has integrated them out."""
    u = values.effects[term.name][0][:, columns]
    covariance = values.covariances[term.name][0][np.ix_(columns, columns)]
    squares = ((term.structure.inverse @ u) * np.linalg.solve(covariance, u.T).T).sum(axis=1)
    if term.tails is None:
        return float(-squares.sum() / 2)
    squares, sizes = np.bincount(term.tails.index, squares), np.bincount(term.tails.index)
    if term.name in values.term_weights:
        weights = values.term_weights[term.name][0]
        return float((u.shape[1] * sizes * np.log(weights) - weights * squares).sum() / 2)
    nu = values.term_nu[term.name][0]
    return float(-((nu + u.shape[1] * sizes) * np.log1p(squares / nu)).sum() / 2)
