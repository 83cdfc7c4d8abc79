"""Burn-in by coupled chains (Johnson 1996), as in Table 1 of Gorjanc et al. (2010).

Two chains start far apart and use the same random numbers. Once they give the same draws, neither
remembers its start.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hetgen.design.checks import require_proper
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.engines.gibbs import schedule, storage
from hetgen.engines.gibbs.chain import Chain
from hetgen.engines.gibbs.layout import lay_out
from hetgen.engines.gibbs.plan import make_plan
from hetgen.engines.gibbs.start import starting_values
from hetgen.errors import ConvergenceWarning, InputError, require_count, suggest, warn
from hetgen.model import Model
from hetgen.studies.runner import run
from hetgen.studies.samplers import Samplers, dispersion_draws, fit_options

# The second chain's variances start at this share of the first's.
_LOW_START = 0.01
# The chains have met when a whole batch of this many iterations agrees.
_BATCH = 100


def burn_in(
    model: Model,
    samplers: Samplers = ("single-site-centred", "single-site-non-centred"),
    *,
    parameter: str | None = None,
    tolerance: float | None = None,
    replicates: int = 50,
    max_iterations: int = 100_000,
    seed: int,
    **where: Any,
) -> pd.DataFrame:
    """The iterations that two coupled chains take to meet, for single-site and block samplers.

    Every draw must use the same random numbers whatever the chain's state. That holds for Gaussian
    models under flat or conjugate priors; anything else is refused.

    Parameters
    ----------
    model
        The `hetgen.Model` to sample.
    samplers
        The names of single-site or block samplers, as in `hetgen.Model.fit`.
    parameter, tolerance
        The chains have met once this parameter, by default every variance, stays within
        ``tolerance``: by default a millionth of the trait's variance.
    replicates
        The number of pairs of chains for each sampler.
    max_iterations
        The iteration at which a pair that has not met is stopped.
    seed
        Decides the random numbers of every pair.
    **where
        ``folder``, ``executor``, ``cores`` and ``progress``, as for `run`.

    Returns
    -------
    pandas.DataFrame
        By sampler, the ``mean``, ``sd``, ``min`` and ``max`` over the replicates, and how many
        were still ``apart`` at ``max_iterations``. Those count as that many iterations.

    Examples
    --------
    >>> flat = hg.Model("milk ~ C(lactation) + (1|id)", records, priors="flat")
    >>> hg.studies.burn_in(flat, ["single-site-centred"], replicates=3, seed=1, cores=1)
    """
    require_count("max_iterations", max_iterations)
    require_proper(model.design)
    if tolerance is None:
        tolerance = 1e-6 * min(trait.unit for trait in model.design.traits) ** 2
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be a positive number, not {tolerance!r}.")
    names = {label: options.get("sampler", "") for label, options in fit_options(samplers).items()}
    for label, name in names.items():
        if not name.startswith(("single-site", "block")):
            raise InputError(
                f"{label!r} adapts to its own past, so its chains cannot be coupled. Use one of "
                "the single-site or block samplers."
            )
    pair = partial(_pair, model, parameter, float(tolerance), max_iterations)
    cases = [{"label": label, "sampler": name} for label, name in names.items()]
    pairs = run(pair, cases, replicates=replicates, seed=seed, **where).groupby("label", sort=False)
    table = pairs["iterations"].agg(["mean", "std", "min", "max"]).rename(columns={"std": "sd"})
    table["apart"] = pairs["apart"].sum()
    if apart := table["apart"].sum():
        warn(
            f"{apart} pairs of chains had not met after {max_iterations:,} iterations, so their "
            "burn-in is understated. Raise max_iterations.",
            ConvergenceWarning,
        )
    return table.rename_axis("sampler")


def _pair(
    model: Model,
    parameter: str | None,
    tolerance: float,
    cap: int,
    seed: int,
    label: str,
    sampler: str,
) -> dict[str, Any]:
    plan = make_plan(model.design, sampler)
    design, high = plan.design, starting_values(plan.design)
    unkept = {term.name: np.empty(0, int) for term in design.terms}
    layouts = [lay_out(plan, 0, unkept, start) for start in (high, _low(design, high))]
    chains = [Chain(x.template, x.arena.memory(), np.random.default_rng(seed)) for x in layouts]
    runners = [
        chain.runner(schedule.iteration(plan, chain.state, tuning=False)) for chain in chains
    ]
    trace = np.empty((2, _BATCH, layouts[0].width))
    last_apart = 0
    for done in range(0, cap, _BATCH):
        with threadpool_limits(1):
            for runner, rows in zip(runners, trace, strict=True):
                runner(0, _BATCH, 1, rows)
        if chains[0].rng.bit_generator.state != chains[1].rng.bit_generator.state:
            raise InputError(
                f"Under {label!r} the two chains used different amounts of random numbers, so they "
                "are not coupled. Slice and rejection steps do that. Coupling needs a Gaussian "
                "model with priors='flat' or conjugate priors."
            )
        draws = dispersion_draws(design, storage.parameters(design, layouts[0], trace))
        if parameter is not None and parameter not in draws:
            raise InputError(f"There is no variance {parameter!r}. {suggest(parameter, draws)}")
        gaps = [np.ptp(x, axis=0) for name, x in draws.items() if parameter in (None, name)]
        apart = np.flatnonzero(~(np.max(gaps, axis=0) <= tolerance))
        if not len(apart):
            return {"iterations": last_apart + 1, "apart": False}
        last_apart = done + apart[-1] + 1
    return {"iterations": cap, "apart": True}


def _low(design: Design, start: Parameters) -> Parameters:
    """The same start with every term's variances near zero, as far as their priors allow."""
    covariances = {}
    for term in design.terms:
        matrix = start.covariances[term.name]
        floor = np.array([prior.density().lower for prior in term.prior.variances])
        scale = np.sqrt(_LOW_START + (1 - _LOW_START) * floor / matrix.diagonal())
        covariances[term.name] = matrix * np.outer(scale, scale)
    return replace(start, covariances=covariances, residual=_raised(design, start.residual))


def _raised(design: Design, residual: np.ndarray) -> np.ndarray:
    """The residual takes up what the terms have lost, unless its prior has an upper bound."""
    bounded = any(prior.density().upper < math.inf for prior in design.residual.variances)
    return residual if bounded else residual / 0.6
