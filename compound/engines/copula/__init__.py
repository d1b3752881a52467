"""Totals under a copula: given its factors the cells are independent, so their transforms multiply.

`cells/` tabulates each cell, `rules/` and `sampling/` average the product over the factors, and `law` inverts that
until the figures meet the tolerance. docs/dependence.md has the method.
"""

from compound.engines.copula.cells.shelf import Shelf, shelf_of
from compound.engines.copula.choice import check_copula, default_tolerance, joint_distribution

__all__ = ["Shelf", "check_copula", "default_tolerance", "joint_distribution", "shelf_of"]
