"""Start the chains, and fit the collapsed step's proposal: at the mode, then to the warm-up."""

import time
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np
from scipy.optimize import minimize

from hetgen.engines.gibbs import block, records, schedule
from hetgen.engines.gibbs.chain import Chain, Runner, update
from hetgen.engines.gibbs.forests import has_few_records
from hetgen.engines.gibbs.plan import Plan
from hetgen.engines.gibbs.state import ChainState, CovarianceState, ProposalState
from hetgen.errors import InputError
from hetgen.kernels.prior_densities import LOWER, UPPER

_PILOT = 15
# The SD of a term with so few levels is proposed as a log, from about this share of its mode up.
_FEW_LEVELS, _LOG_FROM = 25, 1 / 3

# Takes the number of evaluations so far in the search for the mode, and their mean seconds.
Report = Callable[[int, float], None]


def adaptation_times(tune: int) -> list[int]:
    """The iterations after which the proposal is refitted."""
    return [at for at in (tune // 5, tune // 2, tune) if at >= 20]


def search_length(plan: Plan, state: ChainState) -> int:
    """About how often the search for the mode evaluates the density: gradients, and a Hessian."""
    d = state.proposal.mode.size
    return (d + 1) * (10 + d) + d * (d + 3) // 2 if plan.proposes else 0


def start(plan: Plan, chains: Sequence[Chain], report: Report = lambda *_: None) -> None:
    """Move each chain from the shared rough values to a scattered start of its own."""
    first = chains[0]
    if not (plan.collapsed and plan.proposes):
        for chain in chains:
            _scatter_variances(chain)
    if not plan.proposes:
        return
    # With the variances held still, let the other unknowns settle before looking for the mode.
    for chain in [first] if plan.collapsed else chains:
        chain.runner(schedule.pilot(plan, chain.state))(0, _PILOT if plan.conditional else 1)
    first.runner([update(records.set_precisions), *schedule.current_point(plan)])()
    proposal = first.state.proposal
    started = proposal.points[0].copy()
    mode, covariance = _weigh_variances(plan, first.state, *_laplace(plan, first, report))
    for chain in chains:
        own = chain.state.proposal
        own.mode[:], own.mode_covariance[:] = mode, covariance
        own.regression[:, 0], own.root[:] = mode, np.linalg.cholesky(covariance)
        own.variance_weight[:] = proposal.variance_weight
    # The search has left the variances anywhere. The absorbed chains keep their own starts.
    proposal.points[0] = mode if plan.collapsed else _weighted(started, proposal.variance_weight)[0]
    _evaluator(plan, first)()
    if not plan.collapsed:
        return
    for chain in chains[1:]:
        chain.memory[:] = first.memory
    for chain in chains:
        evaluate, point = _evaluator(plan, chain), chain.state.proposal.points[0]
        for distance in (1.5, 1.0, 0.5, 0.1, 0.0):
            point[:] = mode + distance * proposal.root @ chain.rng.standard_normal(len(mode))
            evaluate()
            if np.isfinite(chain.state.block.log_density[0]):
                break
        chain.runner([update(block.draw_block, update_residuals=True)])()


def _evaluator(plan: Plan, chain: Chain) -> Runner:
    """What computes the log density of the chain's current point."""
    return chain.runner(list(schedule.marginal_density(plan, trial=False)))


def _scatter_variances(chain: Chain) -> None:
    for covariance in chain.state.covariances:
        variances, prior = covariance.matrix.diagonal(), covariance.prior
        new = variances * np.exp(chain.rng.uniform(-0.5, 0.5, len(variances)))
        inside = (prior[:, LOWER] < new) & (new < prior[:, UPPER])
        scale = np.where(inside, np.sqrt(new / variances), 1)
        covariance.matrix[:] *= np.outer(scale, scale)


def _proposed_sds(covariance: CovarianceState) -> list[tuple[int, int]]:
    """The components whose SDs are in the point, each with its place there."""
    pairs = zip(covariance.proposed, covariance.places, strict=True)
    return [(j, p) for j, p in pairs if j < len(covariance.matrix)]


def _laplace(plan: Plan, chain: Chain, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """A mean and covariance for the point, from the mode in log SDs, which is never on zero."""
    state, evaluate = chain.state, _evaluator(plan, chain)
    point = state.proposal.points[0]
    sds = {p: x.prior[j] for x in state.covariances for j, p in _proposed_sds(x)}
    is_sd = np.isin(np.arange(len(point)), list(sds))
    origin = np.where(is_sd, np.log(np.where(is_sd, point, 1)), point)
    # A coefficient's unit is its covariate's, so that one step size suits every coordinate.
    unit = np.ones(len(point))
    lower, upper = np.where(is_sd, -12.0, -5.0), np.where(is_sd, 6.0, 5.0)
    for model in state.variance_models:
        for j, p in enumerate(model.places):
            values = model.class_value[model.class_start[j] : model.class_start[j + 1]]
            unit[p] = 1 / abs(values).max() if len(values) else 1
    for p, prior in sds.items():
        with np.errstate(divide="ignore"):
            low, high = 0.5 * np.log(prior[[LOWER, UPPER]]) - origin[p]
        margin = min(0.02, (high - low) / 4)
        lower[p], upper[p] = max(lower[p], low + margin), min(upper[p], high - margin)

    def place(x: np.ndarray) -> np.ndarray:
        value = origin + unit * x
        return np.where(is_sd, np.exp(np.where(is_sd, value, 0)), value)

    counter, began = count(1), time.monotonic()

    def energy(x: np.ndarray) -> float:
        point[:] = place(x)
        evaluate()
        report(done := next(counter), (time.monotonic() - began) / done)
        value = -state.block.log_density[0] - x[is_sd].sum()
        return float(value) if np.isfinite(value) else np.inf

    x = np.clip(np.zeros(len(point)), lower, upper)
    base = energy(x)
    if base == np.inf:
        raise InputError(
            "The mixed model equations are singular at the starting values. Look for fixed effects "
            "that are nearly collinear, or covariates on extreme scales."
        )
    # Dividing by √n keeps the optimiser's first steps modest, however many records there are.
    size = np.sqrt(len(state.records.y))
    x = minimize(
        lambda x: min(energy(x) - base, 1e9) / size,
        x,
        method="L-BFGS-B",
        bounds=list(zip(lower, upper, strict=True)),
        options={"eps": 1e-5, "gtol": 0.02 / size, "ftol": 1e-7, "maxiter": 60},
    ).x
    curvature, axes = np.linalg.eigh(_hessian(energy, x, np.minimum(0.005, (upper - lower) / 4)))
    covariance = axes / np.maximum(curvature, 1.5) @ axes.T
    slope = unit * np.where(is_sd, place(x), 1)
    return place(x), covariance * np.outer(slope, slope)


def _weigh_variances(
    plan: Plan, state: ChainState, mode: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the w of each SD's coordinate, and return the point's mean and covariance in those.

    Terms with a level for every few records trade variance with each other and the residual, along
    a ridge that is straight in the variances and curved in the SDs. Near zero, though, the
    posterior is smooth only in the SD. σ + w·σ² is the one there and the other further out.

    A term with few levels has an upper tail that is longer than the proposal's, and a chain would
    stick in it. A negative w gives the log of the SD further out, where that tail is short.
    """
    design, weight = plan.design, state.proposal.variance_weight
    competing = [True, *(has_few_records(design, term) for term in design.terms)]
    for found, competes in zip(state.covariances, competing, strict=True):
        if competes and sum(competing) > 1:
            for _, p in _proposed_sds(found):
                weight[p] = mode[p] / (8 * covariance[p, p])
    for term, found in zip(design.terms, state.covariances[1:], strict=True):
        if len(term.structure.levels) <= _FEW_LEVELS:
            for _, p in _proposed_sds(found):
                weight[p] = -1 / (_LOG_FROM * mode[p])
    mean, slope = _weighted(mode, weight)
    return mean, covariance * np.outer(slope, slope)


def _weighted(point: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point of plain SDs in the coordinates that have these weights, and their derivatives."""
    moved, slope = point + weight * point**2, 1 + 2 * weight * point
    logged = weight < 0
    growth = 1 - weight[logged] * point[logged]
    moved[logged], slope[logged] = -np.log(growth) / weight[logged], 1 / growth
    return moved, slope


def _hessian(energy: Callable[[np.ndarray], float], x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    steps, centre = np.diag(sizes), energy(x)
    up, down = (np.array([energy(x + sign * step) for step in steps]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up + down - 2 * centre)
        for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
            hessian[i, j] = hessian[j, i] = energy(x + steps[i] + steps[j]) - up[i] - up[j] + centre
    return np.nan_to_num(hessian / np.outer(sizes, sizes), posinf=0, neginf=0)


def adapt(proposals: Sequence[ProposalState], tuned: int) -> None:
    """Regress the points of all chains on their statistics, with the Laplace fit as a prior."""
    mode, laplace = proposals[0].mode, proposals[0].mode_covariance
    d = len(mode)
    points = np.concatenate([x.past_points[tuned // 3 : tuned] for x in proposals])
    statistics = np.concatenate([x.past_statistics[tuned // 3 : tuned] for x in proposals])
    # Consecutive points repeat or lie close, so they are worth fewer independent ones.
    jumps = np.linalg.solve(np.linalg.cholesky(laplace), np.diff(points, axis=0).T)
    worth = min(np.mean(np.minimum((jumps**2).mean(axis=0), 2)) / 3, 1) * len(points)
    trust = worth / (worth + 3 * d)

    sd = statistics.std(axis=0)
    sd[sd < 1e-9 * (1 + abs(statistics).max(axis=0))] = np.inf
    centred, deviations = (statistics - statistics.mean(axis=0)) / sd, points - points.mean(axis=0)
    ridge = len(points) * len(sd) / (worth + 1) * np.eye(len(sd))
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ deviations)
    left = deviations - centred @ slopes
    covariance = trust * left.T @ left / len(left) + (1 - trust) * laplace
    regression = (slopes / sd[:, None]).T
    lean = worth / (worth + 3)
    regression[:, 0] = lean * points.mean(axis=0) + (1 - lean) * mode
    regression[:, 0] -= regression[:, 1:] @ statistics.mean(axis=0)[1:]
    for proposal in proposals:
        proposal.regression[:], proposal.root[:] = regression, np.linalg.cholesky(covariance)
        proposal.step[0] = min(1.0, 1.2 * proposal.step[0])
