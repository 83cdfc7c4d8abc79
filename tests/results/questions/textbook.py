"""Generalised least squares on dense matrices that are built from the records, without hetgen."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd


def relationships(table):
    """A by the tabular method, from the columns id, sire and dam."""
    parents = {x.id: [p for p in (x.sire, x.dam) if pd.notna(p)] for x in table.itertuples()}
    place = {}

    def add(animal):
        if animal not in place:
            for parent in parents.get(animal, ()):
                add(parent)
            place[animal] = len(place)

    for animal in parents:
        add(animal)
    a = np.eye(len(place))
    for animal, i in place.items():
        own = [place[p] for p in parents.get(animal, ())]
        a[i, :i] = a[:i, i] = a[own, :i].sum(axis=0) / 2
        a[i, i] += a[own[0], own[1]] / 2 if len(own) == 2 else 0
    return pd.DataFrame(a, list(place), list(place))


def same(first, second=None):
    second = first if second is None else second
    return 1.0 * (np.asarray(first)[:, None] == np.asarray(second)[None])


def cells(table, records, term):
    """A term with a column for every cell: "sex:x" is each sex's indicator times x."""
    columns = np.ones((len(table), 1))
    for name in filter(None, term.split(":")):
        if pd.api.types.is_float_dtype(records[name]):
            own = table[[name]].to_numpy(float)
        else:
            own = same(table[name], sorted(set(records[name])))
        columns = (columns[:, :, None] * own[:, None]).reshape(len(table), -1)
    return columns


@dataclass
class Dense:
    """The model y ~ N(Xb, V), where X has the ``terms`` and a constant, with all their cells."""

    records: pd.DataFrame
    y: np.ndarray
    terms: list
    v: np.ndarray

    def __post_init__(self):
        self.precision = np.linalg.inv(self.v)
        self.x = self.matrix(self.records)
        self.covariance = np.linalg.pinv(self.x.T @ self.precision @ self.x, 1e-10, hermitian=True)
        self.b = self.covariance @ self.x.T @ self.precision @ self.y

    def matrix(self, table, terms=None):
        terms = self.terms if terms is None else terms
        return np.hstack([cells(table, self.records, term) for term in ["", *terms]])

    def mean_rows(self, factor, **at):
        """The average rows of X over the whole grid of the other factors."""
        names = sorted({name for term in self.terms for name in term.split(":")})
        values = [
            [at[x]]
            if x in at
            else [self.records[x].mean()]
            if pd.api.types.is_float_dtype(self.records[x])
            else sorted(set(self.records[x]))
            for x in names
        ]
        grid = pd.DataFrame(product(*values), columns=names)
        return pd.DataFrame(self.matrix(grid)).groupby(grid[factor]).mean().to_numpy()

    def estimates(self, rows):
        return np.column_stack([rows @ self.b, np.sqrt(np.diag(rows @ self.covariance @ rows.T))])

    def wald(self, term, after):
        """The fall in the weighted residual sum of squares, and the rise in rank."""
        whiten = np.linalg.cholesky(self.precision).T

        def fitted(terms):
            x = whiten @ self.matrix(self.records, terms)
            b, _, rank, _ = np.linalg.lstsq(x, whiten @ self.y, rcond=1e-10)
            return np.array([np.square(x @ b).sum(), rank])

        return fitted([*after, term]) - fitted(after)

    def projection(self):
        weighted = self.precision @ self.x
        return self.precision - weighted @ self.covariance @ weighted.T

    def predict(self, rows, between, prior):
        """BLUP of rows·b + g and its error covariance, for Cov(g, y) and Var(g)."""
        gap = rows - between @ self.precision @ self.x
        mean = rows @ self.b + between @ self.precision @ (self.y - self.x @ self.b)
        return mean, prior - between @ self.precision @ between.T + gap @ self.covariance @ gap.T
