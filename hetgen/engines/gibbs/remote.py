"""Run batches of a chain on the user's executor, with the same draws as at home."""

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from hetgen.design.types import Design
from hetgen.engines.gibbs import schedule
from hetgen.engines.gibbs.chain import Chain, Runner
from hetgen.engines.gibbs.driver import Batch, deferred_interrupt
from hetgen.engines.gibbs.layout import ChainLayout, lay_out
from hetgen.engines.gibbs.moments import Reporter, tallying
from hetgen.engines.gibbs.plan import Plan, make_plan


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a worker needs to lay a chain out again. The layout is a function of these alone."""

    design: Design
    sampler: str
    tune: int
    summarised: dict[str, np.ndarray]
    report: Reporter | None


def local_runner(
    plan: Plan, layout: ChainLayout, report: Reporter | None, chain: Chain, tuning: bool
) -> Runner:
    """A `Chain.runner` of whole iterations, which keeps the running moments after the warm-up."""
    run = chain.runner(schedule.iteration(plan, chain.state, tuning=tuning))
    return run if tuning else tallying(run, layout.tally, layout.slots, chain.memory, report)


def remote_runner(executor: Executor, recipe: Recipe, chain: Chain, tuning: bool) -> Batch:
    """As `local_runner`, but the batch runs elsewhere, and returns the call that takes it in."""

    def run(
        first: int, last: int, thin: int = 1, trace: np.ndarray | None = None
    ) -> Callable[[], None]:
        job = executor.submit(_batch, recipe, tuning, chain.memory, chain.rng, first, last, thin)
        memory, generator, rows = job.result()

        def take_in() -> None:
            chain.memory[:], chain.rng.bit_generator.state = memory, generator
            if trace is not None:
                trace[first // thin : last // thin] = rows

        return take_in

    return run


def _batch(
    recipe: Recipe,
    tuning: bool,
    memory: np.ndarray,
    rng: np.random.Generator,
    first: int,
    last: int,
    thin: int,
) -> tuple[np.ndarray, dict, np.ndarray]:
    plan = make_plan(recipe.design, recipe.sampler)
    layout = lay_out(plan, recipe.tune, recipe.summarised, report=recipe.report)
    # Copies, so that a cluster may run a batch again after losing a worker.
    chain = Chain(layout.template, memory.copy(), copy.deepcopy(rng))
    skipped = first // thin * thin
    rows = np.empty((0 if tuning else last // thin - first // thin, layout.width))
    # A terminal sends Ctrl-C to local workers too. They finish the batch, and the driver stops.
    with threadpool_limits(1), deferred_interrupt():
        run = local_runner(plan, layout, recipe.report, chain, tuning)
        run(first - skipped, last - skipped, thin, rows)
    return chain.memory, dict(chain.rng.bit_generator.state), rows
