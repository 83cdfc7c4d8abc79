"""Which models can have their effects on the mean integrated out."""

from hetgen.design.types import Design
from hetgen.errors import InputError


def not_normal(design: Design) -> list[str]:
    """What keeps the records and the effects from being jointly normal, given the variances."""
    found = []
    if design.latent_trait is not None:
        trait = design.traits[design.latent_trait]
        kind = "ordinal" if trait.ordinal else "latent" if trait.bounds is None else "censored"
        found.append(f"the {kind} trait {trait.name}")
    if design.tails is not None:
        found.append("Student-t residuals")
    return found + [f"Student-t {x.name} effects" for x in design.terms if x.tails is not None]


def require_collapsible(design: Design) -> None:
    """Refuse a model that is not Gaussian, and name the cause."""
    if found := not_normal(design):
        raise InputError(
            f"collapsed=True needs a Gaussian model, and this one has {' and '.join(found)}. "
            'Leave the option out, or use engine="gibbs".'
        )
