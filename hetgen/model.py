"""The Model that users hold."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from hetgen.design.build import build_design
from hetgen.design.checks import require_proper
from hetgen.design.describe import describe
from hetgen.design.display import ModelDisplay
from hetgen.engines.choice import Engine, sample
from hetgen.pedigree import Pedigree, Relationship

if TYPE_CHECKING:
    import pymc as pm

    from hetgen.fits.estimates import BlupFit, RemlFit
    from hetgen.fits.fit import Fit

Family = Literal["gaussian", "student", "ordinal", "ordinal_t", "poisson"]


class Model(ModelDisplay):
    """A mixed model for one or more traits, with its data.

    Parameters
    ----------
    formula
        Such as ``"milk ~ C(lact) + (1|herd) + additive(id)"``, or a list with one for each trait.
        A formula is code: it is evaluated, so never take one from a stranger.
    data
        The records, one to a row.
    pedigree
        The relationships behind ``additive()`` and ``sire()``.
    family
        The residuals' distribution, or a list with one for each trait.
    residual_variance, genetic_variance
        One-sided formulas for the log variance. ``genetic_variance="proportional"`` scales every
        random term with the residual, which keeps the heritability constant.
    cluster
        The column whose records share one gamma weight of the t. By default each has its own.
    weights, counts
        Columns that divide the residual variance, and that say how many records a row stands for.
    priors
        None for weak priors that do not depend on the trait's units; ``"flat"``; or a dict by
        parameter name, of `hetgen.priors` objects or of numbers that fix the parameter. In a dict,
        ``"default": "flat"`` makes the rest flat.
    categories, thresholds
        An ordinal trait's categories, lowest first; and values at which to fix its first two
        thresholds, in place of fixing its residual variance at 1. Each is for all ordinal traits,
        or a list with a list or None for each trait.
    censored, censored_upper
        A column that says "left", "right", "interval" or nothing (with several traits, a list of
        a column or None for each); and the column with the upper ends of the intervals (or such a
        list).
    add_founders
        Add recorded animals that the pedigree lacks as unrelated founders, instead of refusing.
    relationships
        Further matrices by name, for ``related(id, matrix=name)``. One named ``"dominance"`` is
        used by ``dominance(id)`` in place of the pedigree.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: pd.DataFrame,
        pedigree: Pedigree | Relationship | None = None,
        *,
        family: Family | Sequence[Family] = "gaussian",
        residual_variance: str = "~ 1",
        genetic_variance: str = "~ 1",
        cluster: str | None = None,
        weights: str | None = None,
        counts: str | None = None,
        priors: Literal["flat"] | Mapping[str, Any] | None = None,
        categories: Sequence[object] | None = None,
        thresholds: Sequence[float] | Sequence[Sequence[float] | None] | None = None,
        censored: str | Sequence[str | None] | None = None,
        censored_upper: str | Sequence[str | None] | None = None,
        add_founders: bool = False,
        relationships: Mapping[str, Pedigree | Relationship] | None = None,
    ) -> None:
        self.design, self.encoder = build_design(
            formula,
            data,
            pedigree,
            family=family,
            residual_variance=residual_variance,
            genetic_variance=genetic_variance,
            cluster=cluster,
            weights=weights,
            counts=counts,
            priors=priors,
            categories=categories,
            thresholds=thresholds,
            censored=censored,
            censored_upper=censored_upper,
            add_founders=add_founders,
            relationships=relationships,
        )

    def __repr__(self) -> str:
        return describe(self.design)

    def to_pymc(
        self, *, centred: bool = False, gamma_weights: bool = False, collapsed: bool = False
    ) -> "pm.Model":
        """The same model as a plain ``pm.Model``, free to extend and sample.

        Random effects are non-centred unless ``centred``. A t has its own density unless
        ``gamma_weights``, which writes it as a normal with explicit weights. ``collapsed``
        integrates the fixed and random effects out of a Gaussian model.
        """
        from hetgen.blocks.assemble import to_pymc
        from hetgen.blocks.origin import attach

        require_proper(self.design)
        model = to_pymc(
            self.design, centred=centred, gamma_weights=gamma_weights, collapsed=collapsed
        )
        attach(self, model, working=True)
        return model

    def fit(
        self,
        engine: Engine = "auto",
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> "Fit":
        """Sample the posterior.

        Parameters
        ----------
        engine
            ``"gibbs"`` (compiled), ``"nuts"`` or ``"steps"`` (Gibbs steps beside PyMC's NUTS).
            ``"auto"`` takes the fastest for the model, and ``fit.engine`` records which.
        draws, tune
            Draws kept, and warm-up iterations, in each chain: by default 1,000 each. The compiled
            engine fits its warm-up to its sampler and, unless ``draws`` is given, runs on towards
            an effective sample size of 400 for as long as that is cheap.
        chains, cores, seed
            The seed alone decides the draws, whatever the number of cores.
        centred, target_accept
            For ``"nuts"``: the form of the random effects, and the acceptance rate to tune for.
        collapsed
            For ``"nuts"`` on a Gaussian model: sample the variances with the effects integrated
            out, and draw the effects afterwards. It is much better on animal models.
        sampler
            For ``"gibbs"``, like all that follow: ``"auto"``, ``"collapsed"``, or ``"single-site"``
            or ``"block"`` followed by ``"-centred"``, ``"-non-centred"`` or ``"-interwoven"``.
        thin
            Keep one iteration in so many.
        target_ess, max_iterations
            Double the run until every variance has this effective sample size, within so many
            iterations a chain: by default 128 times the first length.
        animals
            Keep the draws of these breeding values only, and the mean and SD of all. Beyond 1 GB
            of draws, means and SDs are all that is kept of the others in any case.
        checkpoint
            A file to save the run in as it goes. The same call resumes from it.
        executor
            Any ``concurrent.futures`` executor, such as a cluster's, to run the chains on.
        """
        from hetgen.fits.fit import Fit

        result = sample(
            self.design,
            engine=engine,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            seed=seed,
            progress=progress,
            **options,
        )
        fit = Fit(self.design, result, self.encoder)
        fit.check_convergence()
        return fit

    def iteration(self, sampler: str = "auto") -> str:
        """The updates in one iteration of the compiled engine, as lines to print."""
        from hetgen.engines.gibbs.listing import list_updates

        return list_updates(self.design, sampler)

    def reml(
        self, *, method: Literal["ai", "em"] = "ai", max_iterations: int | None = None
    ) -> "RemlFit":
        """Estimate the variances of a Gaussian model by restricted maximum likelihood.

        ``method`` is average information, or the slower EM variant of San Cristobal et al. (1993).
        """
        from hetgen.fits.estimates import reml

        return reml(self.design, self.encoder, method=method, max_iterations=max_iterations)

    def blup(
        self,
        variances: Mapping[str, float] | pd.Series,
        *,
        method: Literal["auto", "direct", "pcg"] = "auto",
        max_iterations: int | None = None,
    ) -> "BlupFit":
        """Solve the mixed model equations at known variances, given by their names in a summary.

        ``"auto"`` factorises them where that fits in memory, and otherwise uses conjugate
        gradients, whose reliabilities are approximate. With t residuals, give ``nu`` too.
        """
        from hetgen.fits.estimates import blup

        return blup(
            self.design, variances, self.encoder, method=method, max_iterations=max_iterations
        )
