"""Fast wavelet expansion (Ishitani and Sato 2013)."""

from compound.methods.wavelet.method import Wavelet

__all__ = ["Wavelet"]
