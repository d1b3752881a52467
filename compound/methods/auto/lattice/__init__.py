"""auto's fallback, for totals with atoms, kinks or annual terms. docs/methods/lattice.md has the mathematics."""

from compound.methods.auto.lattice.distribution import Lattice

__all__ = ["Lattice"]
