"""Section 5.2 of Kizilkaya & Tempelman (2005), on simulated stand-ins for their records."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hetgen import studies
from hetgen.fits.fit import Fit
from hetgen.models.kizilkaya_tempelman import simulate, specify
from hetgen.models.reproductions.reproduction import Settings, plus_minus
from hetgen.pedigree import Pedigree
from hetgen.results.summaries.ranking import reranking
from hetgen.results.summaries.summary import heritabilities

TRAITS = {"birth weight": "piemontese_weight", "calving ease": "piemontese_ease"}
# The posterior mean and SD for birth weight, and for calving ease.
TABLE_2 = {
    "σ²s": ((1.13, 0.20), (0.13, 0.02)),
    "σ²m": ((0.50, 0.11), (0.02, 0.01)),
    "σsm": ((0.35, 0.11), (0.02, 0.01)),
    "σ²h": ((1.68, 0.19), (0.13, 0.02)),
    "σ²e male": ((14.44, 1.03), (1.09, 0.09)),
    "σ²e female": ((10.19, 0.73), (0.71, 0.06)),
    "σ²e male − female": ((4.26, 0.53), (0.38, 0.05)),
    "σν": ((0.60, 0.09), (0.74, 0.14)),
}
TABLE_3 = {
    "h²d male": ((0.25, 0.04), (0.37, 0.06)),
    "h²m male": ((0.09, 0.03), (0.09, 0.03)),
    "h²d female": ((0.32, 0.05), (0.50, 0.08)),
    "h²m female": ((0.12, 0.04), (0.13, 0.05)),
    "r_dm": ((-0.30, 0.15), (-0.63, 0.15)),
    "h²d female − male": ((0.07, 0.01), (0.13, 0.03)),
    "h²m female − male": ((0.03, 0.01), (0.03, 0.01)),
}
IN_THE_TEXT = {
    "DIC, equal − unequal variances": ("908", "614"),
    "largest / smallest herd factor": ("> 10", "> 20"),
    "rank correlation, all sires": ("> 0.96", "> 0.96"),
    "rank correlation, top sires": ("< 0.80", "< 0.80"),
    "rank correlation, bottom sires": ("< 0.86", "< 0.86"),
    "largest change in a sire's effect": ("0.96", "0.22"),
}


def run(settings: Settings) -> pd.DataFrame:
    """A row for each parameter, herd and sire of each trait. The quick setting has weight alone."""
    traits, ess = (list(TRAITS), 400) if settings.full else (["birth weight"], 250)
    cases = [{"trait": trait, "calves": 8847, "ess": ess} for trait in traits]
    return studies.run(_stand_in, cases, replicates=1, **settings.study("stand-ins"))


def fit_both(
    records: pd.DataFrame, pedigree: Pedigree | None, options: dict[str, Any], seed: int, ess: int
) -> list[Fit]:
    """The fit with equal residual variances, and the one with unequal."""
    return [
        specify(records, pedigree, heteroskedastic=unequal, **options).fit(
            seed=seed, chains=2, target_ess=ess, cores=1, progress=False
        )
        for unequal in (False, True)
    ]


def by_sex(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The draws of the females' residual variance and of the males'."""
    posterior = fit.idata["posterior"]
    female = posterior["var_residual"].to_numpy()
    return female, female * np.exp(posterior["log_var_residual"].to_numpy()[..., 0])


def _stand_in(seed: int, trait: str, calves: int, ess: int) -> pd.DataFrame:
    population: Any = TRAITS[trait]
    data = simulate(seed, population=population, calves=calves)
    equal, unequal = fit_both(data.records, data.pedigree, data.options, seed, ess)
    values, (female, male) = unequal.draws.values, by_sex(unequal)
    g0, groups = values.covariances["sire"], values.covariances["herd_year_season"]
    ratios = {x.name: x.value for x in heritabilities(unequal.design, values)}
    direct, maternal = ratios["h2"], ratios["h2_maternal"]  # females first
    draws = [
        *(g0[..., 0, 0], g0[..., 1, 1], g0[..., 0, 1], groups, male, female, male - female),
        (values.alphas["herd"] - 2) ** -0.5,
        *(direct[..., 1], maternal[..., 1], direct[..., 0], maternal[..., 0]),
        *(ratios["corr_direct_maternal"], -np.diff(direct), -np.diff(maternal)),
    ]
    rows = [
        {"kind": "parameter", "name": name, "estimate": x.mean(), "sd": x.std()}
        for name, x in zip(TABLE_2 | TABLE_3, draws, strict=True)
    ]
    factors, ranks = values.factors["herd"][:, :, 0], reranking(equal, unequal)
    means, sds = factors.mean(axis=(0, 1)), factors.std(axis=(0, 1))
    figures = [
        equal.dic().dic - unequal.dic().dic,
        means.max() / means.min(),
        *ranks["rank_correlation"][["all", "top", "bottom"]],
        ranks["largest_change"]["all"],
    ]
    rows += [
        {"kind": "text", "name": name, "estimate": x}
        for name, x in zip(IN_THE_TEXT, figures, strict=True)
    ]
    herds = pd.DataFrame({"kind": "herd", "estimate": means, "sd": sds})
    ebv = {"estimate": unequal.breeding_values()["ebv"], "equal": equal.breeding_values()["ebv"]}
    sires = pd.DataFrame({"kind": "sire", **ebv})
    return pd.concat([pd.DataFrame(rows), herds, sires], ignore_index=True)


def tables(found: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Tables II and III, and what the text says of Figures 2 and 3."""
    ours = found.dropna(subset="name").set_index(["name", "trait"]).to_dict("index")

    def beside(paper: dict[str, Any]) -> pd.DataFrame:
        rows: dict[str, dict[str, str]] = {name: {} for name in paper}
        for name, row in rows.items():
            for trait, printed in zip(found["trait"].unique(), paper[name], strict=False):
                estimate, sd = ours[name, trait]["estimate"], ours[name, trait]["sd"]
                plain = isinstance(printed, str)
                row[f"{trait}, paper"] = printed if plain else plus_minus(*printed)
                row[f"{trait}, stand-in"] = (
                    f"{estimate:.{0 if estimate > 5 else 2}f}"
                    if plain
                    else plus_minus(estimate, sd)
                )
        return pd.DataFrame.from_dict(rows, orient="index")

    return {
        "Table II. Variance components: posterior mean ± SD.": beside(TABLE_2),
        "Table III. Direct (d) and maternal (m) genetic parameters.": beside(TABLE_3),
        "Figures 2 and 3 in numbers. Top and bottom are 10% each.": beside(IN_THE_TEXT),
    }


def figure(found: pd.DataFrame) -> Figure:
    """Figure 2, the herd factors, above Figure 3, the sires under the two models."""
    traits = found["trait"].unique()
    result = Figure(figsize=(4 * len(traits), 5.6), layout="constrained")
    axes = result.subplots(2, len(traits), squeeze=False)
    for trait, (above, below) in zip(traits, axes.T, strict=True):
        own = found[found["trait"] == trait].sort_values("estimate")
        herds, sires = own[own["kind"] == "herd"], own[own["kind"] == "sire"]
        places = np.arange(1, len(herds) + 1)
        above.errorbar(places, herds["estimate"], 2 * herds["sd"], fmt=".", elinewidth=0.7)
        above.axhline(1, color="0.55", linewidth=0.8)
        above.set(title=f"{trait} (simulated)", xlabel="herd, in rank order")
        above.set(ylabel="relative variance ± 2 SD")
        rank = sires["estimate"].rank(pct=True)
        colours = np.select([rank <= 0.1, rank > 0.9], ["C3", "C2"], "0.6")
        below.scatter(sires["equal"], sires["estimate"], s=6, c=colours)
        below.axline((0, 0), slope=1, color="0.55", linewidth=0.8)
        below.set(xlabel="sire effect, equal variances", ylabel="sire effect, unequal variances")
        for ax in (above, below):
            ax.spines[["top", "right"]].set_visible(False)
    return result
