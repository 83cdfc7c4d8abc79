"""LOO, WAIC and DIC."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hetgen import diagnostics
from hetgen.design.draws import Draws
from hetgen.design.names import named
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.parallel import in_threads
from hetgen.resources import free_memory
from hetgen.results.assessment import smoothing
from hetgen.results.likelihoods.likelihood import joint
from hetgen.results.records.batches import batches, require_effects, require_memory
from hetgen.results.records.residuals import Layout
from hetgen.results.summaries.summary import by_parameter

# Pareto smoothing fits a distribution to the largest fifth of the weights, and needs five.
_FEWEST_DRAWS = 25
_HAIR = 1e-9
# Draws × parameters whose ESS is found at once. They stay in the processor's cache.
_ESS_CELLS = 2**18
# The most draws × records for which LOO holds the whole likelihood: 1 GB.
_MOST_CELLS = 125_000_000
# Where memory is short, the records are scored in at most this many groups.
_MOST_PASSES = 32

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


def has_room(design: Design, draws: Draws) -> bool:
    """Whether LOO should hold the whole likelihood, with room for weights of the same size."""
    cells = design.n * math.prod(draws.values.residual.shape[:2])
    return cells <= _MOST_CELLS and 32 * cells < free_memory()


def loo(
    design: Design, draws: Draws, pointwise: np.ndarray | Callable[[], Iterable[np.ndarray]]
) -> Any:
    """PSIS-LOO, computed once for each row and then repeated for its count.

    ``pointwise`` is the whole likelihood (chain, draw, row), or a function that gives its batches
    (draws, row), the same each time.
    """
    from hetgen.results.summaries.idata import record_labels

    shape = draws.values.residual.shape[:2]
    tail = _tail(map(by_parameter, named(design, draws.values)), *shape)
    if isinstance(pointwise, np.ndarray):
        found, weights = _smoothed(pointwise, tail)
    else:
        found, weights = _in_passes(pointwise, design.n, tail), None
    if (design.counts == 1).all():
        return _for_arviz(found, weights, design.rows, *shape)
    repeated = (np.repeat(x, design.counts) for x in found)
    return _for_arviz(smoothing.Smoothed(*repeated), None, record_labels(design), *shape)


def psis_loo(pointwise: np.ndarray, labels: np.ndarray, parameters: Iterable[np.ndarray]) -> Any:
    """ArviZ's result. The arrays (parameter, chain, draw) say how well the chains mix."""
    shape = pointwise.shape[:2]
    return _for_arviz(*_smoothed(pointwise, _tail(parameters, *shape)), labels, *shape)


def _tail(parameters: Iterable[np.ndarray], chains: int, length: int) -> int:
    if chains * length < _FEWEST_DRAWS:
        raise InputError(f"LOO needs at least {_FEWEST_DRAWS} draws, and is better with thousands.")
    return smoothing.tail_length(chains * length, _relative_efficiency(parameters, chains, length))


def _smoothed(pointwise: np.ndarray, tail: int) -> tuple[smoothing.Smoothed, Any]:
    """Also the log weights, which are as large as the likelihood, so are computed when read."""
    from hetgen.results.summaries.idata import lazily

    *shape, records = pointwise.shape
    weights = lazily((records, *shape), partial(_read_weights, pointwise, tail))
    return smoothing.from_matrix(pointwise.reshape(-1, records), tail), weights


def _read_weights(pointwise: np.ndarray, tail: int, key: tuple[Any, ...]) -> np.ndarray:
    chosen = pointwise[..., key[0]]
    require_memory(1.0 * chosen.size, "Computing LOO's weights")
    weights = smoothing.log_weights(chosen.reshape(math.prod(chosen.shape[:2]), -1), tail)
    return weights.reshape(*chosen.shape[2:], *chosen.shape[:2])[..., key[1], key[2]]


def _in_passes(
    pointwise: Callable[[], Iterable[np.ndarray]], records: int, tail: int
) -> smoothing.Smoothed:
    """One pass over the draws for each group of records whose largest ratios fit in memory."""
    cells = smoothing.numbers_held(tail) * records
    passes = min(math.ceil(8 * cells / max(free_memory() / 2, 1)), _MOST_PASSES)
    require_memory(cells / passes, "LOO")
    size, found = math.ceil(records / passes), np.empty((3, records))
    for start in range(0, records, size):
        group = found[:, start : start + size]
        parts = (batch[:, start : start + size] for batch in pointwise())
        group[:] = smoothing.from_batches(parts, group.shape[1], tail)
    return smoothing.Smoothed(*found)


def _for_arviz(
    found: smoothing.Smoothed, weights: Any, labels: Any, chains: int, length: int
) -> Any:
    """The object that ``arviz.loo`` returns, with its warning."""
    import xarray as xr
    from arviz_stats import utils

    from hetgen.results.summaries.idata import SAMPLE_DIMS

    good_k, coords = min(1 - 1 / math.log10(chains * length), 0.7), {"record": labels}
    if bad := int((found.pareto_k > good_k).sum()):
        warnings.warn(
            f"Estimated shape parameter of Pareto distribution is greater than {good_k:.2f} for "
            f"{bad:,} of the records, so their LOO values are not reliable. Use hg.kfold(model).",
            stacklevel=4,
        )
    if weights is not None:
        lazy = xr.Variable(("record", *SAMPLE_DIMS), weights)
        weights = xr.DataArray(lazy, coords, name="log_weights")
    elpd_i = xr.DataArray(found.elpd, coords, name="elpd_i")
    # The two lines of ArviZ differ in the standard error's divisor.
    elpd, se, p, _ = elpd_i.azstats.loo_summary(found.fitted - elpd_i)
    # arviz-stats 0.8 has one class for every criterion.
    result: Any = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
    return result(
        elpd=elpd,
        se=se,
        p=p,
        n_samples=chains * length,
        n_data_points=len(found.elpd),
        scale="log",
        warning=bool(bad),
        good_k=good_k,
        elpd_i=elpd_i,
        pareto_k=xr.DataArray(found.pareto_k, coords, name="pareto_k"),
        log_weights=weights,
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
    size = max(_ESS_CELLS // (chains * length), 8)
    blocks = (x[at : at + size] for x in parameters for at in range(0, len(x), size))
    sizes = list(in_threads(lambda x: diagnostics.ess_mean(np.ascontiguousarray(x)), blocks))
    return float(np.concatenate(sizes).mean() / (chains * length)) if sizes else 1.0
