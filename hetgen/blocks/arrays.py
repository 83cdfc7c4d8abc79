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
from hetgen.design.coordinates import joint_basis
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
    """Independent normals on coefficients w of centred columns, with a transform for w.

    ``as_written @ w`` gives the coefficients of the formula's own columns. On a log variance,
    ``origin @ w`` leads from the average record to the one at which those columns are zero.
    """

    mean: np.ndarray
    sd: np.ndarray
    whitened: Any
    as_written: RegressorMatrix
    origin: np.ndarray


class Arrays:
    """The usable records of a model, in the order of ``records``, the table that it was given.

    The ``hg.Model`` has checked the input, and has dropped and reported the rows with gaps.
    Everything here is in the user's own units and reference levels.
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
        """The trait, with categories counted from 0; or n × T, with NaN in the gaps."""
        y = self._design.y
        return y[:, 0] if y.shape[1] == 1 else y

    @property
    def X(self) -> RegressorMatrix:
        """The fixed effects on the mean, without aliased columns."""
        matrices = [trait.fixed.matrix for trait in self._design.traits]
        joined = (
            fixed.fixed_transform(self.spec.design) if self._design.fixed_offsets[-1] else UNSET
        )
        return RegressorMatrix(sparse.csr_array(sparse.block_diag(matrices)), len(matrices), joined)

    def W(self, part: Part = "residual") -> RegressorMatrix:
        """The fixed effects on one trait's log variance, relative to the first levels."""
        n = self._design.n
        if part not in self._design.log_linear:
            return RegressorMatrix(sparse.csr_array((n, 0)))
        w = self._design.log_linear[part]
        return RegressorMatrix(w.matrix, 1, _on_log_variance(w))

    def default_prior(self, on: Literal["mean"] | Part) -> DefaultPrior:
        """hetgen's prior for the fixed effects on one trait's mean, or on a log variance."""
        design = self.spec.design
        x = design.traits[0].fixed if on == "mean" else design.log_linear.get(on)
        if x is None or not x.columns:
            none = np.zeros(0)
            return DefaultPrior(none, none, UNSET, RegressorMatrix(sparse.csr_array((0, 0))), none)
        whitened = fixed.fixed_transform(design.working()) if on == "mean" else _on_log_variance(x)
        origin = np.zeros(len(x.columns)) if x.basis is None else x.basis.origin
        return DefaultPrior(
            x.prior_mean, x.prior_sd, whitened, RegressorMatrix(joint_basis([x])), origin
        )

    @property
    def animals(self) -> Any:
        """The levels of the genetic effects: the pedigree, or the labels of unrelated sires."""
        if (relatives := self.spec.encoder.relatives) is not None:
            return relatives
        genetic = self._design.genetic
        return () if genetic is None else genetic.structure.levels

    def locate(self, column: str) -> Any:
        """Each record's position among `animals`, or −1 where the animal is unknown."""
        ids = pd.Index(getattr(self.animals, "ids", self.animals), dtype=object)
        return ids.get_indexer(pd.Index(self._records.labels(column), dtype=object))

    def factorize(self, column: str, among: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
        """Each record's level from 0, and the sorted labels, as ``pandas.factorize`` gives them.

        ``among`` marks the records whose levels count. Any other level has the position −1.
        """
        labels = (self._records if among is None else self._records.take(among)).levels(column)[0]
        own = pd.Index(self._records.labels(column), dtype=object)
        return pd.Index(labels, dtype=object).get_indexer(own), labels

    @staticmethod
    def name(column: str) -> str:
        """A column as it stands in the name of a parameter."""
        return plain(column)

    @property
    def families(self) -> np.ndarray:
        """For each of `animals`, the number of the gamma weight of its t breeding value."""
        genetic = self._design.genetic
        assert genetic is not None
        assert genetic.tails is not None
        return genetic.tails.index

    @property
    def proportional(self) -> bool:
        """Whether the genetic variance follows the residual one."""
        return self._design.proportional

    def normal_terms(self, part: Part) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The name, the records' levels and the labels of each ``(1|year)`` on a log variance."""
        for term in self._design.terms:
            if term.effects[0].target == part:
                yield term.name, term.effects[0].index, term.structure.levels

    def inverse_gamma_terms(self, part: Part) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The same for each ``inverse_gamma(year)``."""
        return ((x.name, x.index, x.levels) for x in self._design.factors if x.part == part)

    def thresholds(self, fixed_part: Array, *, centred: bool = False) -> Array:
        """Add the ordered thresholds of an ordinal trait, as `blocks.thresholds` does."""
        return fixed.thresholds(self._design, fixed_part, centred=centred)


def _on_log_variance(w: Coefficients) -> Whitened:
    """A record carries the information ½ on its log variance."""
    n = w.matrix.shape[0]
    return whitening(w, np.zeros(n), np.full(n, 0.5), level=True)
