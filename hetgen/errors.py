"""The error and the warnings that hetgen raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral
from types import FrameType


class InputError(ValueError):
    """The data, the pedigree, a formula or an option cannot be used as given.

    It is a ``ValueError``. Its message says what was found, and what to do.

    Examples
    --------
    >>> try:
    ...     hg.Model("mlik ~ additive(id)", records, pedigree)
    ... except hg.InputError as error:
    ...     print(error)
    """


class HetgenWarning(UserWarning):
    """Something about the input or the model that may change how a result is read.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hg.HetgenWarning)  # stop at any doubt
    ...     model = hg.Model(formula, records, pedigree)
    """


class ConvergenceWarning(HetgenWarning):
    """A sampler or an optimiser has not converged.

    It is a kind of `HetgenWarning`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", hg.ConvergenceWarning)
    ...     trial = model.fit(draws=20, seed=1)  # too short, on purpose
    """


def warn(message: str, category: type[HetgenWarning] = HetgenWarning) -> None:
    """Issue a warning that points at the user's own line, however deep it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("hetgen."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is given and is not a whole number of at least ``least``."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of an error message for a mistyped name: the nearest one, or the choices."""
    names = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"The choices are {some(names.values(), 12)}."


def some(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = [str(item) for item in items]
    more = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more
