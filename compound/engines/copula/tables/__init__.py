"""What the cells and the copula's rules share: a basis in a cell's normal score, and tables over that basis."""
