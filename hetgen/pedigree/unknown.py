"""The one rule for when a label stands for an unknown parent."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetgen.tables.labels import as_labels
from hetgen.tables.numbers import MISSING

# Zero in any spelling: 0.00, -0, 0E+00. A run of zeros is text, as the id 007 is.
_ZERO = re.compile(r"(?![0０]{2,}\Z)[+−-]?(?:[0０]+(?:[.,]0*)?|[.,]0+)(?:[eE][+-]?[0-9]+)?")
_LIKE_A_CODE = re.compile(
    r"[−-]\d+|00+|9{3,}|[?_–—-]+|unk(?:nown)?|none|null|missing|n\.?a\.?|inf|#.+[!?]", re.I
)


def is_unknown(
    labels: np.ndarray | Sequence[str | None], codes: Collection[str] = ()
) -> np.ndarray:
    """Where labels, as `as_labels` gives them, mean that the parent is not known.

    Those are a missing value, the number zero, and the user's own ``codes``.
    """
    labels = np.asarray(labels, dtype=object)
    index, distinct = pd.factorize(labels.ravel())
    absent, zero = MISSING | {*codes}, _ZERO.fullmatch
    unknown = [label in absent or zero(label) is not None for label in distinct]
    return np.array([*unknown, True])[index].reshape(labels.shape)


def given_codes(unknown: Any) -> frozenset[str]:
    """The user's ``unknown=`` as labels."""
    return frozenset(as_labels(unknown)) - {None}


def looks_like_a_code(label: str) -> bool:
    """Whether a label such as -9, 999 or ? may be meant for an unknown parent, or be a name."""
    return _LIKE_A_CODE.fullmatch(label) is not None
