"""Heritability and reliability against their definitions, written with dense matrices.

Heritability is as in Falconer & Mackay (1996, chapter 10), with Willham's (1972) phenotypic
variance for maternal effects. Reliability is Var(û)/Var(u), where Var(û) = G·Z′·P·Z·G (Mrode 2014,
chapter 3). A record that is not normal counts as the normal one with the same Fisher information.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import hetgen as hg
from hetgen.design.coordinates import to_user
from tests import cases, dense
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")

MORE = {
    "factor_slopes": ("y ~ x + (sex|herd) + additive(0 + sex|id)", {}),
    "slopes_and_variances": (
        "y ~ x + (1 + w|herd) + additive(1 + w|id, maternal=dam)",
        {"residual_variance": "~ sex", "genetic_variance": "~ sex"},
    ),
}


def frozen_fit(name):
    """A fit whose draws are all the same, and that draw in the user's coordinates."""
    if name in MORE:
        model = hg.Model(MORE[name][0], *cases.population(), **MORE[name][1])
    else:
        model = cases.model(name)
    fit = made_up_fit(model, chains=1, length=2, scatter=0)
    return fit, to_user(fit.design, fit.draws.values).map(lambda x: x[0, 0])


def textbook_heritability(design, named, trait, record):
    """From the summary's estimates by name, for a record given as a dict."""
    several = len(design.traits) > 1

    def value(kind, first, second=None):
        name = f"var_{first}" if second in (None, first) else f"cov_{first}_{second}"
        if name not in named and not several:
            name = f"cov_{second}_{first}"
        return named[f"{name}[{trait}]" if several else name] * multiplier(kind)

    def multiplier(part):
        if part == "genetic" and design.proportional:
            part = "residual"
        columns = design.log_linear[part].columns if part in design.log_linear else ()
        start = f"log_var_{part}[{trait}, " if several else f"log_var_{part}["
        return np.exp(sum(named[f"{start}{x}]"] * column(x) for x in columns))

    def column(name):
        key, _, level = (name or "Intercept").replace("[T.", "[").removesuffix("]").partition("[")
        return 1.0 if key == "Intercept" else float(record[key] == level if level else record[key])

    phenotypic, direct = value("residual", "residual"), None
    for term in design.terms:
        part = "genetic" if term.scaled else None
        own = [
            x for x in term.effects if (design.traits[x.trait].name, x.target) == (trait, "mean")
        ]
        parent = [x.name for x in own if x.name in ("maternal", "mgs")]
        z = {x.name: column(x.slope) for x in own if x.name not in parent}
        variance = sum(z[a] * z[b] * value(part, a, b) for a in z for b in z)
        phenotypic += variance
        for name in parent:
            covariance = sum(z[a] * value(part, a, name) for a in z)
            phenotypic += value(part, name) + (2 if name == "mgs" else 1) * covariance
        if own and term.kind in ("additive", "sire"):
            direct = variance * (4 if term.kind == "sire" else 1)
    return direct / phenotypic


@pytest.mark.parametrize("name", [*cases.CASES, *MORE])
def test_heritability_is_the_genetic_share_of_the_stated_records_variance(name):
    fit, _ = frozen_fit(name)
    design, records = fit.design.written, cases.population()[0]
    if design.genetic is None:
        with pytest.raises(hg.InputError, match="needs additive"):
            fit.heritability()
        return
    named = fit.summary()["estimate"]
    rows = pd.concat([named, fit.heritability()["estimate"]]).filter(regex=r"^h2(\[|$)")
    assert len(rows) >= 2
    for label, found in rows.items():
        record, trait = {"sex": "F", "x": 0.0, "w": records["w"].mean()}, design.traits[0].name
        for part in filter(None, label[3:-1].split(", ")):
            key, _, level = part.partition("=")
            record, trait = ({**record, key: level}, trait) if level else (record, key)
        assert found == pytest.approx(textbook_heritability(design, named, trait, record), 1e-5)


def share_of_information(design, values, t, mean, sd):
    """1 − Var(liability | what is seen)/Var(liability), by SciPy's truncated normal."""
    trait = design.traits[t]
    if trait.bounds is not None:
        hidden, share = trait.bounds[:, 0] < trait.bounds[:, 1], np.ones(design.n)
        share[hidden] -= stats.truncnorm.var(*((trait.bounds.T - mean) / sd)[:, hidden])
        return share
    if trait.family.name == "poisson":
        # An approximation, which tests/families holds to the exact share.
        return trait.family.share_revealed(None, mean, sd)
    ends = (
        np.r_[-np.inf, design.own_thresholds(values.thresholds, t), np.inf][:, None] - mean
    ) / sd
    chances = np.diff(stats.norm.cdf(ends), axis=0)
    return 1 - (chances * stats.truncnorm.var(ends[:-1], ends[1:])).sum(axis=0)


def location_information(nu, size):
    """Fisher's information on the centre of a t in so many dimensions, by integration."""

    def integrand(f):
        return stats.f.pdf(f, size, nu) * ((nu + size) / (nu + size * f)) ** 2 * f

    return integrate.quad(integrand, 0, np.inf)[0]


def textbook_reliability(fit, values):
    design = fit.design.written
    n, count, seen = design.n, len(design.traits), ~np.isnan(design.y)
    for term in design.terms:
        if term.kind != "group" or term.effects[0].target == "mean":
            values.effects[term.name] = np.zeros_like(values.effects[term.name])
    mean, residual = dense.moments(design, values)
    scale = np.exp(dense._log_variance(design, values, design.genetic_part) / 2)
    if design.tails is not None:
        sizes, weights = seen.sum(axis=1), 1.0
        if design.tails.labels is not None:
            sizes, weights = (
                np.bincount(design.tails.index)[design.tails.index],
                fit._record_weights,
            )
        information = {size: location_information(values.nu, size) for size in set(sizes)}
        residual = residual / (weights * np.array([information[x] for x in sizes]))[:, None, None]

    # Each record has its traits and then their log variances.
    parts = {}
    for term in design.terms:
        q, k = len(term.structure.levels), len(term.effects)
        z = np.zeros((n, 2 * count, q, k))
        for j, x in enumerate(term.effects):
            on = x.value * (x.index >= 0) * (scale[:, x.trait] if term.scaled else 1)
            z[np.arange(n), x.trait + count * (x.target != "mean"), x.index, j] = on
        g, nu = values.covariances[term.name], values.term_nu.get(term.name)
        g = g if nu is None else g * nu / (nu - 2)
        parts[term.name] = z.reshape(-1, q * k), np.kron(dense.relationship(term.structure), g), g
    random = sum(z @ g @ z.T for z, g, _ in parts.values())
    own = sum(
        np.einsum("iqa,ab,iqb->i", x, g, x)
        for z, _, g in parts.values()
        for x in [z.reshape(len(z), -1, len(g))]
    ).reshape(n, 2, count)[:, 0]

    x = np.zeros((n, 2 * count, 0))
    prior_sd = []
    for t, trait in enumerate(fit.design.traits):
        if trait.family.latent:
            total = residual[:, t, t] + own[:, t]
            residual[:, t, t] += total / share_of_information(
                design, values, t, mean[:, t], total**0.5
            )
            residual[:, t, t] -= total
        level = [np.inf] * bool(trait.ordinal and not trait.ordinal.fixed)
        columns = np.column_stack([np.ones((n, len(level))), trait.fixed.matrix.toarray()])
        x = np.dstack([x, columns[:, None] * np.eye(2 * count)[t][:, None]])
        prior_sd += [*level, *trait.fixed.prior_sd]
    blocks, used = np.zeros((n, 2 * count, 2 * count)), np.hstack([seen, seen & False])
    blocks[:, :count, :count] = residual / design.counts[:, None, None]
    if any(effect.target != "mean" for effect in design.genetic.effects):
        # m records of an animal leave m − shrinkage degrees of freedom, each worth ½.
        records = np.bincount(design.genetic.effects[0].index)[design.genetic.effects[0].index]
        blocks[:, 1, 1] = 2 / (1 - own[:, 0] / (records * own[:, 0] + residual[:, 0, 0]))
        used[:, 1], prior_sd = True, [*prior_sd, np.inf]
        x = np.dstack([x, np.tile([0.0, 1.0], (n, 1))])

    keep = used.ravel()
    inverse = np.linalg.inv((random + linalg.block_diag(*blocks))[np.ix_(keep, keep)])
    x = inverse @ (plain := x.reshape(len(keep), -1)[keep])
    p = inverse - x @ np.linalg.solve(plain.T @ x + np.diag(np.power(prior_sd, -2.0)), x.T)
    z, g, small = parts[design.genetic.name]
    return (np.diag(g @ z[keep].T @ p @ z[keep] @ g) / np.diag(g)).reshape(-1, len(small))


@pytest.mark.parametrize("name", [*cases.CASES, *MORE])
def test_reliability_is_the_variance_of_the_prediction_over_that_of_the_value(name):
    fit, values = frozen_fit(name)
    if fit.design.genetic is None:
        with pytest.raises(hg.InputError, match="no breeding values"):
            fit.breeding_values()
        return
    found = fit.breeding_values().filter(like="reliability")
    np.testing.assert_allclose(found, textbook_reliability(fit, values), atol=1e-7)
