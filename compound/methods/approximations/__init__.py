"""Closed-form approximations (Shevchenko 2010, section 9). None has an error estimate."""

from compound.methods.approximations.matched import Normal, TranslatedGamma
from compound.methods.approximations.single_loss import SingleLoss, SingleLossCorrected

__all__ = ["Normal", "SingleLoss", "SingleLossCorrected", "TranslatedGamma"]
