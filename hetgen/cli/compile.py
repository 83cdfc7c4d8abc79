"""``hetgen compile``: fill the cache of compiled code, by fitting a tiny model of each kind."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

import typer

from hetgen.errors import HetgenWarning, InputError, suggest

_ANIMAL = "y ~ sex + (1|herd) + additive(id)"
_UNEQUAL = "~ sex + inverse_gamma(herd)"
_MODELS: dict[str, list[tuple[Any, dict[str, Any]]]] = {
    "gaussian": [(_ANIMAL, {})],
    "student": [(_ANIMAL, {"family": "student"}), ("y ~ student(additive(id))", {})],
    "variances": [
        (_ANIMAL, {"residual_variance": "~ sex", "genetic_variance": "~ sex"}),
        (_ANIMAL, {"family": "student", "residual_variance": _UNEQUAL}),
        (_ANIMAL, {"residual_variance": "~ (1|herd) + additive(id)"}),
    ],
    "traits": [([_ANIMAL, "z ~ additive(id)"], {})],
    "ordinal": [("score ~ (1|herd) + additive(id)", {"family": "ordinal"})],
    "censored": [(_ANIMAL, {"censored": "status"})],
    "poisson": [("score ~ (1|herd) + additive(id)", {"family": "poisson"})],
}
KINDS = ("reml", *_MODELS)


def compile_ahead(
    kinds: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KIND]...", help=f"Any of {', '.join(KINDS)}. By default all."),
    ] = None,
) -> None:
    """Compile now, so that no first fit has to wait."""
    from hetgen.jit import cache_folders

    for kind in kinds or ():
        if kind not in KINDS:
            raise InputError(f"There is no kind of model {kind!r}. {suggest(kind, KINDS)}")
    for kind in kinds or KINDS:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HetgenWarning)
            for job in _jobs(kind):
                job().breeding_values()
        print(f"{kind}: ready after {time.perf_counter() - began:.0f} s", flush=True)
    filled = [str(folder) for folder in cache_folders() if any(folder.glob("*.nbc"))]
    if not filled:
        raise InputError("The compiled code could not be saved. Set NUMBA_CACHE_DIR to a folder.")
    print(f"The compiled code is in {' and '.join(filled)}.")


def _jobs(kind: str) -> Iterator[Callable[[], Any]]:
    """Each gives a result. The pedigree has many uninformative animals, which must be filled in."""
    import numpy as np

    import hetgen as hg
    from hetgen.models.population import random_mating

    rng = np.random.default_rng(1)
    animals = random_mating(rng, generations=8, size=50, sires=5)
    pedigree = hg.Pedigree.from_frame(animals[["id", "sire", "dam"]])
    records = animals[animals["generation"].isin([1, 2])]
    (y, z), herd = rng.normal(size=(2, len(records))), rng.integers(5, size=len(records))
    score, status = np.digitize(y, [-0.5, 0.5]), np.where(y > 1, "right", "none")
    records = records.assign(y=y, z=z, herd=herd, score=score, status=status)
    if kind == "reml":
        yield hg.Model(_ANIMAL, records, pedigree, residual_variance="~ sex").reml
    for formula, options in _MODELS.get(kind, ()):
        fit = partial(hg.Model(formula, records, pedigree, **options).fit, "gibbs", progress=False)
        on_variance = "additive" in options.get("residual_variance", "")
        for sampler in ("single-site", "absorbed", *(() if on_variance else ("collapsed",))):
            yield partial(fit, sampler=sampler, draws=10, tune=20, chains=1, seed=1)
