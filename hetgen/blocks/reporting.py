"""Give a PyMC model the names that every engine reports."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from hetgen.blocks.labels import dims_of
from hetgen.design.coordinates import WORKING, changes, to_user
from hetgen.design.names import named, nu_name
from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import Design, Term


def is_single(design: Design, term: Term | None) -> bool:
    """Whether a term, or the residual, has one variance with no label in brackets."""
    return len(design.traits) == 1 and (term is None or len(term.effects) == 1)


def dispersion_name(design: Design, term: Term | None) -> str:
    """The variable that holds the variance, squared scale or matrix of a term or the residual."""
    if not is_single(design, term):
        return f"{_prefix(design, term)}covariance_{'residual' if term is None else term.name}"
    tails = design.tails if term is None else term.tails
    suffix = "residual" if term is None else term.effects[0].name
    return f"{_prefix(design, term)}{'var' if tails is None else 'scale2'}_{suffix}"


def effects_name(design: Design, term: Term) -> str:
    """The variable that holds a term's effects, of shape (q,) or (q, k)."""
    name = f"u_{term.effects[0].name}" if is_single(design, term) else f"effects_{term.name}"
    return _prefix(design, term) + name


def _prefix(design: Design, term: Term | None) -> str:
    return WORKING if changes(design, term) else ""


def report(design: Design) -> Parameters:
    """Add the rest of hetgen's usual names, such as ``h2`` and ``corr_...``, as Deterministics.

    The model must hold the unknowns under the names that ``to_pymc()`` gives them.

    Parameters
    ----------
    design
        The ``design`` of a `hetgen.Model`.

    Returns
    -------
    Parameters
        The variances, effects, thresholds and degrees of freedom that it found.

    Examples
    --------
    >>> spec = hg.Model("milk ~ additive(id)", records, pedigree)
    >>> with pm.Model() as mine:
    ...     mean = hg.blocks.fixed_effects(spec.design)
    ...     var_a, var_e = pm.Exponential("var_additive", 1), pm.Exponential("var_residual", 1)
    ...     u = hg.blocks.random_effects("u_additive", pedigree, var_a)
    ...     found = hg.blocks.report(spec.design)
    >>> "h2" in mine.named_vars
    True
    """
    model = pm.modelcontext(None)
    values = _unknowns(design, model)
    for quantity in named(design, values, pt.stack):
        if quantity.name not in model.named_vars:
            pm.Deterministic(quantity.name, quantity.value, dims=dims_of(quantity.coords))
    user = to_user(design, values)
    for term in (None, *design.terms):
        found = {dispersion_name(design, term): user.residual}
        if term is not None:
            found = {dispersion_name(design, term): user.covariances[term.name]}
            found[effects_name(design, term)] = user.effects.get(term.name)
        for name, value in found.items():
            if value is not None and name.removeprefix(WORKING) not in model.named_vars:
                dims = model.named_vars_to_dims.get(name)
                pm.Deterministic(name.removeprefix(WORKING), value, dims=dims)
    return user


def _unknowns(design: Design, model: Any) -> Parameters:
    def get(name: str) -> Array:
        return model.named_vars.get(WORKING + name, model.named_vars.get(name))

    def effects(term: Term) -> Array:
        u = model[effects_name(design, term)]
        return u if u.ndim == 2 else u[:, None]

    thresholds = get("threshold")
    if design.ordinal is not None and design.ordinal.fixed:
        free = [] if get("free_threshold") is None else [get("free_threshold")]
        thresholds = pt.concatenate([pt.constant(design.ordinal.fixed, dtype="float64"), *free])
    log_linear = {part: get(f"log_var_{part}") for part in design.log_linear}
    heavy = [term for term in design.terms if term.tails is not None]
    return Parameters(
        residual=pt.atleast_2d(model[dispersion_name(design, None)]),
        covariances={
            x.name: pt.atleast_2d(model[dispersion_name(design, x)]) for x in design.terms
        },
        effects={
            x.name: effects(x) for x in design.terms if get(effects_name(design, x)) is not None
        },
        b=get("b"),
        log_linear={part: pt.atleast_2d(x) for part, x in log_linear.items() if x is not None},
        thresholds=thresholds,
        nu=get("nu"),
        term_nu={term.name: model[nu_name(term)] for term in heavy},
    )
