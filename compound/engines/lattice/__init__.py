"""The engine for totals with atoms, kinks or annual terms. docs/methods/lattice.md has the mathematics."""
