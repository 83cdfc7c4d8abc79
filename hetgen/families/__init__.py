"""Families: how a record relates to its latent value, which is normal or t."""

from hetgen.families.base import Family, Gaussian
from hetgen.families.censored import Censored
from hetgen.families.ordinal import Ordinal
from hetgen.families.poisson import Poisson

# What ``family=`` takes: each name's family, and whether its residual is a t.
FAMILIES: dict[str, tuple[type[Family], bool]] = {
    "gaussian": (Gaussian, False),
    "student": (Gaussian, True),
    "ordinal": (Ordinal, False),
    "ordinal_t": (Ordinal, True),
    "poisson": (Poisson, False),
}

__all__ = ["FAMILIES", "Censored", "Family", "Gaussian", "Ordinal", "Poisson"]
