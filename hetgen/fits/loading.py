"""Open a saved result."""

import os
from typing import Any

from hetgen.fits.fit import Fit
from hetgen.results.saving import files


def load(path: str | os.PathLike[str], *, model: Any = None) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is ever evaluated.

    Parameters
    ----------
    model
        The `hetgen.Model` that was fitted. Only `Fit.predict` needs it, for its formulas.
    """
    return Fit(*files.read(path, model))
