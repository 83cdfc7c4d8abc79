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
        Such as ``"milk ~ C(lact) + (1|herd) + additive(id)"``, or a list with one for each trait. A
        formula is code: it is evaluated, so never take one from a stranger.
    data
        The records, as a DataFrame with one record in each row.
    pedigree
        The `Pedigree` or `Relationship` that relates the animals in ``additive()`` and ``sire()``.
    family
        ``"gaussian"``, ``"student"``, ``"ordinal"``, ``"ordinal_t"`` or ``"poisson"``; or a list
        with one of these for each trait.
    residual_variance, genetic_variance
        One-sided formulas for the log variance. ``genetic_variance="proportional"`` scales every
        random term with the residual, which keeps the heritability constant.
    cluster
        The column whose records share one gamma weight of the t. By default each has its own.
    weights
        The column of known weights. A record's residual variance is divided by its weight.
    counts
        The column that says how many identical records each row stands for.
    priors
        None for weak priors that do not depend on the trait's units; ``"flat"``; or a dict by
        parameter name, of `hetgen.priors` objects or of numbers that fix the parameter. In a dict,
        ``"default": "flat"`` makes the rest flat.
    categories
        An ordinal trait's categories, lowest first. With several traits, give one list for all
        ordinal traits, or a list with a list or None for each trait.
    thresholds
        Two values at which to fix an ordinal trait's first two thresholds, in place of fixing its
        residual variance at 1. With several traits, give them as for ``categories``.
    censored
        The column that says "left", "right" or "interval", and is empty for an exact value. With
        several traits, give a list with a column or None for each.
    censored_upper
        The column with the upper ends of the intervals, or such a list.
    add_founders
        Add recorded animals that the pedigree lacks as unrelated founders, instead of refusing.
    relationships
        Further matrices by name, for ``related(id, matrix=name)``. One named ``"dominance"`` is
        used by ``dominance(id)`` in place of the pedigree.

    Examples
    --------
    >>> robust = hg.Model(
    ...     "milk ~ C(lactation) + (1|herd) + permanent(id) + additive(id)", records, pedigree,
    ...     family="student", residual_variance="~ inverse_gamma(herd)",
    ... )
    >>> print(robust)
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

        Parameters
        ----------
        centred
            Make the random effects themselves the free variables. By default they are computed from
            standard normals.
        gamma_weights
            Write a t as a normal with explicit gamma weights. By default it has its own density.
        collapsed
            Integrate the fixed and random effects out of a Gaussian model.

        Returns
        -------
        pymc.Model
            Its variables have the names of a summary. `from_pymc` turns its draws into a `Fit`.

        Examples
        --------
        >>> with model.to_pymc():
        ...     prior = pm.sample_prior_predictive(100, random_seed=1)
        >>> prior["prior"]["h2"].shape
        (1, 100)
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
        chains
            The number of chains.
        cores
            How many chains run at once. By default, as many as there are cores for.
        seed
            The seed alone decides the draws, whatever the number of cores.
        progress
            Show a progress bar.
        **options
            The options below, each of which belongs to one engine.
        centred, target_accept
            For ``"nuts"``: the form of the random effects, and the acceptance rate to tune for.
        collapsed
            For ``"nuts"`` on a Gaussian model: sample the variances with the effects integrated
            out, and draw the effects afterwards. It is much better on animal models.
        sampler
            For ``"gibbs"``, like all that follow: ``"auto"``, ``"collapsed"``, ``"absorbed"``, or
            ``"single-site"`` or ``"block"`` followed by ``"-centred"``, ``"-non-centred"`` or
            ``"-interwoven"``.
        thin
            Keep one iteration in so many.
        target_ess, max_iterations
            Double the run until every variance has this effective sample size. A chain stops at
            ``max_iterations``, which is by default 128 times its first length.
        animals
            Keep the draws of these breeding values only, and the mean and SD of all. Beyond 1 GB of
            draws, means and SDs are all that is kept of the others in any case.
        checkpoint
            A file to save the run in as it goes. The same call resumes from it.
        executor
            Any ``concurrent.futures`` executor, such as a cluster's, to run the chains on.

        Returns
        -------
        Fit
            The posterior. If the chains have not converged, a `ConvergenceWarning` says so.

        Examples
        --------
        >>> fit = model.fit(draws=500, chains=2, seed=1)
        >>> fit.summary().loc[["var_additive", "h2"]]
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
        """List the updates in one iteration of the compiled engine.

        Parameters
        ----------
        sampler
            A sampler of that engine, as in `fit`.

        Returns
        -------
        str
            The updates in their order, as lines to print.

        Examples
        --------
        >>> print(model.iteration("single-site-centred"))
        """
        from hetgen.engines.gibbs.listing import list_updates

        return list_updates(self.design, sampler)

    def reml(
        self, *, method: Literal["ai", "em"] = "ai", max_iterations: int | None = None
    ) -> "RemlFit":
        """Estimate the variances of a Gaussian model by restricted maximum likelihood.

        Parameters
        ----------
        method
            ``"ai"`` is average information. ``"em"`` is the slower EM variant of San Cristobal et
            al. (1993).
        max_iterations
            By default 200 for ``"ai"``, and 5,000 for ``"em"``.

        Returns
        -------
        RemlFit
            The estimated variances, and the BLUP of all effects at those variances.

        Examples
        --------
        >>> reml = model.reml()
        >>> reml.converged
        True
        >>> reml.heritability()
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
        """Solve the mixed model equations at known variances.

        Parameters
        ----------
        variances
            Every variance parameter, by its name in a summary. The ``estimate`` column of a summary
            will do. With t residuals, give ``nu`` too.
        method
            ``"direct"`` factorises the equations. ``"pcg"`` uses conjugate gradients, whose
            reliabilities are approximate. ``"auto"`` factorises unless the equations are too large
            for that.
        max_iterations
            The most iterations that an iterative solution may take.

        Returns
        -------
        BlupFit
            The fixed effects and the predictions of the random effects.

        Examples
        --------
        >>> blup = model.blup({"var_additive": 0.4, "var_herd": 0.3, "var_residual": 0.6})
        >>> blup.breeding_values().nlargest(5, "ebv")
        """
        from hetgen.fits.estimates import blup

        return blup(
            self.design, variances, self.encoder, method=method, max_iterations=max_iterations
        )
