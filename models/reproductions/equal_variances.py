"""How often DIC chooses equal variances where they are true (Kizilkaya & Tempelman, Figure 1)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetgen import diagnostics, studies
from hetgen.fits.fit import Fit
from hetgen.models.kizilkaya_tempelman import simulate, specify
from hetgen.models.reproductions.reproduction import Settings, plus_minus
from hetgen.results.likelihoods.likelihood import joint
from hetgen.results.records.batches import batches
from hetgen.results.records.residuals import Layout

# The paper does not say on which scale it averages the variances. The first is `Fit.dic`'s.
PLUG_INS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "variances": lambda x: x.mean(axis=(0, 1)),
    "log variances": lambda x: np.exp(np.log(x).mean(axis=(0, 1))),
    "precisions": lambda x: 1 / (1 / x).mean(axis=(0, 1)),
}
DECISIVE = 7

_TRAITS: dict[str, dict[str, Any]] = {
    "linear": {},
    "threshold": {"trait": "score", "family": "ordinal"},
}


def run(settings: Settings) -> pd.DataFrame:
    """A row for each data set of Population IV. Linear and threshold models have their own."""
    cases = [{"family": family} for family in _TRAITS]
    replicates = 40 if settings.full else 2
    return studies.run(_data_set, cases, replicates=replicates, **settings.study("equal-variances"))


def _data_set(seed: int, family: str) -> dict[str, float]:
    records = simulate(seed, population="IV").records
    equal, unequal = (
        specify(records, heteroskedastic=differ, **_TRAITS[family]).fit(
            seed=seed, chains=2, draws=1000, cores=1, progress=False
        )
        for differ in (False, True)
    )
    (first, first_error), (second, second_error) = dics(equal), dics(unequal)
    return {
        "alpha": unequal.summary()["estimate"]["alpha_herd"],
        "mcse": np.hypot(first_error, second_error),
        **{name: first[name] - second[name] for name in first},
    }


def dics(fit: Fit) -> tuple[dict[str, float], float]:
    """The mean deviance and the DIC at each plug-in; and the Monte Carlo error of a DIC."""
    values, layout = fit.draws.values, Layout(fit.design)
    deviance = -2 * np.concatenate([joint(layout, x) for x in batches(fit.design, fit.draws)])
    centre, found = values.map(lambda x: x.mean(axis=(0, 1))), {"deviance": deviance.mean()}
    for name, average in PLUG_INS.items():
        factors = {factor: average(x) for factor, x in values.factors.items()}
        point = replace(centre, residual=average(values.residual), factors=factors)
        found[name] = 2 * deviance.mean() + 2 * joint(layout, point.map(lambda x: x[None]))[0]
    return found, 2 * diagnostics.mcse_mean(deviance.reshape(1, len(values.residual), -1))[0]


def table(found: pd.DataFrame) -> pd.DataFrame:
    """For each family and plug-in, the spread of ΔDIC and how often each model is chosen."""
    rows = {}
    for family, own in found.groupby("family", sort=False):
        for name in PLUG_INS:
            gain = own[name]
            rows[family, name] = {
                "ΔDIC": plus_minus(gain.mean(), gain.std(), 1),
                "median": f"{gain.median():z.1f}",
                "extra p_D": f"{(own['deviance'] - gain).mean():z.1f}",
                "equal chosen": f"{(gain < 0).sum()} of {len(gain)}",
                "decisively": f"{(gain < -DECISIVE).sum()}",
                "unequal decisively": f"{(gain > DECISIVE).sum()}",
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "plug-in: mean of"])
