"""Totals under policies with annual terms, where what is left of a year is no sum over its losses.

`book` splits the total into a sum over the losses and a `treaty` on each policy's R. `layer` joins the two on a
lattice in R, `series/` inverts the result, and `atoms` lists what no series can hold. `sampling/` serves where a loss
adds to several R. Each of those two gives a `window` on the tail, which `law` moves and refines. `states/` averages
over what joins the cells' counts. docs/methods/policies.md has the method.
"""
