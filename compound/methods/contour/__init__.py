"""Halperin, "Keep It Real": the tail of a compound loss as an integral along the branch cut of its transform."""

from compound.methods.contour.method import Contour, ContourSeries

__all__ = ["Contour", "ContourSeries"]
