"""The columns that a model keeps of each formula, for its own records and for any others."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hetgen.design.aliasing import Aliasing, find_aliasing
from hetgen.design.anatomy import Anatomy
from hetgen.design.recoding import Recoding
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors
from hetgen.design.stated import Statement, statements
from hetgen.design.types import Part, StatedRecords, Term
from hetgen.errors import InputError


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of a formula that are not aliased: as written, or with a ``recoding``.

    If ``implied``, the first is a constant that the model holds elsewhere, in the thresholds or
    the reference variance, and it is left out of the matrix.
    """

    regressors: Regressors
    aliasing: Aliasing
    implied: bool = False
    recoding: Recoding | None = None

    @classmethod
    def of(
        cls, made: Regressors, matrix: sparse.csr_array, records: Records, *, implied: bool
    ) -> "Columns":
        if implied and "Intercept" not in made.columns:
            raise InputError(
                f"{made.text!r}: this formula needs its intercept, so remove the 0 or -1."
            )
        return cls(made, find_aliasing(Anatomy.of(made), matrix, records), implied)

    @property
    def shown(self) -> np.ndarray:
        """The positions among the formula's columns of those that have a coefficient."""
        return self.aliasing.keep[self.implied :]

    @property
    def anatomy(self) -> Anatomy:
        return Anatomy.of(self.regressors).take(self.aliasing.keep)

    def matrix(self, records: Records) -> sparse.csr_array:
        return self.convert(self.regressors.matrix(records)[:, self.aliasing.keep], records)

    def convert(self, kept: sparse.csr_array, records: Records) -> sparse.csr_array:
        """`matrix`, from the kept columns as they are written."""
        matrix = kept if self.recoding is None else self.recoding.apply(kept, records)
        return matrix[:, 1:] if self.implied else matrix

    def estimable(self, records: Records) -> np.ndarray:
        return self.aliasing.estimable(self.regressors.matrix(records))

    def stated(self, statement: Statement, fitted: Records, rows: np.ndarray) -> np.ndarray:
        """`matrix` for stated records, of a formula that was fitted to these ``rows``.

        It is NaN for a level that those rows lack. An expression such as a rank has a value only
        in the fitted records, so the nearest of them is taken.
        """
        table = statement.table
        if self.regressors.row_dependent:
            nearest = np.maximum(np.cumsum(rows)[statement.nearest] - 1, 0)
            return self.matrix(fitted.take(rows))[nearest].toarray()
        try:
            return self.matrix(table).toarray()
        except InputError:
            if len(table) == 1:
                return np.full((1, len(self.shown)), np.nan)
        alone = (table.take(row) for row in np.eye(len(table), dtype=bool))
        return np.vstack([self.stated(replace(statement, table=x), fitted, rows) for x in alone])


@dataclass(frozen=True, eq=False)
class Slopes:
    """What stands left of the bar of one term for one trait, and the ``effects`` that it gives."""

    term: str
    trait: int
    effects: list[int]
    columns: Columns

    @classmethod
    def of(cls, term: Term, trait: int, made: Regressors) -> "Slopes":
        found = {
            made.columns.index(x.slope or "Intercept"): j
            for j in term.on_mean(trait)
            if (x := term.effects[j]).slope or x.name not in ("maternal", "mgs")
        }
        keep = np.array(sorted(found), int)
        aliasing = Aliasing(keep, np.zeros((len(made.columns), 0)))
        return cls(term.name, trait, [found[x] for x in keep], Columns(made, aliasing))

    def applied(self, term: Term, records: Records, rows: np.ndarray) -> Term:
        """The term with the working columns in place of the written ones, in these rows."""
        if self.columns.recoding is None:
            return term
        effects, values = list(term.effects), np.zeros((len(self.effects), len(records)))
        written = sparse.csr_array(np.column_stack([effects[j].value[rows] for j in self.effects]))
        values[:, rows] = self.columns.convert(written, records.take(rows)).toarray().T
        for j, value in zip(self.effects, values, strict=True):
            if effects[j].slope or (value[rows] != 1).any():
                effects[j] = replace(effects[j], value=value, slope=effects[j].slope or "Intercept")
        return replace(term, effects=tuple(effects))


@dataclass(frozen=True, eq=False)
class ModelColumns:
    """The Columns of every formula of a model."""

    fixed: tuple[Columns, ...]
    log_linear: dict[Part, Columns]
    slopes: tuple[Slopes, ...]

    @property
    def recoded(self) -> bool:
        """Whether any working column differs from the written one."""
        columns = (*self.fixed, *self.log_linear.values(), *(x.columns for x in self.slopes))
        return any(x.recoding for x in columns)

    def statements(self, records: Records, counts: np.ndarray) -> tuple[Statement, Statement]:
        """The reference record and the classes."""
        variances = [x.regressors for x in self.log_linear.values()]
        return statements(variances, [x.columns.regressors for x in self.slopes], records, counts)

    def stated(
        self, statement: Statement, terms: tuple[Term, ...], fitted: Records, observed: np.ndarray
    ) -> StatedRecords:
        everything = np.ones(len(fitted), bool)
        slopes: dict[str, np.ndarray] = {}
        sizes = {term.name: (len(statement.labels), len(term.effects)) for term in terms}
        for x in self.slopes:
            z = slopes.setdefault(x.term, np.ones(sizes[x.term]))
            z[:, x.effects] = x.columns.stated(statement, fitted, observed[:, x.trait])
        log_linear = {
            p: x.stated(statement, fitted, everything) for p, x in self.log_linear.items()
        }
        return StatedRecords(statement.labels, log_linear, slopes, statement.assumed)
