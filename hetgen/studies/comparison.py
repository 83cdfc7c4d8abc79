"""Several samplers on one model: how fast each mixes, and whether they agree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from hetgen import diagnostics
from hetgen.engines.choice import sample
from hetgen.errors import InputError, require_count
from hetgen.fits.fit import Fit
from hetgen.model import Model
from hetgen.results.summaries.summary import as_text, rounded
from hetgen.studies.samplers import Run, Samplers, fit_options

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

_TEXTBOOK = tuple(f"single-site-{form}" for form in ("centred", "non-centred", "interwoven"))
# Below this ESS, a chain's own estimate of its Monte Carlo error is too rough to test with.
_FEWEST_EFFECTIVE = 100
# The chance that two correct samplers are said to differ, over all the parameters.
_FALSE_ALARM = 0.001
# The share of another sampler's draws that shows a parameter to be stuck, and not known.
_OFTEN = 0.1


@dataclass(frozen=True, eq=False)
class SamplerComparison:
    """The speed and the answers of several samplers, from `hetgen.compare_samplers`.

    Attributes
    ----------
    table
        A row for each sampler, with the effective sample size of its slowest parameter, its times,
        and whether its posterior agrees with the reference.
    parameters
        A row for each sampler and parameter.
    fits
        The fits, by the same labels. For a ``pm.Model`` that `hetgen.from_pymc` does not take, they
        are PyMC's own results.

    Examples
    --------
    >>> comparison = hg.compare_samplers(model, ["collapsed", "single-site-centred"], seed=1)
    >>> isinstance(comparison, hg.studies.SamplerComparison)
    True
    >>> comparison.table[["slowest", "ess_per_second", "posterior"]]
    """

    table: pd.DataFrame
    parameters: pd.DataFrame
    fits: dict[str, Any]

    def __repr__(self) -> str:
        return as_text(self.table)

    def _repr_html_(self) -> str:
        # The classes keep a notebook's MathJax away from any $ in a name.
        return rounded(self.table).to_html(classes="tex2jax_ignore mathjax_ignore", border=0)

    def plot(self, measure: str = "ess_per_second", *, ax: "Axes | None" = None) -> "Axes":
        """Draw a dot for each sampler and variance, and a bar that ends at the sampler's worst.

        Parameters
        ----------
        measure
            ``"ess_per_second"`` or ``"ess_per_iteration"``.
        ax
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> comparison = hg.compare_samplers(model, ["collapsed", "single-site-centred"], seed=1)
        >>> ax = comparison.plot("ess_per_iteration")
        """
        from hetgen.plots import axes

        if measure not in ("ess_per_second", "ess_per_iteration"):
            raise InputError(
                f"measure is 'ess_per_second' or 'ess_per_iteration', not {measure!r}."
            )
        ax = axes.new_axes(ax, 1.2 + 0.4 * len(self.table))
        values = self.parameters[measure].unstack().loc[self.table.index]
        y = np.arange(len(values))
        ax.barh(y, self.table[measure], height=0.6, color="0.85")
        dots = [ax.plot(values[name], y, "o", markersize=5)[0] for name in values]
        if len(dots) <= 10:
            legend = ax.legend(dots, [" "] * len(dots), frameon=False, fontsize="small")
            legend.set(loc="upper left", bbox_to_anchor=(1, 1))
            for text, name in zip(legend.get_texts(), values, strict=True):
                text.set(text=name, parse_math=False)
        ax.set_yticks(y, values.index, parse_math=False)
        ax.set(xscale="log", xlim=(self.table[measure].min() / 3, None), ylim=(len(y) - 0.5, -0.5))
        return axes.labelled(ax, f"effective draws per {measure.removeprefix('ess_per_')}", "")


def compare_samplers(
    model: "Model | pm.Model",
    samplers: Samplers | None = None,
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int = 1,
    seed: int | None = None,
    progress: bool = True,
) -> SamplerComparison:
    """Run each sampler in turn on the same model, and compare their speed and their answers.

    Parameters
    ----------
    model
        An ``hg.Model`` is judged on its variances, and so is a ``pm.Model`` that `hetgen.from_pymc`
        takes. Any other ``pm.Model`` is judged on all of its free variables.
    samplers
        For an ``hg.Model``, names: an engine (``"gibbs"``, ``"nuts"``, ``"steps"``),
        ``"nuts-centred"``, ``"nuts-collapsed"``, or a ``sampler`` of the compiled engine. Or a dict
        of labels and options of `hetgen.Model.fit`. By default, ``"gibbs"`` and the three
        single-site samplers.
    draws, tune, chains, cores, seed, progress
        As for `hetgen.Model.fit`, except that a run is never extended unasked.

    Returns
    -------
    hetgen.studies.SamplerComparison
        A table of the samplers, and their fits.

    Examples
    --------
    >>> print(hg.compare_samplers(model, ["collapsed", "single-site-centred"], seed=1))
    """
    require_count("draws", draws, least=diagnostics.FEWEST_DRAWS)
    for name, value, least in (("tune", tune, 0), ("chains", chains, 1), ("cores", cores, 1)):
        require_count(name, value, least)
    require_count("seed", seed, least=0)
    shared = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    runs = _runs(model, samplers, shared, seed, progress)
    mixing = {label: _mixing(run, list(runs.values())) for label, run in runs.items()}
    reference = max(mixing, key=lambda label: mixing[label]["ess_bulk"].min())

    rows = {}
    for label, run in runs.items():
        slowest = str(mixing[label]["ess_bulk"].idxmin())
        row: dict[Any, Any] = {"slowest": slowest, **mixing[label].loc[slowest].iloc[1:]}
        row["r_hat"] = mixing[label]["r_hat"].max()
        row |= {name: run.info[name] for name in ("compile_seconds", "sampling_seconds")}
        z, limit = (np.nan, 0.0) if label == reference else disagreement(run, runs[reference])
        verdict = "agrees" if z <= limit else "differs"
        if row["ess_bulk"] < _FEWEST_EFFECTIVE:
            verdict = "too few draws"
        rows[label] = row | {"z": z, "posterior": "reference" if label == reference else verdict}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("sampler")
    parameters = pd.concat(mixing, names=["sampler", "parameter"])
    return SamplerComparison(table, parameters, {label: run.result for label, run in runs.items()})


def _runs(
    model: Any, samplers: Samplers | None, shared: dict[str, Any], seed: int | None, progress: bool
) -> dict[str, Run]:
    def each(run: Callable[..., Run], options: dict[str, dict[str, Any]]) -> dict[str, Run]:
        # Runs that shared random numbers would agree better than their Monte Carlo errors imply.
        seeds = np.random.SeedSequence(seed).generate_state(len(options)).tolist()
        return {
            label: run(model, shared | own, seed=own_seed, progress=progress)
            for (label, own), own_seed in zip(options.items(), seeds, strict=True)
        }

    if isinstance(model, Model):
        return each(_run, fit_options(("gibbs", *_TEXTBOOK) if samplers is None else samplers))
    if not hasattr(model, "free_RVs"):
        raise InputError(f"Give an hg.Model or a pm.Model, not a {type(model).__name__}.")
    from hetgen.studies import pymc_runs

    return pymc_runs.as_fits(model, each(pymc_runs.run, pymc_runs.sample_options(model, samplers)))


def _run(model: Model, options: dict[str, Any], **defaults: Any) -> Run:
    result = sample(model.design, **defaults | options)
    if result.info.get("interrupted"):
        raise KeyboardInterrupt
    return Run.of(Fit(model.design, result, model.encoder))


def _moving(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: x for name, x in draws.items() if diagnostics.varies(x[None])[0]}


def _mixing(run: Run, runs: list[Run]) -> pd.DataFrame:
    """A parameter that never moved is known, unless another sampler often has it elsewhere."""
    moving = _moving(run.judged)

    def is_stuck(name: str, value: float) -> bool:
        others = (x.judged[name] for x in runs if name in x.judged)
        return any(np.mean(~np.isclose(x, value, atol=0)) > _OFTEN for x in others)

    free = {k: x for k, x in run.judged.items() if k in moving or is_stuck(k, x.flat[0])}
    if not free:
        raise InputError("Samplers are judged on the variances, and none of them moved.")
    x = np.stack(list(free.values()))
    ess = np.where(diagnostics.varies(x), diagnostics.ess_bulk(x), 1.0)
    columns = {
        "median": np.median(x, axis=(1, 2)),
        "ess_bulk": ess,
        "ess_per_second": ess / float(run.info["sampling_seconds"]),
        "ess_per_iteration": ess / (x[0].size * int(run.info.get("thin") or 1)),
        "r_hat": diagnostics.r_hat(x),
    }
    return pd.DataFrame(columns, index=list(free))


def disagreement(first: Run, second: Run) -> tuple[float, float]:
    """The largest gap in location or spread, in Monte Carlo errors, and what chance allows.

    The draws are compared as normal scores of their pooled ranks, since α and ν may have no mean.
    """
    ours, theirs = (_moving(run.judged | run.fixed) for run in (first, second))
    gaps = []
    for name in ours.keys() & theirs.keys():
        ranks = stats.rankdata(np.r_[ours[name].ravel(), theirs[name].ravel()])
        scores = np.split(special.ndtri(ranks / (len(ranks) + 1)), [ours[name].size])
        a, b = (
            np.stack([x, np.abs(x)]).reshape(2, *draws[name].shape)
            for x, draws in zip(scores, (ours, theirs), strict=True)
        )
        error = np.hypot(diagnostics.mcse_mean(a), diagnostics.mcse_mean(b))
        gaps += list(np.abs(a.mean(axis=(1, 2)) - b.mean(axis=(1, 2))) / np.maximum(error, 1e-12))
    if not gaps:
        return np.inf, 0.0
    return float(max(gaps)), float(-special.ndtri(_FALSE_ALARM / 2 / len(gaps)))
