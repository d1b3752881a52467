"""The default method: transform inversion, with a lattice where that cannot meet the tolerance."""
