"""Any Design as a PyMC model."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hetgen.blocks import restated
from hetgen.blocks import tails as mixing
from hetgen.blocks.collapsed import observe_collapsed, remaining_effects
from hetgen.blocks.competing import dispersions
from hetgen.blocks.components import dispersion, effect_labels
from hetgen.blocks.effects import lookup, random_effects
from hetgen.blocks.fixed import log_linear, restated_fixed_effects, restated_thresholds
from hetgen.blocks.labels import Coords, trait_coords
from hetgen.blocks.reporting import effects_name, report
from hetgen.blocks.residuals import TraitChain
from hetgen.design.coordinates import WORKING, changes, liability_scale
from hetgen.design.names import nu_name
from hetgen.design.parameters import Array
from hetgen.design.support import COLLAPSED, PYMC
from hetgen.design.types import Design, Part, Tails, Term
from hetgen.errors import InputError, suggest
from hetgen.priors import Grid


def to_pymc(
    design: Design,
    *,
    centred: bool | Collection[str] = False,
    gamma_weights: bool = False,
    liabilities: bool = False,
    collapsed: bool = False,
    working: bool = False,
) -> pm.Model:
    """The model of `hetgen.design.types`, with every name of `hetgen.design.names.named`.

    Parameters
    ----------
    centred
        Make the effects themselves the free variables, in all terms or in those named. No
        transform then depends on another variable.
    gamma_weights
        Write a t residual as a normal with explicit weights, and keep degrees of freedom on a grid
        as a discrete variable instead of summing them out.
    liabilities
        Keep the unseen values of an ordinal or censored trait as unknowns, with explicit weights.
    collapsed
        Integrate out b and the effects on the mean, as `hetgen.blocks.collapsed` describes.
    working
        Make the working coordinates the free variables, which suits NUTS best. By default they are
        the user's, as far as `hetgen.blocks.restated` allows.
    """
    (COLLAPSED if collapsed else PYMC).require(design)
    liabilities = liabilities and bool(design.latent_traits)
    gamma_weights = gamma_weights or liabilities
    if liabilities or (gamma_weights and design.tails and design.tails.labels is None):
        design = design.expanded()
    names = [term.name for term in design.terms]
    if isinstance(centred, Collection):
        for name in set(centred).difference(names):
            raise InputError(
                f"centred takes a list of terms, and has {name!r}. {suggest(name, names)}"
            )
        names, centred = list(centred), True
    elif not centred:
        names = []
    if collapsed:
        return _collapsed(design, names, centred)
    with pm.Model() as model:
        linear, scale = {}, None
        if not working:
            # The priors of the user's variances depend on these coefficients, so they come first.
            if any(changes(design, x) for x in (None, *design.terms)):
                linear = {part: log_linear(design, part) for part in design.log_linear}
            scale = liability_scale(design, restated.coefficients(design) if linear else {})
        fixed = _columns(restated_fixed_effects(design, scale))
        effects = [_term(design, x, x.name in names, gamma_weights, working) for x in design.terms]
        residual, genetic = _both_factors(design, effects, centred, linear)
        means = list(fixed)
        for term, u in zip(design.terms, effects, strict=True):
            for t, contribution in _contributions(term, u, "mean"):
                means[t] += contribution * pt.sqrt(genetic[t]) if term.scaled else contribution
        cuts = restated_thresholds(design, fixed[design.latent_trait or 0], centred, scale)
        if not working and restated.is_restated(design, None):
            matrix = restated.dispersion(design, None)[1]
        else:
            matrix = dispersion(design)
        _observe(design, means, residual, matrix, cuts, gamma_weights, liabilities)
        report(design)
    return model


def _collapsed(design: Design, centred_terms: list[str], centred: bool) -> pm.Model:
    with pm.Model() as model:
        matrices = dispersions(design)
        effects = [
            remaining_effects(design, x, matrices[x], x.name in centred_terms) for x in design.terms
        ]
        observe_collapsed(design, matrices, effects, *_both_factors(design, effects, centred, {}))
        report(design)
    return model


def _columns(values: Array) -> list[Array]:
    return [values] if values.ndim == 1 else [values[:, t] for t in range(values.type.shape[1])]


def _term(design: Design, term: Term, centred: bool, discrete: bool, working: bool) -> Array:
    weights = None
    if term.tails is not None:
        coords: Coords = {f"{term.name}_cluster": term.tails.labels}
        if term.tails.labels is None:
            coords = {term.dim: term.structure.levels}
        weights = _weights(term.name, nu_name(term), term.tails, coords, discrete)
    name, as_written = (
        effects_name(design, term),
        not working and restated.is_restated(design, term),
    )
    u = random_effects(
        name.removeprefix(WORKING) if as_written else name,
        term.structure,
        restated.dispersion(design, term)[0] if as_written else dispersion(design, term),
        weights=weights,
        centred=centred,
        dim=term.dim,
        labels=effect_labels(design, term),
    )
    return restated.effects(design, term, u) if as_written else u


def _weights(name: str, nu: str, tails: Tails, coords: Coords, discrete: bool) -> Array:
    """Explicit gamma weights and their degrees of freedom; returns each member's weight."""
    if isinstance(tails.nu, Grid) and not discrete:
        return mixing.mixed_weights(f"weight_{name}", nu, tails.nu, coords)[tails.index]
    df = mixing.degrees_of_freedom(nu, tails.nu)
    return mixing.gamma_weights(f"weight_{name}", df, coords)[tails.index]


def _contributions(term: Term, u: Array, target: str) -> list[tuple[int, Array]]:
    """What each of a term's effects on this target adds to the records of its trait."""
    return [
        (
            effect.trait,
            lookup(column, effect.index)
            * (effect.value if effect.slope or (effect.value[effect.index >= 0] != 1).any() else 1),
        )
        for effect, column in zip(term.effects, _columns(u), strict=True)
        if effect.target == target
    ]


def _both_factors(
    design: Design, effects: list[Array], centred: bool, linear: dict[Part, Array]
) -> tuple[Any, Any]:
    """The factors on the residual variances, and those on the genetic ones.

    ``linear`` holds the results of `log_linear` for the parts that the model already has.
    """
    residual = _variance_factors(design, "residual", effects, centred, linear)
    if design.proportional:
        return residual, residual
    return residual, _variance_factors(design, "genetic", effects, centred, linear)


def _variance_factors(
    design: Design, part: Part, effects: list[Array], centred: bool, linear: dict[Part, Array]
) -> list[Any]:
    """exp(η) for each trait: the records' variances, relative to the reference level."""
    eta: list[Array] = [pt.zeros(())] * len(design.traits)
    if part in design.log_linear:
        eta = _columns(linear[part] if part in linear else log_linear(design, part))
    for factor in design.factors:
        if factor.part == part:
            coords = {**trait_coords(design), f"factor_{factor.name}_level": factor.levels}
            # Records say far less about a genetic variance than about a residual one.
            records = np.bincount(factor.index, design.counts * (part == "residual"))
            records = np.pad(records, (0, len(factor.levels) - len(records)))
            values = mixing.variance_factors(
                factor.name, factor.alpha, coords, records=None if centred else records
            )
            for t, column in enumerate(_columns(pt.log(values).T)):
                eta[t] = eta[t] + column[factor.index]
    for term, u in zip(design.terms, effects, strict=True):
        for t, contribution in _contributions(term, u, part):
            eta[t] = eta[t] + contribution
    return [pt.exp(x) for x in eta]


def _observe(
    design: Design,
    means: list[Array],
    factors: list[Array],
    matrix: Array,
    cuts: Array,
    gamma_weights: bool,
    liabilities: bool,
) -> None:
    tails, matrix = design.tails, pt.atleast_2d(matrix)
    if (design.weights != 1).any():
        factors = [x / design.weights for x in factors]
    clustered = tails is not None and tails.labels is not None
    # Ordinal or censored records that share a weight have no density in closed form.
    if tails is not None and (gamma_weights or (clustered and design.latent_traits)):
        coords = {"cluster": tails.labels if clustered else range(design.n)}
        weights = _weights("residual", "nu", tails, coords, gamma_weights)
        factors, tails = [x / weights for x in factors], None
    cluster = tails.index if tails is not None and clustered else None
    residuals = TraitChain(design, means, factors, matrix, cuts, cluster, liabilities)
    if tails is None:
        residuals.observe(None)
    elif isinstance(tails.nu, Grid):
        residuals.observe(mixing.summed_out("nu", tails.nu, residuals.log_density))
    else:
        residuals.observe(mixing.degrees_of_freedom("nu", tails.nu))
