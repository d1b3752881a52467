"""Severities that become a table: any survival function, and the events of a catastrophe model."""

from compound.models.curves.survival import tabulated_loss

__all__ = ["tabulated_loss"]
