"""LOO, WAIC and DIC."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from hetgen import diagnostics
from hetgen.design.draws import Draws
from hetgen.design.names import named
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.results.likelihoods.likelihood import joint
from hetgen.results.records.batches import batches, require_effects, require_memory
from hetgen.results.records.residuals import Layout
from hetgen.results.summaries.summary import by_parameter

# Pareto smoothing fits a distribution to the largest fifth of the weights, and needs five.
_FEWEST_DRAWS = 25
_HAIR = 1e-9

PLUG_IN = (
    "the posterior means of the effects, thresholds, variances (squared scales under a t), "
    "log-variance effects and variance factors, and the posterior median of nu"
)


@dataclass(frozen=True)
class WAIC:
    """The widely applicable information criterion, on the log scale: larger is better.

    ``elpd_i`` has one value for each record, and ``p`` is the penalty.
    """

    elpd: float
    se: float
    p: float
    elpd_i: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class DIC:
    """The deviance information criterion, dic = mean_deviance + p_d: smaller is better.

    p_d = mean_deviance − plug_in_deviance, and ``plug_in`` says where the latter is taken.
    """

    dic: float
    p_d: float
    mean_deviance: float
    plug_in_deviance: float
    plug_in: str = PLUG_IN


@dataclass(frozen=True)
class KFold:
    """The log predictive density from K-fold cross-validation: larger is better.

    ``elpd_i``, ``fold`` and ``unit`` have one value for each record. The records of a unit, such
    as an animal, were held out together, and ``se`` treats units as independent.
    """

    elpd: float
    se: float
    predicts: str
    elpd_i: np.ndarray = field(repr=False, compare=False)
    fold: np.ndarray = field(repr=False, compare=False)
    unit: np.ndarray = field(repr=False, compare=False)
    design: Design = field(repr=False, compare=False)


def standard_error(terms: np.ndarray) -> float:
    """Of the sum of independent terms."""
    return math.sqrt(len(terms) * terms.var())


def loo(design: Design, draws: Draws, pointwise: np.ndarray) -> Any:
    """ArviZ's PSIS-LOO, computed once for each row and then repeated for its count."""
    import xarray as xr

    from hetgen.results.summaries.idata import record_labels

    result = psis_loo(pointwise, design.rows, map(by_parameter, named(design, draws.values)))
    if (design.counts == 1).all():
        return result

    def repeated(by_row: xr.DataArray) -> xr.DataArray:
        values = np.repeat(by_row.to_numpy(), design.counts)
        return xr.DataArray(values, {"record": record_labels(design)}, name=by_row.name)

    elpd_i = repeated(result.elpd_i)
    elpd, se, p, _ = elpd_i.azstats.loo_summary(repeated(log_mean_exp(pointwise) - result.elpd_i))
    return replace(
        result,
        elpd=elpd,
        se=se,
        p=p,
        n_data_points=elpd_i.size,
        elpd_i=elpd_i,
        pareto_k=repeated(result.pareto_k),
        log_weights=None,
    )


def psis_loo(pointwise: np.ndarray, labels: np.ndarray, parameters: Iterable[np.ndarray]) -> Any:
    """ArviZ's result. The arrays (parameter, chain, draw) say how well the chains mix."""
    import arviz_stats
    import xarray as xr

    from hetgen.results.summaries.idata import SAMPLE_DIMS

    if pointwise[..., 0].size < _FEWEST_DRAWS:
        raise InputError(f"LOO needs at least {_FEWEST_DRAWS} draws, and is better with thousands.")
    require_memory(4.0 * pointwise.size, "LOO")
    group = xr.Dataset({"y": ((*SAMPLE_DIMS, "record"), pointwise)}, {"record": labels})
    return arviz_stats.loo(
        xr.DataTree.from_dict({"log_likelihood": group}),
        pointwise=True,
        reff=_relative_efficiency(parameters, *pointwise.shape[:2]),
    )


def waic(design: Design, pointwise: np.ndarray) -> WAIC:
    """WAIC with the posterior variance of the log likelihood as its penalty."""
    return counted_waic(pointwise, design.counts)


def counted_waic(pointwise: np.ndarray, counts: np.ndarray) -> WAIC:
    """`waic` of rows that stand for so many records each."""
    penalty = pointwise.var(axis=(0, 1), ddof=1)
    elpd_i = np.repeat(log_mean_exp(pointwise) - penalty, counts)
    return WAIC(float(elpd_i.sum()), standard_error(elpd_i), float(penalty @ counts), elpd_i)


def dic(design: Design, draws: Draws) -> DIC:
    """DIC on the likelihood given all effects, as in Kizilkaya & Tempelman (2005)."""
    require_effects(draws, "DIC")
    layout, values = Layout(design), draws.values
    mean = -2 * np.concatenate([joint(layout, batch) for batch in batches(design, draws)]).mean()
    centre = values.map(lambda x: x.mean(axis=(0, 1))[None])
    if values.nu is not None:
        centre = replace(centre, nu=np.median(values.nu)[None])
    plug_in = -2 * joint(layout, centre)[0]
    return DIC(float(2 * mean - plug_in), float(mean - plug_in), float(mean), float(plug_in))


def without_ties(pointwise: np.ndarray) -> np.ndarray:
    """Spread by 10⁻⁹, in place, the values of any record that every draw predicts alike.

    A record censored far away has a probability of exactly 1, which ArviZ's smoothing refuses.
    """
    flat = np.ptp(pointwise, axis=(0, 1)) < _HAIR
    ramp = np.linspace(0, _HAIR, pointwise[..., 0].size).reshape(*pointwise.shape[:2], 1)
    pointwise[..., flat] -= ramp
    return pointwise


def log_mean_exp(pointwise: np.ndarray) -> np.ndarray:
    """The log of each record's mean likelihood over (chain, draw)."""
    by_chain = np.array([special.logsumexp(chain, axis=0) for chain in pointwise])
    return special.logsumexp(by_chain, axis=0) - math.log(pointwise[..., 0].size)


def _relative_efficiency(parameters: Iterable[np.ndarray], chains: int, length: int) -> float:
    """What ArviZ would take from the posterior group, one parameter at a time and slowly."""
    if chains == 1 or length < diagnostics.FEWEST_DRAWS:
        return 1.0
    sizes = [
        diagnostics.ess_mean(np.ascontiguousarray(x[at : at + 64]))
        for x in parameters
        for at in range(0, len(x), 64)
    ]
    return float(np.concatenate(sizes).mean() / (chains * length)) if sizes else 1.0
