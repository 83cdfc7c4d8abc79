"""Decide what a run keeps, refuse what cannot fit, and turn what was kept into Draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hetgen.design.draws import Draws
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.engines.gibbs.chain import Chain
from hetgen.engines.gibbs.layout import ChainLayout
from hetgen.engines.gibbs.plan import Plan
from hetgen.errors import InputError, some
from hetgen.priors import Fixed
from hetgen.resources import free_memory
from hetgen.tables import as_labels

# Draws of random effects beyond this many bytes give way to running means and SDs.
EFFECT_BYTES = 1e9


def choose_summarised(
    design: Design, draws: int, animals: Sequence[object] | None
) -> dict[str, np.ndarray]:
    """The terms whose draws are not all kept, each with the levels whose draws are."""
    summarised = {}
    if animals is not None:
        if design.genetic is None or isinstance(animals, str):
            raise InputError("animals= takes a list of ids, in a model with additive() or sire().")
        labels = pd.unique(as_labels(pd.Series(list(animals), dtype=object)))
        found = pd.Index(design.genetic.structure.levels, dtype=object).get_indexer(labels)
        if (found < 0).any():
            raise InputError(f"animals= names ids that the model lacks: {some(labels[found < 0])}.")
        summarised[design.genetic.name] = found
    sizes = {x.name: len(x.structure.levels) * len(x.effects) for x in design.terms}
    total = 0
    for name in sorted(sizes.keys() - summarised.keys(), key=lambda name: (sizes[name], name)):
        total += 8 * draws * sizes[name]
        if total > EFFECT_BYTES:
            summarised[name] = np.empty(0, int)
    return summarised


def require_memory(states: float, draws: float) -> None:
    """Refuse a run whose chains and draws hold more numbers than the free memory can."""
    free = free_memory()
    if 8 * (states + draws) > free:
        raise InputError(
            f"This run needs about {8e-9 * (states + draws):,.1f} GB ({8e-9 * draws:,.1f} GB of it "
            f"for the draws), and {free / 1e9:,.1f} GB is free. Ask for fewer chains or animals, "
            "or for fewer draws with a larger thin."
        )


def parameters(design: Design, layout: ChainLayout, trace: np.ndarray) -> Parameters:
    """Views into the saved draws (chain, draw, place)."""
    effects = {k: slot for k, slot in layout.slots.effects.items() if k not in layout.tally.terms}
    values = replace(layout.slots, effects=effects).map(lambda slot: slot.of(trace))
    matrices = [(design.residual, values.residual)]
    matrices += [(term.prior, values.covariances[term.name]) for term in design.terms]
    # Rebuilding a matrix rounds its last digits, which would make a fixed value seem to wander.
    for prior, matrix in matrices:
        for j, variance in enumerate(prior.variances):
            if isinstance(variance, Fixed):
                matrix[..., j, j] = variance.value
        if isinstance(prior.joint, np.ndarray):
            variances = matrix.diagonal(axis1=-2, axis2=-1)
            matrix[:] = prior.joint * np.sqrt(variances[..., None] * variances[..., None, :])
    return values


def collect(
    plan: Plan, layout: ChainLayout, chains: Sequence[Chain], trace: np.ndarray, info: dict
) -> Draws:
    """The saved draws, and the moments pooled over chains."""
    tally, memories = layout.tally, [chain.memory for chain in chains]
    moments = {name: tally.pooled(name, memories, trace) for name in tally.terms}
    weights, tails = None, plan.design.tails
    if moments and tails is not None:
        weights = np.mean([tally.mean_weights.of(memory) for memory in memories], axis=0)
        if tails.labels is None:
            weights = np.bincount(plan.origin, weights) / np.bincount(plan.origin)
    stats = {}
    if plan.proposes:
        stats["accepted"] = layout.accepted.of(trace)[..., 0] > 0
    return Draws(parameters(plan.design, layout, trace), info, stats, moments, weights)
