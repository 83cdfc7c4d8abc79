"""Turn the draws of a PyMC model into a Fit."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hetgen.blocks.collapsed import draw_effects
from hetgen.blocks.origin import attached
from hetgen.design.coordinates import WORKING
from hetgen.design.draws import Draws
from hetgen.design.names import Named, named, nu_name
from hetgen.design.types import Design
from hetgen.errors import InputError, some
from hetgen.fits.fit import Fit
from hetgen.fits.imported import groups, origin_check, posterior
from hetgen.fits.imported.effects_check import require_effects
from hetgen.fits.imported.likelihood_check import require_likelihood
from hetgen.fits.imported.unknowns import Unknowns
from hetgen.priors import SHAPE_FLOOR
from hetgen.results.summaries.idata import SAMPLE_DIMS

NOTE = (
    "The draws are from a PyMC model with this likelihood. Where its priors differ from those "
    "listed here, its own were used."
)
_DRAWS_CHECKED, _OTHER_POINTS = 7, 3


def from_pymc(idata: Any, model: pm.Model | None = None) -> Fit:
    """The draws of a model from a zoo's ``build()`` or from ``to_pymc()``, as a `Fit`.

    Any sampler will do. You may change the model's priors, and add variables, which stay in
    ``fit.idata``. A model with another likelihood, other data or another distribution of the
    random effects is refused, and so are the draws of another model. The effects that
    ``collapsed=True`` integrated out are drawn here.

    Parameters
    ----------
    idata
        What ``pm.sample`` returned.
    model
        The model that was sampled. By default it is the one whose ``with`` block is open.

    Returns
    -------
    Fit
        The same kind of result as `Model.fit` gives.

    Examples
    --------
    >>> with model.to_pymc(collapsed=True) as pymc_model:
    ...     idata = pm.sample(random_seed=1)
    >>> hg.from_pymc(idata, pymc_model).heritability()
    """
    fit = converted(idata, model, {})
    fit.check_convergence()
    return fit


def converted(idata: Any, model: pm.Model | None, info: Mapping[str, Any]) -> Fit:
    """`from_pymc`, with more to record in `Fit.info`, and no warnings about convergence."""
    model = _model(idata, model)
    origin = attached(model)
    if origin is None:
        raise InputError(
            "This PyMC model is not from a zoo's build() or from to_pymc(), so hetgen does not "
            "know its records and terms. If it spells out an hg.Model, say so with "
            "blocks.attach(that_model, model). hg.compare takes PyMC's own result for any other."
        )
    result = _result(idata, model)
    kept = groups.group(result, "posterior")
    # A model written by hand is in the coordinates of its formulas throughout.
    encoder = origin.specified.encoder
    encoder = encoder if origin.working else encoder.written or encoder
    design, batch = encoder.design, (kept.sizes["chain"], kept.sizes["draw"])
    unknowns, draws = Unknowns(design, model), posterior.in_model_order(kept, model)
    with np.errstate(all="ignore"):
        origin_check.require_variables(unknowns, result, draws)
        found = posterior.completed(draws, model, unknowns.names, batch)
        _require_usable(design, found)
        _require_specified(unknowns, result, draws, batch)
    values = unknowns.parameters(found, batch)
    if unknowns.collapsed:
        # The seed follows from the draws, so that the same draws give the same Fit.
        seed = zlib.crc32(b"".join(found[x].tobytes() for x in unknowns.parameter_names))
        values = draw_effects(design, values, np.random.default_rng(seed))
        info = {"sampler": "collapsed", **info}
    reported = {x.name: x.value for x in named(design, values)}
    return Fit(
        replace(design, notes=(*design.notes, NOTE)),
        Draws(
            values,
            {**groups.provenance(result), **info},
            groups.sample_stats(result),
            added=tuple(_added(kept, model, draws, reported)),
        ),
        encoder,
    )


def _model(idata: Any, model: Any) -> pm.Model:
    if isinstance(idata, pm.Model):
        raise InputError("Give the draws first: hg.from_pymc(idata, model).")
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not hasattr(model, "free_RVs"):
        raise InputError(
            "from_pymc needs the pm.Model that was sampled, as build() or to_pymc() returned it: "
            "hg.from_pymc(idata, model)."
        )
    return model


def _result(idata: Any, model: pm.Model) -> Any:
    if isinstance(idata, pm.backends.base.MultiTrace):
        idata = pm.to_inference_data(idata, model=model)
    elif isinstance(idata, xr.DataTree) and idata.name == "posterior":
        idata = idata.to_dataset()
    if isinstance(idata, xr.Dataset):
        idata = xr.DataTree.from_dict({"posterior": idata})
    if not groups.is_result(idata):
        raise InputError(f"from_pymc needs what pm.sample returned, not a {type(idata).__name__}.")
    if not all(groups.group(idata, "posterior").sizes.get(dim) for dim in SAMPLE_DIMS):
        raise InputError(
            "This result has no posterior with the dimensions chain and draw. Give from_pymc what "
            "pm.sample returned."
        )
    return idata


def _require_usable(design: Design, found: dict[str, np.ndarray]) -> None:
    for name in map(nu_name, (None, *design.terms)):
        if name in found and found[name].min() <= SHAPE_FLOOR:
            raise InputError(
                f"Draws of {name} go down to {found[name].min():.3g}, and a t has a variance only "
                f"above {SHAPE_FLOOR:g}. Give {name} a prior that starts above that."
            )
    if broken := [name for name, x in found.items() if not np.isfinite(x).all()]:
        raise InputError(
            f"Some draws of {some(broken)} are missing or infinite, as after an interrupted run. "
            "Keep the complete draws, with idata.isel(draw=slice(n))."
        )


def _require_specified(
    unknowns: Unknowns, result: Any, draws: dict[str, np.ndarray], batch: tuple[int, int]
) -> None:
    rng = np.random.default_rng(0)
    places = np.linspace(0, batch[0] * batch[1] - 1, _DRAWS_CHECKED).astype(int)
    chosen = [divmod(place, batch[1]) for place in places]
    points = [origin_check.overlaid(unknowns.scattered(rng)[0], draws, at) for at in chosen]
    others = [unknowns.scattered(rng)[0] for _ in range(_OTHER_POINTS)]
    require_likelihood(unknowns, points, others)
    require_effects(unknowns, points[::3])
    origin_check.require_relations(unknowns, result, draws, chosen)


def _added(
    kept: xr.Dataset, model: pm.Model, draws: dict[str, np.ndarray], reported: dict[str, Any]
) -> Iterator[Named]:
    """The other variables. One with a reported name and other values gets the ending ``_pymc``."""
    transformed = {x.name for x in model.value_vars} - set(model.named_vars)
    for key, x in kept.data_vars.items():
        name = str(key)
        if name in transformed or x.dims[:2] != SAMPLE_DIMS or x.dtype.kind not in "bfiu":
            continue
        if name.startswith(WORKING) and name[len(WORKING) :].removesuffix("_z") in model.named_vars:
            continue
        if name in reported:
            ours, theirs = reported[name], draws.get(name, x.to_numpy())
            if ours.size == theirs.size and np.allclose(ours.ravel(), theirs.ravel(), atol=0):
                continue
            name = f"{name}_pymc"
        coords = {str(dim): _labels(x[dim].to_numpy()) for dim in x.dims[2:]}
        yield Named(name, x.to_numpy().copy(), coords, "derived")


def _labels(values: np.ndarray) -> list[Any]:
    """Numbers or text, which is what a saved fit can hold."""
    return values.tolist() if values.dtype.kind in "iuf" else [str(x) for x in values]
