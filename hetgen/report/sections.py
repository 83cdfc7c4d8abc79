"""The report's sections of text and tables."""

from collections.abc import Iterator
from html import escape

from hetgen.design.describe import describe
from hetgen.design.typeset import mathml
from hetgen.errors import InputError
from hetgen.report.markup import paragraph, table_of
from hetgen.results.protocols import Estimated, Posterior, Result, Solved
from hetgen.results.summaries import convergence
from hetgen.results.summaries.tables import effect_suffixes

_TOP = 10


def model(fit: Result) -> Iterator[str]:
    yield mathml(fit.design)
    yield f"<pre>{escape(describe(fit.design, priors=isinstance(fit, Posterior)))}</pre>"


def chains(fit: Posterior) -> Iterator[str]:
    chains, length = fit.draws.values.residual.shape[:2]
    how = {k: f"{x:.3g}" if isinstance(x, float) else x for k, x in fit.draws.info.items()}
    details = "; ".join(f"{name.replace('_', ' ')}: {value}" for name, value in how.items())
    problems = convergence.sampling_problems(fit.design, fit.draws)
    if not problems:
        yield paragraph("The chains agree, and the effective sample sizes suffice.", "good")
    for problem in problems + convergence.impossible_heritabilities(fit.design, fit.draws):
        yield paragraph(problem, "bad")
    yield paragraph(f"{chains} chains of {length:,} draws; {details}.", "note")


def iterations(fit: Solved) -> Iterator[str]:
    yield paragraph(f"{fit._headline()}.", "good" if fit.converged else "bad")
    yield from (paragraph(doubt, "bad") for doubt in fit._doubts())
    if isinstance(fit, Estimated) and fit.converged:
        yield paragraph(
            f"AIC {fit.aic:.2f} and BIC {fit.bic:.2f} compare only models with the same fixed "
            "effects and records.",
            "note",
        )


def estimates(fit: Result) -> Iterator[str]:
    table = fit.summary()
    if isinstance(fit, Posterior):
        yield paragraph("Posterior means, with equal-tailed 95% intervals.")
    elif isinstance(fit, Estimated):
        yield paragraph("REML estimates, with standard errors and normal 95% intervals.")
    else:
        yield paragraph("The variances were given, and every standard error takes them as known.")
    fixed = table.index.str.startswith(("b[", "group_effect["))
    factors = table.index.str.startswith("factor_")
    yield table_of(table[~fixed & ~factors])
    if isinstance(fit, Estimated) and len(spreads := fit.variance_factors()):
        yield f"<h3>How much the levels' variances differ</h3>{table_of(spreads)}"
    table.attrs = {}
    for title, rows in (("Fixed effects", fixed), ("Variance factors", factors)):
        if rows.any():
            yield f"<details{' open' * (rows is fixed)}><summary>{title}</summary>"
            yield f"{table_of(table[rows])}</details>"


def genetic_parameters(fit: Result) -> Iterator[str]:
    if fit.design.terms or len(fit.design.traits) > 1:
        yield table_of(fit.genetic_parameters())
    if fit.design.classes.labels != ("",) and fit.summary().index.str.startswith("h2").any():
        yield f"<h3>Heritability by class</h3>{table_of(fit.heritability())}"


def wald_tests(fit: Solved) -> Iterator[str]:
    if isinstance(fit, Estimated) and fit.design.fixed_offsets[-1]:
        try:
            yield table_of(fit.wald_tests())
        except InputError as error:
            yield paragraph(str(error), "note")


def checks(fit: Posterior) -> Iterator[str]:
    try:
        table = fit.predictive_checks()
    except InputError as error:
        yield paragraph(str(error), "note")
    else:
        yield paragraph(
            "Statistics of the residuals, beside the 95% range of those that the model simulates. "
            "The spread of variances is the SD of the groups' log variances."
        )
        yield table_of(table)
    effects = [effect for term in fit.design.terms for effect in term.effects]
    if any(effect.target == "residual" and effect.name.endswith("additive") for effect in effects):
        yield paragraph(
            "Trust the genetic correlation of mean and variance only if the skewness is fine: a "
            "skewed trait mimics that correlation."
        )
    if fit.design.tails and (not fit.draws.moments or fit.draws.record_weights is not None):
        yield "<h3>Smallest t weights</h3>"
        yield paragraph("A typical weight is 1. Rows of the records are counted from 0.")
        yield table_of(fit.outliers(_TOP))


def top_animals(fit: Result) -> Iterator[str]:
    if fit.design.genetic is None:
        return
    table, effect = fit.breeding_values(), main_effect(fit)
    term = fit.design.genetic.name
    if isinstance(fit, Posterior) and term not in fit.draws.moments and len(table) > _TOP:
        table[f"P(top {_TOP})"] = fit.top_probability(_TOP, effect=effect)
    yield paragraph(f"The highest {effect} of {len(table):,} animals.")
    yield table_of(table.nlargest(_TOP, effect))


def main_effect(fit: Result) -> str:
    return f"ebv{effect_suffixes(fit.design)[0]}"
