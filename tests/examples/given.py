"""The files and names that the manual's examples take as given.

A page runs in a folder that holds `write_files`' files. A name that an example uses before the page
has set it comes from `NAMES`. Modules are given only to a page whose first example imports nothing.
"""

from functools import cache
from importlib import import_module

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.models import dairy

FORMULA = "milk ~ C(lact) + (1|herd) + permanent(id) + additive(id)"
MODULES = {"hg": "hetgen", "pm": "pymc", "az": "arviz", "np": "numpy", "pd": "pandas"}
MODULES |= {name: f"hetgen.models.{name}" for name in hg.models.__all__ if name.islower()}


@cache
def _cows():
    """The demo's 480 cows, with ids such as NL123 and a column for each kind of example."""
    cows, rng = dairy.simulate(1), np.random.default_rng(1)
    parents, records = "NL" + cows.pedigree.to_frame(), cows.records
    n, milk = len(records), records["milk"]
    records = records.assign(
        id="NL" + records["id"].astype(str),
        lact=records["lactation"],
        sex=rng.choice(["F", "M"], n),
        dim=rng.integers(5, 306, n),
        x=rng.normal(size=n),
        days=rng.integers(200, 306, n),
        cases=rng.poisson(1.0, n),
        weight=40 + milk + rng.normal(0, 3, n),
        ease=1 + np.digitize(milk + rng.normal(size=n), [8, 10]),
    )
    return records.merge(parents, how="left"), parents


def _model(**options):
    return hg.Model(FORMULA, NAMES["records"](), NAMES["pedigree"](), **options)


NAMES = {
    "records": lambda: _cows()[0].copy(),
    "pedigree": lambda: hg.Pedigree.from_frame(_cows()[1]),
    "formula": lambda: FORMULA,
    "model": _model,
    "usual": _model,
    "robust": lambda: _model(family="student"),
    "models": lambda: {name: NAMES[name]() for name in ("usual", "robust")},
    "fit": lambda: _model().fit(seed=1),
    "ids": lambda: NAMES["pedigree"]().ids[-50:],
    "table": lambda: NAMES["pedigree"]().matrix(NAMES["ids"]()),
    "array": lambda: NAMES["table"]().to_numpy(),
}


def write_files(folder):
    (records, parents), ids = _cows(), NAMES["ids"]().rename("id")
    records.to_csv(folder / "records.csv", index=False)
    parents.to_csv(folder / "pedigree.csv", index=False)
    spaced = {"sep": " ", "header": False, "index": False}
    records[["id", "herd", "x", "milk"]].to_csv(folder / "data.txt", **spaced)
    inverse = pd.DataFrame(np.linalg.inv(NAMES["array"]()), ids, list(ids))
    inverse.stack().reset_index().to_csv(folder / "ginv.txt", **spaced)
    counts = np.random.default_rng(1).integers(3, size=(len(ids), 200))
    pd.DataFrame(counts, ids).add_prefix("snp").to_csv(folder / "snps.txt", sep=" ")


class Namespace(dict):
    """A page's variables."""

    def __init__(self, *, modules):
        super().__init__(__name__="example")
        self.modules = MODULES if modules else {}

    def __missing__(self, name):
        self[name] = import_module(self.modules[name]) if name in self.modules else NAMES[name]()
        return self[name]
