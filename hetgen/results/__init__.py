"""What is learned from a Design and its draws or estimates, with a folder for each subject.

Release 0.1.0 had all the modules here. Their paths still import, for its programs and pickles.
"""

import sys
from importlib import abc, import_module, machinery
from types import ModuleType

_FOLDERS = {
    "fits": "compare estimates fit ratio_tests",
    "results.assessment": "checks criteria",
    "results.likelihoods": "densities likelihood own_effects slots",
    "results.predictions": "prediction",
    "results.records": "batches groups outliers residuals",
    "results.reml": "delta_method estimate_notes nesting",
    "results.saving": "files netcdf stored_design",
    "results.summaries": "convergence idata ranking summary tables",
}
_MOVED = {f"{__name__}.{x}": f"hetgen.{to}.{x}" for to, xs in _FOLDERS.items() for x in xs.split()}


class _Moved(abc.MetaPathFinder, abc.Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> machinery.ModuleSpec | None:
        return machinery.ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        moved = import_module(_MOVED[module.__name__])
        if module.__name__.endswith(".files"):  # This one became two.
            vars(module).update(vars(moved) | vars(module), load=import_module("hetgen").load)
        else:
            sys.modules[module.__name__] = moved


sys.meta_path.append(_Moved())
