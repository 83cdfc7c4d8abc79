"""hetgen's public names. The API reference is made from this list, and the tests check it."""

import inspect
from functools import cached_property, reduce
from typing import Any

import hetgen
import hetgen.models.dairy

MODULES = ("priors", "plots", "blocks", "steps", "studies", "models")
# Public, though not in an ``__all__``.
_FURTHER = {"hetgen.steps": ["Assignment"], "hetgen.models.dairy": ["rivals", "simulate"]}
# The methods of these classes are called by the engines and by PyMC, and not by users.
_WITHOUT_MEMBERS = ("hetgen.priors.", "hetgen.steps.")


def resolve(name: str) -> Any:
    """What a user gets by typing a full name."""
    return reduce(getattr, name.split(".")[1:], hetgen)


def modules() -> list[str]:
    """The public modules below hetgen itself, with those of the zoo last."""
    zoo = [x for x in hetgen.models.__all__ if inspect.ismodule(getattr(hetgen.models, x))]
    return [f"hetgen.{x}" for x in MODULES] + [f"hetgen.models.{x}" for x in [*zoo, "dairy"]]


def names(module: str) -> list[str]:
    """The full names of a module's public functions and classes."""
    found = [*getattr(resolve(module), "__all__", ()), *_FURTHER.get(module, ())]
    return [f"{module}.{x}" for x in sorted(found) if callable(resolve(f"{module}.{x}"))]


def members(name: str) -> list[str]:
    """The full names of a class's public methods and properties, inherited ones included."""
    owner = resolve(name)
    if not inspect.isclass(owner) or name.startswith(_WITHOUT_MEMBERS):
        return []
    found = {
        key
        for base in owner.__mro__
        if base.__module__.startswith("hetgen.")
        for key, value in vars(base).items()
        if inspect.isroutine(value) or isinstance(value, property | cached_property)
    }
    return [f"{name}.{key}" for key in sorted(found) if not key.startswith("_")]


def everything() -> list[str]:
    """Every name that the reference describes."""
    tops = [name for module in ["hetgen", *modules()] for name in names(module)]
    return [name for top in tops for name in [top, *members(top)]]
