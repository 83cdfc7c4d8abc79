"""Tables of point estimates, with standard errors by the delta method."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hetgen.design.names import Named
from hetgen.design.parameters import Parameters
from hetgen.engines.reml.point import NUDGE, Estimates
from hetgen.priors import SHAPE_FLOOR
from hetgen.results.summaries.summary import interval_ends

Quantities = Callable[[Parameters], Iterable[Named]]

_RANGES = {
    "var_": (0, np.inf),
    "factor_": (0, np.inf),
    "h2": (0, np.inf),
    "c2_": (0, 1),
    "repeatability": (0, 1),
    "corr_": (-1, 1),
    "alpha_": (SHAPE_FLOOR, np.inf),
}


def estimate_table(
    quantities: Quantities, values: Parameters, errors: Estimates | None
) -> pd.DataFrame:
    """``estimate`` and ``sd`` of functions of the variances; with no ``errors`` they are known.

    The SD is NaN where a quantity changes along a direction about which the data say nothing.
    """
    # A correlation with a variance of zero is 0/0.
    with np.errstate(all="ignore"):
        found = list(quantities(values.map(lambda x: np.asarray(x)[None, None])))
        nudged, unknown = (list(quantities(errors.nudged)), errors.lost) if errors else ([], 0)
    index = pd.Index([label for x in found for label in x.labels], name="parameter")
    estimate = np.concatenate([[], *(np.ravel(x.value) for x in found)])
    slopes = (np.imag(x.value[0]).reshape(-1, len(x.labels)) / NUDGE for x in nudged)
    sd = [delta_sd(x, unknown) for x in slopes]
    return pd.DataFrame({"estimate": estimate, "sd": np.concatenate(sd) if sd else 0.0}, index)


def delta_sd(slopes: np.ndarray, lost: int) -> np.ndarray:
    """From slopes along directions of independent error, of which the last are ``lost``."""
    # A variance at a distant origin may be too small or large to square.
    sd, unknown = (np.hypot.reduce(x, initial=0) for x in np.split(slopes, [len(slopes) - lost]))
    return np.where(unknown > 10 * sd, np.nan, sd)


def with_intervals(table: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Add ``lower`` and ``upper``: normal intervals, cut to the range of each parameter."""
    width = ndtri(interval_ends(prob)[1]) * table["sd"]
    ends = pd.DataFrame({"lower": table["estimate"] - width, "upper": table["estimate"] + width})
    for prefix, (low, high) in _RANGES.items():
        own = table.index.astype(str).str.startswith(prefix)
        ends.loc[own] = ends.loc[own].clip(low, high)
    return pd.concat([table, ends], axis=1)
