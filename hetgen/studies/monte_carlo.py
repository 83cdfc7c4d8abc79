"""Monte Carlo error, measured over replicate chains (Gorjanc et al. 2010, Table 2)."""

from functools import partial
from typing import Any

import pandas as pd

from hetgen import diagnostics
from hetgen.engines.choice import sample
from hetgen.errors import require_count
from hetgen.model import Model
from hetgen.studies.runner import run
from hetgen.studies.samplers import Samplers, dispersion_draws, fit_options


def monte_carlo_error(
    model: Model,
    samplers: Samplers,
    *,
    replicates: int = 50,
    draws: int = 20_000,
    tune: int = 1000,
    seed: int,
    **where: Any,
) -> pd.DataFrame:
    """How much the posterior mean of each variance changes from one chain to the next.

    Parameters
    ----------
    model
        The `hetgen.Model` to sample.
    samplers
        As in `hetgen.compare_samplers`.
    replicates
        The number of chains for each sampler.
    draws, tune
        The draws kept, and the warm-up iterations, in each chain.
    seed
        Decides the random numbers of every chain.
    **where
        ``folder``, ``executor``, ``cores`` and ``progress``, as for `run`.

    Returns
    -------
    pandas.DataFrame
        By sampler and parameter: ``estimate``, the mean over all chains; ``error``, the SD of the
        chains' means; and ``mcse``, the root mean square of what each chain says its error is.

    Examples
    --------
    >>> hg.studies.monte_carlo_error(model, ["collapsed"], replicates=3, draws=200, seed=1, cores=1)
    """
    require_count("replicates", replicates, least=2)
    require_count("draws", draws, least=diagnostics.FEWEST_DRAWS)
    options = {k: {"draws": draws, "tune": tune, **x} for k, x in fit_options(samplers).items()}
    cases = [{"sampler": label} for label in options]
    chains = run(partial(_chain, model, options), cases, replicates=replicates, seed=seed, **where)
    return chains.groupby(["sampler", "parameter"], sort=False).agg(
        estimate=("mean", "mean"),
        error=("mean", "std"),
        mcse=("mcse", lambda x: (x**2).mean() ** 0.5),
    )


def _chain(model: Model, options: dict[str, Any], seed: int, sampler: str) -> pd.DataFrame:
    chosen = {**options[sampler], "chains": 1, "seed": seed, "progress": False}
    if chosen.get("engine") == "gibbs" and model.design.genetic is not None:
        chosen.setdefault("animals", [])
    found = dispersion_draws(model.design, sample(model.design, **chosen).values)
    return pd.DataFrame(
        {"parameter": name, "mean": x.mean(), "mcse": diagnostics.mcse_mean(x[None])[0]}
        for name, x in found.items()
    )
