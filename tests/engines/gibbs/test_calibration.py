"""Simulation-based calibration (Talts et al. 2018).

Parameters are drawn from the prior, and records given those. If the sampler is right, the true
value's rank among the posterior draws is uniform.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from hetgen import priors
from hetgen.design.names import named
from hetgen.design.parameters import Parameters, linear_predictor, log_variance
from hetgen.engines.choice import sample
from tests import cases
from tests.dense import relationship

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:A skewed")]

REPLICATES, DRAWS = 300, 49
SD, VARIANCE = priors.HalfNormal(0.7), priors.ScaledInverseChiSquared(8, 1)
SLOPES, SHAPE = priors.Normal(0, 0.4), priors.Gamma(3, 0.3)
WISHART = priors.InverseWishart(7, [[3.0, 1.0], [1.0, 2.0]])

MODELS = {
    "animal": (
        "y ~ x + additive(id) + (1|herd)",
        {"weights": "w"},
        {"var_additive": SD, "var_herd": priors.Uniform(0.1, 1), "var_residual": VARIANCE},
    ),
    "repeatability": (
        "y ~ x + additive(id) + permanent(id) + (1|herd)",
        {"weights": "w"},
        {"var_additive": SD, "var_permanent": SD, "var_herd": SD, "var_residual": VARIANCE},
    ),
    "crossed": (
        "score ~ x + (1|sire) + (1|herd)",
        {"family": "ordinal"},
        {"var_sire": SD, "var_herd": VARIANCE, "threshold": priors.Normal(0, 1)},
    ),
    "genomic": ("y ~ x + additive(id)", {}, {"var_additive": SD, "var_residual": VARIANCE}),
    "genomic_t": (
        "y ~ x + additive(id) + (1|herd)",
        {"family": "student"},
        {"var_additive": SD, "var_herd": SD, "scale2_residual": VARIANCE, "nu": SHAPE},
    ),
    "unrecorded": (
        "y ~ x + additive(id) + permanent(id)",
        {},
        {"var_additive": SD, "var_permanent": SD, "var_residual": VARIANCE},
    ),
    "many_pairs": (
        ["y1 ~ x + additive(id)", "y2 ~ additive(id)"],
        {},
        {"var_additive": SD, "cov_additive": priors.LKJ(2)}
        | {"var_residual": SD, "cov_residual": priors.LKJ(2)},
    ),
    "heteroskedastic_t": (
        "y ~ x + additive(id)",
        {"family": "student", "residual_variance": "~ sex + x + inverse_gamma(herd)"},
        {"var_additive": SD, "scale2_residual": VARIANCE, "log_var_residual": SLOPES}
        | {"nu": SHAPE, "alpha_herd": SHAPE},
    ),
    "genetic_variance_and_clusters": (
        "y ~ x + student(additive(id))",
        {"family": "student", "cluster": "herd", "genetic_variance": "~ sex + (1|herd)"},
        {"scale2_additive": VARIANCE, "scale2_residual": SD, "log_var_genetic": SLOPES}
        | {"nu": priors.Grid((4, 10, 100)), "nu_additive": 6},
    ),
    "ordinal_with_grandsires": (
        "score ~ x + sire(sire, mgs=mgs)",
        {"family": "ordinal", "residual_variance": "~ sex"},
        {"cov_sire": WISHART, "log_var_residual": SLOPES, "threshold": priors.Normal(0, 1)},
    ),
    "two_traits": (
        ["y1 ~ x + additive(id)", "y2 ~ additive(id)"],
        {},
        {"var_additive": SD, "cov_additive": priors.LKJ(2), "cov_residual": WISHART},
    ),
    "poisson": (
        "cases ~ x + offset(log(w)) + additive(id) + (1|herd)",
        {"family": "poisson", "residual_variance": "~ sex"},
        {"var_additive": SD, "var_herd": SD, "var_residual": SD, "log_var_residual": SLOPES},
    ),
    "overdispersion": (
        "cases ~ 1",
        {"family": "poisson", "residual_variance": "~ x + inverse_gamma(herd) + (1|sire)"},
        {"var_residual": SD, "log_var_residual": SLOPES, "alpha_herd": SHAPE},
    ),
    "two_ordinal_traits": (
        ["score ~ x + (1|herd)", "ill ~ x + (1|herd)"],
        {"family": "ordinal"},
        {"var_herd": SD, "cov_residual": priors.LKJ(2), "threshold": priors.Normal(0, 1)},
    ),
    "count_ordinal_and_gaussian": (
        ["cases ~ x + additive(id)", "ill ~ additive(id)", "y1 ~ 1"],
        {"family": ["poisson", "ordinal", "gaussian"]},
        {"cov_additive": priors.LKJ(2), "var_additive": SD, "cov_residual": priors.LKJ(2)}
        | {"var_residual[cases]": SD, "var_residual[y1]": SD, "threshold": priors.Normal(0, 1)},
    ),
    "uniformity": (
        "y ~ x + additive(id)",
        {"residual_variance": "~ additive(id)"},
        {"var_additive": SD, "var_residual": VARIANCE},
    ),
}


def records_and_relatives(name):
    """Large enough for the path that the model is there to check."""
    if name in ("genomic", "many_pairs"):
        records, pedigree = cases.population(36, 2)
    else:
        records, pedigree = cases.population(12, 2)
    if name.startswith("genomic"):
        return records, hg.Relationship(pedigree.matrix())
    if name == "unrecorded":
        table = pedigree.to_frame()
        young = table.iloc[np.arange(300) % 12 + 24].assign(id=[f"Y{i}" for i in range(300)])
        return records, hg.Pedigree.from_frame(pd.concat([table, young]))
    return records, pedigree


def positive(rng, prior, floor=0.0):
    match prior:
        case priors.Fixed(value):
            return value
        case priors.Grid(values):
            return rng.choice(values)
        case priors.Uniform(lower, upper):
            return rng.uniform(lower, upper)
        case priors.HalfNormal(scale):
            return rng.normal(0, scale) ** 2
        case priors.ScaledInverseChiSquared(df, scale):
            return df * scale / rng.chisquare(df)
    law = stats.gamma(prior.shape, scale=1 / prior.rate)
    return law.ppf(rng.uniform(law.cdf(floor), 1))


def covariance(rng, prior):
    if isinstance(prior.joint, priors.InverseWishart):
        return stats.invwishart(prior.joint.df, prior.joint.scale).rvs(random_state=rng)
    sd = np.sqrt([positive(rng, variance) for variance in prior.variances])
    if len(sd) <= 2:
        correlation = 2 * rng.beta(prior.joint.eta, prior.joint.eta) - 1
        return np.where(np.eye(len(sd)), 1, correlation) * np.outer(sd, sd)
    # The correlations of a Wishart matrix with this many degrees of freedom are LKJ.
    matrix = stats.wishart(2 * prior.joint.eta + len(sd) - 1, np.eye(len(sd))).rvs(random_state=rng)
    return matrix * np.outer(*[sd / np.sqrt(matrix.diagonal())] * 2)


def tails(rng, x, members):
    """ν, and the gamma weight of each member."""
    if x is None:
        return None, np.ones(members)
    nu = np.array(positive(rng, x.nu, 2))
    return nu, rng.gamma(nu / 2, 2 / nu, x.index.max() + 1)[x.index]


def simulate(rng, design):
    """Parameters from the prior, and the Design with records drawn given them."""
    traits, found = len(design.traits), {"covariances": {}, "effects": {}, "term_nu": {}}
    for term in design.terms:
        g = found["covariances"][term.name] = covariance(rng, term.prior)
        root = np.linalg.cholesky(relationship(term.structure))
        nu, weights = tails(rng, term.tails, len(root))
        z = rng.normal(size=(len(root), len(g))) / np.sqrt(weights)[:, None]
        found["effects"][term.name] = root @ z @ np.linalg.cholesky(g).T
        if nu is not None:
            found["term_nu"][term.name] = nu
    alphas = {x.name: np.array([positive(rng, x.alpha, 2)]) for x in design.factors}
    nu, weights = tails(rng, design.tails, design.n)
    ordinals = [x.ordinal for x in design.traits if x.ordinal]
    truth = Parameters(
        residual=covariance(rng, design.residual),
        b=np.concatenate([rng.normal(x.fixed.prior_mean, x.fixed.prior_sd) for x in design.traits]),
        log_linear={
            k: rng.normal(x.prior_mean, x.prior_sd)[None] for k, x in design.log_linear.items()
        },
        alphas=alphas,
        factors={
            x.name: (alphas[x.name] - 1) / rng.gamma(alphas[x.name], size=(1, len(x.levels)))
            for x in design.factors
        },
        thresholds=np.concatenate(
            [np.sort(rng.normal(0, x.prior_sd, len(x.categories) - 1)) for x in ordinals]
        )
        if ordinals
        else None,
        nu=nu,
        **found,
    )
    noise = rng.normal(size=(design.n, traits)) @ np.linalg.cholesky(truth.residual).T
    noise *= np.exp(log_variance(design, truth, "residual") / 2)
    y = linear_predictor(design, truth) + noise / np.sqrt(weights * design.weights)[:, None]
    for t, trait in enumerate(design.traits):
        if trait.ordinal:
            y[:, t] = np.searchsorted(design.own_thresholds(truth.thresholds, t), y[:, t])
        elif trait.family.name == "poisson":
            y[:, t] = rng.poisson(np.exp(y[:, t]))
    y[np.isnan(design.y)] = np.nan
    return truth, replace(
        design, traits=tuple(replace(x, y=y[:, t]) for t, x in enumerate(design.traits))
    )


def flattened(design, values, batch):
    """Every parameter, and the first and last level of each random effect and factor."""
    found = {}
    for quantity in named(design, replace(values, term_weights={})):
        columns = np.moveaxis(np.reshape(quantity.value, (*batch, -1)), -1, 0)
        pairs = list(zip(quantity.labels, columns, strict=True))
        found.update([pairs[0], pairs[-1]] if quantity.role in ("effect", "factor") else pairs)
    return found


def miscalibrated(name, sampler, assumed=None):
    """The parameters whose ranks are not uniform, at 0.1% over the whole model."""
    formula, options, own = MODELS[name]
    data, own = records_and_relatives(name), {"b": priors.Normal(0, 1), **own}
    design = hg.Model(formula, *data, priors=own, **options).design
    residual = hg.Model(formula, *data, priors=own | (assumed or {}), **options).design.residual
    rng, ranks = np.random.default_rng(1), {}
    for seed in range(REPLICATES):
        truth, simulated = simulate(rng, design)
        draws = sample(
            replace(simulated, residual=residual),
            engine="gibbs",
            sampler=sampler,
            draws=DRAWS,
            thin=15 if sampler == "collapsed" else 40,
            tune=300,
            chains=1,
            seed=seed,
            progress=False,
        )
        true = flattened(design, truth, ())
        for label, values in flattened(design, draws.values, (DRAWS,)).items():
            if np.ptp(values) > 0 or label == "nu":
                ties = rng.integers((values == true[label]).sum() + 1)
                ranks.setdefault(label, []).append((values < true[label]).sum() + ties)
    p = {
        k: stats.chisquare(np.bincount(np.array(x) // 5, minlength=10)).pvalue
        for k, x in ranks.items()
    }
    return {label: value for label, value in p.items() if value < 0.001 / len(p)}


BOTH = ("collapsed", "single-site")
SAMPLERS = {
    "repeatability": ("absorbed",),
    "crossed": ("absorbed",),
    "genomic": ("collapsed",),
    "genomic_t": ("absorbed",),
    "unrecorded": ("collapsed",),
    "many_pairs": ("single-site",),
    "uniformity": ("single-site",),
    "heteroskedastic_t": (*BOTH, "absorbed"),
    "genetic_variance_and_clusters": (*BOTH, "absorbed"),
    "poisson": (*BOTH, "absorbed"),
}


@pytest.mark.parametrize(
    ("name", "sampler"), [(name, x) for name in MODELS for x in SAMPLERS.get(name, BOTH)]
)
def test_the_ranks_of_the_true_values_are_uniform(name, sampler):
    assert not miscalibrated(name, sampler)


def test_the_check_catches_a_sampler_with_the_wrong_prior():
    wrong = {"var_residual": priors.ScaledInverseChiSquared(8, 1.6)}
    assert "var_residual" in miscalibrated("animal", "collapsed", wrong)
