"""Plots of fits. Each draws on ``ax``, or on new axes, and returns the axes.

For traces, ranks, pairs and Pareto k, give ``fit.to_arviz()`` or ``fit.loo()`` to ArviZ's plots.
"""

from hetgen.plots.posterior import (
    breeding_values,
    degrees_of_freedom,
    density,
    genetic_trend,
    heritability,
    t_weights,
    variance_factors,
)
from hetgen.plots.posterior import factor_draws as factor_draws
from hetgen.plots.questions import forest, genetic_correlations, heritability_curve

__all__ = [
    "breeding_values",
    "degrees_of_freedom",
    "density",
    "forest",
    "genetic_correlations",
    "genetic_trend",
    "heritability",
    "heritability_curve",
    "t_weights",
    "variance_factors",
]
