"""Blasco, chapter 6: its three identities, and data augmentation.

The chapter prints no results, so each side of a comparison is computed here: the classical one
with dense matrices as the chapter writes it, and the Bayesian one by sampling.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from hetgen import diagnostics, studies
from hetgen.model import Model
from hetgen.models.blasco import simulate, specify
from hetgen.models.reproductions.reproduction import Reproduction, Settings
from hetgen.models.simulators.blasco import WEIGHT

CAPTIONS = {
    "least squares": "Section 6.1.4. Least squares is the posterior mean under flat priors.",
    "BLUP": "Section 6.2.3. BLUP is the posterior mean given the variances: the fixed effects, "
    "and the three best rabbits.",
    "REML": "Section 6.2.4. REML is the mode of the variances' joint posterior, not its mean.",
    "augmentation": "Section 6.3.2. Two traits with gaps: posterior means from the likelihood of "
    "the observed records alone, and from augmented records.",
}
_OBSERVED = (
    "var_residual[weight]",
    "cov_residual[weight, litter_size]",
    "var_residual[litter_size]",
)


def reproduce(settings: Settings) -> Reproduction:
    """Each identity on simulated rabbits."""
    rabbits, draws = (1200, 10_000) if settings.full else (400, 1000)
    cases = [{"identity": name, "rabbits": rabbits, "draws": draws} for name in CAPTIONS]
    found = studies.run(_identity, cases, replicates=1, **settings.study("identities"))
    text = [
        f"{value:.5g}" if np.isnan(error) else f"{value:.5g} ± {float(f'{error:.2g}'):g}"
        for value, error in zip(found["value"], found["mcse"], strict=True)
    ]
    tables = {}
    for name, own in found.assign(text=text).groupby("identity", sort=False):
        table = own.pivot(index="parameter", columns="method", values="text")
        tables[CAPTIONS[str(name)]] = table.loc[own["parameter"].unique(), own["method"].unique()]
    return Reproduction(
        "Blasco, chapter 6",
        f"{rabbits:,} simulated rabbits; the chapter has no data and prints no results. Sampled "
        f"figures are from {2 * draws:,} draws, ± their Monte Carlo standard error.",
        tables,
        {"identities": found},
    )


def _identity(seed: int, identity: str, rabbits: int, draws: int) -> pd.DataFrame:
    compare = dict(zip(CAPTIONS, (_least_squares, _blup, _reml, _augmentation), strict=True))
    methods = compare[identity](seed, rabbits, draws)
    frames = {k: x.to_frame("value") if x.ndim == 1 else x for k, x in methods.items()}
    return pd.concat(frames, names=["method", "parameter"])


def _fit(model: Model, seed: int, draws: int) -> Any:
    return model.fit(seed=seed, chains=2, draws=draws, cores=1, progress=False)


def _means(fit: Any, names: Any) -> pd.DataFrame:
    return (
        fit.summary().loc[list(names), ["estimate", "mcse"]].rename(columns={"estimate": "value"})
    )


def _matrices(model: Model, data: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    fixed = (model.design.written or model.design).traits[0].fixed
    names = [f"b[{column}]" for column in fixed.columns]
    return fixed.matrix.toarray(), data.records["weight"].to_numpy(), names


def _least_squares(seed: int, rabbits: int, draws: int) -> dict[str, Any]:
    data = simulate(seed, model="fixed", rabbits=rabbits)
    model = specify(data.records)
    x, y, names = _matrices(model, data)
    return {
        "least squares": pd.Series(np.linalg.lstsq(x, y)[0], names),
        "posterior mean": _means(_fit(model, seed, draws), names),
    }


def _blup(seed: int, rabbits: int, draws: int) -> dict[str, Any]:
    data: Any = simulate(seed, rabbits=rabbits)
    known = {name: data.truth[name] for name in ("var_additive", "var_residual")}
    model = specify(data.records, data.pedigree, priors=known)
    (x, y, names), fit = _matrices(model, data), _fit(model, seed, draws)
    g = data.pedigree.matrix(data.records["id"]) * known["var_additive"]
    v_inverse = np.linalg.inv(g + known["var_residual"] * np.eye(len(y)))
    b = np.linalg.solve(x.T @ v_inverse @ x, x.T @ v_inverse @ y)
    best = (g @ v_inverse @ (y - x @ b)).nlargest(3)
    u = fit.idata["posterior"]["u_additive"].sel(additive_level=list(best.index))
    sampled = _summarised(np.moveaxis(u.to_numpy(), 2, 0), [f"u[{i}]" for i in best.index])
    return {
        "BLUP": pd.concat([pd.Series(b, names), best.set_axis(sampled.index)]),
        "posterior mean": pd.concat([_means(fit, names), sampled]),
    }


def _reml(seed: int, rabbits: int, draws: int) -> dict[str, Any]:
    data: Any = simulate(seed, rabbits=rabbits)
    model, names = specify(data.records, data.pedigree), ["var_additive", "var_residual"]
    x, y, _ = _matrices(model, data)
    # Along the eigenvectors of A the records are independent, with variances d·σ²u + σ²e.
    d, vectors = np.linalg.eigh(data.pedigree.matrix(data.records["id"]))
    x, y = vectors.T @ x, vectors.T @ y

    def deviance(variances: np.ndarray) -> float:
        """−2 log f(σ²u, σ²e | y), with b and u integrated out."""
        w = 1 / (d * variances[0] + variances[1])
        left, right = (x.T * w) @ x, (x.T * w) @ y
        squares = y @ (w * y) - right @ np.linalg.solve(left, right)
        return squares - np.log(w).sum() + np.linalg.slogdet(left)[1]

    total = data.truth["var_additive"] + data.truth["var_residual"]
    start, bounds = [total / 2, total / 2], [(0, None), (1, None)]
    mode = optimize.minimize(deviance, start, method="Nelder-Mead", bounds=bounds, tol=1e-6).x
    axis = (np.arange(100) + 0.5) / 100 * 1.5 * total
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    density = np.exp((deviance(mode) - np.array([*map(deviance, grid)])) / 2)
    return {
        "REML": model.reml().summary()["estimate"][names],
        "posterior mode": pd.Series(mode, names),
        "posterior mean, integrated": pd.Series(density @ grid / density.sum(), names),
        "posterior mean": _means(_fit(model, seed, draws), names),
    }


def _augmentation(seed: int, rabbits: int, draws: int) -> dict[str, Any]:
    first = simulate(seed, model="two_traits", rabbits=rabbits).records.query("litter == 1")
    model = specify(first, traits={"weight": WEIGHT, "litter_size": WEIGHT})
    x = np.column_stack([np.ones(len(first)), first[["season", "parity", "dam_weight"]]])
    y, rng = first[["weight", "litter_size"]].to_numpy(), np.random.default_rng(seed)
    return {
        "observed records": _means(_fit(model, seed, draws), _OBSERVED),
        "augmented": _augmented(rng, x, y, 2 * draws, conditional=True),
        "augmented as printed": _augmented(rng, x, y, 2 * draws, conditional=False),
    }


def _augmented(
    rng: np.random.Generator, x: np.ndarray, y: np.ndarray, draws: int, *, conditional: bool
) -> pd.DataFrame:
    """Figure 6.3 for Y = XB + E. Unless ``conditional``, a gap ignores the rest of its row."""
    gaps, warm_up = np.isnan(y), 200
    y, inverse = np.where(gaps, np.nanmean(y, axis=0), y), np.linalg.inv(x.T @ x)
    r, root, kept = np.cov(y.T), np.linalg.cholesky(inverse), []
    for _ in range(warm_up + draws):
        noise = root @ rng.standard_normal((x.shape[1], 2)) @ np.linalg.cholesky(r).T
        mean = x @ (inverse @ (x.T @ y) + noise)
        e = y - mean
        r = stats.invwishart.rvs(len(y) - 3, e.T @ e, random_state=rng)
        for t, rows in enumerate(gaps.T):
            slope = r[0, 1] / r[1 - t, 1 - t] if conditional else 0.0
            sd = np.sqrt(r[t, t] - slope * r[0, 1])
            y[rows, t] = rng.normal(mean[rows, t] + slope * e[rows, 1 - t], sd)
        kept.append(r[np.triu_indices(2)])
    return _summarised(np.transpose(kept[warm_up:])[:, None], list(_OBSERVED))


def _summarised(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    columns = {"value": draws.mean(axis=(1, 2)), "mcse": diagnostics.mcse_mean(draws)}
    return pd.DataFrame(columns, names)
