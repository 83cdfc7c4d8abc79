"""The last line of a zoo factory: all that is no part of the paper's equations."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, clone_get_equiv
from pytensor.graph.traversal import ancestors

from hetgen.blocks import fixed
from hetgen.blocks.arrays import Arrays
from hetgen.blocks.components import dispersion, effect_labels, start_variances
from hetgen.blocks.labels import Coords, dims_of, shape_of
from hetgen.blocks.origin import attach
from hetgen.blocks.positive import positive
from hetgen.blocks.reporting import dispersion_name, is_single, report
from hetgen.blocks.starts import start_at
from hetgen.blocks.tails import START, degrees_of_freedom
from hetgen.blocks.whitening import Whitened
from hetgen.design.heritability import genetic_parameters
from hetgen.design.names import coefficient_labels, entries, nu_name
from hetgen.design.parameters import Array
from hetgen.design.types import Design
from hetgen.priors import SHAPE_FLOOR


def finish(
    model: pm.Model,
    data: Arrays,
    priors: Mapping[str, Any] | None = None,
    *,
    h2_by: str | None = None,
) -> pm.Model:
    """Complete a model whose unknowns have hetgen's usual names.

    The variables get their labels, and chains start at the size of the data. ``h2`` and the other
    derived names are added, and ``hg.from_pymc`` can then read the model's draws.

    Parameters
    ----------
    model
        The PyMC model, with its likelihood.
    data
        The `Arrays` from which it was written.
    priors
        Those given to the ``hg.Model``. Each takes the place of the prior of that name, in a copy
        of the model. A variance that the ``hg.Model`` holds fixed is replaced in the same way.
    h2_by
        A name for the classes of the residual variance: ``"sex"`` adds ``h2_by_sex``.

    Returns
    -------
    pymc.Model
        The completed model. Use this one, since it may be a copy.

    Examples
    --------
    >>> data = hg.blocks.Arrays(hg.Model("milk ~ additive(id)", records, pedigree), records)
    >>> with pm.Model() as mine:
    ...     b = pm.Flat("b", shape=1)
    ...     var_a, var_e = pm.HalfFlat("var_additive"), pm.HalfFlat("var_residual")
    ...     u = hg.blocks.random_effects("u_additive", data.animals, var_a)
    ...     pm.Normal("y", data.X @ b + u[data.locate("id")], var_e**0.5, observed=data.y)
    >>> "h2" in hg.blocks.finish(mine, data).named_vars
    True
    """
    design = data.spec.design.written or data.spec.design
    makers = dict(_other_priors(design, priors or {}))
    # A formula with no columns has no coefficients.
    makers |= {x.name: partial(pt.zeros, 0) for x in model.unobserved_RVs if 0 in x.type.shape}
    if makers:
        model = _replaced(model, makers)
    with model:
        for name, coords in _labels(design):
            unlabelled = name in model.named_vars and name not in model.named_vars_to_dims
            if unlabelled and model[name].type.shape == shape_of(coords):
                model.named_vars_to_dims[name] = dims_of(coords)
        _start(model, design)
        values = report(design)
        if h2_by and design.log_linear:
            dims = dims_of({h2_by: design.classes.labels})
            for name, value in genetic_parameters(design, values, 0, design.classes).items():
                if name.startswith("h2"):
                    pm.Deterministic(f"{name}_by_{h2_by}", value, dims=dims)
        attach(data.spec)
    return model


def _labels(design: Design) -> Iterator[tuple[str, Coords]]:
    yield "b", {"coefficient": coefficient_labels(design)}
    for part, x in design.log_linear.items():
        yield f"log_var_{part}", {f"{part}_coefficient": x.columns}
    for factor in design.factors:
        yield f"factor_{factor.name}", {f"factor_{factor.name}_level": factor.levels}
    for term in (None, *design.terms):
        if not is_single(design, term):
            name, labels = dispersion_name(design, term), effect_labels(design, term)
            yield name, {f"{name}_row": labels, f"{name}_column": labels}
        name, tails = ("residual", design.tails) if term is None else (term.name, term.tails)
        if tails is not None:
            clusters = design.rows if tails.labels is None else tails.labels
            yield f"weight_{name}", {f"{name}_cluster": clusters}


def _start(model: pm.Model, design: Design) -> None:
    starts = {
        dispersion_name(design, term): (
            start_variances(design, term)[0]
            if is_single(design, term)
            else np.diag(start_variances(design, term))
        )
        for term in (None, *design.terms)
    }
    for rv in model.free_RVs:
        if isinstance(transform := model.rvs_to_transforms[rv], Whitened):
            start_at(rv, transform.centre)
        elif rv.name in starts:
            start_at(rv, starts[rv.name])


def _other_priors(
    design: Design, priors: Mapping[str, Any]
) -> Iterator[tuple[str, Callable[[], object]]]:
    """Each variable that ``priors`` names, and a block that adds it under the Design's prior."""
    given = {name.partition("[")[0] for name in priors}

    def named(*names: str) -> bool:
        return not given.isdisjoint(["default", *names])

    if named("b") and design.fixed_offsets[-1]:
        yield "b", partial(fixed.fixed_effects, design)
    for part in design.log_linear:
        if named(f"log_var_{part}"):
            yield f"log_var_{part}", partial(fixed.log_linear, design, part)
    for factor in design.factors:
        if named(name := f"alpha_{factor.name}"):
            yield name, partial(positive, name, factor.alpha, start=START, floor=SHAPE_FLOOR)
    for term in (None, *design.terms):
        own, prior, tails = "residual", design.residual, design.tails
        if term is not None:
            own, prior, tails = term.name, term.prior, term.tails
        suffixes = [own, *(group.suffix for group in entries(design, term))]
        names = [f"{kind}_{x}" for kind in ("var", "scale2", "cov", "corr") for x in suffixes]
        if prior.known or named(*names):
            yield dispersion_name(design, term), partial(dispersion, design, term)
        if tails is not None and named(nu_name(term)):
            yield nu_name(term), partial(degrees_of_freedom, nu_name(term), tails.nu)


def _replaced(model: pm.Model, makers: Mapping[str, Callable[[], Any]]) -> pm.Model:
    """A copy of a model, in which each of these variables is the one that its maker adds."""

    def sources(x: Array) -> set[Array]:
        return set(ancestors([x], blockers=model.basic_RVs)).intersection(model.basic_RVs)

    # A prior goes with its parts: the variable behind a Deterministic, and any Potential on it.
    gone = {rv for name in makers if name in model.named_vars for rv in sources(model[name])}
    gone |= {x for x in model.potentials if sources(x) and sources(x) <= gone}
    copies: dict[Any, Any] = {}
    with pm.Model(coords=model.coords, model=None) as new:
        for name, old in model.named_vars.items():
            if name in makers:
                made = makers[name]()
                copies[old] = new.named_vars.get(name, made)
            elif old not in gone:
                done = [x for x in copies if isinstance(x, Variable)]
                clone_get_equiv(done, [old], copy_inputs=False, copy_orphans=False, memo=copies)
                _register(new, copies[old], model, old)
    return new


def _register(new: pm.Model, variable: Array, model: pm.Model, old: Array) -> None:
    """Give a copied variable the role that the original has."""
    variable.name = old.name
    for role in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        if old in getattr(model, role):
            getattr(new, role).append(variable)
    if old in model.basic_RVs:
        transform, value = model.rvs_to_transforms[old], model.rvs_to_values[old]
        new.create_value_var(variable, default_transform=None, transform=transform, value_var=value)
    if old in model.free_RVs:
        new.set_initval(variable, model.rvs_to_initial_values[old])
    new.add_named_variable(variable, model.named_vars_to_dims.get(old.name))
