"""One run of ``pm.sample``, for the comparison of samplers."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pymc as pm

from hetgen.design.names import Named
from hetgen.errors import InputError, suggest
from hetgen.fits.imported import groups
from hetgen.fits.imported.conversion import converted
from hetgen.results.summaries.summary import by_label
from hetgen.steps import choice
from hetgen.studies.samplers import Run, Samplers, labelled_options


def _gibbs_steps(model: pm.Model) -> list[Any]:
    kinds = (choice.latent, choice.locations, choice.tails, choice.variances, choice.factors)
    return [step for kind in kinds for step in kind(model)]


_NAMED: dict[str, Callable[[pm.Model], dict[str, Any]]] = {
    "nuts": lambda model: {},
    "nutpie": lambda model: {"nuts_sampler": "nutpie"},
    "steps": lambda model: {"step": _gibbs_steps(model)},
    "metropolis": lambda model: {"step": pm.Metropolis(model=model)},
    "slice": lambda model: {"step": pm.Slice(model=model)},
}


def sample_options(model: pm.Model, samplers: Samplers | None) -> dict[str, dict[str, Any]]:
    """The options of ``pm.sample`` behind each name. A dict already holds them."""
    if samplers is None:
        steps = _gibbs_steps(model)
        return {"nuts": {}, **({"steps": {"step": steps}} if steps else {})}

    def by_name(name: str) -> dict[str, Any]:
        if name not in _NAMED:
            raise InputError(f"A pm.Model has no sampler {name!r}. {suggest(str(name), _NAMED)}")
        options = _NAMED[name](model)
        if options.get("step") == []:
            raise InputError(
                "'steps' finds its variables by hetgen's names, and none of this model's has a "
                'Gibbs step. List the steps yourself: {"mine": {"step": [...]}}.'
            )
        return options

    found = labelled_options(samplers, by_name, 'pm.sample: {"mine": {"step": steps}}')
    for label, options in found.items():
        for name in options.keys() & {"engine", "sampler", "centred", "collapsed", "model"}:
            raise InputError(
                f"With a pm.Model, {label!r} holds options of pm.sample for that model, and "
                f"{name} is not one. Give compare_samplers an hg.Model to compare its engines."
            )
    return found


def run(model: pm.Model, options: Mapping[str, Any], *, seed: int, progress: bool) -> Run:
    """Sample. The time that PyMC does not count as sampling counts as compiling."""
    settings = {"random_seed": seed, "progressbar": progress, "compute_convergence_checks": False}
    settings |= {"quiet": not progress} | {
        name: value for name, value in options.items() if value is not None
    }
    began = time.perf_counter()
    with _whole_run():
        result = pm.sample(model=model, **settings)
    elapsed = time.perf_counter() - began
    if not groups.is_result(result):
        raise InputError("compare_samplers reads pm.sample's usual result, not a MultiTrace.")
    posterior = groups.group(result, "posterior")
    sampling = float(groups.provenance(result).get("sampling_seconds", elapsed))
    times = {"compile_seconds": max(elapsed - sampling, 0.0), "sampling_seconds": sampling}
    return Run(result, _free_variables(model, posterior), {}, times)


@contextmanager
def _whole_run() -> Iterator[None]:
    """After Ctrl-C PyMC returns the draws that it has. The comparison must stop instead."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def interrupt(*_: Any) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt


def as_fits(model: pm.Model, runs: dict[str, Run]) -> dict[str, Run]:
    """The runs as Fits, judged as the engines' are; or as they were, if any cannot become one."""
    with suppress(InputError):
        return {label: Run.of(converted(x.result, model, x.info)) for label, x in runs.items()}
    return runs


def _free_variables(model: pm.Model, posterior: Any) -> dict[str, np.ndarray]:
    """The draws (chain, draw) of each entry; of all that was kept, if no free variable was."""
    names = [rv.name for rv in model.free_RVs if rv.name in posterior] or list(posterior)
    found = []
    for name in names:
        x = posterior[name]
        coords = {dim: [str(label) for label in x[dim].to_numpy()] for dim in x.dims[2:]}
        found.append(Named(name, x.to_numpy(), coords, "dispersion"))
    return by_label(found, "dispersion")
