"""A whole run of the compiled engine."""

import math
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from numba.core import event
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from hetgen import diagnostics
from hetgen.design.digest import digest
from hetgen.design.draws import Draws
from hetgen.design.names import named
from hetgen.design.types import Design
from hetgen.engines.compiling import assisted_compilation
from hetgen.engines.gibbs import schedule, storage, warmup
from hetgen.engines.gibbs.chain import Chain
from hetgen.engines.gibbs.checkpoint import SOURCE_VERSION, Checkpoint, Position
from hetgen.engines.gibbs.driver import Driver, deferred_interrupt
from hetgen.engines.gibbs.layout import ChainLayout, lay_out
from hetgen.engines.gibbs.moments import Reporter
from hetgen.engines.gibbs.plan import Plan, make_plan
from hetgen.engines.gibbs.progress import Countdown, progress_bar
from hetgen.engines.gibbs.reduction import reduced
from hetgen.engines.gibbs.remote import Recipe, local_runner, remote_runner
from hetgen.errors import ConvergenceWarning, InputError, require_count, warn

DEFAULT_DRAWS = 1000
DEFAULT_TARGET = 400
# A run for a target grows to at most this many times its first length.
DEFAULT_GROWTH = 128
# Unasked, it grows only while its estimated work, over all chains, is within this.
_DEFAULT_NANOSECONDS = 2e11


@dataclass(frozen=True)
class Length:
    """How long a chain runs. It doubles, within ``cap`` iterations, while short of ``target``."""

    draws: int
    tune: int
    thin: int
    target: float
    cap: int


def sample(
    design: Design,
    report: Reporter | None = None,
    /,
    *,
    draws: int | None,
    tune: int | None,
    chains: int,
    cores: int,
    seed: int | None,
    progress: bool,
    sampler: str = "auto",
    thin: int = 1,
    target_ess: float | None = None,
    max_iterations: int | None = None,
    animals: Sequence[object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Draws:
    """Sample a Design's posterior. `hetgen.Model.fit` describes the options.

    ``report`` turns each kept draw into the effects whose running moments are wanted.
    """
    schedule.SUPPORT.require(design)
    require_count("thin", thin)
    require_count("max_iterations", max_iterations)
    if target_ess is not None and not 0 < target_ess < math.inf:
        raise InputError(f"target_ess must be a positive number, not {target_ess!r}.")
    began = time.perf_counter()
    compiling = event.TimingListener()
    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compiler_lock", compiling))
        stack.enter_context(threadpool_limits(1))
        kept = _draws(draws, chains, target_ess, thin, max_iterations)
        summarised = storage.choose_summarised(design, chains * kept, animals)
        saved = design.fixed_offsets[-1] + sum(map(len, summarised.values()))
        storage.require_memory(chains * 12.0 * design.counts.sum(), float(chains) * kept * saved)
        whole, requested = design, summarised
        reduction = reduced(design, sampler, summarised, report)
        design, summarised, report = reduction.design, reduction.summarised, reduction.report
        plan = make_plan(design, reduction.sampler)
        length = _length(plan, chains, draws, kept, tune, thin, target_ess, max_iterations)
        layout = lay_out(plan, length.tune, summarised, report=report)
        width = layout.width + reduction.adds
        storage.require_memory(chains * layout.arena.size, chains * length.draws * width)

        file, resumed = None, None
        if checkpoint is not None:
            identity = {
                # Another machine may find other eigenvectors, which would not suit the saved state.
                "model or data": digest([whole, design]),
                "version of hetgen": SOURCE_VERSION,
                "sampler": plan.sampler,
                "chains": chains,
                "animals": digest(requested),
                **vars(length),
            }
            file = Checkpoint(Path(checkpoint), identity)
            resumed = file.saved_seed(seed)
        seed = next(x for x in (seed, resumed, secrets.randbits(31)) if x is not None)
        generators = np.random.default_rng(seed).spawn(chains)
        running = [Chain(layout.template, layout.arena.memory(), rng) for rng in generators]
        if cores > 1:
            needed = partial(schedule.functions, plan, running[0].state)
            stack.enter_context(assisted_compilation(needed))
        trace = np.empty((chains, length.draws, layout.width))
        fresh = file is None or resumed is None
        position = Position(length.thin) if file is None or fresh else file.restore(running, trace)
        planned, turns = length.draws * position.thin, 1 if executor else math.ceil(chains / cores)
        left = length.tune + planned - position.tuned - position.sampled
        searching = warmup.search_length(plan, layout.template) if fresh else 0
        countdown = Countdown(left * turns + searching * plan.step_share, 1e-9 * plan.cost)
        bar = stack.enter_context(progress_bar(progress, countdown))
        bar.add_task("Starting", total=None)
        if fresh:
            shown = partial(_show_search, bar, countdown, searching, left * turns / plan.step_share)
            warmup.start(plan, running, shown)
        save = None if file is None else partial(file.save, seed, position, running, trace)
        recipe = Recipe(design, plan.sampler, length.tune, summarised, report)
        runners = [
            [
                local_runner(plan, layout, report, chain, tuning)
                if executor is None
                else remote_runner(executor, recipe, chain, tuning)
                for chain in running
            ]
            for tuning in (True, False)
        ]

        with (
            ThreadPoolExecutor(cores if executor is None else chains) as pool,
            deferred_interrupt() as stop,
        ):
            remote = executor is not None
            driver = Driver(
                position, pool, bar, countdown, planned, length.tune, stop, save, remote
            )
            finished = _warm_up(driver, running, runners[0], length.tune)
            finished = finished and _draw(driver, design, layout, runners[1], length, trace)
            driver.save_now()

    trace = trace[:, : position.sampled // position.thin]
    if not finished and trace.shape[1] < diagnostics.FEWEST_DRAWS:
        raise KeyboardInterrupt("Interrupted before there were draws to return.")
    if not np.isfinite(trace[:, -1]).all():
        raise InputError(
            "A chain left the range of floating-point numbers, which points to an improper "
            "posterior. Use the default priors, or simplify the model."
        )
    if not finished:
        warn(f"Interrupted: returning the {trace.shape[1]:,} draws that each chain had made.")
    elif target_ess is not None and (reached := _worst_ess(design, layout, trace)) < target_ess:
        warn(
            f"The smallest ESS of the variances is {reached:.0f}, short of target_ess="
            f"{target_ess:g}, and a longer run would pass the cap of {length.cap:,} iterations a "
            "chain. Raise max_iterations.",
            ConvergenceWarning,
        )
    compile_seconds = compiling.duration if compiling.done else 0.0
    info = {
        "engine": "gibbs",
        "sampler": plan.sampler,
        "seed": seed,
        "tune": length.tune,
        "thin": position.thin,
        "iterations": position.sampled,
        "interrupted": int(not finished),
        "compile_seconds": compile_seconds,
        "sampling_seconds": time.perf_counter() - began - compile_seconds,
    }
    return reduction.restore(storage.collect(plan, layout, running, trace, info))


def _draws(draws: int | None, chains: int, target: float | None, thin: int, cap: int | None) -> int:
    """Enough draws to hold the target with room to spare, unless the cap allows fewer."""
    wanted = max(draws or DEFAULT_DRAWS, math.ceil(2 * (target or 0) / chains))
    if cap is not None and cap < thin:
        raise InputError(f"max_iterations={cap} leaves no draw at thin={thin}.")
    return wanted if cap is None else min(wanted, cap // thin)


def _length(
    plan: Plan,
    chains: int,
    asked: int | None,
    draws: int,
    tune: int | None,
    thin: int,
    target: float | None,
    cap: int | None,
) -> Length:
    if tune is None:
        tune = (400 if plan.conditional else 200) if plan.integrates_all else 1000
    longest = DEFAULT_GROWTH * draws * thin
    if target is None and asked is None:
        affordable = int(_DEFAULT_NANOSECONDS / plan.cost / chains)
        target = min(DEFAULT_TARGET, chains * draws / 2)
        longest = min(longest, affordable)
    return Length(int(draws), int(tune), int(thin), float(target or 0), int(cap or longest))


def _show_search(
    bar: Progress, countdown: Countdown, expected: int, later: float, done: int, seconds: float
) -> None:
    """After ``done`` evaluations of so many seconds each; the run after them is worth ``later``."""
    total = max(expected, done + 1)
    countdown.expect(total - done + later, seconds)
    bar.update(bar.task_ids[0], description="Finding the mode", completed=done, total=total)


def _warm_up(driver: Driver, chains: Sequence[Chain], runners: Sequence, tune: int) -> bool:
    proposals = [chain.state.proposal for chain in chains]
    for time_to_adapt in warmup.adaptation_times(tune) if len(proposals[0].mode) else []:
        if driver.position.tuned < time_to_adapt:
            if not driver.advance(runners, time_to_adapt):
                return False
            warmup.adapt(proposals, time_to_adapt)
    return driver.advance(runners, tune)


def _draw(
    driver: Driver,
    design: Design,
    layout: ChainLayout,
    runners: Sequence,
    length: Length,
    trace: np.ndarray,
) -> bool:
    """Fill the trace. To run on, drop every other draw and thin twice as much: memory stays put."""
    position = driver.position
    while driver.advance(runners, length.draws * position.thin, trace):
        if (
            not length.target
            or 2 * position.sampled > length.cap
            or _worst_ess(design, layout, trace) >= length.target
        ):
            return True
        for row in range(length.draws // 2):
            trace[:, row] = trace[:, 2 * row + 1]
        position.thin *= 2
    return False


def _worst_ess(design: Design, layout: ChainLayout, trace: np.ndarray) -> float:
    """The smallest bulk ESS among the variances, thresholds and shapes."""
    if trace.shape[1] < diagnostics.FEWEST_DRAWS:
        return 0.0
    found = named(design.working(), storage.parameters(design, layout, trace))
    values = [x.value.reshape(*trace.shape[:2], -1) for x in found if x.role == "dispersion"]
    draws = np.moveaxis(np.concatenate(values, axis=2), 2, 0)
    free = draws[diagnostics.varies(draws)]
    return float(diagnostics.ess_bulk(free).min()) if len(free) else math.inf
