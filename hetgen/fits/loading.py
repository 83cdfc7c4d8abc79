"""Open a saved result."""

import os
from typing import Any

from hetgen.engines.reml.point import Estimates, Predictions
from hetgen.fits.estimates import BlupFit, RemlFit
from hetgen.fits.fit import Fit
from hetgen.results.saving import files


def load(path: str | os.PathLike[str], *, model: Any = None) -> Any:
    """Read the `Fit`, `RemlFit` or `BlupFit` that ``save`` wrote. Nothing in it is evaluated.

    Parameters
    ----------
    path
        The file that ``save`` wrote.
    model
        The `hetgen.Model` that was fitted. Only the calls that need its formulas need it:
        ``predict``, ``marginal_means``, ``contrasts``, ``wald_tests`` and those with ``at``.

    Returns
    -------
    Fit, RemlFit or BlupFit
        A result of the kind that was saved.

    Examples
    --------
    >>> fit.save("fit.nc", overwrite=True)
    >>> again = hg.load("fit.nc", model=model)
    >>> again.summary().equals(fit.summary())
    True
    """
    design, found, encoder = files.read(path, model)
    if isinstance(found, Estimates):
        return RemlFit(design, found, encoder)
    if isinstance(found, Predictions):
        return BlupFit(design, found, encoder)
    return Fit(design, found, encoder)
