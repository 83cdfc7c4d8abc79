"""What REML and BLUP cannot do, and what to use instead."""

from hetgen.design.support import Support
from hetgen.engines.reml.layout import ParameterLayout
from hetgen.errors import InputError, require_count

# About a minute for one factorisation and its selected inverse, and ten times that.
BLUP_FLOPS, REML_FLOPS = 3e11, 3e12
# The information matrix is dense.
_MOST_PARAMETERS = 3_000

REML = Support("REML", (), "Sample this model with model.fit().")
BLUP = Support("BLUP", ("t residuals",), REML.advice)

SINGULAR = (
    "The mixed model equations are numerically singular. Look for fixed effects that nearly "
    "repeat each other, or for a variance of the wrong size."
)


def require_few_parameters(layout: ParameterLayout) -> None:
    if layout.size > _MOST_PARAMETERS:
        raise InputError(
            f"The variance formulas have {layout.size:,} effects, and REML takes at most "
            f"{_MOST_PARAMETERS:,}. Sample this model with model.fit()."
        )


def iterations(given: int | None, usual: int) -> int:
    """The user's ``max_iterations``, checked."""
    require_count("max_iterations", given)
    return usual if given is None else int(given)
