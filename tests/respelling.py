"""Random models from all of hetgen's terms and options, each with a second spelling.

The second spelling shifts and rescales the covariates, renames and reorders the levels, toggles
the intercepts, makes whole numbers fractional and shuffles the rows.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hetgen as hg
from tests import cases

# Each is a model that a change of origin leaves as it is.
FIXED = ["sex + t", "sex * t", "line + t + I(t**2) + I(t**3)", "sex * line + x", "line * t + t * x"]
GENETIC = [
    "additive(id)",
    "additive(id) + permanent(id)",
    "additive(id, maternal=dam)",
    "additive(1 + t|id)",
    "additive({one} + stage|id)",
    "sire(sire)",
    "sire(sire, mgs=mgs)",
]
RANDOM = ["", "(1|herd)", "(1 + t|herd)", "({one} + stage|herd)", "(1|herd/stage)"]
VARIANCES = [
    {},
    {"residual_variance": "~ line + t"},
    {"residual_variance": "~ sex * stage"},
    {"residual_variance": "~ t + I(t**2) + (1|herd)"},
    {"residual_variance": "~ stage + inverse_gamma(herd)", "genetic_variance": "proportional"},
    {"genetic_variance": "~ stage + t"},
]
GAUSSIAN = [{}, {"weights": "w"}, {"counts": "count"}, {"second": True}]
SAMPLED = [
    {"family": "student"},
    {"family": "student", "cluster": "herd"},
    {"family": "ordinal", "response": "score"},
    {"family": "ordinal_t", "response": "score"},
    {"family": "ordinal", "response": "score", "thresholds": (0, 1)},
    {"response": "limited", **cases.CENSORED},
    {"genes_on_variance": True},
    {"student_effects": True},
    {"family": "poisson", "response": "cases"},
]
# The seeds from FIRST_EVALUATION on take these in turn.
EVALUATIONS = [
    "groups",
    "single step",
    "groups and single step",
    "related",
    "legendre",
    "scaled groups",
]
FIRST_EVALUATION = 1000
EVALUATION_SEEDS = range(FIRST_EVALUATION, FIRST_EVALUATION + len(EVALUATIONS))
# The origin and the unit of t: calendar years, half years, dates, and thousandths.
CHANGES = [(2010, 1), (2010.5, 1), (1990.25, 0.5), (20_200_000, 10_000), (0.04, 1e-3)]


@dataclass(frozen=True)
class Spelling:
    """A model, with its records in the first spelling's order and the first names of its levels."""

    model: hg.Model
    records: pd.DataFrame
    names: dict
    origin: float = 0.0
    unit: float = 1.0

    def class_of(self, label):
        """A row of a heritability table, as the first spelling would name it."""
        name, _, inside = label.removesuffix("]").partition("[")
        parts = []
        for part in inside.split(", "):
            key, _, value = part.partition("=")
            if key == "t":
                value = round((float(value) - self.origin) / self.unit, 2) + 0.0
            parts.append(f"{key}={self.names.get(value, value)}")
        return name, frozenset(parts)

    def selection_index(self, result, **options):
        design, at = self.model.design, self.records.iloc[[3]]
        weights = {design.traits[0].name: 2}
        if any(x.name == "maternal" for x in design.genetic.effects):
            weights["maternal"] = -1
        at = at[["t", "sex", "line", "stage", "herd"]]
        return result.selection_index(weights, at=at, **options)

    def answers(self, result):
        """A table for each question after the fit, with its rows in the first spelling's order."""
        design, rows = self.model.design, self.records.iloc[[3, 30, 61]]
        at = rows[["t", "sex", "line", "stage", "herd"]]
        factor = "line" if "line" in design.options["formula"].split("\n")[0] else "sex"
        # at= puts the levels in one order, and a contrast then has one sign.
        levels = {factor: list(self.records[factor].unique())}
        means = result.marginal_means(factor)
        first_names = [[self.names.get(x, x) for x in label.split(", ")] for label in means.index]
        return {
            "heritability": result.heritability(at),
            "genetic_parameters": result.genetic_parameters(at),
            "genetic_correlations": result.genetic_correlations(at),
            "marginal_means": means.iloc[sorted(range(len(means)), key=first_names.__getitem__)],
            "contrasts": result.contrasts(factor, at=levels),
            "breeding_values": result.breeding_values(at),
            "selection_index": self.selection_index(result),
            "predict": result.predict(rows),
            "population": result.predict(rows.drop(columns=["id", "sire", "dam", "mgs", "herd"])),
        }


def population(size):
    records, pedigree = cases.population(size=size, repeats=4)
    rng = np.random.default_rng(7)
    records = records.assign(
        t=rng.integers(-4, 5, len(records)).astype(float),
        line=rng.choice(["a", "b", "c"], len(records), p=[0.25, 0.45, 0.3]),
        stage=np.resize(["early", "late"], len(records)),
    )
    slopes = rng.normal(0, 0.25, 8)[pd.factorize(records["herd"])[0]]
    # With a mean of zero, t is stated at the same record under both spellings.
    records.loc[records.index[-len(records) // 2 :], "t"] = -records["t"].to_numpy()[
        : len(records) // 2
    ]
    records["count"] = np.resize(records["count"][: len(records) // 2], len(records))
    return records.assign(y=records["y"] + slopes * records["t"]), pedigree


def draw(seed, *, sampled=False, size=40):
    """Two spellings of one model. Over the seeds, every choice is taken in turn."""
    rng = np.random.default_rng(seed)

    def choose(choices, salt):
        order = np.random.default_rng([salt, seed // len(choices)]).permutation(len(choices))
        return choices[order[seed % len(choices)]]

    options = {**choose(VARIANCES, 0), **choose(SAMPLED + GAUSSIAN if sampled else GAUSSIAN, 1)}
    terms = [choose(FIXED, 2), choose(GENETIC, 3), choose(RANDOM, 4)]
    response = options.pop("response", "y")
    if options.pop("genes_on_variance", False):
        terms[1] = "additive(id)"
        options["residual_variance"] = options.get("residual_variance", "~ 1") + " + additive(id)"
    if options.pop("student_effects", False):
        terms[2] = "student(1|herd)"
    second = options.pop("second", False)
    evaluation = EVALUATIONS[seed - FIRST_EVALUATION] if seed >= FIRST_EVALUATION else ""
    if evaluation == "scaled groups":
        options |= {"genetic_variance": "~ stage + t"}
    if evaluation == "legendre":
        terms = ["sex + legendre(t, 2) + x", "additive(id)", "(1 + legendre(t, 1)|herd)"]
        options["residual_variance"] = "~ legendre(t, 1)"
    elif evaluation:
        terms[1:] = [
            "additive(id)",
            "dominance(id) + related(herd, matrix=space)" * (evaluation == "related"),
        ]

    def model(table, one, herds):
        relatives = cases.with_groups(pedigree) if "groups" in evaluation else pedigree
        relatives = cases.single_step(relatives) if "single step" in evaluation else relatives
        matrices = {"space": cases.space(herds)} if evaluation == "related" else None
        right = " + ".join(filter(None, terms)).format(one=one)
        formulas = [f"{response} ~ {one} + {right}"]
        if second:
            formulas.append(f"y2 ~ {one} + line + t + (1|herd)")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hg.HetgenWarning)
            return hg.Model(formulas, table, relatives, relationships=matrices, **options)

    records, pedigree = population(size)
    origin, unit = choose(CHANGES, 5)
    new = {"F": "ewe", "M": "buck", "a": "z", "b": "y", "c": "x", "early": "young", "late": "old"}
    new |= {f"H{number}": f"farm {(3 * number + 5) % 8}" for number in range(8)}
    other = records.assign(
        t=origin + unit * records["t"],
        x=rng.uniform(50, 500) + rng.uniform(0.1, 10) * records["x"],
        **{name: records[name].map(new) for name in ("sex", "line", "stage", "herd")},
    )
    shuffled = other.iloc[rng.permutation(len(other))]
    herds = [f"H{number}" for number in range(8)]
    old = {second: first for first, second in new.items()}
    return (
        Spelling(model(records, 1, herds), records, {}),
        Spelling(model(shuffled, 0, [new[x] for x in herds]), other, old, origin, unit),
    )
