"""A distribution as a table of polynomials, which compiled code reads without calling Python."""
