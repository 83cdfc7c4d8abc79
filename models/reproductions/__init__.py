"""The papers' own results, run again. Each zoo module offers its own as ``reproduce``."""

from collections.abc import Callable
from concurrent.futures import Executor
from importlib import import_module
from os import PathLike
from pathlib import Path

from hetgen.errors import require_count
from hetgen.models.reproductions.reproduction import Reproduction, Settings

__all__ = ["Reproduction", "reproducer"]


def reproducer(paper: str) -> Callable[..., Reproduction]:
    """The ``reproduce`` function of one paper, whose study is imported only when it is called."""

    def reproduce(
        *,
        full: bool = False,
        seed: int = 1,
        folder: str | PathLike[str] | None = None,
        executor: Executor | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> Reproduction:
        """Run the paper's study again. The result prints the paper's figures beside hetgen's.

        Parameters
        ----------
        full
            Use the paper's data sizes and replicates, in place of a quick, smaller study.
        seed
            Decides the simulated data and the draws.
        folder, executor, cores, progress
            As for `hetgen.studies.run`: with a folder, an interrupted run resumes.

        Returns
        -------
        Reproduction
            It prints as Markdown. ``tables`` holds the two sides as text, ``results`` the numbers
            behind hetgen's side, and ``figures`` any matplotlib figures.

        Examples
        --------
        Every module's ``reproduce`` is called in the same way.

        >>> print(hg.models.blasco.reproduce(seed=1, cores=1))
        """
        require_count("seed", seed, least=0)
        kept = None if folder is None else Path(folder)
        settings = Settings(bool(full), seed, kept, executor, cores, progress)
        return import_module(f"{__name__}.{paper}").reproduce(settings)

    return reproduce
