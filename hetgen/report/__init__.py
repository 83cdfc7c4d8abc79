"""One self-contained HTML page about a result. It escapes all text, and forbids scripts besides."""

import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from hetgen.errors import HetgenWarning
from hetgen.report import figures, markup, sections
from hetgen.results.protocols import Posterior, Solved
from hetgen.tables import atomic_path

_Sections = dict[str, Callable[[Any], Iterator[str]]]
_OF_POSTERIOR: _Sections = {
    "Model": sections.model,
    "Convergence": sections.chains,
    "Estimates": sections.estimates,
    "Genetic parameters": sections.genetic_parameters,
    "Checks": sections.checks,
    "Top animals": sections.top_animals,
    "Plots": figures.of_posterior,
    "Traces": figures.traces,
}
_OF_SOLUTIONS: _Sections = {
    "Model": sections.model,
    "Convergence": sections.iterations,
    "Estimates": sections.estimates,
    "Genetic parameters": sections.genetic_parameters,
    "Tests of the fixed effects": sections.wald_tests,
    "Top animals": sections.top_animals,
    "Plots": figures.of_solutions,
}


def write_report(fit: Posterior | Solved, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the page, whole or not at all."""
    wanted = _OF_POSTERIOR if isinstance(fit, Posterior) else _OF_SOLUTIONS
    with atomic_path(path, overwrite=overwrite) as temporary, warnings.catch_warnings():
        # A table's warnings are among its notes, which the page shows.
        warnings.simplefilter("ignore", HetgenWarning)
        bodies = {title: "\n".join(section(fit)) for title, section in wanted.items()}
        title = f"Analysis of {', '.join(trait.name for trait in fit.design.traits)}"
        temporary.write_text(markup.page(title, bodies), encoding="utf-8")
