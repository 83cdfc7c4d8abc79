"""A relationship matrix of the user's own, which goes where a pedigree goes."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.errors import InputError
from hetgen.pedigree import factors
from hetgen.pedigree.dominance import marker_dominance
from hetgen.pedigree.genomic import Genomic, Markers, require_share
from hetgen.pedigree.genotypes import Genotypes, genotype_table
from hetgen.pedigree.labelled import Labelled
from hetgen.pedigree.matrices import labelled_matrix, read_matrix
from hetgen.pedigree.pedigree import Pedigree
from hetgen.tables import limits
from hetgen.tables.content import File, file_name
from hetgen.tables.source import Source, counted

if TYPE_CHECKING:
    from hetgen.pedigree.single_step import SingleStep

# An animal with less than this share of its variance left, given the others, is their copy.
_LEAST_PIVOT = 1e-9
# Entries of an inverse that are this small, relative to its diagonal, are rounding error.
_ROUNDING = 1e-12


class Relationship(Labelled):
    """A positive definite relationship matrix K, matched to the records by label.

    Parameters
    ----------
    matrix
        A DataFrame with ids as its index and its columns, or a dense or sparse array.
    ids
        The ids of an array's rows.
    inverse
        True if ``matrix`` is K⁻¹. A sparse inverse stays sparse.

    Attributes
    ----------
    log_det
        log|K|.
    genomic
        The markers behind K and their part in it, if it was made from genotypes.

    Examples
    --------
    >>> sibs = hg.Relationship(np.array([[1.0, 0.5], [0.5, 1.0]]), ["A", "B"])
    >>> len(sibs)
    2
    """

    genomic: Genomic | None = None

    def __init__(self, matrix: Any, ids: Any = None, *, inverse: bool = False) -> None:
        given, self.ids = labelled_matrix(matrix, ids)
        self.notes = ()
        self._is_inverse = inverse
        if sparse.issparse(given) and not inverse:
            given = self._dense(given)
        self._given: Any = given
        pivots = factors.pivots(given)
        if (failed := ~(pivots > _LEAST_PIVOT * np.abs(given.diagonal()))).any():
            raise InputError(
                f"The {'inverse ' * inverse}relationship matrix is not positive definite; it fails "
                f"at animal {self.ids[failed.argmax()]}. Clones, repeated samples, fewer markers "
                "than animals, centring and rounding all cause this. Blend the matrix with a "
                "little of a pedigree's, or of the identity."
            )
        self.log_det = float(np.log(pivots).sum()) * (-1 if inverse else 1)

    @classmethod
    def read(cls, path: File, *, inverse: bool = False) -> "Relationship":
        r"""Read a relationship matrix, or its inverse, from a file.

        Parameters
        ----------
        path
            A square table with ids as its header, or rows of id, id and value. The rows may give
            either triangle or both.
        inverse
            True if the file holds K⁻¹.

        Returns
        -------
        Relationship
            The matrix, labelled with the file's ids.

        Examples
        --------
        >>> from io import StringIO
        >>> sibs = hg.Relationship.read(StringIO("A A 1\nA B 0.5\nB B 1\n"))
        >>> sibs.matrix().to_numpy().tolist()
        [[1.0, 0.5], [0.5, 1.0]]
        """
        source = Source(file_name(path), flag=None)
        relationship = cls(*read_matrix(path, source), inverse=inverse)
        relationship.notes = tuple(source.notes)
        return relationship

    @classmethod
    def from_genotypes(
        cls,
        genotypes: Genotypes,
        *,
        blend: float = 0.05,
        pedigree: Pedigree | None = None,
        frequencies: Any = None,
    ) -> "Relationship":
        """VanRaden's genomic matrix G, as (1 − blend)·G + blend·A.

        Parameters
        ----------
        genotypes
            Any file that `hetgen.read_genotypes` reads, or a DataFrame of allele counts with a row
            for each animal. Its ids are the index, or the first column.
        blend
            The share of A. Without it G is singular, unless ``frequencies`` are given.
        pedigree
            The source of A for the genotyped animals. By default A is the identity.
        frequencies
            The counted alleles' frequencies in the base population, or one number for all. By
            default, those among the genotyped animals.

        Returns
        -------
        Relationship
            The matrix of the genotyped animals. To keep the others too, use `single_step`.

        Examples
        --------
        >>> genomic = hg.Relationship.from_genotypes(genotypes, blend=0.05, pedigree=pedigree)
        >>> model = hg.Model(formula, records, genomic)
        """
        require_share(blend)
        if not isinstance(pedigree, Pedigree | None):
            raise InputError(f"pedigree= takes an hg.Pedigree, not a {type(pedigree).__name__}.")
        table, source = genotype_table(genotypes)
        base = np.eye(len(table)) if pedigree is None else pedigree.matrix(table.index).to_numpy()
        markers = Markers.of(table, frequencies, source)
        matrix = (1 - blend) * markers.matrix(source) + blend * base
        source.note(
            f"blended with {blend:g} of the {'identity' if pedigree is None else 'pedigree'}."
        )
        relationship = cls(matrix, table.index)
        relationship.notes = tuple(source.notes)
        relationship.genomic = Genomic(markers, relationship._given, pedigree, 1 - blend, blend)
        return relationship

    @staticmethod
    def single_step(
        pedigree: Pedigree,
        genotypes: Genotypes,
        blend: float = 0.05,
        scale: bool = True,
        *,
        frequencies: Any = None,
    ) -> "SingleStep":
        """The matrix H of all animals in a pedigree, of which some are genotyped.

        Nothing is dense but the block of the genotyped animals.

        Parameters
        ----------
        pedigree
            The pedigree of all animals. A₂₂ is its matrix among the genotyped ones.
        genotypes, frequencies
            As in `from_genotypes`.
        blend
            The share of A₂₂ that is blended into G.
        scale
            After blending, replace G by a + b·G, so that it has the mean diagonal and the mean
            off-diagonal of A₂₂.

        Returns
        -------
        Relationship
            H. Genotypes that contradict a parent's, repeat another's or have no pedigree give a
            warning, and are listed in its table ``problems``.

        Examples
        --------
        >>> h = hg.Relationship.single_step(pedigree, genotypes.head(30))
        >>> len(h) == len(pedigree)
        True
        """
        from hetgen.pedigree.single_step import SingleStep

        return SingleStep(pedigree, genotypes, blend, scale, frequencies)

    @classmethod
    def dominance(
        cls, genotypes: Genotypes, *, blend: float = 0.05, frequencies: Any = None
    ) -> "Relationship":
        """The matrix of dominance deviations from markers, blended with the identity.

        Parameters
        ----------
        genotypes, frequencies
            As in `from_genotypes`.
        blend
            The share of the identity.

        Returns
        -------
        Relationship
            The matrix D, to give to `Model` under the name ``"dominance"``.

        Examples
        --------
        >>> matrices = {"dominance": hg.Relationship.dominance(genotypes)}
        >>> both = "milk ~ additive(id) + dominance(id)"
        >>> model = hg.Model(both, records, pedigree, relationships=matrices)
        """
        require_share(blend)
        if isinstance(genotypes, Pedigree):
            raise InputError("This takes genotypes. With a pedigree, just write dominance(id).")
        table, source = genotype_table(genotypes)
        matrix = marker_dominance(Markers.of(table, frequencies, source), source)
        relationship = cls((1 - blend) * matrix + blend * np.eye(len(table)), table.index)
        relationship.notes = tuple(source.notes)
        return relationship

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Each animal's relationship with itself.

        Returns
        -------
        numpy.ndarray
            The diagonal of K, in the order of ``ids``.

        Examples
        --------
        >>> hg.Relationship(family.matrix()).diagonal.tolist()
        [1.0, 1.0, 1.0, 1.25]
        """
        if sparse.issparse(self._given):
            return factors.inverse_diagonal(self._given)
        return self._matrix().diagonal().copy()

    def matrix(self, ids: Any = None) -> pd.DataFrame:
        """The matrix K, or a block of it.

        Parameters
        ----------
        ids
            The animals to include. By default, all.

        Returns
        -------
        pandas.DataFrame
            A dense matrix, with the ids as its index and its columns.

        Examples
        --------
        >>> given = hg.Relationship(family.inverse(), family.ids, inverse=True)
        >>> given.matrix(["A", "D"]).round(2).to_numpy().tolist()
        [[1.0, 0.75], [0.75, 1.25]]
        """
        at = np.arange(len(self)) if ids is None else self._positions(ids)
        limits.check(len(at), limits.MAX_DENSE_LEVELS, "animals in a dense matrix")
        return pd.DataFrame(
            self._matrix()[np.ix_(at, at)], index=self.ids[at], columns=self.ids[at]
        )

    def inverse(self) -> sparse.csr_array:
        """The inverse of the matrix.

        Returns
        -------
        scipy.sparse.csr_array
            K⁻¹, in the order of ``ids``.

        Examples
        --------
        >>> hg.Relationship(family.matrix()).inverse().diagonal().round(2).tolist()
        [2.0, 1.5, 2.5, 2.0]
        """
        if self._is_inverse:
            return sparse.csr_array(self._given, copy=True)
        inverse = factors.invert(self._given)
        # Without this a pedigree's A would lose the sparsity of its inverse.
        scale = np.sqrt(inverse.diagonal())
        inverse[np.abs(inverse) < _ROUNDING * np.outer(scale, scale)] = 0
        return sparse.csr_array(inverse)

    def _matrix(self) -> np.ndarray:
        return factors.invert(self._dense(self._given)) if self._is_inverse else self._given

    def _dense(self, matrix: Any) -> np.ndarray:
        limits.check(len(self), limits.MAX_DENSE_LEVELS, "animals in a dense matrix")
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    def __repr__(self) -> str:
        given = ", given as its inverse" * self._is_inverse
        return "\n  ".join([f"Relationship of {counted(len(self), 'animal')}{given}", *self.notes])
