"""Each cell on its own, which no copula changes: its survival function as a curve, and from that its tables."""
