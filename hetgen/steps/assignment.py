"""A paper's list of steps, for a model whose variables depend on its options."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import applys_between

from hetgen.blocks.ops import PassDown
from hetgen.errors import some, warn
from hetgen.steps import choice
from hetgen.steps.base import GibbsStep
from hetgen.steps.locations import LocationEffects

# A record holds the Mendelian sampling terms of all its ancestors, so their equations fill in.
_MAX_PASSED_DOWN = 2500


class Assignment:
    """Gives each free variable of a model to the first step that is offered for it and fits.

    A step that would be wrong for a variable is left out, and PyMC gives NUTS whatever remains.
    So one list of steps serves a model under any priors, and after any change to it.

    Call it as ``take(step, *names, **options)`` to get a list with a step for each variable of
    those names. A ``*`` in a name stands for any text, and the options go to the step.

    Parameters
    ----------
    model
        The PyMC model.

    Examples
    --------
    >>> with pm.Model() as mine:
    ...     mean, var_e = pm.Flat("mean"), pm.HalfFlat("var_e")
    ...     pm.Normal("y", mean, var_e**0.5, observed=records["milk"])
    >>> take = hg.steps.Assignment(mine)
    >>> steps = [*take(hg.steps.LocationEffects, "mean"), *take(hg.steps.Variance, "var_*")]
    >>> len(steps)
    2
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.taken: set[str] = set()

    def __call__(
        self, step: type[GibbsStep], *names: str, needs: str | None = None, **options: Any
    ) -> list[GibbsStep]:
        """A step for each variable of these names; `LocationEffects` draws them all together.

        A * in a name stands for any text. ``needs`` is the option of ``build`` to suggest if the
        step refuses a variable, and ``options`` go to the step.
        """
        model = self.model
        wanted = [x for x in choice.free(model, *names) if x not in self.taken]
        if step is LocationEffects:
            found = choice.normal(model, [x for x in wanted if self._is_sparse(x)], **options)
        else:
            found = [made for x in wanted for made in choice.allowed(step, model, x, **options)]
        self.taken |= {model.values_to_rvs[x].name for made in found for x in made.vars}
        if needs and (left := [x for x in wanted if x not in self.taken]):
            _suggest(step, left, needs)
        return found

    def _is_sparse(self, name: str) -> bool:
        rv, effects = self.model[name], self.model.named_vars.get(name.removesuffix("_z"))
        if effects is None or np.prod([x or 1 for x in rv.type.shape]) <= _MAX_PASSED_DOWN:
            return True
        if any(isinstance(x.op, PassDown) for x in applys_between(self.model.basic_RVs, [effects])):
            _suggest(LocationEffects, [name], "centred=True")
            return False
        return True


def _suggest(step: type[GibbsStep], names: list[str], option: str) -> None:
    warn(
        f"{step.__name__} cannot draw {some(names)} in this model, so NUTS will. "
        f"For the paper's sampler, give build the option {option}."
    )
