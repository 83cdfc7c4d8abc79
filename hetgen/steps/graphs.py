"""A PyMC model's log density, factor by factor, as a function of untransformed values."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import local_remove_check_parameter, replace_rvs_by_values
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.traversal import ancestors

from hetgen.design.coordinates import WORKING
from hetgen.design.parameters import Array
from hetgen.errors import InputError, some, suggest
from hetgen.steps.programs import Program


class ModelGraph:
    """Free variables go in as the model's own; graphs come out in terms of ``natural`` ones."""

    def __init__(self, model: pm.Model | None) -> None:
        self.model = model = pm.modelcontext(model)
        self.natural = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        self._values = {**model.rvs_to_values, **self.natural}

    def named(self, name: str) -> Array:
        if name not in self.model.named_vars:
            hint = suggest(name, self.model.named_vars)
            raise InputError(f"The model has no variable {name!r}. {hint}")
        return self.model[name]

    def find(self, variable: Array | str) -> Array:
        """The free variable that has this name, or is the only one behind this expression."""
        model = self.model
        variable = self.named(variable) if isinstance(variable, str) else variable
        if not isinstance(variable, pt.TensorVariable):
            raise InputError(f"A step needs a variable of the model or its name, not {variable!r}.")
        if variable in model.observed_RVs:
            raise InputError(f"{variable} is observed, so no step can update it.")
        if variable not in model.free_RVs:
            # A variance that to_pymc() reports far from the records is drawn at the average one.
            variable = model.named_vars.get(f"{WORKING}{variable.name}", variable)
        found = self.sources(model.values_to_rvs.get(variable, variable))
        if len(found) > 1:
            raise InputError(
                f"{variable} is computed from {some(found)}. Give the step one of them."
            )
        if not found:
            raise InputError(f"{variable} is a constant, or belongs to another model.")
        return found[0]

    def continuous(self, variable: Array | str) -> Array:
        """As `find`, where a discrete variable will not do."""
        rv = self.find(variable)
        if rv.dtype != "float64":
            raise InputError(f"This step needs a float64 variable, and {rv} is {rv.dtype}.")
        return rv

    def sources(self, expression: Array) -> list[Array]:
        """The free variables that an expression of the model is computed from."""
        upstream = set(ancestors([expression], blockers=self.model.basic_RVs))
        return [rv for rv in self.natural if rv in upstream]

    def expression(self, expression: Array) -> Array:
        """An expression of the model, in terms of the natural variables."""
        return replace_rvs_by_values([expression], rvs_to_values=self._values)[0]

    def density(self, rvs: Sequence[Array]) -> Array:
        """The sum of all the factors that hold any of these variables."""
        return self.total(list(self._factors), holding=rvs)

    def total(self, owners: Sequence[Array], holding: Sequence[Array] | None = None) -> Array:
        """The factors of these variables and Potentials, or only those ``holding`` a variable."""
        # After pm.sample_posterior_predictive, PyMC 5 lists each observed variable twice.
        factors = [self._factors[owner] for owner in dict.fromkeys(owners)]
        terms = (term for term, holds in factors if holding is None or holds & set(holding))
        return sum((term.sum() for term in terms), pt.zeros((), "float64"))

    def prior(self, rv: Array) -> Array:
        """A variable's own factor, and the Potentials that hold no other variable."""
        return self.total(self._own_factors(rv))

    def likelihood(self, rvs: Sequence[Array]) -> Array:
        """The factors that hold any of these variables, apart from their priors."""
        priors = {owner for rv in rvs for owner in self._own_factors(rv)}
        return self.total([x for x in self._factors if x not in priors], holding=rvs)

    def has_constant_prior(self, rv: Array) -> bool:
        return self._factors[rv][1] <= {rv}

    def stored_with(self, rvs: Sequence[Array]) -> dict[str, Array]:
        """The entries of a PyMC point that change with these variables, by name.

        Those are their own transformed values, and any whose transform depends on them.
        """
        entries = {}
        for rv, natural in self.natural.items():
            transform, value = self.model.rvs_to_transforms[rv], natural
            if transform is not None:
                value = self.expression(transform.forward(natural, *rv.owner.inputs))
            if self._holds(value) & set(rvs):
                stored = self.model.rvs_to_values[rv]
                entries[stored.name] = value.astype(stored.dtype)
        return entries

    def program(self, rvs: Sequence[Array], results: dict[str, Any]) -> Program:
        """Results as functions of these variables at a PyMC point, where they are ``current``."""
        values = self.model.replace_rvs_by_values(list(self.natural))
        current = dict(zip(self.natural, values, strict=True))
        others = {self.natural[rv]: value for rv, value in current.items() if rv not in rvs}
        at_point = {name: graph_replace(x, others, strict=False) for name, x in results.items()}
        at_point["current"] = [current[rv] for rv in rvs]
        return Program(self.model.value_vars, [self.natural[rv] for rv in rvs], at_point)

    @cached_property
    def _factors(self) -> dict[Array, tuple[Array, set[Array]]]:
        """Each variable's or Potential's log density, and the free variables that it holds."""
        model = self.model
        values = {rv: self._values[rv] for rv in model.basic_RVs}
        by_value = conditional_logp(values, warn_rvs=False)
        terms = [by_value[value] for value in values.values()]
        terms += [self.expression(potential) for potential in model.potentials]
        # Invalid parameters then give NaN, which counts as outside the support.
        graph = FunctionGraph(outputs=terms, clone=True, copy_inputs=False)
        out2in(local_remove_check_parameter).rewrite(graph)
        owners = zip([*values, *model.potentials], graph.outputs, strict=True)
        return {owner: (term, self._holds(term)) for owner, term in owners}

    def _holds(self, expression: Array) -> set[Array]:
        upstream = set(ancestors([expression]))
        return {rv for rv, natural in self.natural.items() if natural in upstream}

    def _own_factors(self, rv: Array) -> list[Array]:
        return [rv, *(x for x in self.model.potentials if self._factors[x][1] == {rv})]


def gradient(total: Array, variables: Any, **options: Any) -> Any:
    """A gradient that is zero for a variable that the total does not hold."""
    return pt.grad(total, variables, disconnected_inputs="ignore", **options)
