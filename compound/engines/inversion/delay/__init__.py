"""A layer's limit L, taken out of the transform: the expansion in the delay.

A loss's survival function is S0(y), less S1(y - L) from L on, where S0 and S1 are smooth. So g = g0 - exp(-s L) g1,
and the generating function is a power series in exp(-s L). Its n-th term is smooth, and is inverted at x - n L on a
scale of its own. The total's atom at n L is that term's limit at 0.

`split` finds S0 and S1, `terms` inverts and sums the terms, and `search` finds quantiles among the atoms.
"""
