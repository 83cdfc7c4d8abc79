"""The variance components of a Design, under their priors."""

import numpy as np

from hetgen.blocks.matrices import covariance
from hetgen.blocks.positive import variance
from hetgen.blocks.reporting import dispersion_name, is_single
from hetgen.design.parameters import Array
from hetgen.design.types import Design, Term


def dispersion(design: Design, term: Term | None = None) -> Array:
    """The variance or covariance matrix of a term, or else of the residual, under its prior.

    It has its usual name (``var_sire``, ``scale2_residual``, ``covariance_additive``), and starts
    at an equal share of the trait's variance.

    Parameters
    ----------
    design
        The ``design`` of a `hetgen.Model`.
    term
        One of ``design.terms``. By default, the residual.

    Returns
    -------
    TensorVariable
        One variance, or a matrix if the term has several effects or traits.

    Examples
    --------
    >>> with pm.Model():
    ...     var_residual = hg.blocks.dispersion(model.design)
    ...     others = [hg.blocks.dispersion(model.design, term) for term in model.design.terms]
    >>> sorted(x.name for x in others)
    ['var_additive', 'var_herd']
    """
    prior = design.residual if term is None else term.prior
    name, start = dispersion_name(design, term), start_variances(design, term)
    if is_single(design, term):
        return variance(name, prior.variances[0], start=start[0])
    labels = effect_labels(design, term)
    return covariance(name, prior.variances, prior.joint, start=start, labels=labels)


def start_variances(design: Design, term: Term | None) -> list[float]:
    """The rough size of each variance of a term, or of the residual."""
    shares = [trait.unit**2 / (1 + len(design.terms)) for trait in design.traits]
    if term is None:
        return [share * float(np.median(design.weights)) for share in shares]
    return [
        shares[x.trait] / np.mean(x.value[x.index >= 0] ** 2) / 2 if x.target == "mean" else 0.05
        for x in term.effects
    ]


def effect_labels(design: Design, term: Term | None) -> list[str]:
    """The names of a term's k effects, or of the residual's traits."""
    traits = [trait.name for trait in design.traits]
    if term is None:
        return traits
    return [f"{x.name}[{traits[x.trait]}]" if len(traits) > 1 else x.name for x in term.effects]
