"""Choose a sampler for a Design, and lay out the equations that it needs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hetgen.design.types import Design, Part, Term
from hetgen.engines.gibbs.crossing import is_well_crossed
from hetgen.engines.gibbs.dense_block import dense_levels
from hetgen.engines.gibbs.forests import (
    Absorption,
    find_absorption,
    has_few_records,
    is_independent,
)
from hetgen.errors import InputError, suggest
from hetgen.mme import Equations, TooLarge, build_equations, mean_terms
from hetgen.priors import Fixed

SAMPLERS = (
    "auto",
    "collapsed",
    "absorbed",
    *(
        f"{effects}{variances}"
        for effects in ("single-site", "block")
        for variances in ("", "-centred", "-non-centred", "-interwoven")
    ),
)

# How many single-site sweeps an iteration has of a term with few records a level.
ROUNDS = 3
# The samplers without a factorisation that have such rounds.
_TUNED = ("single-site-interwoven", "absorbed")
# Past this many records a term outgrows the cache, and its sweep is no longer the cheap part.
_MAX_RESWEPT = 50_000
# Groups with fewer records than this, such as nests, are hard to tell from families.
_LARGE_GROUP = 20
# Beyond this many, log-linear coefficients are left out of the collapsed step.
_MAX_PROPOSED = 8
# Single sites are slow to move a whole family, which is what tells genes from environment.
_RELAXATION = 1.7
# Records say less still about an animal's effect on a log variance.
_VARIANCE_RELAXATION, _VARIANCE_SCALE_RELAXATION = 1.85, 1.98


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
    absorption: Absorption | None = None

    @property
    def collapsed(self) -> bool:
        return self.sampler == "collapsed"

    @property
    def interleaved(self) -> bool:
        """Whether the `reswept` terms get more sweeps between the costlier updates."""
        if self.collapsed:
            return bool(self.reswept) and self.conditional
        return bool(self.reswept) and self.sampler in _TUNED and _resweeps(self.design)

    @property
    def reswept(self) -> list[int]:
        """The terms on the mean with few records a level, unless they are absorbed."""
        absorbed = self.absorption.terms if self.absorption else []
        terms = enumerate(mean_terms(self.design))
        few = [(m, term) for m, term in terms if has_few_records(self.design, term)]
        return [m for m, term in few if m not in absorbed and not self.absorbs(term)]

    @property
    def alternating(self) -> list[int]:
        """Where a term with few records a level acts on a log variance, all terms with so few."""
        if self.sampler != "single-site-interwoven" or not _variance_competes(self.design):
            return []
        return [m for m, term in enumerate(self.design.terms) if has_few_records(self.design, term)]

    @property
    def block_terms(self) -> int:
        return len(self.equations.incidence.offsets) - 1

    @property
    def shifted_traits(self) -> list[int]:
        return _shifted_traits(self.design)

    @property
    def integrated(self) -> list[int]:
        """The terms that the collapsed step integrates out."""
        if self.absorption:
            return self.absorption.terms
        return list(range(self.block_terms)) if self.collapsed else []

    @property
    def proposes(self) -> bool:
        """Whether there is a collapsed step, which needs a variance parameter to move."""
        priors = [self.design.residual, *(self.design.terms[m].prior for m in self.integrated)]
        free = bool(self.proposed) or not all(x.known for x in priors)
        return free and (self.collapsed or self.absorption is not None)

    @property
    def integrates_all(self) -> bool:
        """Whether every variance of a term on the mean moves with that term integrated out."""
        terms = enumerate(self.design.terms)
        return self.collapsed or (
            self.sampler == "absorbed"
            and all(m in self.integrated or self.absorbs(term) for m, term in terms)
        )

    @property
    def step_share(self) -> float:
        """Roughly what share of an iteration one evaluation of the collapsed density is."""
        return (1 / 3 if self.conditional else 1.0) if self.collapsed else 1 / 15

    def absorbs(self, term: Term) -> bool:
        """Whether the term's variance is drawn with its independent levels integrated out."""
        return self.sampler == "absorbed" and is_independent(term)

    def relaxation(self, term: Term) -> float:
        """How far a term's single sites overshoot; see `hetgen.kernels.normal.relaxed_step`."""
        if self.absorbs(term) or not self._overshoots:
            return 1.0
        if _variance_competes(self.design) and has_few_records(self.design, term):
            return _VARIANCE_RELAXATION
        return 1.0 if term.structure.kind == "identity" else _RELAXATION

    def scale_relaxation(self, term: Term) -> float:
        """How far a term's non-centred moves overshoot."""
        if not (self._overshoots and has_few_records(self.design, term)):
            return 1.0
        return _VARIANCE_SCALE_RELAXATION if _variance_competes(self.design) else _RELAXATION

    @property
    def _overshoots(self) -> bool:
        return self.sampler.endswith(("interwoven", "absorbed")) or self.interleaved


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

    if sampler == "auto" and is_well_crossed(design):
        sampler = "absorbed"
    proposed, conditional = _division(design)
    sweep = _sweep_cost(design)
    mixed = any(effect.target == "mean" for term in others for effect in term.effects)
    blocked = not sampler.startswith(("single-site", "absorbed"))
    if mixed and blocked and sampler != "auto":
        raise InputError(
            f"The {sampler} sampler cannot fit genes that act on both the mean and the variance. "
            "Use sampler='single-site'."
        )
    if blocked and not mixed:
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
    name = _sweeping_sampler(design) if sampler == "auto" else sampler
    try:
        equations = build_equations(design, (), shift_trait=_shifted_traits(design))
    except TooLarge as error:
        raise InputError(f"The fixed effects alone are too many. {error}") from error
    absorption = find_absorption(design) if name == "absorbed" else None
    rounds = name in _TUNED and (absorption or _resweeps(design) or _variance_competes(design))
    cost = sweep * (ROUNDS - 1 if rounds else 1) + equations.factor_cost
    return Plan(design, origin, name, equations, (), True, cost, absorption)


def _sweeping_sampler(design: Design) -> str:
    """The better of the two samplers that factorise only the fixed effects' equations."""
    absorbs = find_absorption(design) or any(map(is_independent, design.terms))
    # Absorbing other terms does not help a genomic one, which is then the slowest to mix.
    few = [x.structure for x in design.terms if has_few_records(design, x)]
    genomic = any(len(dense_levels(x)) == len(x.levels) for x in few)
    if genomic or _variance_competes(design) or not absorbs:
        return "single-site-interwoven"
    return "absorbed"


def _variance_competes(design: Design) -> bool:
    """Whether a term with few records a level acts on a log variance."""
    few = [term for term in design.terms if has_few_records(design, term)]
    return any(effect.target != "mean" for term in few for effect in term.effects)


def _resweeps(design: Design) -> bool:
    """Whether the weights, the factors or many traits' fixed effects cost more than a sweep."""
    costly = design.tails or design.factors or len(design.traits) > 2
    return bool(costly) and design.n <= _MAX_RESWEPT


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
        entries = structure.inverse.nnz - 0.6 * len(dense_levels(structure)) ** 2
        cost += k * (2 * max(entries, 0) + 20 * len(structure.levels) + 8 * k * design.n)
    return float(cost)


def _sweeps_worth(design: Design, conditional: bool) -> float:
    """How many single-site sweeps one factorisation is worth, from typical autocorrelations."""
    priors = [design.residual, *(term.prior for term in design.terms)]
    free = sum(not isinstance(v, Fixed) for prior in priors for v in prior.variances)
    competing = [term for term in design.terms if has_few_records(design, term)]
    if competing and find_absorption(design):
        small = [x for x in design.terms if len(x.structure.levels) > design.n / _LARGE_GROUP]
        if len(small) == 1 and not design.latent_traits:
            # With no other term to compete for its records, absorption mixes nearly as well.
            return 0.6 if conditional or design.log_linear else 1.5
        return 3 if conditional else 6
    worth = 15 * 3 ** min(len(competing) + (len(design.traits) > 1), 2)
    worth = worth / (4 if conditional else 1) / max(free / 6, 1) ** 2
    # The collapsed step moves all covariances at once, and so gains less with every trait. On
    # Gaussian animal models it breaks even near 10 sweeps with one trait, 4 with two, 1 with four.
    traits = len(design.traits)
    most = 10 / (1 + 0.75 * traits * (traits - 1))
    return min(worth, most * (3 if any(len(x.effects) > traits for x in design.terms) else 1))
