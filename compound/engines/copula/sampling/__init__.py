"""Any correlation matrix: its main factor by quadrature, its pairs by Mehler's formula, and the rest by sampling."""
