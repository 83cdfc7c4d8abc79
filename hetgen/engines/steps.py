"""Gibbs steps wherever the model allows them, and PyMC's NUTS for what remains."""

import time
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from hetgen.blocks.assemble import to_pymc
from hetgen.design.draws import Draws
from hetgen.design.names import unnamed
from hetgen.design.support import ANY_TERMS, Support
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.steps import choice

SUPPORT = Support('engine="steps"', ("ordinal", "censored", *ANY_TERMS))
# Above this, writing out counted rows for their liabilities or weights costs more than NUTS does.
_RECORDS_A_ROW = 200
_NUTS_STATS = ("diverging", "step_size", "n_steps", "tree_depth", "reached_max_treedepth")
# What `unnamed` computes again, or never reads.
_NOT_KEPT = ("h2", "corr_", "scale2_", "covariance_", "effects_", "liability", "weight_residual")


def sample(
    design: Design, *, draws: int, tune: int, chains: int, cores: int, seed: int, progress: bool
) -> Draws:
    """Sample a Design's posterior. ``info["sampler"]`` says which step drew which variables."""
    began = time.perf_counter()
    model, steps = assemble(design)
    if tune < 1 and isinstance(steps[-1], pm.NUTS):
        raise InputError("This model needs NUTS, and so a warm-up: tune must be at least 1.")
    kept = [x.name for x in model.unobserved_RVs if not x.name.startswith(_NOT_KEPT)]
    ready = time.perf_counter()
    # PyMC would spend seconds compiling the function that records a draw.
    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "overflow|invalid value", RuntimeWarning)
        trace: Any = pm.sample(
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            step=steps,
            model=model,
            var_names=kept,
            random_seed=seed,
            progressbar=progress,
            quiet=not progress,
            compute_convergence_checks=False,
        )
    # After Ctrl-C PyMC returns what it has.
    if "posterior" not in trace or trace["posterior"][kept[0]].shape[:2] != (chains, draws):
        raise KeyboardInterrupt
    posterior, stats = trace["posterior"], trace["sample_stats"]
    found = {name: stats[name].values for name in _NUTS_STATS if name in stats}
    if "accepted" in stats:
        found["acceptance_rate"] = stats["accepted"].values.reshape(chains, draws, -1).mean(axis=-1)
    return Draws(
        values=unnamed(design, {name: posterior[name].values for name in kept}, (chains, draws)),
        stats=found,
        info={
            "engine": "steps",
            "sampler": "; ".join(_describe(model, step) for step in steps),
            "seed": seed,
            "tune": tune,
            "compile_seconds": ready - began,
            "sampling_seconds": time.perf_counter() - ready,
        },
    )


def assemble(design: Design) -> tuple[pm.Model, list[Any]]:
    """The PyMC model in the form that suits Gibbs steps, and a step for each of its variables."""
    SUPPORT.require(design)
    design = design.working()
    own_weights = design.tails is not None and design.tails.labels is None
    augmented = own_weights or design.latent_trait is not None
    if augmented and design.counts.mean() > _RECORDS_A_ROW:
        model, steps = to_pymc(design), []
    else:
        # Effects on a log variance go to NUTS, which needs them not centred.
        centred = [x.name for x in design.terms if all(e.target == "mean" for e in x.effects)]
        model = to_pymc(design, centred=centred, gamma_weights=True, liabilities=True)
        steps = [
            *choice.latent(model, _censored_bounds(design)),
            *choice.locations(model),
            *choice.tails(model),
            *choice.variances(model, interweave=True),
            *choice.factors(model),
        ]
    taken = {variable for step in steps for variable in step.vars}
    rest = [variable for variable in model.value_vars if variable not in taken]
    return model, [*steps, *([pm.NUTS(rest, model=model, target_accept=0.9)] if rest else [])]


def _censored_bounds(design: Design) -> np.ndarray | None:
    """The intervals of the censored values, one for each liability."""
    trait = design.traits[design.latent_trait or 0]
    if trait.bounds is None:
        return None
    return np.repeat(trait.bounds, design.counts * trait.family.hidden(trait.y), axis=0)


def _describe(model: pm.Model, step: Any) -> str:
    names = ", ".join(model.values_to_rvs[variable].name for variable in step.vars)
    return f"{type(step).__name__}({names})"
