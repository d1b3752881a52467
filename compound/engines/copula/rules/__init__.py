"""Rules that average over a copula's factors, given which the cells are independent."""
