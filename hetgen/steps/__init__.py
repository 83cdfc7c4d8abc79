"""Gibbs steps for ``pm.sample(step=[...])``, on any PyMC model. NUTS gets what remains.

A step is given its variable, or that variable's name, and ``model=`` outside a model's context. It
reads its conditional from the model's log density, and raises `hetgen.InputError` if the two
disagree. Each reports the statistic ``accepted``. `Assignment` makes a list of steps that fits a
model, as the zoo does.
"""

from hetgen.steps.assignment import Assignment as Assignment
from hetgen.steps.factors import FactorShape, GammaWeights, VarianceFactors
from hetgen.steps.freedom import DegreesOfFreedom, DiscreteDegreesOfFreedom
from hetgen.steps.liabilities import Liabilities
from hetgen.steps.locations import LocationEffects, MissingRecords
from hetgen.steps.scales import TruncatedNormalScale
from hetgen.steps.variances import Covariance, Variance

__all__ = [
    "Covariance",
    "DegreesOfFreedom",
    "DiscreteDegreesOfFreedom",
    "FactorShape",
    "GammaWeights",
    "Liabilities",
    "LocationEffects",
    "MissingRecords",
    "TruncatedNormalScale",
    "Variance",
    "VarianceFactors",
]
