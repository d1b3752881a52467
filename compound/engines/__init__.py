"""How `auto` solves: by `inversion` of a transform, on a `lattice`, or under a `copula`."""
