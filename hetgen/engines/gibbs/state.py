"""What the compiled updates see. There are n records and T traits.

Each annotation carries the field's Numba type, so every model has the same types and shares the
same compiled code. A number that changes is a vector of length one, so that it lives in the arena.
"""

from typing import Annotated, Any, NamedTuple, TypeVar, get_type_hints

import numba
import numpy as np
from numba import types

from hetgen.engines.gibbs.arena import Slot
from hetgen.mme import Equations

Int = Annotated[int, types.int64]
Float = Annotated[float, types.float64]
Bool = Annotated[bool, types.boolean]
Vector = Annotated[np.ndarray, types.float64[::1]]
Matrix = Annotated[np.ndarray, types.float64[:, ::1]]
Cube = Annotated[np.ndarray, types.float64[:, :, ::1]]
Ints = Annotated[np.ndarray, types.int64[::1]]
Flags = Annotated[np.ndarray, types.boolean[:, ::1]]
# Unsigned, which spares every lookup the test for a negative index.
Index = Annotated[np.ndarray, types.uint32[::1]]
IndexTable = Annotated[np.ndarray, types.uint32[:, ::1]]

# The residual's place in `ChainState.covariances`.
RESIDUAL = 0
# An index that points at nothing.
ABSENT = -1


class RecordState(NamedTuple):
    """``y`` and ``residual`` (n × T) are zero where a trait is missing; y holds latent values."""

    y: Matrix
    residual: Matrix
    pattern: Index  # each record's row of `observed`
    observed: Flags
    pattern_counts: Vector
    known_weight: Vector
    weight: Vector  # the known weight times the gamma weight
    inverse_sd: Matrix  # exp(−η/2) of the residual
    scale: Matrix  # exp(η/2) of the scaled terms
    precision: Cube


class LatentState(NamedTuple):
    """The ``records`` of one trait whose value on the normal scale is not observed.

    Each has an ``outcome``, such as its category, or else ``bounds``.
    """

    trait: Int
    records: Index
    outcomes: Ints
    bounds: Matrix
    thresholds: Vector
    fixed_thresholds: Int
    prior_mean: Float
    prior_precision: Float
    shift_column: Int  # the block's column that moves all thresholds at once, or ABSENT


class FixedEffectState(NamedTuple):
    """The fixed effects, with X by rows: row i·T + t is record i's trait t."""

    b: Vector
    start: Index
    column: Index
    value: Vector
    prior_mean: Vector
    prior_precision: Vector
    intercept_of: Ints  # t for the columns that sum to trait t's intercept, and ABSENT for the rest


class BlockState(NamedTuple):
    """The effects that are drawn together: the fixed ones, and the first ``terms`` terms.

    The equations are solved for b − ``origin``, which keeps their sums of squares small. There is
    room for two factorisations, of which ``current[0]`` belongs to the chain's state and the
    other to a trial. Where records with the same gaps differ only in their known weights, the
    ``merged_`` arrays hold WᵀR⁻¹W: each entry's place in the factor, the element of the patterns'
    R⁻¹ that multiplies it, and its value.
    """

    terms: Int
    response: Matrix
    origin: Vector
    prior_mean: Vector
    prior_precision: Vector
    level_weight: Vector
    factor: Matrix
    rhs: Matrix
    log_density: Vector
    current: Vector
    merged_position: Index
    merged_source: Index
    merged_value: Vector


class ProposalState(NamedTuple):
    """The d variance parameters that move with the block integrated out, and their proposal.

    The proposal is a t with the centre ``regression·statistics`` and the Cholesky factor ``root``.
    """

    variance_weight: Vector  # the w of `collapsed.from_variance`, for the SDs in a point
    points: Matrix  # 2 × d, like the block's factorisations
    statistics: Vector  # a one, and then summaries of what the step is conditioned on
    regression: Matrix
    root: Matrix
    step: Vector
    log_ratio: Vector
    accepted: Vector
    past_points: Matrix  # a row for each iteration of the warm-up
    past_statistics: Matrix
    past_count: Vector
    mode: Vector
    mode_covariance: Matrix


class CovarianceState(NamedTuple):
    """A covariance matrix with its sums of squares and, for a t, its clusters."""

    matrix: Matrix
    prior: Matrix
    coordinates: Vector  # those of the first matrix, which hold wherever the prior fixes them
    proposed: Ints  # the coordinates that the collapsed step moves
    places: Ints  # the place of each of those in its point
    scatter: Matrix
    members: Float  # records, or levels
    nu: Vector
    nu_density: Vector
    nu_grid: Vector
    cluster: Index
    cluster_counts: Vector
    cluster_squares: Vector
    cluster_weights: Vector
    cluster_size: Float  # on average; zero where a fixed variance pins the scale


class TermState(NamedTuple):
    """A random term: q levels of k effects, and K⁻¹ by sorted rows, apart from its `dense_block`.

    Effect j gives ``value[j, i]·effects[level[j, i], j]`` to record i or, unless ``model[j]`` is
    ABSENT, to class i of that variance model. While one effect is updated, ``sums`` holds each
    level's likelihood, and ``steps`` the changes that its records or classes have yet to get.
    """

    effects: Matrix
    covariance: Int  # its place in `ChainState.covariances`
    level_weight: Vector
    row_start: Index
    row_diagonal: Index
    row_column: Index
    row_value: Vector
    row_sum: Vector
    dense_member: Ints  # each level's place in the dense block, or ABSENT
    dense_levels: Ints
    dense_value: Vector
    trait: Ints
    model: Ints
    scaled: Bool
    relaxation: Float  # how far the single sites overshoot
    scale_relaxation: Float  # and how far the non-centred moves do
    level: IndexTable
    value: Matrix
    sums: Matrix
    steps: Vector


class AbsorptionState(NamedTuple):
    """A term of q levels that is integrated out, with its partner; see `absorption`.

    Level q stands for no parent. ``held``, ``free_parent`` and ``free_share`` have a row for each
    sex that can be held. ``growth`` and ``variance`` have the two sides of the block.
    """

    term: Int
    partner: Int
    partner_level: Index
    parents: IndexTable
    shares: Vector
    mendelian: Vector
    held: Flags
    held_count: Float  # of the first sex
    free_parent: IndexTable
    free_share: Matrix
    likelihoods: Matrix  # of each level's own records
    squares: Vector  # of the records, without the term and its partner
    inherited: Vector  # from the parents that are held
    messages: Matrix
    growth: Vector  # the factor by which the held animals have yet to be multiplied
    variance: Vector


class VarianceModelState(NamedTuple):
    """One trait's log residual or genetic variance η, over classes of records that share it.

    A direction moves some coefficients (``move_``), the reference variance (``intercept``), and so
    the total log variance of some classes (``class_``). The first directions are the columns.
    ``reference[c, j]`` says whether component j of covariance matrix c is part of the reference
    variance; it is empty if one of those is fixed. ``steps`` and ``reference_step`` gather changes
    until the records are brought up to date.
    """

    trait: Int
    sign: Float
    on_residual: Bool
    on_scale: Bool
    member: Index
    counts: Vector
    eta: Vector
    table: Matrix
    steps: Vector
    reference_step: Vector
    genetic: Vector
    reference: Flags
    coefficients: Vector
    prior_mean: Vector
    prior_precision: Vector
    places: Ints  # each coefficient's place in the collapsed step's point, if they are in it
    column_means: Vector
    active: Ints
    intercept: Vector
    move_start: Ints
    move_column: Ints
    move_value: Vector
    class_start: Ints
    class_index: Index
    class_value: Vector


class FactorState(NamedTuple):
    """Inverse-gamma factors: ``level`` gives the level of each class of their variance model."""

    model: Int
    factors: Vector
    alpha: Vector
    density: Vector
    level: Index


class ChainState(NamedTuple):
    """All of the above: the first argument of every update."""

    rng: np.random.Generator
    records: RecordState
    fixed: FixedEffectState
    block: BlockState
    equations: Equations
    proposal: ProposalState
    latents: list[LatentState]
    covariances: list[CovarianceState]
    terms: list[TermState]
    absorptions: list[AbsorptionState]  # one at most
    variance_models: list[VarianceModelState]
    factors: list[FactorState]


Tuple = TypeVar("Tuple")


def make(kind: type[Tuple], **values: Any) -> Tuple:
    """Build one of these named tuples with exactly its types. Arrays not given are empty."""
    fields = {}
    for name, hint in get_type_hints(kind, include_extras=True).items():
        wanted, value = hint.__metadata__[0], values.pop(name, None)
        if not isinstance(wanted, types.Array):
            value = hint.__origin__(value or 0)
        elif not isinstance(value, Slot):
            value = np.empty((0,) * wanted.ndim) if value is None else value
            value = np.require(value, numba.np.numpy_support.as_dtype(wanted.dtype), ["C", "W"])
        fields[name] = value
    return kind(**fields, **values)
