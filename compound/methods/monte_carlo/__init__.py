"""Monte Carlo simulation of single losses (Shevchenko 2010, section 4)."""

from compound.methods.monte_carlo.method import MonteCarlo

__all__ = ["MonteCarlo"]
