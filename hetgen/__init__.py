"""Bayesian animal breeding when variances are not equal and errors are not normal.

Each name is imported on first use, since PyMC and matplotlib take seconds to load.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetgen import blocks as blocks
    from hetgen import models as models
    from hetgen import plots as plots
    from hetgen import priors as priors
    from hetgen import steps as steps
    from hetgen import studies as studies
    from hetgen.errors import ConvergenceWarning as ConvergenceWarning
    from hetgen.errors import HetgenWarning as HetgenWarning
    from hetgen.errors import InputError as InputError
    from hetgen.fits.compare import compare as compare
    from hetgen.fits.estimates import BlupFit as BlupFit
    from hetgen.fits.estimates import RemlFit as RemlFit
    from hetgen.fits.fit import Fit as Fit
    from hetgen.fits.imported.conversion import from_pymc as from_pymc
    from hetgen.fits.loading import load as load
    from hetgen.fits.ratio_tests import likelihood_ratio_test as likelihood_ratio_test
    from hetgen.fits.ratio_tests import linear_hypothesis_test as linear_hypothesis_test
    from hetgen.model import Model as Model
    from hetgen.pedigree import Pedigree as Pedigree
    from hetgen.pedigree import Relationship as Relationship
    from hetgen.pedigree import read_genotypes as read_genotypes
    from hetgen.pedigree import read_pedigree as read_pedigree
    from hetgen.results.summaries.ranking import reranking as reranking
    from hetgen.selection import bartlett_test as bartlett_test
    from hetgen.selection import select_variance_model as select_variance_model
    from hetgen.studies.comparison import compare_samplers as compare_samplers
    from hetgen.tables import read_records as read_records
    from hetgen.validation import kfold as kfold

__version__ = "0.1.0"

_MODULES = ("blocks", "models", "plots", "priors", "steps", "studies")
_HOMES = {
    "BlupFit": "fits.estimates",
    "ConvergenceWarning": "errors",
    "Fit": "fits.fit",
    "HetgenWarning": "errors",
    "InputError": "errors",
    "Model": "model",
    "Pedigree": "pedigree",
    "Relationship": "pedigree",
    "RemlFit": "fits.estimates",
    "bartlett_test": "selection",
    "compare": "fits.compare",
    "compare_samplers": "studies.comparison",
    "from_pymc": "fits.imported.conversion",
    "kfold": "validation",
    "likelihood_ratio_test": "fits.ratio_tests",
    "linear_hypothesis_test": "fits.ratio_tests",
    "load": "fits.loading",
    "read_genotypes": "pedigree",
    "read_pedigree": "pedigree",
    "read_records": "tables",
    "reranking": "results.summaries.ranking",
    "select_variance_model": "selection",
}
__all__ = sorted(_HOMES)


class _ZooFinder:
    """Finds models/ in a clone that lacks the link hetgen/models, as those on Windows do."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        clone = str(Path(__file__).parents[1])
        return PathFinder.find_spec(name, [clone]) if name == "hetgen.models" else None


if not Path(__file__).with_name("models").is_dir():
    sys.meta_path.insert(0, _ZooFinder)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"hetgen.{name}")
    if name in _HOMES:
        return getattr(import_module(f"hetgen.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hetgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES, "__version__"])
