"""The features of a Design. Each engine lists those that it supports, and refuses the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

from hetgen.design.types import GENETIC, Design
from hetgen.errors import InputError


def features(design: Design) -> Iterator[tuple[str, str]]:
    """Whatever goes beyond a normal mixed model: each feature's name, and words for the user."""
    latent = [design.traits[t] for t in design.latent_traits]
    for trait in latent:
        article = "an" if trait.family.name[0] in "aeiou" else "a"
        yield trait.family.name, f"{article} {trait.family.name} trait ({trait.name})"
    if len(latent) > 1:
        listed = ", ".join(f"{trait.name} is {trait.family.name}" for trait in latent)
        yield "several latent traits", f"more than one trait that is not Gaussian ({listed})"
    if design.tails is not None:
        yield "t residuals", "t residuals"
    for term in design.terms:
        if term.tails is not None:
            yield "t effects", f"the t effects of {term.name}"
        if term.kind in GENETIC and any(x.target != "mean" for x in term.effects):
            yield "genes on a variance", f"{term.kind}() in a variance formula"


@dataclass(frozen=True)
class Support:
    """The `features` that a method handles, and ``advice`` for a model with any other."""

    method: str
    handles: tuple[str, ...]
    advice: str = 'Sample this model with model.fit(engine="gibbs").'

    def lacks(self, design: Design) -> list[str]:
        return [words for name, words in features(design) if name not in self.handles]

    def require(self, design: Design) -> None:
        if lacking := self.lacks(design):
            raise InputError(f"{self.method} cannot handle {' or '.join(lacking)}. {self.advice}")


ANY_TERMS = ("t residuals", "t effects", "genes on a variance")
# These are listed here so that an engine can be chosen without importing PyMC.
PYMC = Support("A PyMC model, and so NUTS,", ("ordinal", "censored", "poisson", *ANY_TERMS))
COLLAPSED = Support(
    "collapsed=True needs a Gaussian model, and",
    ("genes on a variance",),
    'Leave the option out, or use engine="gibbs".',
)
