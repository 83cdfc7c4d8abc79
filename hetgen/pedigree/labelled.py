"""What a Pedigree and a Relationship have in common: animals that are found by label."""

from typing import Any

import numpy as np
import pandas as pd

from hetgen.errors import InputError, some
from hetgen.tables.labels import as_labels, explain_near_matches


class Labelled:
    """Animals in the order of ``ids``. ``notes`` says what was added, merged or assumed."""

    ids: pd.Index
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.ids)

    def locate(self, labels: Any) -> np.ndarray:
        """Find animals by their ids.

        Parameters
        ----------
        labels
            The ids, as text or as numbers.

        Returns
        -------
        numpy.ndarray
            The position of each in ``ids``, or −1 if it is absent.

        Examples
        --------
        >>> family.locate(["C", "A", "stranger"]).tolist()
        [2, 0, -1]
        """
        return self.ids.get_indexer(id_index(labels))

    def explain_absent(self, labels: Any) -> str:
        """Say why ids are not found, where they differ from known ones only in spelling.

        Parameters
        ----------
        labels
            Ids for which `locate` gave −1.

        Returns
        -------
        str
            A sentence on those that would match but for leading zeros or case. It is empty if there
            are none.

        Examples
        --------
        >>> print(family.explain_absent(["c"]))
        """
        return explain_near_matches(as_labels(labels), self.ids)

    def _positions(self, labels: Any) -> np.ndarray:
        """The position of each label, all of which must be present."""
        wanted = id_index(labels)
        positions = self.ids.get_indexer(wanted)
        if len(absent := wanted[positions < 0].unique()):
            raise InputError(
                f"{len(absent):,} of these animals are not in the {type(self).__name__.lower()}: "
                f"{some(absent)}. {self.explain_absent(absent)}".strip()
            )
        return positions


def id_index(labels: Any) -> pd.Index:
    """Labels as an index of text."""
    return pd.Index(as_labels(labels), dtype=object, name="id")
