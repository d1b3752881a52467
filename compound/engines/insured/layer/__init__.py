"""The law of a treaty's R on a lattice, for each node s of the transform of N.

The measure E[exp(-s N); R in dr] is compound, with a complex severity, so an FFT in r gives it. It is then summed
against exp(-s chi(r)).
"""
