"""Refuse a PyMC model whose records do not have the likelihood of its Design.

A Fit scores the Design's likelihood. So the model's own is evaluated at several points, and may
differ from the Design's by a constant only.
"""

from dataclasses import replace

import numpy as np
from pytensor.graph.traversal import ancestors

from hetgen.blocks.collapsed import LIKELIHOOD, marginal_log_likelihood
from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import Design
from hetgen.errors import InputError, some
from hetgen.families import Gaussian
from hetgen.families.interval import Interval
from hetgen.fits.imported.unknowns import Point, Unknowns
from hetgen.results.likelihoods.likelihood import joint
from hetgen.results.records.residuals import Layout

ADVICE = (
    "A Fit would score the wrong model. Priors may be changed; for any other change, give PyMC's "
    "own result to hg.compare, after pm.compute_log_likelihood."
)

# `joint` integrates a t's weight out of an ordinal or censored record by quadrature. The errors
# of the records share their sign, and so add up. At ν = 7 each is near 1e-4.
_QUADRATURE_ERROR = 5e-4
# A point whose log likelihood is so many times the draws' lies where the tails lose their digits.
_FAR = 20


def agree(first: float, second: float, size: float) -> bool:
    """Whether two numbers are finite, and equal but for the rounding in terms of this size."""
    return bool(abs(first - second) <= 1e-6 + 1e-9 * size < np.inf)


def likelihood_factors(unknowns: Unknowns) -> list[Array]:
    """The variables and Potentials that must make up the likelihood. The rest are priors.

    A Potential is a prior if it holds neither records nor random effects.
    """
    design, model, graph = unknowns.design, unknowns.model, unknowns.graph
    parameters = unknowns.sources(unknowns.parameter_names)
    unseen = [model[x] for x in unknowns.augmenting if x != "weight_residual"]
    random = unknowns.sources(unknowns.names + unknowns.augmenting) - parameters
    # pm.observe may hold a parameter at a value, which is one more way to change its prior.
    upstream = set(ancestors([model[x] for x in unknowns.parameter_names]))
    observed = [rv for rv in dict.fromkeys(model.observed_RVs) if rv not in upstream]
    marginal = [x for x in model.potentials if x.name == LIKELIHOOD]
    others = [x for x in model.potentials if x not in marginal]
    potentials = [x for x in others if random & set(graph.sources(x)) or _has_records(unknowns, x)]
    # A constraint that no draw has met would leave no trace in the numbers.
    effects = unknowns.sources(x for term in design.terms for x in unknowns.effect_names(term))
    pulling = [x for x in potentials if (effects - parameters) & set(graph.sources(x))]
    if pulling and (observed or unseen or marginal):
        raise InputError(
            f"The Potential {some(pulling)} changes the likelihood or the distribution of the "
            f"random effects. {ADVICE}"
        )
    return [*observed, *unseen, *marginal, *potentials]


def require_likelihood(unknowns: Unknowns, draws: list[Point], others: list[Point]) -> None:
    """Compare the two likelihoods at some draws, and at other points that are not far out."""
    design, factors = unknowns.design, likelihood_factors(unknowns)
    program = unknowns.program(total=unknowns.graph.total(factors))
    rng, pairs = np.random.default_rng(0), []
    confined = "liability" in unknowns.augmenting
    for point in draws + others:
        if confined:
            inside, outside = _liabilities(unknowns, point, rng)
            point = {**point, "liability": inside}
            if any(program.bind({**point, "liability": x})("total") > -np.inf for x in outside):
                raise _changed(factors)
        pairs.append((float(program.bind(point)("total")), _specified(unknowns, point)))

    limit = _FAR * max(design.counts.sum(), *(abs(ours) for _, ours in pairs[: len(draws)]))
    pairs = [x for i, x in enumerate(pairs) if i < len(draws) or abs(x[1]) < limit]
    slack = 0.0
    if design.tails is not None and "weight_residual" not in unknowns.augmenting:
        slack = _QUADRATURE_ERROR * (Layout(design).hidden.any(axis=0) @ design.counts)
    (first, first_ours), *rest = pairs
    for theirs, ours in rest:
        gap = np.maximum(abs(theirs - ours - first + first_ours) - slack, 0)
        if not agree(gap, 0, abs(ours) + abs(first_ours)):
            raise _changed(factors)


def _changed(factors: list[Array]) -> InputError:
    return InputError(
        f"The likelihood of this model, in {some(factors) or 'no observed variable'}, is not the "
        "one that build() or to_pymc() gave it: the distribution, the data or the observed "
        f"variables have changed. {ADVICE}"
    )


def _has_records(unknowns: Unknowns, potential: Array) -> bool:
    """Whether a Potential reads an array with a value for each record."""
    design = unknowns.design
    sizes = {design.n, design.counts.sum(), *(~np.isnan(design.y)).sum(axis=0)}
    for x in ancestors([unknowns.graph.expression(potential)]):
        data = x.get_value() if hasattr(x, "get_value") else getattr(x, "data", None)
        if sizes & set(getattr(data, "shape", ())):
            return True
    return False


def _specified(unknowns: Unknowns, point: Point) -> float:
    """The Design's log likelihood, given whatever the model adds to the records."""
    found = unknowns.at(point)
    design, values = _completed(unknowns.design, found), unknowns.parameters(found)
    if unknowns.collapsed:
        return marginal_log_likelihood(design, values.map(lambda x: x[0]))
    return float(joint(Layout(design), values)[0])


def _completed(design: Design, found: dict[str, np.ndarray]) -> Design:
    """The Design in which gaps, liabilities and gamma weights are known."""
    tails = design.tails
    if "liability" in found or ("weight_residual" in found and tails and tails.labels is None):
        design = design.expanded()
    y, traits = design.y, list(design.traits)
    if "liability" in found:
        t, inexact = design.latent_trait or 0, Layout(design).hidden.any(axis=0)
        y[inexact, t] = found["liability"]
        traits[t] = replace(traits[t], family=Gaussian())
    if "y_unobserved" in found:
        y[np.isnan(y)] = _sized(found, "y_unobserved", np.isnan(y).sum())
    design = replace(design, traits=tuple(replace(x, y=y[:, t]) for t, x in enumerate(traits)))
    if "weight_residual" in found and design.tails is not None:
        weights = _sized(found, "weight_residual", design.tails.index.max() + 1)
        design = replace(design, tails=None, weights=design.weights * weights[design.tails.index])
    return design


def _sized(found: dict[str, np.ndarray], name: str, size: int) -> np.ndarray:
    if found[name].shape != (size,):
        raise InputError(f"{name} has {found[name].size:,} values, not {size:,}. {ADVICE}")
    return found[name]


def _liabilities(
    unknowns: Unknowns, point: Point, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Liabilities close to the ends of their intervals; and copies with one just beyond an end."""
    design = unknowns.design.expanded()
    low, high = _intervals(design, unknowns.parameters(unknowns.at(point)))
    _sized(point, "liability", len(low))
    unit = design.traits[design.latent_trait or 0].unit
    near = np.minimum(high - low, unit) * rng.uniform(1e-3, 1e-2, len(low))
    upper = np.isinf(low) | (np.isfinite(high) & (rng.random(len(low)) < 0.5))
    inside, outside = np.where(upper, high - near, low + near), []
    for i in rng.choice(len(low), 3):
        outside.append(inside.copy())
        outside[-1][i] = high[i] + near[i] if upper[i] else low[i] - near[i]
    return inside, outside


def _intervals(design: Design, values: Parameters) -> np.ndarray:
    trait = design.traits[design.latent_trait or 0]
    trait = trait.take(trait.family.hidden(trait.y))
    assert isinstance(trait.family, Interval)
    return np.vstack(trait.family.limits(trait.y, values.thresholds))
