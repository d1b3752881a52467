"""One grid, and the distribution of a sum on it: its atoms, its kinks and a spline for the rest."""
