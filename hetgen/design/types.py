"""The frozen Design: all that an engine knows about a model.

With n records and T traits, record i has the vector of latent values

    y[i, t] = offset_t[i] + X_t[i]·b_t + Σ_effects g[i, t]·value[i]·u[index[i]] + e[i, t]
    e[i] ~ N(0, D_i R D_i / (weights[i]·w[cluster[i]])),   D_i = diag(√exp(η_residual[i]))

where g = √exp(η_genetic) for the terms that are ``scaled`` and 1 for the rest, w are the gamma
weights of a t residual, and each η is a log variance relative to the reference level: the sum of
a log-linear part, the logs of inverse-gamma factors, and the random effects that target it.

The arrays are in *working coordinates*: covariates are centred and scaled, and factors are measured
from their largest level. `hetgen.design.coordinates` takes results back to the user's.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from hetgen.families import Censored, Family, Gaussian, Ordinal
from hetgen.priors import LKJ, Fixed, Flat, Grid, InverseWishart, Positive

Part = Literal["residual", "genetic"]
PARTS: tuple[Part, Part] = ("residual", "genetic")
# The kinds of term that hold the breeding values.
GENETIC = ("additive", "sire")


@dataclass(frozen=True, eq=False)
class Basis:
    """How working coefficients w give those of the columns as they are written: to_user·w.

    ``log_det`` is log|to_user|. Where the model holds the constant elsewhere, ``origin`` is the
    working row at which every written column is zero. Breeding values and liabilities are on the
    ``scale`` of that row too, unless it lies far from the records. ``groups`` numbers the formula
    term of each written column, and ``records`` counts those that each working column has.
    """

    to_user: sparse.csr_array
    from_user: sparse.csr_array
    log_det: float
    origin: np.ndarray
    scale: np.ndarray
    groups: np.ndarray
    records: np.ndarray


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A matrix of regressors (n × p), with independent normal priors; an infinite SD is flat.

    ``groups`` numbers the term of each column. ``columns`` names the coefficients as they are
    reported, which are those of ``matrix`` if there is no ``basis``.
    """

    matrix: sparse.csr_array
    columns: tuple[str, ...]
    groups: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    basis: Basis | None = None


@dataclass(frozen=True, eq=False)
class Trait:
    """One response, whose ``family`` says how a record relates to its latent value.

    ``y`` is NaN where the trait is missing. ``unit`` is the rough SD of the latent value.
    ``offset`` is a known part of each record's mean, if the formula has one.
    """

    name: str
    y: np.ndarray
    fixed: Coefficients
    unit: float
    family: Family = field(default_factory=Gaussian)
    offset: np.ndarray | None = None

    @property
    def known_mean(self) -> np.ndarray:
        """The offsets, or zeros."""
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    @property
    def ordinal(self) -> Ordinal | None:
        return self.family if isinstance(self.family, Ordinal) else None

    @property
    def bounds(self) -> np.ndarray | None:
        return self.family.bounds if isinstance(self.family, Censored) else None

    def location_and_unit(self, counts: np.ndarray) -> tuple[float, float]:
        """The rough mean and SD of the latent values, less their offsets."""
        seen = ~np.isnan(self.y)
        return self.family.location_and_unit(
            self.name, self.y[seen], counts[seen], self.known_mean[seen]
        )

    def take(self, records: np.ndarray) -> "Trait":
        """The same trait on some of the records."""
        return replace(
            self,
            y=self.y[records],
            fixed=replace(self.fixed, matrix=self.fixed.matrix[records]),
            family=self.family.with_rows(lambda x: x[records]),
            offset=None if self.offset is None else self.offset[records],
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """The q levels of a random term, and their relationship matrix K.

    ``inverse`` is K⁻¹ with both triangles, ``log_det`` is log|K| and ``diagonal`` is diag(K).
    A pedigree has parents before offspring, and u = shares·u[parents] + √mendelian·z, where
    ``parents`` (q × 2) is −1 if unknown. A single-step matrix holds its pedigree in the same way,
    beside the positions of the ``genotyped`` animals, but only new animals then follow that rule.
    """

    kind: Literal["identity", "pedigree", "matrix"]
    levels: np.ndarray
    inverse: sparse.csr_array
    log_det: float
    diagonal: np.ndarray
    parents: np.ndarray | None = None
    shares: tuple[float, float] = (0.5, 0.5)
    mendelian: np.ndarray | None = None
    genotyped: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """The prior on a k × k covariance matrix.

    With ``joint`` an LKJ prior or a known correlation matrix, each variance has its own prior.
    With ``joint`` flat (on the matrix's free entries) or inverse Wishart, ``variances`` are Flat,
    or Fixed where the prior is conditioned on that variance. For k = 1 ``joint`` is always LKJ.
    """

    variances: tuple[Positive, ...]
    joint: LKJ | Flat | InverseWishart | np.ndarray

    @property
    def known(self) -> bool:
        """Whether nothing in the matrix is estimated."""
        return all(isinstance(prior, Fixed) for prior in self.variances) and (
            len(self.variances) == 1 or isinstance(self.joint, np.ndarray)
        )


@dataclass(frozen=True, eq=False)
class Tails:
    """Student-t tails: members of a cluster share one precision weight w ~ Gamma(ν/2, ν/2).

    ``index`` gives the cluster of each record, or of each level of a random term. ``labels`` is
    None where every member is a cluster of its own; a row with a count then stands for so many.
    """

    nu: Positive | Grid
    index: np.ndarray
    labels: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Effect:
    """One of a term's k effects: record i gets value[i]·u[index[i]], or nothing at index −1.

    It acts on one trait's mean, or on one of its log variances, where ``value`` is all ones.
    ``name`` is as in ``var_{name}``. ``column`` is the records' column that holds the levels, and
    ``slope`` the covariate in ``value``, if any.
    """

    name: str
    trait: int
    target: Literal["mean", "residual", "genetic"]
    index: np.ndarray
    value: np.ndarray
    column: str
    slope: str | None = None


@dataclass(frozen=True, eq=False)
class Term:
    """k correlated effects on q levels: vec(u) ~ N(0, K ⊗ G) for u of shape (q, k).

    Effects that share a name stand together, in the order of their traits. With ``tails``, G is
    a squared scale, and K has no entry between two clusters. With a ``basis`` (k × k), the
    effects that are reported under those names are basis·u.
    """

    name: str
    kind: Literal["additive", "sire", "permanent", "group", "related"]
    structure: Structure
    effects: tuple[Effect, ...]
    prior: CovariancePrior
    scaled: bool = False
    tails: Tails | None = None
    basis: np.ndarray | None = None

    @property
    def dim(self) -> str:
        """The name of the dimension that labels the levels."""
        return f"{self.name}_level"

    def on_mean(self, trait: int) -> list[int]:
        """The positions of the effects on this trait's mean."""
        return [j for j, x in enumerate(self.effects) if (x.trait, x.target) == (trait, "mean")]


@dataclass(frozen=True, eq=False)
class Factor:
    """Variance factors ~ InverseGamma(α, α − 1), one for each level and trait, with mean 1.

    ``name`` is as in ``factor_{name}`` and ``alpha_{name}``.
    """

    name: str
    part: Part
    column: str
    levels: np.ndarray
    index: np.ndarray
    alpha: Positive


@dataclass(frozen=True, eq=False)
class StatedRecords:
    """Records for which a variance is stated, with ``labels`` such as "sex=M, lact=2", or "".

    ``log_linear`` has their rows of each variance formula, and ``slopes`` their values (records ×
    k) for the effects of each term that has any. ``assumed`` lists the values that all share.
    """

    labels: tuple[str, ...] = ("",)
    log_linear: dict[Part, np.ndarray] = field(default_factory=dict)
    slopes: dict[str, np.ndarray] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Classes:
    """What release 0.1.0 had in place of `StatedRecords`. Only its pickles hold one."""

    labels: tuple[str, ...]
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class ParentGroups:
    """Each animal's ``shares`` (q × G) of the unknown-parent groups that differ from the ``base``.

    The groups' effects are among the fixed ones. Results add them to these genetic ``effects``.
    """

    labels: tuple[str, ...]
    shares: np.ndarray
    effects: tuple[int, ...]
    base: str


@dataclass(frozen=True, eq=False)
class Design:
    """A model and its data, as arrays. See the module's docstring for the equations.

    ``log_linear`` has an entry for each part with fixed terms, without an intercept; every trait
    has its own coefficients on it. With ``proportional``, η_genetic is η_residual. ``rows`` holds
    each record's position in the user's table, and ``notes`` what was dropped or assumed.
    ``options`` repeats the user's formulas and options as text, for display only.
    ``reference`` is the record whose heritability is ``h2``, and ``classes`` are those of the table
    by class. ``written`` is the same model in the user's coordinates, where they differ; it is for
    PyMC models written by hand, and is not saved.
    """

    traits: tuple[Trait, ...]
    terms: tuple[Term, ...]
    residual: CovariancePrior
    log_linear: dict[Part, Coefficients]
    factors: tuple[Factor, ...]
    proportional: bool
    tails: Tails | None
    weights: np.ndarray
    counts: np.ndarray
    rows: np.ndarray
    reference: StatedRecords
    classes: StatedRecords
    options: dict[str, str]
    notes: tuple[str, ...]
    written: "Design | None" = None
    parent_groups: ParentGroups | None = None

    @property
    def n(self) -> int:
        """The number of records, with a counted row as one."""
        return len(self.rows)

    @property
    def y(self) -> np.ndarray:
        """The responses, n × T."""
        return np.column_stack([trait.y for trait in self.traits])

    @property
    def y_less_offsets(self) -> np.ndarray:
        """What the effects have to explain of Gaussian responses: n × T, with zeros for gaps."""
        return np.nan_to_num(np.column_stack([x.y - x.known_mean for x in self.traits]))

    @property
    def fixed_offsets(self) -> np.ndarray:
        """Trait t's fixed effects are b[offsets[t] : offsets[t + 1]]."""
        return np.cumsum([0, *(len(trait.fixed.columns) for trait in self.traits)])

    def fixed_slice(self, trait: int) -> slice:
        """Where a trait's fixed effects lie in b."""
        return slice(*self.fixed_offsets[trait : trait + 2])

    @property
    def threshold_traits(self) -> np.ndarray:
        """The trait of each threshold. Those of all traits stand end to end."""
        sizes = [len(trait.family.threshold_labels) for trait in self.traits]
        return np.repeat(np.arange(len(sizes)), sizes)

    def own_thresholds(self, thresholds: Any, trait: int) -> Any:
        """One trait's part of all the thresholds (..., c), or None if it has none."""
        own = np.flatnonzero(self.threshold_traits == trait)
        return thresholds[..., own[0] : own[-1] + 1] if len(own) else None

    @property
    def ordinal(self) -> Ordinal | None:
        """The family of the first ordinal trait, if there is one."""
        return next((trait.ordinal for trait in self.traits if trait.ordinal), None)

    @property
    def latent_traits(self) -> list[int]:
        """The traits whose records hide their latent values."""
        return [t for t, trait in enumerate(self.traits) if trait.family.latent]

    @property
    def latent_trait(self) -> int | None:
        """The first of those, if any."""
        return next(iter(self.latent_traits), None)

    @property
    def genetic(self) -> Term | None:
        """The term that holds the breeding values."""
        return next((term for term in self.terms if term.kind in GENETIC), None)

    @property
    def heritable_traits(self) -> list[int]:
        """The traits that have genes on their mean."""
        return [t for t in range(len(self.traits)) if self.genetic and self.genetic.on_mean(t)]

    @property
    def genetic_part(self) -> Part:
        """The log variance that multiplies the scaled terms."""
        return "residual" if self.proportional else "genetic"

    def working(self) -> "Design":
        """The same arrays, with the working values themselves reported under the usual names."""
        return replace(
            self,
            traits=tuple(replace(x, fixed=replace(x.fixed, basis=None)) for x in self.traits),
            terms=tuple(replace(x, basis=None) for x in self.terms),
            log_linear={part: replace(x, basis=None) for part, x in self.log_linear.items()},
            written=None,
        )

    def take(self, records: np.ndarray) -> "Design":
        """The same model, levels and priors on the records at these positions."""

        def cut_term(x: Term) -> Term:
            effects = (
                replace(e, index=e.index[records], value=e.value[records]) for e in x.effects
            )
            return replace(x, effects=tuple(effects))

        tails = self.tails
        if tails is not None:
            own = tails.labels is None
            tails = replace(tails, index=np.arange(len(records)) if own else tails.index[records])
        return replace(
            self,
            traits=tuple(x.take(records) for x in self.traits),
            terms=tuple(map(cut_term, self.terms)),
            log_linear={
                p: replace(x, matrix=x.matrix[records]) for p, x in self.log_linear.items()
            },
            factors=tuple(replace(x, index=x.index[records]) for x in self.factors),
            tails=tails,
            weights=self.weights[records],
            counts=self.counts[records],
            rows=self.rows[records],
            written=self.written and self.written.take(records),
        )

    def expanded(self) -> "Design":
        """The same model with each counted row written out, so that every count is 1."""
        if (self.counts == 1).all():
            return self
        design = self.take(np.repeat(np.arange(self.n), self.counts))
        ones = np.ones(design.n, int)
        return replace(
            design, counts=ones, written=design.written and replace(design.written, counts=ones)
        )
