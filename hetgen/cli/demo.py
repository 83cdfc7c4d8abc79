"""``hetgen demo``: the main job, from end to end, on simulated dairy records."""

from itertools import chain, count
from pathlib import Path
from typing import Annotated, Any

import typer

from hetgen.cli.fit import Cores, Quiet
from hetgen.cli.folder import prepare_folder, write_results
from hetgen.cli.options import Overwrite, flag
from hetgen.errors import InputError

_MODELS = ("gaussian", "t", "heteroskedastic_t")
_FILES = ("records.csv", "pedigree.csv", "comparison.csv")
_TOP = 10


def demo(
    out: Annotated[Path | None, flag("DIR", "By default demo-results, numbered if taken.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For the records and the draws.")] = 1,
    cows: Annotated[int, typer.Option(metavar="N", help="The size of the population.")] = 480,
    cores: Cores = None,
    quiet: Quiet = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare three models on simulated dairy records."""
    import hetgen as hg
    from hetgen.models import dairy
    from hetgen.results.summaries.summary import as_text
    from hetgen.tables.output import refuse_existing, write_table

    if seed < 0:
        raise InputError(f"The seed must be at least 0, not {seed}.")
    if out is None:
        folders = map(Path, chain(["demo-results"], (f"demo-results-{n}" for n in count(2))))
        out = next(folder for folder in folders if overwrite or not folder.exists())
    for name in _MODELS:
        prepare_folder(out / name, overwrite)
    for name in _FILES:
        refuse_existing(out.expanduser() / name, overwrite=overwrite)

    simulation = dairy.simulate(seed, cows=cows, herds=max(cows // 20, 2))
    records, pedigree = simulation.records, simulation.pedigree
    assert pedigree is not None
    print(
        f"Simulated {len(records):,} lactations of {records['id'].nunique():,} cows in "
        f"{records['herd'].nunique()} herds, with outliers and unequal herd variances.\n"
        f"Every model is: {dairy.FORMULA}\n"
    )
    fits = {}
    for name, model in dairy.rivals(simulation).items():
        print(f"Fitting {name}", flush=True)
        # Scoring a draw costs more than making it, so every second one is kept.
        fits[name] = model.fit(draws=500, thin=2, seed=seed, cores=cores, progress=not quiet)
    print("Comparing", flush=True)
    comparison = hg.compare(fits)
    best = str(comparison.index[0])
    sections = {
        "Comparison": comparison,
        "Estimates with 95% intervals, beside the truth": _estimates(fits, simulation),
        f"Top animals under {best}": _top_animals(fits[best], simulation),
    }
    for title, table in sections.items():
        print(f"\n{title}\n{as_text(table)}", flush=True)

    for name, table in zip(_FILES, (records, pedigree.to_frame(), comparison), strict=True):
        write_table(table, out / name, overwrite=overwrite)
    for name, fit in fits.items():
        write_results(fit, out / name, overwrite)
    print(f"\nWrote the data and the fits to {out}. Open {out / best / 'report.html'} to see more.")


def _estimates(fits: dict[str, Any], simulation: Any) -> Any:
    import pandas as pd

    table = pd.DataFrame({"truth": simulation.truth}).map("{:.2f}".format)
    true_values = simulation.breeding_values["additive"]
    accuracy = {}
    for name, fit in fits.items():
        table[name] = fit.summary().apply(
            lambda row: "{estimate:.2f} ({lower:.2f}, {upper:.2f})".format(**row), axis=1
        )
        accuracy[name] = f"{fit.breeding_values()['ebv'].corr(true_values):.3f}"
    table.loc["accuracy of ebv"] = accuracy
    table = table.fillna("")
    table.attrs["notes"] = [
        "Estimates are posterior means, and the median for alpha_herd. Accuracy is the correlation "
        "of estimated with true breeding values."
    ]
    return table


def _top_animals(fit: Any, simulation: Any) -> Any:
    table = fit.breeding_values()
    table[f"P(top {_TOP})"] = fit.top_probability(_TOP).map("{:.2f}".format)
    table["truth"] = simulation.breeding_values["additive"]
    return table.nlargest(_TOP, "ebv")
