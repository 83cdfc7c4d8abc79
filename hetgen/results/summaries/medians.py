"""Which parameters may have no posterior mean, and are therefore reported by their medians."""

from collections.abc import Iterator

import numpy as np

from hetgen.design.names import entries, nu_name
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design, Term
from hetgen.priors import SHAPE_FLOOR, Flat, InverseSquare, InverseWishart, Positive

# A t's variance has the factor ν/(ν − 2). It shows once so large a share of ν is below this value.
_SHARE, _NEAR_TWO = 0.005, 3.0


def without_mean(design: Design, values: Parameters) -> dict[str, str]:
    """The names, each with the reason."""
    # The data cannot bound α or ν above, so the tail of the prior decides if a mean exists.
    found = {f"alpha_{factor.name}": "" for factor in design.factors}
    for term in (None, *design.terms):
        tails = design.tails if term is None else term.tails
        groups = entries(design, term)
        names = [x.name for x in groups]
        if tails is not None and isinstance(tails.nu, InverseSquare):
            found[nu_name(term)] = ""
        if tails is not None and isinstance(tails.nu, Positive):
            density, nu = tails.nu.density(), values.term_nu[term.name] if term else values.nu
            if density.lower <= SHAPE_FLOOR and np.quantile(nu, _SHARE) < _NEAR_TWO:
                found |= dict.fromkeys(names, f", since {nu_name(term)} can be near 2")
        if any(_heavy_tails(design, term)):
            names += [f"scale2_{x.suffix}" for x in groups if x.diagonal]
            found |= dict.fromkeys(names, ", since it has few levels and a heavy-tailed prior")
    return found


def _heavy_tails(design: Design, term: Term | None) -> Iterator[bool]:
    """For each variance v, whether its posterior falls no faster than 1/v².

    With d degrees of freedom, the likelihood falls as v^(−d/2).
    """
    prior = design.residual if term is None else term.prior
    k = len(prior.variances)
    for j, variance in enumerate(prior.variances):
        density = variance.density()
        if density.rate or np.isfinite(density.upper):
            continue
        power = density.power - density.tail
        if isinstance(prior.joint, InverseWishart):
            power = -(prior.joint.df - k + 3) / 2
        elif isinstance(prior.joint, Flat):
            power = k - 1
        trait = design.traits[j if term is None else term.effects[j].trait]
        flat = int(np.isinf(trait.fixed.prior_sd).sum())
        if term is None:
            freedom = design.counts[~np.isnan(trait.y)].sum() - flat
        else:
            index = term.effects[j].index
            freedom = np.count_nonzero(np.bincount(index + 1)[1:]) - min(flat, 1)
        yield power - freedom / 2 >= -2
