"""Choose a sampler for a Design, and lay out the equations that it needs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hetgen.design.types import Design, Part, Term
from hetgen.errors import InputError, suggest
from hetgen.mme import Equations, TooLarge, build_equations, mean_terms
from hetgen.priors import Fixed

SAMPLERS = (
    "auto",
    "collapsed",
    *(
        f"{effects}{variances}"
        for effects in ("single-site", "block")
        for variances in ("", "-centred", "-non-centred", "-interwoven")
    ),
)

# How many single-site sweeps an iteration has of a term with few records a level.
ROUNDS = 3
# Past this many records a term outgrows the cache, and its sweep is no longer the cheap part.
_MAX_RESWEPT = 50_000
# Beyond this many, log-linear coefficients are left out of the collapsed step.
_MAX_PROPOSED = 8
# Single sites are slow to move a whole family, which is what tells genes from environment.
_PEDIGREE_RELAXATION = 1.7


@dataclass(frozen=True, eq=False)
class Plan:
    """How a Design is sampled.

    ``design`` has counted rows written out, records sorted by animal for the cache's sake, and
    the terms on the mean first. ``origin`` gives each record's place in the Design as it came.
    ``proposed`` are the log-linear parts in the collapsed step, which is ``conditional`` if other
    unknowns are left outside both it and the block. ``cost`` is an iteration's, in nanoseconds.
    """

    design: Design
    origin: np.ndarray
    sampler: str
    equations: Equations
    proposed: tuple[Part, ...]
    conditional: bool
    cost: float

    @property
    def collapsed(self) -> bool:
        return self.sampler == "collapsed"

    @property
    def interleaved(self) -> bool:
        """Whether terms with few records a level get more sweeps between the costlier updates."""
        if not any(has_few_records(self.design, term) for term in mean_terms(self.design)):
            return False
        if self.collapsed:
            return self.conditional
        return self.sampler == "single-site-interwoven" and _resweeps(self.design)

    @property
    def block_terms(self) -> int:
        return len(self.equations.incidence.offsets) - 1

    @property
    def shifted_traits(self) -> list[int]:
        return _shifted_traits(self.design)

    @property
    def proposes(self) -> bool:
        """Whether there is a collapsed step, which needs a variance parameter to move."""
        priors = [self.design.residual, *(term.prior for term in mean_terms(self.design))]
        return self.collapsed and bool(self.proposed or not all(x.known for x in priors))

    def relaxation(self, term: Term) -> float:
        """How far a term's single sites overshoot; see `hetgen.kernels.normal.relaxed_step`."""
        tuned = self.sampler.endswith("interwoven") or self.interleaved
        return _PEDIGREE_RELAXATION if tuned and term.structure.kind == "pedigree" else 1.0


def make_plan(design: Design, sampler: str) -> Plan:
    """With "auto", collapse where a factorisation costs few enough single-site sweeps."""
    if sampler not in SAMPLERS:
        raise InputError(f"Unknown sampler {sampler!r}. {suggest(str(sampler), SAMPLERS)}")
    if sampler in ("single-site", "block"):
        sampler += "-interwoven"
    origin = np.repeat(np.arange(design.n), design.counts)
    if design.terms:
        largest = max(design.terms, key=lambda term: len(term.structure.levels))
        origin = origin[np.argsort(largest.effects[0].index[origin], kind="stable")]
    on_mean = mean_terms(design)
    others = [term for term in design.terms if term not in on_mean]
    design = replace(design, terms=(*on_mean, *others)).take(origin)
    design = replace(design, counts=np.ones(design.n, int))

    proposed, conditional = _division(design)
    sweep = _sweep_cost(design)
    mixed = any(effect.target == "mean" for term in others for effect in term.effects)
    if mixed and not sampler.startswith(("auto", "single-site")):
        raise InputError(
            f"The {sampler} sampler cannot fit genes that act on both the mean and the variance. "
            "Use sampler='single-site'."
        )
    if not sampler.startswith("single-site") and not mixed:
        limit = sweep * _sweeps_worth(design, conditional) if sampler == "auto" else math.inf
        try:
            equations = build_equations(
                design, shift_trait=_shifted_traits(design), max_flops=30 * limit
            )
        except TooLarge as error:
            if sampler != "auto":
                raise InputError(f"{error} Use sampler='single-site'.") from error
        else:
            cost = equations.factor_cost + 2.0 * equations.assembly_cost
            if cost <= limit:
                name = "collapsed" if sampler == "auto" else sampler
                cost = 3 * cost + ROUNDS * sweep if conditional else cost
                proposed = proposed if name == "collapsed" else ()
                return Plan(design, origin, name, equations, proposed, conditional, cost)
    name = "single-site-interwoven" if sampler == "auto" else sampler
    try:
        equations = build_equations(design, (), shift_trait=_shifted_traits(design))
    except TooLarge as error:
        raise InputError(f"The fixed effects alone are too many. {error}") from error
    cost = sweep * (ROUNDS - 1 if _resweeps(design) else 1) + equations.factor_cost
    return Plan(design, origin, name, equations, (), True, cost)


def has_few_records(design: Design, term: Term) -> bool:
    """Whether a term has so few records a level that it competes with the residual for them."""
    return len(term.structure.levels) > design.n / 5


def _resweeps(design: Design) -> bool:
    """Whether drawing the weights or factors costs more than a sweep over a term."""
    return bool(design.tails or design.factors) and design.n <= _MAX_RESWEPT


def covariance_index(design: Design, term: Term) -> int:
    """A term's place among the chain's covariance matrices, where the residual's comes first."""
    return 1 + design.terms.index(term)


def _shifted_traits(design: Design) -> list[int]:
    """The traits whose thresholds stand in for an intercept. Each has a column in the block."""
    return [t for t, x in enumerate(design.traits) if x.family.standardised]


def _division(design: Design) -> tuple[tuple[Part, ...], bool]:
    """Which log-linear parts the collapsed step takes, and whether anything else is unknown."""
    latent = bool(
        design.tails
        or design.factors
        or design.latent_traits
        or any(term.tails for term in design.terms)
        or len(mean_terms(design)) < len(design.terms)
    )
    sizes = {part: len(x.columns) * len(design.traits) for part, x in design.log_linear.items()}
    if not latent and sum(sizes.values()) <= _MAX_PROPOSED:
        return tuple(sizes), False
    # Given the effects, a residual's coefficients mix well, but a genetic variance's do not.
    return ("genetic",) if 0 < sizes.get("genetic", 0) <= _MAX_PROPOSED else (), True


def _sweep_cost(design: Design) -> float:
    cost = 1000 + design.n * (15 * len(design.traits) ** 2 + 40 * bool(design.tails))
    cost += 5 * sum(trait.fixed.matrix.nnz for trait in design.traits)
    cost += 50 * design.n * len(design.latent_traits)
    for term in design.terms:
        k, structure = len(term.effects), term.structure
        cost += k * (2 * structure.inverse.nnz + 20 * len(structure.levels) + 8 * k * design.n)
    return float(cost)


def _sweeps_worth(design: Design, conditional: bool) -> float:
    """How many single-site sweeps one factorisation is worth, from typical autocorrelations."""
    priors = [design.residual, *(term.prior for term in design.terms)]
    free = sum(not isinstance(v, Fixed) for prior in priors for v in prior.variances)
    competing = [term for term in design.terms if has_few_records(design, term)]
    lone = sum(len(term.effects) for term in competing) == len(design.traits) == 1
    if lone and _resweeps(design) and not design.latent_traits:
        # With no other term to compete for its records, rounds of single sites mix nearly as well.
        return 0.6
    worth = 15 * 3 ** min(len(competing) + (len(design.traits) > 1), 2)
    worth = worth / (4 if conditional else 1) / max(free / 6, 1) ** 2
    # The collapsed step moves all covariances at once, and so gains less with every trait. On
    # Gaussian animal models it breaks even near 10 sweeps with one trait, 4 with two, 1 with four.
    traits = len(design.traits)
    most = 10 / (1 + 0.75 * traits * (traits - 1))
    return min(worth, most * (3 if any(len(x.effects) > traits for x in design.terms) else 1))
