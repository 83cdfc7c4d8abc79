"""Kizilkaya & Tempelman (2005): the simulation study, and stand-ins for the Piemontese data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hetgen import studies
from hetgen.models.kizilkaya_tempelman import simulate
from hetgen.models.reproductions import equal_variances, piemontese
from hetgen.models.reproductions.reproduction import Reproduction, Settings

FAMILIES: dict[str, dict[str, Any]] = {
    "linear": {},
    "threshold": {"trait": "score", "family": "ordinal"},
}
# The true female and male variances, and α.
TRUTH = {"I": (1, 1.25, 3), "II": (1, 1.25, 12), "III": (1, 1.25, 50), "IV": (1, 1, np.inf)}
PARAMETERS = ("σ²e female", "σ²e male", "α")
# 95% intervals of those three: under the linear model, and then under the threshold model.
TABLE_1 = {
    "I-1": "0.76–1.05 0.93–1.29 2.53–4.33 0.78–1.14 0.95–1.41 2.59–5.08",
    "I-2": "0.87–1.20 1.07–1.47 2.53–4.24 0.85–1.24 0.92–1.36 2.55–4.84",
    "I-3": "0.78–1.08 1.01–1.39 2.59–4.37 0.74–1.11 0.70–1.27 3.02–6.53",
    "II-1": "0.95–1.18 1.13–1.41 5.65–12.93 0.71–0.99 0.88–1.32 4.61–13.47",
    "II-2": "0.84–1.05 1.11–1.38 5.94–14.11 0.83–1.24 1.13–2.11 5.65–21.28",
    "II-3": "0.92–1.13 1.22–1.49 8.43–26.67 0.88–1.24 1.05–1.65 8.90–182.6",
    "III-1": "0.88–1.04 1.16–1.38 21.2–723.7 0.87–1.12 1.15–1.53 13.9–2459",
    "III-2": "0.99–1.18 (misprint) 19.0–439.3 0.91–1.20 1.07–1.44 10.2–534.8",
    "III-3": "0.93–1.12 1.16–1.39 17.2–248.2 0.92–1.27 1.25–1.89 9.78–481.5",
    "IV-1": "0.92–1.09 0.90–1.06 33.2–3317 0.89–1.15 0.87–1.14 24.9–3849",
    "IV-2": "0.98–1.16 0.97–1.14 38.6–3809 0.93–1.22 0.96–1.29 9.68–457.7",
    "IV-3": "0.92–1.09 0.91–1.09 23.0–1268 0.95–1.42 1.03–1.91 10.1–362.3",
}


def reproduce(settings: Settings) -> Reproduction:
    """Equal and unequal variances, linear and threshold, on each data set."""
    replicates, ess = (3, 600) if settings.full else (1, 300)
    cases = [{"population": population, "ess": ess} for population in TRUTH]
    found = studies.run(_data_set, cases, replicates=replicates, **settings.study("populations"))
    real = piemontese.run(settings)
    tables = {
        f"Table I, {family} model. 95% intervals, with * where one misses the truth. ΔDIC, "
        "of Figure 1, is DIC with equal variances minus DIC with unequal ones.": _table_1(
            found, family
        )
        for family in FAMILIES
    }
    equal = equal_variances.run(settings)
    caption = (
        "ΔDIC on further data sets of Population IV, in which equal variances are true: mean ± SD, "
        f"with a Monte Carlo error of {equal['mcse'].mean():.1f} in each. Decisive is beyond 7."
    )
    tables[caption] = equal_variances.table(equal)
    return Reproduction(
        "Kizilkaya & Tempelman (2005)",
        f"{len(TRUTH) * replicates} simulated data sets of 2,500 calves; the paper has 12 of its "
        "own. The female and male variances are 1 and 1.25 in Populations I to III, where α is 3, "
        "12 and 50; in Population IV all variances equal 1. The Piemontese records are not public: "
        f"Tables II and III and Figures 2 and 3 use SIMULATED STAND-INS of "
        f"{real['calves'].iloc[0]:,} calves, whose true values are the paper's estimates.",
        tables | piemontese.tables(real),
        {"populations": found, "equal_variances": equal, "stand_ins": real},
        {"figure-1": _figure_1(found), "figures-2-and-3": piemontese.figure(real)},
    )


def _data_set(seed: int, population: Any, ess: int) -> pd.DataFrame:
    records, rows = simulate(seed, population=population).records, []
    for family, options in FAMILIES.items():
        equal, unequal = piemontese.fit_both(records, None, options, seed, ess)
        draws = [*piemontese.by_sex(unequal), unequal.draws.values.alphas["herd"]]
        gain = equal.dic().dic - unequal.dic().dic
        for name, x, true in zip(PARAMETERS, draws, TRUTH[population], strict=True):
            lower, upper = np.quantile(x, [0.025, 0.975])
            covers = bool(lower < true < upper) if np.isfinite(true) else None
            row = {"family": family, "parameter": name, "lower": lower, "upper": upper}
            rows.append(row | {"covers": covers, "dic_gain": gain})
    return pd.DataFrame(rows)


def _table_1(found: pd.DataFrame, family: str) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    offset = len(PARAMETERS) * list(FAMILIES).index(family)
    for x in found[found["family"] == family].to_dict("records"):
        label, name = f"{x['population']}-{x['replicate']}", x["parameter"]
        row = rows.setdefault(label, {})
        row[f"{name}, paper"] = TABLE_1[label].split()[offset + PARAMETERS.index(name)]
        ends = (f"{end:.2f}" if end < 100 else f"{end:.0f}" for end in (x["lower"], x["upper"]))
        row[f"{name}, hetgen"] = "–".join(ends) + ("*" if x["covers"] is False else "")
        if name == PARAMETERS[-1]:
            row["ΔDIC"] = f"{x['dic_gain']:z.0f}"
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("data")


def _figure_1(found: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    ax, sets = figure.subplots(), found[found["parameter"] == "α"]
    for shift, family in zip((-0.1, 0.1), FAMILIES, strict=True):
        own = sets[sets["family"] == family]
        x = pd.Index(TRUTH).get_indexer(pd.Index(own["population"])) + shift
        ax.plot(x, own["dic_gain"], "o", alpha=0.8, label=family)
    ax.axhspan(-7, 7, color="0.9", zorder=0, label="not decisive")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_xticks(range(len(TRUTH)), [f"α = {x[2]:g}".replace("inf", "∞") for x in TRUTH.values()])
    ax.set(ylabel="DIC, equal − unequal variances", xlim=(-0.5, len(TRUTH) - 0.5))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure
