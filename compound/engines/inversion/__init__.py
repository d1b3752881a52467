"""The compiled core of `auto`: the Laplace transform of the total, inverted near the point of interest.

`survey` guesses where that point is. `severity` integrates each cell's survival function against the nodes,
`generating` turns those integrals into the total's transform, and `series` sums it. `ripple` bounds what the
nodes cannot see, and `search` repeats the steps until the error estimate meets the tolerance.

Money is measured in units of the scale T. The point lies at shift + y, with y near 1.
"""
