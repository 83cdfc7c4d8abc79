"""Check the sampling options, choose an engine, and run it."""

import inspect
import secrets
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, Literal, get_args

from hetgen.design.checks import require_proper
from hetgen.design.coordinates import with_user_effects
from hetgen.design.draws import Draws
from hetgen.design.pruning import prune
from hetgen.design.support import PYMC
from hetgen.design.types import Design
from hetgen.engines.compiling import announcing_compilation
from hetgen.engines.filling import filled, require_room
from hetgen.errors import InputError, require_count, suggest
from hetgen.resources import usable_cores

Engine = Literal["auto", "gibbs", "nuts", "steps"]

# The compiled engine draws a liability for every record, where NUTS handles a counted row once.
_RECORDS_A_ROW_FOR_NUTS = 200


def sample(
    design: Design,
    *,
    engine: Engine = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Draws:
    """Draw from a Design's posterior. The arguments are those of `hetgen.Model.fit`."""
    if engine not in get_args(Engine):
        raise InputError(f"Unknown engine {engine!r}. {suggest(str(engine), get_args(Engine))}")
    counts = {"draws": draws, "tune": tune, "chains": chains, "cores": cores, "seed": seed}
    for name, value in counts.items():
        require_count(name, value, least=0 if name in ("tune", "seed") else 1)
    require_proper(design)
    reason = None
    if engine == "auto":
        engine, reason = _fastest(design, options)
    run = import_module(f"hetgen.engines.{engine}").sample
    known = [name for name in inspect.signature(run).parameters if name not in ("design", "report")]
    for name in options.keys() - known:
        raise InputError(f"The {engine} engine has no option {name!r}. {suggest(name, known)}")
    pruning = None
    model: tuple[Any, ...]
    if engine == "gibbs":
        # Running moments cannot be taken to the user's coordinates afterwards, as draws can.
        # They also decide how left-out animals are filled in, so this engine prunes for itself.
        model = design, partial(with_user_effects, design)
    else:
        # The compiled engine fits these to its sampler, and may take its seed from a checkpoint.
        draws, tune = draws or 1000, 1000 if tune is None else tune
        seed = secrets.randbits(31) if seed is None else seed
        if pruning := prune(design):
            require_room(design, chains * draws)
        model = ((pruning.pruned if pruning else design).working(),)
    with announcing_compilation(progress):
        result = run(
            *model,
            draws=None if draws is None else int(draws),
            tune=None if tune is None else int(tune),
            chains=int(chains),
            cores=int(min(chains, cores or usable_cores())),
            seed=None if seed is None else int(seed),
            progress=progress,
            **options,
        )
        result = filled(pruning, result)
    return replace(result, info={**result.info, "reason": reason}) if reason else result


def _fastest(design: Design, options: dict[str, Any]) -> tuple[Engine, str | None]:
    if options.keys() & {"centred", "collapsed", "target_accept"}:
        return "nuts", "options of NUTS were given"
    if not options and design.counts.mean() > _RECORDS_A_ROW_FOR_NUTS and not PYMC.lacks(design):
        return "nuts", "each row stands for many records, which NUTS handles at the cost of one"
    return "gibbs", None
