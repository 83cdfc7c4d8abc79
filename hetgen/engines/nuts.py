"""NUTS on the PyMC model, through nutpie."""

import time
from numbers import Real

import numpy as np
import nutpie
import pymc as pm

from hetgen.blocks.assemble import to_pymc
from hetgen.blocks.collapsed import draw_effects, variance_draws
from hetgen.design.draws import Draws
from hetgen.design.names import unnamed
from hetgen.design.types import Design
from hetgen.engines.filling import require_room
from hetgen.engines.nutpie_run import run
from hetgen.errors import InputError

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}
# What `unnamed` computes again, or never reads.
_NOT_KEPT = ("h2", "corr_", "scale2_", "covariance_", "effects_", "free_threshold")


def sample(
    design: Design,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int,
    seed: int,
    progress: bool,
    centred: bool = False,
    collapsed: bool = False,
    target_accept: float = 0.9,
) -> Draws:
    """Sample a Design's posterior. Raise ``target_accept`` towards 1 to remove divergences.

    If ``collapsed``, NUTS samples with the effects on the mean integrated out, and they are drawn
    afterwards.
    """
    if not (isinstance(target_accept, Real) and 0 < target_accept < 1):
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    if tune < 1:
        raise InputError("NUTS finds its step size during warm-up, so tune must be at least 1.")
    began = time.perf_counter()
    model = to_pymc(design, centred=centred, collapsed=collapsed, working=True)
    if collapsed:
        require_room(design, chains * draws)
    kept = [name for name in model.named_vars if not name.startswith(_NOT_KEPT)]
    compiled = nutpie.compile_pymc_model(model, var_names=kept) if model.free_RVs else None
    ready = time.perf_counter()
    if compiled is None:
        found, stats = _constants(model, (chains, draws)), {}
    else:
        trace = run(
            model,
            compiled,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            seed=int(np.random.SeedSequence(seed).generate_state(1)[0]),
            progress_bar=progress,
            save_warmup=False,
            target_accept=target_accept,
        )
        found = {name: trace["posterior"][name].values for name in trace["posterior"]}
        stats = {ours: trace["sample_stats"][theirs].values for theirs, ours in _STATS.items()}
        # After Ctrl-C nutpie returns what it has, with the unfinished chains padded.
        if stats["lp"].shape != (chains, draws) or np.isnan(stats["lp"]).any():
            raise KeyboardInterrupt
    if collapsed:
        variances = variance_draws(design, found, (chains, draws))
        values = draw_effects(design, variances, np.random.default_rng(seed))
    else:
        values = unnamed(design, found, (chains, draws))
    return Draws(
        values=values,
        stats=stats,
        info={
            "engine": "nuts",
            "sampler": "collapsed" if collapsed else "centred" if centred else "non-centred",
            "seed": seed,
            "tune": tune,
            "target_accept": target_accept,
            "compile_seconds": ready - began,
            "sampling_seconds": time.perf_counter() - ready,
        },
    )


def _constants(model: pm.Model, batch: tuple[int, int]) -> dict[str, np.ndarray]:
    """The draws of a model that leaves NUTS nothing to sample, since every variance is known."""
    values = {x.name: x.eval(mode="FAST_COMPILE") for x in model.deterministics}
    return {name: np.tile(x, (*batch, *[1] * np.ndim(x))) for name, x in values.items()}
