"""Predictive VaR and ES: those of the mixture over the valid draws, for each grid point, cell and level."""
