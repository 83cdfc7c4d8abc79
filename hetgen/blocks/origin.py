"""Let a PyMC model carry the ``hg.Model`` that it spells out."""

from typing import TYPE_CHECKING, Any, NamedTuple

import pymc as pm

from hetgen.errors import InputError

if TYPE_CHECKING:
    from hetgen.model import Model


class Origin(NamedTuple):
    """An ``hg.Model``, and whether the PyMC model is in its working coordinates."""

    specified: "Model"
    working: bool


class _Coords(dict[str, Any]):
    """A model's coordinates, and the ``hg.Model`` beside them.

    ``pm.do``, ``pm.observe`` and ``model.copy()`` build a new model from the graph. They drop any
    attribute of the old one, but keep a copy of this dictionary.
    """

    origin: "Origin"

    def copy(self) -> "_Coords":
        other = _Coords(self)
        other.origin = self.origin
        return other


def attach(specified: "Model", model: pm.Model | None = None, *, working: bool = False) -> None:
    """Record that a PyMC model spells out this ``hg.Model``, for `hetgen.from_pymc`.

    It adds no variable and changes no density.

    Parameters
    ----------
    specified
        The `hetgen.Model`.
    model
        The PyMC model: by default, the one whose ``with`` block is open. It must hold the unknowns
        under the names that a summary gives them.
    working
        True only in ``to_pymc()``, which has the centred covariates and priors of the engines.

    Examples
    --------
    >>> spec = hg.Model("milk ~ C(lactation)", records)
    >>> with pm.Model():
    ...     mean = hg.blocks.fixed_effects(spec.design)
    ...     hg.blocks.observe("y", records["milk"], mean, hg.blocks.dispersion(spec.design))
    ...     hg.blocks.attach(spec)
    """
    if not (hasattr(specified, "design") and hasattr(specified, "encoder")):
        raise InputError(f"attach takes an hg.Model first, not a {type(specified).__name__}.")
    model = pm.modelcontext(model)
    coords = _Coords(model.coords)
    coords.origin = Origin(specified, working)
    while model is not None:  # A nested model shares one dictionary with those around it.
        model._coords, model = coords, model.parent


def attached(model: pm.Model) -> Origin | None:
    """What `attach` gave to this model, or to the one that it was copied from."""
    return getattr(model.coords, "origin", None)
