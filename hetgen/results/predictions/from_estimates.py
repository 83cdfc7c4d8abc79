"""Predictions for new records from REML or BLUP, at their variances.

A record's mean is wᵀθ + m, where θ are the unknowns of the equations, and m is what its new levels
do not owe to known parents. Its prediction error variance is therefore wᵀC⁻¹w + Var(m).
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse, special

from hetgen import mme
from hetgen.design.parameters import Parameters, log_variance
from hetgen.design.structures import regression
from hetgen.design.types import Design, Term
from hetgen.engines.reml.system import System
from hetgen.mme.equations import build_incidence
from hetgen.results.predictions.population import NewRecords
from hetgen.results.records.gamma_weights import weight_rule
from hetgen.results.reml.errors import Errors
from hetgen.results.summaries.summary import interval_ends
from hetgen.results.summaries.tables import with_notes


def predict(errors: Errors, records: NewRecords, prob: float) -> pd.DataFrame:
    """The columns of `Fit.predict`."""
    design, solved = errors.design, errors.solved
    upper, new = interval_ends(prob)[1], records.design
    values = _with_new_variances(new, solved.values)
    scale = np.exp(log_variance(new, values, "genetic") / 2)
    residual = np.exp(log_variance(new, values, "residual")) * np.diag(values.residual)
    residual, spread = residual / new.weights[:, None], records.spread(values, {})
    system = System(new, build_incidence(new, mme.mean_terms(new)))
    incidence = sparse.csr_array(system.plain + system.scaled * scale.reshape(-1, 1))
    terms = list(zip(mme.mean_terms(design), system.terms, strict=True))
    unknowns = np.concatenate([values.b, *(values.effects[x.name].ravel() for x, _ in terms)])
    columns: dict[str, np.ndarray] = {}
    for t, trait in enumerate(new.traits):
        w = incidence[t :: len(new.traits)]
        blocks, unexplained = [w[:, : system.offsets[0]]], np.zeros(new.n)
        for (known, term), (start, end) in zip(terms, pairwise(system.offsets), strict=True):
            z, matrix = w[:, start:end], values.covariances[term.name]
            inherited, own = _descent(known, term)
            blocks.append(z @ sparse.kron(inherited, sparse.eye_array(len(matrix)), "csr"))
            z = z @ sparse.kron(own, sparse.eye_array(len(matrix)), "csr")
            covariance = sparse.kron(sparse.eye_array(own.shape[1]), matrix, "csr")
            unexplained += (z @ covariance).multiply(z).sum(axis=1)
        rows = sparse.csr_array(sparse.hstack(blocks, "csr"))
        rows.eliminate_zeros()
        mean = rows @ unknowns + trait.known_mean
        variance = errors.variances(rows) + unexplained if solved.converged else mean * np.nan
        width = special.ndtri(upper) * np.sqrt(variance)
        wider = _half_width(variance + spread[:, t], residual[:, t], values.nu, upper)
        found = {"estimate": mean, "sd": np.sqrt(variance), "lower": mean - width}
        found |= {"upper": mean + width, "record_lower": mean - wider, "record_upper": mean + wider}
        columns |= {f"{name}_{trait.name}" if t else name: x for name, x in found.items()}
    notes = [*errors.notes, "The intervals take the variances as known."]
    if design.factors or len(terms) < len(design.terms):
        notes.append("A new or unnamed level has a variance factor of 1.")
    if design.tails is not None and design.tails.labels is not None:
        notes.append("A record's interval ignores the t weight of its cluster.")
    return with_notes(pd.DataFrame(columns), *notes)


def _with_new_variances(new: Design, values: Parameters) -> Parameters:
    """A new level has no effect on a variance."""
    factors, effects = dict(values.factors), dict(values.effects)
    for factor in new.factors:
        more = len(factor.levels) - factors[factor.name].shape[1]
        factors[factor.name] = np.pad(factors[factor.name], [(0, 0), (0, more)], constant_values=1)
    for term in new.terms:
        if term.effects[0].target != "mean":
            more = len(term.structure.levels) - len(effects[term.name])
            effects[term.name] = np.pad(effects[term.name], [(0, more), (0, 0)])
    return replace(values, factors=factors, effects=effects)


def _descent(known: Term, term: Term) -> tuple[sparse.csr_array, sparse.csr_array]:
    """P and Q in u = P·u_known + Q·z, where each new level has an independent z ~ N(0, G)."""
    first, structure = len(known.structure.levels), term.structure
    size = len(structure.levels)
    flow, sd = sparse.eye_array(size, format="csr"), np.ones(size)
    if structure.parents is not None and structure.mendelian is not None:
        sd = np.sqrt(structure.mendelian)
        # A new parent is a founder, so one generation is all there is.
        for share, parent in zip(structure.shares, structure.parents.T, strict=True):
            young = first + np.flatnonzero(parent[first:] >= 0)
            flow += sparse.csr_array(
                (np.full(len(young), share), (young, parent[young])), flow.shape
            )
    elif structure.kind == "matrix" and size > first:
        weights, sd[first:] = regression(structure, first)
        flow = sparse.block_array(
            [[flow[:first, :first], None], [weights, flow[first:, first:]]], format="csr"
        )
    return flow[:, :first], sparse.csr_array(flow[:, first:].multiply(sd[first:]))


def _half_width(
    normal: np.ndarray, scale2: np.ndarray, nu: np.ndarray | None, quantile: float
) -> np.ndarray:
    """That quantile of a normal with this variance, plus a residual with this squared scale."""
    width = special.ndtri(quantile) * np.sqrt(normal + scale2)
    if nu is None:
        return width
    low, high = width * 0, special.stdtrit(nu, quantile) * np.sqrt(normal + scale2) * 2
    for _ in range(40):
        width = (low + high) / 2
        below = sum(
            chance * special.ndtr(width / np.sqrt(normal + scale2 / weight))
            for weight, chance in weight_rule(nu)
        )
        low, high = np.where(below < quantile, width, low), np.where(below < quantile, high, width)
    return width
