"""CPU seconds of LOO beside those of the default fit, on holstein_milk."""

import argparse
import time
from pathlib import Path

import hetgen as hg
from benchmarks.reference import reference_data

FORMULA = "I(milk / 1000) ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)"


def fit_and_loo(folder: str) -> tuple[float, float, float]:
    """The seconds of each, after imports and compilation, and the elpd."""
    records = hg.read_records(Path(folder, "records.csv"))
    pedigree = hg.read_pedigree(Path(folder, "pedigree.csv"))
    hg.Model(FORMULA, records, pedigree).fit(draws=30, tune=0, chains=1, progress=False)
    hg.Model("milk ~ 1", records[:20]).fit(draws=30, tune=0, chains=1, progress=False).loo()
    began = time.process_time()
    fit = hg.Model(FORMULA, records, pedigree).fit(seed=1, cores=1, progress=False)
    fitted = time.process_time()
    elpd = fit.loo().elpd
    return fitted - began, time.process_time() - fitted, elpd


def main() -> None:
    # Not at the top, because other checkouts load this file too, and may lack that module.
    from benchmarks.checkouts import HERE, in_checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    trees = {"this": HERE, "other": parser.parse_args().against}
    if (data := reference_data()) is None:
        return
    print("checkout    fit    LOO  ratio     elpd   Target: a ratio of at most 1.")
    for name, tree in trees.items():
        if tree is not None:
            fit, loo, elpd = in_checkout(tree, fit_and_loo, str(data / "holstein_milk"))
            print(f"{name:8} {fit:6.1f} {loo:6.1f} {loo / fit:6.2f} {elpd:8.1f}", flush=True)


if __name__ == "__main__":
    main()
