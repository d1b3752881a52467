"""Totals under a copula, and the comonotonic sum, from the cells' own distributions."""

from compound.engines.copula.choice import check_copula, default_tolerance, joint_distribution

__all__ = ["check_copula", "default_tolerance", "joint_distribution"]
