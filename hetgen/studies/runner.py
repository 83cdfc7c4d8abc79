"""Run a function over cases and replicates, anywhere, and resume where it stopped."""

import json
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

import hetgen
from hetgen.engines.gibbs.progress import progress_bar
from hetgen.errors import HetgenWarning, InputError, require_count, some
from hetgen.parallel import as_finished
from hetgen.studies.folder import Folder, Rows, identify

Replicate = Callable[..., Mapping[str, Any] | pd.DataFrame]

_INTERRUPTED = "Interrupted"


def run(
    function: Replicate,
    cases: Sequence[Mapping[str, Any]] = ({},),
    *,
    replicates: int,
    seed: int,
    folder: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Call ``function(seed, **case)`` for each replicate of each case, and stack the results.

    Parameters
    ----------
    function
        Returns a dict of numbers and text, which becomes one row, or a table of them. It should
        take all of its randomness from its seed. Bind data to it with ``functools.partial``.
    cases
        The keyword arguments of each case, as numbers and text: ``[{"h2": 0.1}, {"h2": 0.4}]``.
    replicates, seed
        A replicate's own seed depends on ``seed``, its case's position and its number. So the
        result is the same wherever it runs, and more replicates extend a study.
    folder
        Where finished replicates are kept. The same call then runs only those that are missing.
    executor, cores
        Any ``concurrent.futures`` executor; or else so many local processes, by default one a core.
    progress
        Show a progress bar.

    Returns
    -------
    pandas.DataFrame
        The columns of the cases, ``replicate`` (from 1), and those that ``function`` returns.

    Examples
    --------
    >>> def replicate(seed, n):
    ...     return {"variance": np.random.default_rng(seed).normal(size=n).var()}
    >>> table = hg.studies.run(replicate, [{"n": 10}, {"n": 100}], replicates=3, seed=1, cores=1)
    >>> list(table), len(table)
    (['n', 'replicate', 'variance'], 6)
    """
    require_count("replicates", replicates)
    require_count("seed", seed, least=0)
    require_count("cores", cores)
    if replicates is None or seed is None:
        raise InputError("A study needs a number of replicates and a seed.")
    if not (isinstance(cases, Sequence) and cases and all(isinstance(x, Mapping) for x in cases)):
        raise InputError('cases must be a list of dicts, such as [{"h2": 0.1}, {"h2": 0.4}].')
    cases = _plain(cases, "A case")
    kept = None
    if folder is not None:
        settings = {"cases": cases, "seed": int(seed), "version of hetgen": hetgen.__version__}
        kept = Folder(folder, identify(function) | settings)

    keys = [(case, number) for case in range(len(cases)) for number in range(replicates)]
    done = {key: rows for key in keys if kept and (rows := kept.load(*key)) is not None}
    left = [key for key in keys if key not in done]
    jobs = [(_own_seed(seed, key), cases[key[0]]) for key in left]
    with progress_bar(progress) as bar:
        task = bar.add_task("Replicates", total=len(keys), completed=len(done))
        finishing = as_finished(partial(_call, function), jobs, executor=executor, workers=cores)
        for position, result in finishing:
            done[left[position]] = result
            if kept:
                kept.save(*left[position], result)
            bar.advance(task)
    return pd.DataFrame(
        {**cases[case], "replicate": number + 1, **row}
        for case, number in keys
        for row in done[case, number]
    )


def _own_seed(seed: int, key: tuple[int, int]) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


def _call(function: Replicate, job: tuple[int, Mapping[str, Any]]) -> Rows:
    seed, case = job
    with _whole_fits():
        result = function(seed, **case)
    if isinstance(result, pd.DataFrame):
        labelled = any(result.index.names) or not pd.api.types.is_integer_dtype(result.index)
        rows = _plain(result.reset_index(drop=not labelled).to_dict("records"), "A result")
    elif isinstance(result, Mapping):
        rows = _plain([result], "A result")
    else:
        raise InputError(f"A replicate must return a dict or a table, not {type(result).__name__}.")
    if taken := {name for row in rows for name in row} & {*case, "replicate"}:
        raise InputError(f"The study's own columns include {some(taken)}. Rename that result.")
    return rows


@contextmanager
def _whole_fits() -> Iterator[None]:
    """After Ctrl-C a fit warns and returns its draws so far, which must not count as finished."""
    if threading.current_thread() is not threading.main_thread():  # where no signal arrives
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _INTERRUPTED, HetgenWarning)
        try:
            yield
        except HetgenWarning as warning:
            if str(warning).startswith(_INTERRUPTED):
                raise KeyboardInterrupt from None
            raise


def _plain(rows: Sequence[Mapping[Any, Any]], what: str) -> Rows:
    """Rows as they come back from disk, so that a resumed study equals an unbroken one."""

    def scalar(name: object, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is not pd.NA and not isinstance(value, int | float | str | None):
            raise InputError(
                f"{what} holds numbers and text, but {name!r} is a {type(value).__name__}."
            )
        return None if value is pd.NA else value

    return json.loads(json.dumps([{str(k): scalar(k, x) for k, x in row.items()} for row in rows]))
