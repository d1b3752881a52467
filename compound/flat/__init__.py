"""A model as pieces, atoms and counts, and packed for kernels: all that engines and methods read of a cell."""
