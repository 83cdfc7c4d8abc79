"""A population of any size with t residuals and unequal variances, for the benchmarks."""

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.models.population import drop_genes, random_mating

FORMULA = "y ~ sex + (1|herd) + additive(id)"
TRUTH = {
    "var_herd": 0.2,
    "var_additive": 0.3,
    "scale2_residual": 0.5,
    "nu": 5.0,
    "log_var_residual[sex[T.M]]": 0.3,
    "alpha_herd": 8.0,
}


def simulate(animals: int, generations: int = 10) -> tuple[pd.DataFrame, hg.Pedigree]:
    """One record on every animal but the founders, in herds of about 100, by sires of 100.

    The column genes holds the true breeding value, and normal is the trait without its t tails.
    """
    rng = np.random.default_rng(1)
    size = animals // generations
    table = random_mating(rng, generations=generations, size=size, sires=max(size // 100, 20))
    pedigree = hg.Pedigree.from_frame(table[["id", "sire", "dam"]])
    genes = drop_genes(rng, pedigree, TRUTH["var_additive"])
    records = table.loc[table["generation"] > 0, ["id", "sex"]].reset_index(drop=True)
    records["genes"] = genes[pedigree.locate(records["id"])]
    return with_trait(rng, records), pedigree


def with_trait(rng: np.random.Generator, records: pd.DataFrame) -> pd.DataFrame:
    """Add the columns herd, normal and y to those of sex and genes."""
    records = records.copy()
    n, male = len(records), (records["sex"] == "M").to_numpy()
    herd = records["herd"] = rng.integers(n // 100, size=n)
    alpha, nu = TRUTH["alpha_herd"], TRUTH["nu"]
    factors = (alpha - 1) / rng.gamma(alpha, size=n // 100)
    variance = TRUTH["scale2_residual"] * factors[herd]
    variance *= np.exp(TRUTH["log_var_residual[sex[T.M]]"] * male)
    mean = 10 + male + rng.normal(0, TRUTH["var_herd"] ** 0.5, n // 100)[herd] + records["genes"]
    noise = rng.normal(0, np.sqrt(variance))
    records["normal"] = mean + noise
    records["y"] = mean + noise / np.sqrt(rng.gamma(nu / 2, 2 / nu, n))
    return records
