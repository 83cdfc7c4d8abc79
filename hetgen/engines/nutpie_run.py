"""Run nutpie so that a failure is an error that names its cause, and leaves no thread behind."""

import gc
import time
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from hetgen.errors import InputError, some

_STARTS_TRIED = 100
_SECONDS_TO_STOP = 60
_ADVICE = 'Check the priors and the size of the values in the data, or use engine="gibbs".'


def run(model: pm.Model, compiled: Any, **options: Any) -> Any:
    """`nutpie.sample` on a compiled model."""
    _require_start(model, compiled)
    failure = None

    def start(seed: Any) -> np.ndarray:
        if failure is not None:
            raise InputError(failure)
        return compiled.initial_point_func(seed)

    own = replace(compiled, initial_point_func=start)
    try:
        return nutpie.sample(own, **options)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in nutpie's Rust is no Exception
        failure = str(error).split("Stack backtrace")[0]
    # nutpie reports the first chain's failure while the other chains run on. If Python were to
    # exit under them it would crash, so wait until they have let go of the model.
    held, deadline = weakref.ref(own), time.monotonic() + _SECONDS_TO_STOP
    del own
    gc.collect()
    while held() is not None and time.monotonic() < deadline:
        time.sleep(0.01)
        nutpie._lib.ProgressType.none()  # any call makes nutpie release what its threads dropped
    raise InputError(f"NUTS failed in nutpie: {' '.join(failure.split()).rstrip('.')}. {_ADVICE}")


def _require_start(model: pm.Model, compiled: Any) -> None:
    """Refuse a model whose log density or gradient is not finite wherever a chain may start."""
    for seed in range(_STARTS_TRIED):
        try:
            value, gradient = compiled.logp_func(compiled.initial_point_func(seed))
        except (ArithmeticError, ValueError):
            continue
        if np.isfinite(value) and np.isfinite(gradient).all():
            return
    with np.errstate(all="ignore"):
        terms = model.point_logps()
    culprits = [name for name, value in terms.items() if not np.isfinite(value)]
    what = f"the log density of {some(culprits)}" if culprits else "the log density or its gradient"
    raise InputError(f"NUTS cannot start, since {what} is not finite at the start. {_ADVICE}")
