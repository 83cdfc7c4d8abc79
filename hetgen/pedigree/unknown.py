"""The one rule for when a label stands for an unknown parent."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetgen.tables.labels import as_labels, is_spreadsheet_error
from hetgen.tables.numbers import MISSING

# A line with zero in any spelling: 0.00, -0, 0E+00. A run of zeros is text, as the id 007 is.
_ZERO = re.compile(
    r"\n(?![0０]{2,}\n)([+−-]?(?:[0０]+(?:[.,]0*)?|[.,]0+)(?:[eE][+-]?[0-9]+)?)(?=\n)"
)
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
    flat = labels.ravel().tolist()
    zeros = _ZERO.findall("\n".join(["", *labels[pd.notna(labels)], ""]))
    absent = {*MISSING, *codes, *zeros}
    unknown = np.fromiter(map(absent.__contains__, flat), bool, len(flat))
    return unknown.reshape(labels.shape) | pd.isna(labels)


def given_codes(unknown: Any) -> frozenset[str]:
    """The user's ``unknown=`` as labels."""
    return frozenset(as_labels(unknown)) - {None}


def looks_like_a_code(label: str) -> bool:
    """Whether a label such as -9, 999 or ? may be meant for an unknown parent, or be a name."""
    return _LIKE_A_CODE.fullmatch(label) is not None or is_spreadsheet_error(label)
