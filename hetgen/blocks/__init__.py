"""PyMC building blocks for animal models. Call them inside ``with pm.Model():``.

`variance`, `covariance`, `random_effects`, `lookup`, `degrees_of_freedom`, `gamma_weights`,
`variance_factors`, `observe` and `collapsed_normal` take priors, pedigrees and arrays.
`fixed_effects`, `log_linear`, `dispersion`, `thresholds` and `report` take the ``design`` of an
``hg.Model``, which has already matched the records to their levels and priors. `attach` takes the
``hg.Model`` itself. `Arrays` and `finish` open and close a factory of the zoo.
"""

from hetgen.blocks.arrays import Arrays
from hetgen.blocks.collapsed_normal import collapsed_normal
from hetgen.blocks.effects import lookup, random_effects
from hetgen.blocks.finishing import finish
from hetgen.blocks.matrices import covariance, positive_definite
from hetgen.blocks.observed import observe
from hetgen.blocks.origin import attach
from hetgen.blocks.positive import variance
from hetgen.blocks.tails import degrees_of_freedom, gamma_weights, variance_factors
from hetgen.blocks.written import dispersion, fixed_effects, log_linear, report, thresholds

__all__ = [
    "Arrays",
    "attach",
    "collapsed_normal",
    "covariance",
    "degrees_of_freedom",
    "dispersion",
    "finish",
    "fixed_effects",
    "gamma_weights",
    "log_linear",
    "lookup",
    "observe",
    "positive_definite",
    "random_effects",
    "report",
    "thresholds",
    "variance",
    "variance_factors",
]
