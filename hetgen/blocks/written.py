"""The public blocks that take a Design, which work in the coordinates of its formulas.

``to_pymc()`` computes in working coordinates. A model written by hand combines these blocks with
variables of its own, such as a residual variance, so they must mean what the formula says.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from hetgen.blocks import components, fixed, reporting
from hetgen.design.types import Design, Term

Function = TypeVar("Function", bound=Callable[..., Any])


def _as_written(block: Function) -> Function:
    @wraps(block)
    def call(design: Design, *arguments: Any, **options: Any) -> Any:
        written = design.written or design
        terms = {term.name: term for term in written.terms}

        def own(x: Any) -> Any:
            return terms[x.name] if isinstance(x, Term) else x

        return block(written, *map(own, arguments), **{k: own(x) for k, x in options.items()})

    return cast(Function, call)


dispersion = _as_written(components.dispersion)
fixed_effects = _as_written(fixed.fixed_effects)
log_linear = _as_written(fixed.log_linear)
thresholds = _as_written(fixed.thresholds)
report = _as_written(reporting.report)
