"""Cells that are independent or share factors: inversion where it meets the tolerance, and a lattice elsewhere.

`batches` gives VaR, ES and tails for many sets. `points` holds one model's values to their own size, and `mean`
gives means. `figures` mends the VaR and ES that inversion missed, and `law` presents them all.
"""
