"""Strandén & Gianola (1999): their one simulated nucleus, and many more like it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

from hetgen import studies
from hetgen.fits.fit import Fit
from hetgen.model import Model
from hetgen.models.reproductions.reproduction import Reproduction, Settings, plus_minus
from hetgen.models.sibs import sib_families
from hetgen.models.simulation import Simulation
from hetgen.models.stranden_gianola import GRIDS, simulate, specify
from hetgen.priors import Grid, ScaledInverseChiSquared

MODELS: dict[str, Any] = {"G": "gaussian", "t-H": "clustered", "t-1": "univariate"}
# Each table's rows: a model, a quantity, and the paper's figure.
TABLE_1 = {
    "REML": {"σ²e": 1.25, "σ²u": 1.22},
    "G": {"σ²e": 1.28, "σ²u": 1.15, "h²": 0.47},
    "t-H": {"σ²e": 1.24, "σ²u": 1.13, "Var(e)": 1.37, "h²": 0.45},
    "t-1": {"σ²e": 0.87, "σ²u": 0.41, "Var(e)": 1.74, "h²": 0.19},
}
FREEDOM = {
    "t-H": {"P(ν = 4)": 0.07, "P(ν = 10)": 0.18, "P(ν = 100)": 0.43, "P(ν = 1000)": 0.33},
    "t-1": {"P(ν = 4)": 0.98},
}
ERRORS = {
    "data": {"treated cows": 58},
    "G": {"bias": 0.52, "MSE": 0.71},
    "t-H": {"bias": 0.51, "MSE": 0.69},
    "t-1": {"bias": 0.14, "MSE": 0.17},
}
# The true breeding value; the posterior modes under the three models; and the posterior means.
TABLE_2 = {
    "treated cow": (0.78, 1.30, 1.23, 0.37, 1.35, 1.28, 0.47),
    "sire": (0.75, 1.23, 1.17, 0.58, 1.24, 1.23, 0.66),
    "dam": (-0.26, -0.06, -0.09, 0.00, -0.08, -0.07, -0.01),
    "full sister": (-0.03, 0.58, 0.57, 0.40, 0.59, 0.58, 0.43),
}
VARIANTS = ("swapped", "four herds")
# The paper's "herd-year" effects, read as one for each herd and generation.
HERD_YEAR = "C(herd_year)"
SIBS: dict[str, Any] = {"half sibs": "half", "full sibs": "full"}


def reproduce(settings: Settings) -> Reproduction:
    """The three models on each replicate, in the main reading and in two variants."""
    replicates = 20 if settings.full else 3
    found = studies.run(_replicate, replicates=replicates, **settings.study("nuclei"))
    # These chains mix slowly, so they run on the first half of the same nuclei.
    sibs = studies.run(_sib_replicate, replicates=(replicates + 1) // 2, **settings.study("sibs"))
    return _compared(pd.concat([found, sibs]))


def _compared(found: pd.DataFrame) -> Reproduction:
    wide = found.pivot(index="replicate", columns=["model", "quantity"], values="value")
    wide = wide.sort_index(axis=1)
    return Reproduction(
        "Strandén & Gianola (1999)",
        f"{len(wide)} simulated nuclei of 544 cows and 32 bulls, where the paper has one. The "
        "models are Gaussian (G), t clustered by herd (t-H) and univariate t (t-1). hetgen's "
        "figures are the mean ± SD, and the range, over the nuclei, with a fixed effect for each "
        "herd and year. Two variants fit the same records: one with the paper's two prior scales "
        "swapped, and one with an effect for each of the four herds only.",
        {
            "Table I. Posterior means. The truth is σ²e = 0.75, σ²u = 0.25 and h² = 0.25.": _beside(
                TABLE_1, wide
            ),
            "The degrees of freedom. The paper's 0.98 is a lower bound.": _beside(FREEDOM, wide),
            "Bias and mean squared error of all 576 breeding values.": _beside(ERRORS, wide),
            "Table II. One treated cow of the first bred generation, and her family: posterior "
            "means, with modes in brackets.": _family_table(wide),
            "Sib families as clusters of t breeding values, with t-1 residuals, in the first half "
            "of the nuclei. The paper proposes them and fits none. νu has the grid of t-H.": (
                _sib_table(wide.dropna())
            ),
        },
        {"replicates": wide},
    )


def _replicate(seed: int) -> pd.DataFrame:
    cows = simulate(seed)
    assert cows.pedigree is not None
    truth, family = cows.breeding_values["additive"], _family(cows)
    records = _with_herd_years(cows.records)
    found: dict[str, dict[str, Any]] = {"data": {role: truth[x] for role, x in family.items()}}
    found["data"]["treated cows"] = (records["treatment"] != 0).sum()
    for name, residuals in MODELS.items():
        scale = "var_residual" if residuals == "gaussian" else "scale2_residual"
        swapped = {
            scale: ScaledInverseChiSquared(4, 3 / 8),
            "var_additive": ScaledInverseChiSquared(4, 1 / 8),
        }
        variants: dict[str, dict[str, Any]] = {
            "": {},
            " swapped": {"priors": swapped},
            " four herds": {"fixed": "C(herd)"},
        }
        for variant, options in variants.items():
            given = {"fixed": HERD_YEAR, **options}
            model = specify(records, cows.pedigree, residuals=residuals, **given)
            fit = _fit(model, seed)
            found[name + variant] = _figures(fit, scale, truth, GRIDS[residuals])
            if not options:
                found[name] |= _centres(fit, family)
            if name == "G" and "priors" not in options:
                reml = model.reml().summary()["estimate"]
                found[f"REML{variant}"] = {"σ²e": reml[scale], "σ²u": reml["var_additive"]}
    return _long(found)


def _sib_replicate(seed: int) -> pd.DataFrame:
    cows, found = simulate(seed), {}
    assert cows.pedigree is not None
    records, truth = _with_herd_years(cows.records), cows.breeding_values["additive"]
    for name, kind in SIBS.items():
        families: Any = sib_families(cows.pedigree, kind)
        model = specify(records, families, fixed=HERD_YEAR, genetic_nu=GRIDS["clustered"])
        fit = _fit(model, seed)
        found[name] = _figures(fit, "scale2_residual", truth, None)
        found[name]["P(νu = 4)"] = np.mean(fit.draws.values.term_nu["additive"] == 4)
    return _long(found)


def _with_herd_years(records: pd.DataFrame) -> pd.DataFrame:
    return records.assign(herd_year=records.groupby(["generation", "herd"]).ngroup())


def _long(found: dict[str, dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"model": model, "quantity": quantity, "value": float(value)}
        for model, values in found.items()
        for quantity, value in values.items()
    )


def _fit(model: Model, seed: int) -> Fit:
    return model.fit(seed=seed, chains=2, target_ess=400, cores=1, progress=False)


def _figures(fit: Fit, scale: str, truth: pd.Series, grid: Grid | None) -> dict[str, float]:
    estimate, errors = fit.summary()["estimate"], fit.breeding_values()["ebv"] - truth
    return {
        "σ²e": estimate[scale],
        "σ²u": estimate["var_additive"],
        "Var(e)": estimate["var_residual"],
        "h²": estimate["h2"],
        "bias": errors.mean(),
        "MSE": (errors**2).mean(),
        **{
            f"P(ν = {x:g})": np.mean(fit.draws.values.nu == x)
            for x in (grid.values if grid else ())
        },
    }


def _family(cows: Simulation) -> dict[str, str]:
    """The earliest treated cow that has known parents and an untreated full sister."""
    assert cows.pedigree is not None
    records = cows.records.merge(cows.pedigree.to_frame()[["id", "sire", "dam"]]).dropna()
    treated = records["treatment"] != 0
    pairs = records[treated].merge(records[~treated], on=["sire", "dam"], suffixes=("", "_sister"))
    first = pairs.sort_values(["id", "id_sister"]).iloc[0]
    return dict(zip(TABLE_2, first[["id", "sire", "dam", "id_sister"]], strict=True))


def _centres(fit: Fit, family: dict[str, str]) -> dict[str, float]:
    centres: dict[str, float] = {}
    for role, animal in family.items():
        draws = fit.idata["posterior"]["u_additive"].sel(additive_level=animal).to_numpy().ravel()
        grid = np.linspace(draws.min(), draws.max(), 100)
        centres |= {role: draws.mean(), f"{role} mode": grid[gaussian_kde(draws)(grid).argmax()]}
    return centres


def _beside(paper: dict[str, Any], wide: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for model, figures in paper.items():
        for quantity, printed in figures.items():
            ours, digits = wide[model, quantity], 0 if model == "data" else 2
            rows[model, quantity] = {
                "paper": f"{printed:.{digits}f}",
                "hetgen": plus_minus(ours.mean(), ours.std(), digits),
                "range": f"{ours.min():z.{digits}f} to {ours.max():.{digits}f}",
            }
            for variant in VARIANTS:
                if (f"{model} {variant}", quantity) in wide:
                    rows[model, quantity][variant] = _spread(wide[f"{model} {variant}", quantity])
    columns = ["paper", "hetgen", "range", *VARIANTS]
    return pd.DataFrame(rows).T[columns].rename_axis(["model", ""])


def _family_table(wide: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for role, (true, *centres) in TABLE_2.items():
        paper, ours = {"true": f"{true:.2f}"}, {"true": _spread(wide["data", role])}
        for model, mode, mean in zip(MODELS, centres[:3], centres[3:], strict=True):
            paper[model] = f"{mean:.2f} ({mode:.2f})"
            ours[model] = (
                f"{_spread(wide[model, role])} ({wide[model, f'{role} mode'].mean():z.2f})"
            )
        rows[role, "paper"], rows[role, "hetgen"] = paper, ours
    return pd.DataFrame.from_dict(rows, orient="index")


def _sib_table(wide: pd.DataFrame) -> pd.DataFrame:
    columns = {"σ²u": "Var(u)", "P(νu = 4)": "P(νu = 4)", "bias": "bias", "MSE": "MSE"}
    rows = {
        label: {text: _spread(wide[model, x]) for x, text in columns.items() if (model, x) in wide}
        for model, label in {"t-1": "whole pedigree, normal", **{x: x for x in SIBS}}.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")[list(columns.values())]


def _spread(values: pd.Series) -> str:
    return plus_minus(values.mean(), values.std())
