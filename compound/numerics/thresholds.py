"""When two figures that are equal on paper count as equal in floating point."""

#: Amounts within this relative distance are the same atom: sums of the same losses in another order differ by less.
SAME_ATOM = 1e-12
