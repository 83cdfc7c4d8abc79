"""Relationships among animals: from a pedigree, or from a matrix of the user's own."""

from hetgen.pedigree.files import read_pedigree
from hetgen.pedigree.genotypes import read_genotypes
from hetgen.pedigree.pedigree import Pedigree
from hetgen.pedigree.relationship import Relationship

__all__ = ["Pedigree", "Relationship", "read_genotypes", "read_pedigree"]
