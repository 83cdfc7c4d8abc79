"""The records of an ``hg.Model`` as plain arrays, for a PyMC model that is written by hand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.util import UNSET
from scipy import sparse

from hetgen.blocks import fixed
from hetgen.blocks.ops import product
from hetgen.blocks.whitening import Whitened, whitening
from hetgen.design.checks import require_proper
from hetgen.design.parameters import Array
from hetgen.design.records import Records
from hetgen.design.terms import plain
from hetgen.design.types import Coefficients, Part
from hetgen.errors import InputError, warn

if TYPE_CHECKING:
    from hetgen.model import Model


@dataclass(frozen=True, eq=False)
class RegressorMatrix:
    """A sparse matrix X of regressors: ``X @ b`` has the shape of y.

    ``whitened`` is a transform for b. With it, NUTS is as fast in any units, and whether or not
    the covariates are centred. It does not change the posterior.
    """

    matrix: sparse.csr_array
    traits: int = 1
    whitened: Any = UNSET

    @property
    def columns(self) -> int:
        """The number of coefficients."""
        return self.matrix.shape[1]

    def __matmul__(self, b: Array) -> Array:
        stacked = product(self.matrix, b) if self.columns else pt.zeros(self.matrix.shape[0])
        return stacked if self.traits == 1 else stacked.reshape((self.traits, -1)).T


@dataclass(frozen=True, eq=False)
class DefaultPrior:
    """Wide, independent normals on the coefficients of centred and scaled columns.

    On a log variance, ``origin @ γ`` leads from the average record to the one at which the
    formula's own columns are zero. That record is ``far`` from the others for calendar years.
    """

    coefficients: Coefficients | None
    whitened: Any
    origin: np.ndarray
    far: bool = False

    def variable(self, name: str) -> Array:
        """Add the coefficients of the formula's own columns to the model, under this prior."""
        if (x := self.coefficients) is None:
            return pt.zeros(0)
        return fixed.free_coefficients(name, [x], self.whitened, len(x.columns))


class Arrays:
    """The usable records of a model, as the arrays from which a PyMC model is written.

    The ``hg.Model`` has checked the input, and has dropped and reported the rows with gaps.
    Everything here is in the user's own units and reference levels, and in the order of the
    records.

    Parameters
    ----------
    spec
        The `hetgen.Model`.
    records
        The table that it was given.

    Examples
    --------
    >>> data = hg.blocks.Arrays(model, records)
    >>> y, X, cow = data.y, data.X, data.locate("id")
    """

    def __init__(self, spec: "Model", records: pd.DataFrame) -> None:
        offsets = spec.encoder.offsets
        if any(offsets.means) or offsets.variances:
            raise InputError("The papers' models have no offset(). Use hg.Model(...).to_pymc().")
        try:
            require_proper(spec.design)
        except InputError as error:  # The model that is written by hand may have other priors.
            warn(str(error))
        self.spec, self._design = spec, spec.design.written or spec.design
        self._records = Records.of(records).take(np.isin(np.arange(len(records)), spec.design.rows))

    @property
    def y(self) -> np.ndarray:
        """The values of the trait.

        Returns
        -------
        numpy.ndarray
            A value for each record, with categories counted from 0. With T traits it is n × T, with
            NaN in the gaps.

        Examples
        --------
        >>> hg.blocks.Arrays(model, records).y.shape
        (360,)
        """
        y = self._design.y
        return y[:, 0] if y.shape[1] == 1 else y

    @property
    def X(self) -> RegressorMatrix:
        """The fixed effects on the mean, without aliased columns.

        Returns
        -------
        RegressorMatrix
            A sparse matrix that multiplies a PyMC variable, as in ``X @ b``. Its ``whitened`` is a
            transform under which NUTS sees uncorrelated coefficients.

        Examples
        --------
        >>> X = hg.blocks.Arrays(model, records).X
        >>> with pm.Model():
        ...     mean = X @ pm.Flat("b", shape=X.columns, transform=X.whitened)
        """
        matrices = [trait.fixed.matrix for trait in self._design.traits]
        joined = (
            fixed.fixed_transform(self.spec.design) if self._design.fixed_offsets[-1] else UNSET
        )
        return RegressorMatrix(sparse.csr_array(sparse.block_diag(matrices)), len(matrices), joined)

    def W(self, part: Part = "residual") -> RegressorMatrix:
        """The fixed effects on one trait's log variance, relative to the first levels.

        Parameters
        ----------
        part
            ``"residual"`` or ``"genetic"``.

        Returns
        -------
        RegressorMatrix
            A matrix like `X`, without an intercept. It has no columns if that variance formula has
            no fixed terms.

        Examples
        --------
        >>> spec = hg.Model(formula, records, pedigree, residual_variance="~ C(lactation)")
        >>> hg.blocks.Arrays(spec, records).W("residual").columns
        2
        """
        n = self._design.n
        if part not in self._design.log_linear:
            return RegressorMatrix(sparse.csr_array((n, 0)))
        w = self._design.log_linear[part]
        return RegressorMatrix(w.matrix, 1, _on_log_variance(w))

    def default_prior(self, on: Literal["mean"] | Part) -> DefaultPrior:
        """hetgen's prior for the fixed effects on one trait's mean, or on a log variance.

        Parameters
        ----------
        on
            ``"mean"``, ``"residual"`` or ``"genetic"``.

        Returns
        -------
        DefaultPrior
            Independent normal priors on the centred and scaled coefficients. Its ``variable(name)``
            adds the coefficients of the formula's own columns to a model.

        Examples
        --------
        >>> with pm.Model():
        ...     b = hg.blocks.Arrays(model, records).default_prior("mean").variable("b")
        >>> b.type.shape
        (3,)
        """
        design = self.spec.design
        x = design.traits[0].fixed if on == "mean" else design.log_linear.get(on)
        if x is None or not x.columns:
            return DefaultPrior(None, UNSET, np.zeros(0))
        whitened = (
            fixed.fixed_transform(design)
            if on == "mean"
            else fixed.log_linear_transform(design, on)
        )
        if x.basis is None:
            return DefaultPrior(x, whitened, np.zeros(len(x.columns)))
        far = not np.array_equal(x.basis.origin, x.basis.scale)
        return DefaultPrior(x, whitened, x.basis.origin @ x.basis.from_user, far)

    @property
    def animals(self) -> Any:
        """The levels of the genetic effects, as `random_effects` takes them.

        Returns
        -------
        hetgen.Pedigree, hetgen.Relationship or labels
            The model's relationships, or else the labels of its unrelated sires.

        Examples
        --------
        >>> len(hg.blocks.Arrays(model, records).animals) == len(pedigree)
        True
        """
        if (relatives := self.spec.encoder.relatives) is not None:
            return relatives
        genetic = self._design.genetic
        return () if genetic is None else genetic.structure.levels

    def locate(self, column: str) -> Any:
        """Find each record's animal among `animals`.

        Parameters
        ----------
        column
            A column of ids, such as the animal's own or its sire's.

        Returns
        -------
        numpy.ndarray
            A position for each record, or −1 where the animal is unknown.

        Examples
        --------
        >>> cow = hg.blocks.Arrays(model, records).locate("id")
        >>> pedigree.ids[cow[0]] == str(records["id"][0])
        True
        """
        ids = pd.Index(getattr(self.animals, "ids", self.animals), dtype=object)
        return ids.get_indexer(pd.Index(self._records.labels(column), dtype=object))

    def factorize(self, column: str, among: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
        """Number the levels of a factor, as ``pandas.factorize`` does.

        Parameters
        ----------
        column
            The factor.
        among
            True for each record whose level counts. Any other level has the position −1.

        Returns
        -------
        tuple of numpy.ndarray
            Each record's level, counted from 0, and the sorted labels.

        Examples
        --------
        >>> herd, herds = hg.blocks.Arrays(model, records).factorize("herd")
        >>> len(herd), len(herds)
        (360, 6)
        """
        labels = (self._records if among is None else self._records.take(among)).levels(column)[0]
        own = pd.Index(self._records.labels(column), dtype=object)
        return pd.Index(labels, dtype=object).get_indexer(own), labels

    @staticmethod
    def name(column: str) -> str:
        """A column as it stands in the name of a parameter.

        Parameters
        ----------
        column
            The name of a column. It may stand in backticks, as in a formula.

        Returns
        -------
        str
            The text that follows ``var_`` or ``u_`` in that parameter's name.

        Examples
        --------
        >>> hg.blocks.Arrays.name("herd")
        'herd'
        """
        return plain(column)

    @property
    def families(self) -> np.ndarray:
        """Which animals share a gamma weight, in a model with t breeding values.

        Returns
        -------
        numpy.ndarray
            For each of `animals`, the number of its weight.

        Examples
        --------
        >>> spec = hg.Model('milk ~ student(additive(id), per="family")', records, pedigree)
        >>> len(hg.blocks.Arrays(spec, records).families) == len(pedigree)
        True
        """
        genetic = self._design.genetic
        assert genetic is not None
        assert genetic.tails is not None
        return genetic.tails.index

    @property
    def proportional(self) -> bool:
        """Whether the genetic variance follows the residual one.

        Returns
        -------
        bool
            True if the model has ``genetic_variance="proportional"``.

        Examples
        --------
        >>> hg.blocks.Arrays(model, records).proportional
        False
        """
        return self._design.proportional

    def normal_terms(self, part: Part) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The terms such as ``(1|year)`` in a variance formula.

        Parameters
        ----------
        part
            ``"residual"`` or ``"genetic"``.

        Returns
        -------
        iterator of tuple
            For each term, its name, each record's level, and the labels of the levels.

        Examples
        --------
        >>> spec = hg.Model(formula, records, pedigree, residual_variance="~ (1|herd)")
        >>> [name for name, _, _ in hg.blocks.Arrays(spec, records).normal_terms("residual")]
        ['log_residual_herd']
        """
        for term in self._design.terms:
            if term.effects[0].target == part:
                yield term.name, term.effects[0].index, term.structure.levels

    def inverse_gamma_terms(self, part: Part) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The terms such as ``inverse_gamma(year)`` in a variance formula.

        Parameters
        ----------
        part
            ``"residual"`` or ``"genetic"``.

        Returns
        -------
        iterator of tuple
            For each term, its name, each record's level, and the labels of the levels.

        Examples
        --------
        >>> spec = hg.Model(formula, records, pedigree, residual_variance="~ inverse_gamma(herd)")
        >>> [name for name, _, _ in hg.blocks.Arrays(spec, records).inverse_gamma_terms("residual")]
        ['herd']
        """
        return ((x.name, x.index, x.levels) for x in self._design.factors if x.part == part)

    def thresholds(self, fixed_part: Array, *, centred: bool = False) -> Array:
        """Add the ordered thresholds of an ordinal trait to the model.

        Parameters
        ----------
        fixed_part, centred
            As in `hetgen.blocks.thresholds`.

        Returns
        -------
        TensorVariable or None
            The thresholds, or None if the trait is not ordinal.

        Examples
        --------
        >>> data = hg.blocks.Arrays(hg.Model("score ~ dim", records, family="ordinal"), records)
        >>> with pm.Model():
        ...     cuts = data.thresholds(data.X @ pm.Normal("b", shape=1))
        """
        return fixed.thresholds(self._design, fixed_part, centred=centred)


def _on_log_variance(w: Coefficients) -> Whitened:
    """A record carries the information ½ on its log variance."""
    n = w.matrix.shape[0]
    return whitening(w, np.zeros(n), np.full(n, 0.5), level=True)
