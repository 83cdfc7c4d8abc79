"""The variables of a PyMC model that hold a Design's unknowns, and their values at a point."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from hetgen.blocks.collapsed import LIKELIHOOD, variance_draws
from hetgen.design.names import entries, nu_name, unnamed
from hetgen.design.parameters import Array, Parameters
from hetgen.design.support import COLLAPSED
from hetgen.design.types import Design, Term
from hetgen.errors import InputError, some
from hetgen.steps.graphs import ModelGraph
from hetgen.steps.programs import Program

# The value of each free variable, by name and untransformed.
Point = dict[str, np.ndarray]

# What a model may add to make its conditionals standard. A Fit integrates them out again.
AUGMENTING = ("weight_residual", "liability", "y_unobserved")


def _parameter_names(design: Design, collapsed: bool) -> Iterator[str]:
    """The unknowns whose priors are the user's to choose."""
    if design.fixed_offsets[-1] and not collapsed:
        yield "b"
    if design.ordinal is not None:
        yield "threshold"
    for term in (*design.terms, None):
        yield from (x.name for x in entries(design, term))
        if (design if term is None else term).tails is not None:
            yield nu_name(term)
    yield from (f"log_var_{part}" for part in design.log_linear)
    yield from (f"alpha_{factor.name}" for factor in design.factors)


class Unknowns:
    """A PyMC model beside the Design that it should spell out.

    ``names`` are the variables that a Fit is made from, ``parameter_names`` those of them that are
    no random effects, weights or factors, and ``augmenting`` those that the model adds to them.
    A ``collapsed`` model has no effects on the mean.
    """

    def __init__(self, design: Design, model: pm.Model) -> None:
        self.design, self.model, self.graph = design, model, ModelGraph(model)
        self.collapsed = LIKELIHOOD in model.named_vars
        if self.collapsed:
            COLLAPSED.require(design)
        self.parameter_names = list(_parameter_names(design, self.collapsed))
        self.names = [*self.parameter_names, *(f"factor_{x.name}" for x in design.factors)]
        self.names += [name for term in design.terms for name in self.effect_names(term)]
        if missing := [name for name in self.names if name not in model.named_vars]:
            raise InputError(
                f"The model has no variable {some(missing)}. Keep the names that build() or "
                "to_pymc() gave; blocks.report(design) adds those that follow from the others."
            )
        weights = [f"weight_{term.name}" for term in design.terms if term.tails is not None]
        self.names += [name for name in weights if name in model.named_vars]
        possible = (design.tails is not None, design.latent_trait is not None, True)
        self.augmenting = [
            name
            for name, can in zip(AUGMENTING, possible, strict=True)
            if can and name in model.named_vars
        ]

    def columns(self, term: Term) -> list[int]:
        """Which of a term's effects the model holds."""
        return [j for j, x in enumerate(term.effects) if not self.collapsed or x.target != "mean"]

    def effect_names(self, term: Term) -> list[str]:
        """The variables that hold them."""
        groups = (x for x in entries(self.design, term) if x.diagonal)
        return [f"u_{x.suffix}" for x in groups if x.rows[0] in self.columns(term)]

    def program(self, **results: Any) -> Program:
        """Expressions of the graph's natural variables, to be evaluated at a Point."""
        return Program(list(self.graph.natural.values()), [], results)

    def at(self, point: Point) -> dict[str, np.ndarray]:
        """The unknowns and the augmenting variables, by name."""
        found = self._program.bind(point)("values")
        return dict(zip(self.names + self.augmenting, map(np.asarray, found), strict=True))

    def parameters(
        self, found: Mapping[str, np.ndarray], batch: tuple[int, ...] = (1,)
    ) -> Parameters:
        """Draws by name; by default a result of `at`, as a batch of one."""
        convert = variance_draws if self.collapsed else unnamed
        return convert(self.design, {name: found[name] for name in self.names}, batch)

    def sources(self, names: Any) -> set[Array]:
        """The free variables that these variables are computed from."""
        return {rv for name in names for rv in self.graph.sources(self.model[name])}

    def scattered(self, rng: np.random.Generator) -> tuple[Point, Point]:
        """A random point near where chains start; and the same in the sampler's coordinates."""
        stored = dict(self._start)
        for x in self.model.continuous_value_vars:
            jitter = 0.4 * rng.standard_normal(stored[x.name].shape)
            stored[x.name] = np.asarray(stored[x.name] + jitter, x.dtype)
        values = map(np.asarray, self._untransform.bind(stored)("values"))
        return dict(zip((rv.name for rv in self.model.free_RVs), values, strict=True)), stored

    @cached_property
    def _program(self) -> Program:
        names = self.names + self.augmenting
        return self.program(values=[self.graph.expression(self.model[x]) for x in names])

    @cached_property
    def _untransform(self) -> Program:
        values = self.model.replace_rvs_by_values(self.model.free_RVs)
        return Program(self.model.value_vars, [], {"values": values})

    @cached_property
    def _start(self) -> Point:
        return self.model.initial_point(random_seed=0)
