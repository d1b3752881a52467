"""The compiled core of `auto`: the Laplace transform of the total, inverted near the point of interest.

`severity` integrates each cell's survival function into a `measure`, `generating` and `factors` turn those into the
total's transform, and `series` sums it. `ripple` and `undamped` bound what the nodes cannot see. `search` guesses
where the point is, and repeats the steps until the error estimate meets the tolerance.

Money is measured in units of the scale T. The point lies at shift + y, with y near 1.
"""
